"""The record of a placed batch, and its outcome."""

from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from repbandit_gym.util.checks import Array

from ...common.comparisons import Comparisons
from ...common.state import Stateful
from .numerics import UNBOUNDED
from .surpluses import Forms


class Bet(Stateful):
    """A batch whose counts and stakes are fixed, and whose rewards are not yet known.

    Attributes:
        tasks: (T,) distinct tasks. A `Bet` without tasks stands for no batch.
        stage: "items", or for fresh draws "common", "shared", "dependent" or "alone".
        counts: (T, n) pulls, or (1, n) for all tasks alike.
        stakes: (T, n) the stake against each arm, or (T, P) on each pair. It is empty if nothing is bet on the batch.
    """

    STORED: ClassVar = {"tasks": "tasks", "pulls": "counts", "stakes": "stakes"}

    def __init__(self, tasks: Array | None = None, stage: str = "", counts: Array | None = None) -> None:
        self.tasks = np.zeros(0, dtype=np.intp) if tasks is None else tasks.copy()
        self.stage = stage
        self.counts = np.zeros(0) if counts is None else counts.astype(float)
        self.stakes = np.zeros(0)


class DrawBet(Bet):
    """A bet on fresh draws. Its state is by task and arm, so that it means the same on every machine.

    An array that the kind of bet does not use stays empty.

    Attributes:
        biases: (T, n) in a shared Gaussian bet, the bounds on the leads' bias that stage 1 proved.
        bias_rates: (T, n) in a shared Gaussian bet, the bounds for each unit of the length that the batch measures.
        inverse: In a Gaussian bet, the inverse Gram matrices. They are not stored, since their coordinates come from
            a decomposition that another processor may turn.
        variances: (T, n) or (1, n) in a Gaussian bet, the variances of the leads at unit noise. They are not stored.
        means: In a bounded bet, this field of the planner's `Guesses`. So are `precisions` and `binary`.
    """

    STORED: ClassVar = {
        "tasks": "tasks",
        "stage": "stage",
        "counts": "counts",
        "stakes": "stakes",
        "biases": "biases",
        "bias_rates": "bias_rates",
        "means": "means",
        "precisions": "precisions",
        "binary": "binary",
    }

    biases: Array = np.zeros(0)
    bias_rates: Array = np.zeros(0)
    inverse: Array = np.zeros(0)
    variances: Array = np.zeros(0)
    means: Array = np.zeros(0)
    precisions: Array = np.zeros(0)
    binary: Array = np.zeros(0)


class Outcome(NamedTuple):
    """The e-values of one batch.

    Attributes:
        tasks: (T,) the tasks that bet.
        stakes: (T, P) the stakes, for each unit of a lead in the agent's units.
        log_e_values: (T, P) logarithms of variables whose mean, given the past, is at most exp(stake * true lead).
            So each is a conditional e-value against the hypothesis that its lead is not positive.
        forms: The bets on the dependence, in a batch of all tasks. Their comparisons have no other stake.
    """

    tasks: Array
    stakes: Array
    log_e_values: Array
    forms: Forms | None = None

    def forfeiting(self, tasks: Array) -> "Outcome":
        """Set the e-values of the tasks in a (T,) mask to 0. That is the worst that a missing result can do."""
        return self._replace(log_e_values=np.where(tasks[:, None], -UNBOUNDED, self.log_e_values))


class BetKind(Protocol):
    """A formula for the e-values of fresh draws, under some assumption about the rewards.

    A kind also has a method that fixes the stakes of a new bet, whose arguments are the planner's choices for that
    kind. It keeps no state of its own: all that it needs later goes into the bet.
    """

    def resume(self, bet: DrawBet, comparisons: Comparisons) -> None:
        """Work out again the parts of a stored bet that are not in its state. The comparisons are its tasks'."""

    def outcome(self, bet: DrawBet, comparisons: Comparisons, sums: Array, scatter: Array) -> Outcome:
        """Work out the e-values of a bet on these comparisons, from the (T, n) sums and scatter of its rewards."""
