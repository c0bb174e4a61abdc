"""The constants of the paper's agents, and their presets."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from repbandit_gym.util import checks
from repbandit_gym.util.errors import InputError


@dataclass(frozen=True)
class Constants:
    """What the paper leaves open. `Constants.preset("printed", c1=2)` changes a preset's fields.

    Attributes:
        formulas: Whose sample sizes to use: "proof", "printed", "practical", or "tight" for RAGE's own.
        pooled: Estimate each task's theta once from all rounds, instead of once a round.
        zeta: The loss allowed in rounding a design.
        rounding: "efficient" (Pukelsheim) or "regret" (Allen-Zhu et al.).
        c0: The diversity constant of the paper's Assumption 1, as a part of `theta_bound`^2. "proof" uses it.
        c1: The factor of FeatRecover's T_t in the main text.
        c2: The factor of C-DouExpDes's batch size p in the main text.
        c3: The factor of C-FeatRecover's T in the main text.
        elimination_factor: The 32 in the pulls of an elimination phase.
        gamma: EstLowRep's regulariser.
    """

    formulas: str = "practical"
    pooled: bool = True
    zeta: float = 0.1
    rounding: str = "efficient"
    c0: float = 1.0
    c1: float = 1.0
    c2: float = 1.0
    c3: float = 1.0
    elimination_factor: float = 32.0
    gamma: float = 1.0

    def __post_init__(self) -> None:
        checks.one_of("formulas", self.formulas, _PRESETS)
        checks.one_of("rounding", self.rounding, ("efficient", "regret"))
        checks.flag("pooled", self.pooled)
        for name in ("zeta", "c0", "c1", "c2", "c3", "elimination_factor", "gamma"):
            checks.real(name, getattr(self, name), strict=True)

    @classmethod
    def preset(cls, name: str, /, **changes: Any) -> "Constants":
        """A preset, with any fields changed."""
        for key in changes:
            checks.one_of("constant", key, (field.name for field in dataclasses.fields(cls)))
        return cls(**{"formulas": name, **_PRESETS[checks.one_of("preset", name, _PRESETS)], **changes})

    @property
    def sparing(self) -> bool:
        """Whether batches are the least that rounding needs, and Z's eigenvalues keep their signs."""
        return self.formulas in ("practical", "tight")

    @property
    def proven(self) -> bool:
        """Whether these are the constants of the paper's theorems."""
        return self == Constants.preset("proof", c0=self.c0, rounding=self.rounding)


_PRESETS: dict[str, dict[str, Any]] = {
    "proof": {"pooled": False},
    "printed": {"pooled": False},
    "practical": {},
    "tight": {"elimination_factor": 2.0},
}

PAPER_PRESETS = ("proof", "printed", "practical")

ConstantsLike = str | Constants | Mapping[str, Any]


def resolve(constants: ConstantsLike, *, tight: bool = False) -> Constants:
    """Constants from a preset's name, an object, or a table such as `{"preset": "printed", "c1": 2}`."""
    if isinstance(constants, Mapping):
        changes = dict(constants)
        constants = Constants.preset(changes.pop("preset", "practical"), **changes)
    elif not isinstance(constants, Constants):
        constants = Constants.preset(constants)
    if constants.formulas == "tight" and not tight:
        raise InputError("the preset 'tight' is for IndRAGE and DouExpDes; use proof, printed or practical")
    return constants
