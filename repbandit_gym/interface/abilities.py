"""What an agent may be able to do besides its four methods. None of these needs a base class."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..util.checks import Array
from ..util.totals import Totals
from .batches import Pulls
from .problem import Problem


@runtime_checkable
class Resumable(Protocol):
    """An agent that a study stores as plain arrays, and so never has to replay."""

    def state(self) -> Mapping[str, Any]:
        """All that `resume` needs, as arrays, numbers and texts by name. It is asked for while pulls are out."""

    def resume(self, problem: Problem, rng: np.random.Generator, state: Mapping[str, Array]) -> None:
        """Take the place of `reset`, and wait for the same pulls as when `state` was given."""


@runtime_checkable
class SkipsPulls(Protocol):
    """A resumable agent that can go on when some pulls of its batch are abandoned. Any other starts again."""

    def state_without(self, state: Mapping[str, Array], batch: Pulls, missing: Array) -> "Remainder | None":
        """The state as if `batch` had never had the (R, n) `missing` pulls, or None if there is no such state."""


class Remainder(NamedTuple):
    """A `state` that waits for a smaller batch, and the (R,) mask of the old batch's rows that are still in it."""

    state: Mapping[str, Array]
    rows: Array


@runtime_checkable
class LearnsFromEarlier(Protocol):
    """An agent that can use observations from before its run. No proof may rest on them."""

    def take_earlier(self, totals: Totals | None) -> None:
        """Replace the earlier observations by these (M, n) totals. It may be called before `reset`, and in mid-run."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """What an agent believes of a RepBAI problem, in the rewards' units.

    Attributes:
        means: (M, n) each cell's posterior mean, or NaN where the arm is unavailable.
        deviations: (M, n) the posterior standard deviations.
        confidences: (M,) each task's posterior probability that its answer is right.
    """

    means: Array
    deviations: Array
    confidences: Array


@runtime_checkable
class GivesPosterior(Protocol):
    """An agent whose beliefs a study's status shows."""

    def posterior(self) -> Posterior:
        """The posterior, given all data so far."""


@runtime_checkable
class Certifies(Protocol):
    """A proven agent that settles its tasks one by one, so that an unfinished run still proves some."""

    @property
    def certified(self) -> Array:
        """(M,) the tasks whose answer is proven."""


@runtime_checkable
class BoundsRegret(Protocol):
    """A proven agent that can say at any time how much its answers lose on average."""

    @property
    def regret_bound(self) -> float | None:
        """A proven bound on the mean over tasks of the regret of `recommend()`, or None if it keeps none.

        It is in the rewards' units, and may be infinite. With probability 1 - delta it holds at all times.
        """
