"""The constants of the paper's agents, and their presets. docs/paper.md says what each preset changes."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from repbandit_gym.util import checks
from repbandit_gym.util.errors import InputError

# The fields in which each preset differs from the defaults, besides `formulas`.
_PRESETS: dict[str, dict[str, Any]] = {
    "proof": {"pooled": False},
    "printed": {"pooled": False},
    "practical": {},
    "tight": {"elimination_factor": 2.0},
}

PAPER_PRESETS = ("proof", "printed", "practical")
"""The presets that all four agents take."""


@dataclass(frozen=True)
class Constants:
    """The numbers and choices that the paper leaves open.

    Attributes:
        formulas: Whose sample sizes to use: "proof", "printed", "practical", or "tight" for RAGE's own.
        pooled: Estimate each task's theta once from all rounds, instead of once a round.
        zeta: The loss allowed in rounding a design.
        rounding: "efficient" (Pukelsheim) or "regret" (Allen-Zhu et al.).
        c0: The diversity constant of the paper's Assumption 1, as a part of `theta_bound` squared. "proof" uses it.
        c1: The factor of FeatRecover's T_t in the main text.
        c2: The factor of C-DouExpDes's batch size p in the main text.
        c3: The factor of C-FeatRecover's T in the main text.
        elimination_factor: The 32 in the pulls of an elimination phase.
        gamma: EstLowRep's regulariser.

    Example:
        >>> constants = Constants.preset("printed", c1=2)
        >>> constants.c1, constants.pooled
        (2, False)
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
        """The constants of a preset.

        Args:
            name: "proof", "printed", "practical" or "tight".
            **changes: Fields that are to differ from the preset's.
        """
        field_names = [field.name for field in dataclasses.fields(cls)]
        for key in changes:
            checks.one_of("constant", key, field_names)
        preset_fields = _PRESETS[checks.one_of("preset", name, _PRESETS)]
        return cls(**{"formulas": name, **preset_fields, **changes})

    @property
    def sparing(self) -> bool:
        """Whether batches are the least that rounding needs, and Z's eigenvalues keep their signs."""
        return self.formulas in ("practical", "tight")

    @property
    def proven(self) -> bool:
        """Whether these are the constants of the paper's theorems."""
        return self == Constants.preset("proof", c0=self.c0, rounding=self.rounding)


ConstantsLike = str | Constants | Mapping[str, Any]


def resolve(constants: ConstantsLike, *, tight: bool = False) -> Constants:
    """The constants that an agent's argument stands for.

    Args:
        constants: A preset's name, a `Constants`, or a table such as `{"preset": "printed", "c1": 2}`.
        tight: Whether the agent takes the preset "tight".
    """
    if isinstance(constants, Mapping):
        changes = dict(constants)
        name = changes.pop("preset", "practical")
        constants = Constants.preset(name, **changes)
    elif not isinstance(constants, Constants):
        constants = Constants.preset(constants)
    if constants.formulas == "tight" and not tight:
        raise InputError("the preset 'tight' is for IndRAGE and DouExpDes; use proof, printed or practical")
    return constants
