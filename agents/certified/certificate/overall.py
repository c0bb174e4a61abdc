"""The certificate that one arm is best over all tasks: Lemma 17 of docs/proofs/goals.md."""

from typing import ClassVar, Generic

import numpy as np

from repbandit_gym.interface.abilities import PastBatch
from repbandit_gym.util.checks import Array

from ...common.state import Stateful
from .alphas import split_delta
from .bets import Outcome
from .betting import AnyBetting
from .e_processes import EProcesses
from .records import NO_BETS, Record, RecordedBets

ALL_TASKS = np.zeros(1, dtype=np.intp)
"""The one row of the certificate's e-processes, which stands for all tasks together."""
_ROUNDING = 1e-12  # Stakes count as proportional, and weighted means as equal, within this part of their size.


class OverallCertificate(Stateful, Generic[AnyBetting]):
    """Multiplies the e-values of all tasks into one for each rival, and certifies the leader as in a single task.

    Args:
        betting: Gives each batch's e-values. Its own e-processes, which would certify single tasks, are not used.
        shares: (M,) the tasks' weights, which sum to 1.

    Attributes:
        wealth: The leader, and the e-processes against its rivals, in one row.
    """

    STORED: ClassVar = {"overall.bets.": "betting", "overall.accounts.": "wealth"}
    regret_bound = None

    def __init__(self, betting: AnyBetting, shares: Array) -> None:
        problem = betting.problem
        assumptions = betting.assumptions
        alphas = split_delta(problem.delta, 1, sharing=False, contexts=False, unknown_noise=assumptions.unknown_noise)
        self.betting = betting
        self.shares = shares
        self.wealth = EProcesses(1, problem.num_arms, alphas.task, assumptions.epsilon)
        self.wealth.fund(1.0)
        self._eligible = problem.eligible[0]
        self._follow(int(self._eligible.argmax()))

    @property
    def leader(self) -> int:
        """The candidate answer."""
        return int(self.wealth.leaders[0])

    def rivals(self) -> Array:
        """Find the (n,) arms that neither a bet nor the rest of the pools has ruled out."""
        rivals = self.wealth.rivals(ALL_TASKS)[0] & self._eligible
        limits = self.betting.limits_of_the_means()
        if limits is None:
            return rivals
        least = self.shares @ limits[0][:, self.leader]
        rounding = _ROUNDING * self.shares @ np.abs(limits[0][:, self.leader]) if np.isfinite(least) else 0
        return rivals & (self.shares @ limits[1] > least + self.wealth.epsilon + rounding)

    def certified(self) -> Array:
        """Say for each of the (M,) tasks whether the one answer is proven."""
        return np.full(len(self.shares), not self.rivals().any())

    def lead(self, arm: int) -> None:
        """Choose the candidate answer. A certified one stays."""
        if self.rivals().any():
            self._follow(arm)

    def _follow(self, arm: int) -> None:
        self.betting.lead(np.arange(len(self.shares)), np.full(len(self.shares), arm))
        self.wealth.lead(ALL_TASKS, np.array([arm]))

    def add(self, outcome: Outcome) -> None:
        """Multiply the e-processes by a batch's e-values. A bet whose stakes do not follow the weights is left out."""
        if not len(outcome.tasks):
            return
        stakes = np.zeros((len(self.shares), len(self._eligible)))
        stakes[outcome.tasks] = outcome.stakes
        totals = stakes.sum(axis=0)
        due = self.shares[:, None] * totals
        is_fair = (np.abs(stakes - due) <= _ROUNDING * due).all(axis=0)
        log_e_values = np.where(is_fair, outcome.log_e_values.sum(axis=0), 0)
        self.wealth.multiply(ALL_TASKS, (totals * is_fair)[None], log_e_values[None])

    def record(self) -> Record:
        """Write down the bets of the placed batch."""
        return {**self.betting.record(), "leader": np.array(self.leader)}

    def place_again(self, past: PastBatch) -> None:
        """Place a past batch with the leader and the stakes that it had, by Lemma 15 of docs/proofs/changes.md."""
        if past.stakes and self._eligible[past.stakes["leader"]]:
            self.lead(int(past.stakes["leader"]))
        recorded = RecordedBets(past.stakes or NO_BETS, self.betting.problem, past.pulls.tasks)
        self.betting.place_again(past, recorded, recorded.stakes(self.betting.wealth))
