"""What an agent may be able to do besides its four methods. None of these needs a base class."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..util.checks import Array
from ..util.totals import Totals
from .batches import Pulls, Tally
from .problem import Problem


@runtime_checkable
class Resumable(Protocol):
    """An agent that a study stores as plain arrays, and so never has to replay.

    `state` is asked for while pulls are out, and returns arrays, numbers and texts by name. `resume` takes the place of
    `reset`. An agent with the four methods is then handed the reward of the action that it had asked for, and a batched
    one must ask for the same batch again.
    """

    def state(self) -> Mapping[str, Any]:
        """All that `resume` needs, as arrays, numbers and texts by name. It is asked for while pulls are out."""

    def resume(self, problem: Problem, rng: np.random.Generator, state: Mapping[str, Array]) -> None:
        """Take the place of `reset`, and wait for the same pulls as when `state` was given."""


@dataclass(frozen=True, eq=False)
class PastBatch:
    """A batch that an agent has asked for, with its results as they now stand.

    Attributes:
        pulls: What was asked for, with a column for each of today's arms.
        stakes: What the agent's `stakes` gave. It is empty if the batch carries no bet.
        tally: The results. On fresh draws it lacks those that are lost, and on items it marks them.
        refuted: The claims that the agent had found false before it.
    """

    pulls: Pulls
    stakes: Mapping[str, Array]
    tally: Tally
    refuted: Collection[str] = ()

    @property
    def told(self) -> Pulls:
        """The batch to which `tally` is the whole answer."""
        counts = self.tally.table(self.pulls.counts.shape, self.tally.counts)
        return Pulls(counts, self.pulls.tasks, self.pulls.stage, self.pulls.by_item)


class History(NamedTuple):
    """All of an agent's batches so far, and the claims that it has found false by their end."""

    batches: Sequence[PastBatch] = ()
    refuted: Collection[str] = ()


@runtime_checkable
class TakesOtherPulls(Protocol):
    """An agent whose guarantee holds whoever chooses the pulls. A replay that diverges then follows the stored ones."""

    def take_instead(self, batch: Pulls) -> bool:
        """Wait for this batch in place of the one that is out, or say that it cannot."""


@runtime_checkable
class SettlesAgain(Protocol):
    """An agent that follows a study's changes without a new start. It takes its old batches again, with their bets."""

    def stakes(self) -> Mapping[str, Any] | None:
        """The bets of the batch that is out, as arrays by name; or None if they cannot be settled again."""

    def takes_stakes(self, problem: Problem, stakes: Mapping[str, Array]) -> bool:
        """Whether these stored bets are of the kind that it makes on this problem."""

    def settle_again(self, problem: Problem, rng: np.random.Generator, history: History) -> None:
        """Take the place of `reset`, settle the stored bets on today's results, and plan the next batch."""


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
class DecidesArms(Protocol):
    """A proven agent that settles the arms of a task one by one, under the goal "versus"."""

    @property
    def decided(self) -> Array:
        """(M, n) the arms whose side of `recommend()` is proven."""


@runtime_checkable
class BoundsRegret(Protocol):
    """A proven agent that can say at any time how much its answers lose on average.

    With probability 1 - delta, `regret_bound` must at all times bound the mean over tasks of the regret of
    `recommend()`. It is infinite while nothing is proven, and a negative bound or NaN counts as that. Under the goal
    "mean-regret", a run is proven once it is at most epsilon. An agent without a bound has epsilon once it has proven
    every task. `check-agent --goal mean-regret` checks the bound's form, though not its truth.
    """

    @property
    def regret_bound(self) -> float | None:
        """A proven bound on the mean over tasks of the regret of `recommend()`, or None if it keeps none.

        It is in the rewards' units, and may be infinite. With probability 1 - delta it holds at all times.
        """
