"""What a run has proven of its mean regret: Lemma 11 of docs/proofs/mean-regret.md."""

import math
from typing import ClassVar, Generic, NamedTuple

import numpy as np

from repbandit_gym.interface.abilities import PastBatch
from repbandit_gym.util.checks import Array

from ...common.geometry import at
from ...common.state import Stateful
from .alphas import split_delta
from .bets import Outcome
from .betting import AnyBetting
from .numerics import ROUNDING, UNBOUNDED
from .records import NO_BETS, Record, RecordedBets
from .rules import require

# Each attempt gets this part of the delta that the earlier ones have left. More makes a second attempt dearer.
_ATTEMPT_SHARE = 0.85


class Gaps(NamedTuple):
    """What is still possible for T tasks' best arms.

    Attributes:
        least: (T, n) the least that an arm can be ahead of the reference, if it is the best.
        most: (T, n) the most.
        possible: (T, n) the arms that can be the best.
        answers: (T,) the reference, or an arm that is better for certain.
        gains: (T, 1) by how much that arm is better at least.
    """

    least: Array
    most: Array
    possible: Array
    answers: Array
    gains: Array


class MeanRegretCertificate(Stateful, Generic[AnyBetting]):
    """Multiplies the e-processes of all tasks' best arms into one, which bounds the mean regret of the answers.

    A planner calls `refer` to open an attempt, and places batches with `betting`. To replace some references in
    mid-attempt, it calls `challenge` before it places a batch.

    Attributes:
        betting: Gives each batch's e-values. Its leaders are the references, or their challengers. Its own
            e-processes, which would certify single tasks, are not used.
        attempt: The number of the present attempt, or 0 before the first.
        references: (M,) the answers that the attempt bets on.
        log_wealth: (M, n) Lemma 11's A: the logarithm of each e-process, if the arm is tied with the reference.
        stakes: (M, n) Lemma 11's S: how much more that is for each unit by which the arm is ahead.
        bound: The least bound so far, in the agent's units.
        answers: (M,) the answers that it is about.
    """

    STORED: ClassVar = {
        "regret.bets.": "betting",
        "regret.attempt": "attempt",
        "regret.references": "references",
        "regret.returns": "log_wealth",
        "regret.stakes": "stakes",
        "regret.bound": "bound",
        "regret.answers": "answers",
    }

    def __init__(self, betting: AnyBetting) -> None:
        self.betting = betting
        self.assumptions = betting.assumptions
        self._available = betting.problem.available
        self.attempt = 0
        self.references = self._available.argmax(axis=1)
        self.log_wealth = np.zeros(self._available.shape)
        self.stakes = np.zeros(self._available.shape)
        self.bound = math.inf
        self.answers = self.references.copy()
        unknown_noise = self.assumptions.unknown_noise
        self._delta = split_delta(
            betting.problem.delta, 1, sharing=False, contexts=False, unknown_noise=unknown_noise
        ).task

    @property
    def largest_regret(self) -> float:
        """The bound that the range gives without any pull."""
        return self.assumptions.span if self.assumptions.bounded else math.inf

    @property
    def regret_bound(self) -> float:
        """The bound on the mean regret of `answers`, in the problem's units."""
        bound = min(self.bound, self.largest_regret)
        in_rewards = bound * self.assumptions.unit
        # A bound that has reached epsilon must not pass it again by rounding.
        return min(in_rewards, self.betting.problem.epsilon) if bound <= self.assumptions.epsilon else in_rewards

    def certified(self) -> Array:
        """Say for each of the (M,) tasks that it has no proof of its own."""
        return np.zeros(len(self.references), dtype=bool)

    @property
    def threshold(self) -> float:
        """log(1 / the attempt's delta), which the true e-processes together are unlikely ever to pass."""
        earlier_attempts = max(self.attempt - 1, 0)
        return -math.log(self._delta * _ATTEMPT_SHARE) - earlier_attempts * math.log(1 - _ATTEMPT_SHARE)

    def refer(self, references: Array) -> None:
        """Start an attempt on these (M,) answers, with new e-processes and its own part of delta."""
        self.challenge(references)
        self.attempt += 1
        self.references = references.astype(np.intp)
        self.log_wealth[:] = 0
        self.stakes[:] = 0

    def challenge(self, challengers: Array) -> None:
        """Let the next batch bet on these (M,) arms. One that takes a stake against its reference replaces it."""
        self.betting.lead(np.arange(len(self.references)), challengers)

    def least_stakes(self) -> Array:
        """Find each task's least stake against its other arms, which is the most that a challenger may take."""
        is_reference = np.arange(self._available.shape[1]) == self.references[:, None]
        return np.where(self._available & ~is_reference, self.stakes, UNBOUNDED).min(axis=1)

    def add(self, outcome: Outcome) -> None:
        """Multiply the e-processes by a batch's e-values. Before the first attempt, nothing may have been staked."""
        tasks, stakes, log_e_values, _ = outcome
        leaders = self.betting.wealth.leaders
        if stakes.any():
            require(self.attempt, "references are fixed before their bets")
            is_plain = leaders[tasks] == self.references[tasks]
            self._replace_references(tasks[~is_plain], stakes[~is_plain], log_e_values[~is_plain])
            self.log_wealth[tasks[is_plain]] += log_e_values[is_plain]
            self.stakes[tasks[is_plain]] += stakes[is_plain]
        leaders[:] = self.references

    def _replace_references(self, tasks: Array, stakes: Array, log_e_values: Array) -> None:
        """Lemma 12: what a challenger wins against the reference enters every e-process of its task."""
        stakes = at(stakes, self.references[tasks])
        log_e_values = at(log_e_values, self.references[tasks])
        # On a pool the stakes depend on the batch's own rewards, so no planner could keep to the second rule.
        require(not len(tasks) or self.betting.problem.num_items is None, "a pool takes no challenger")
        require((stakes[:, 0] <= self.least_stakes()[tasks]).all(), "a challenger's stake is the least of its task")
        is_replaced = stakes[:, 0] > 0
        tasks = tasks[is_replaced]
        self.log_wealth[tasks] += log_e_values[is_replaced]
        self.stakes[tasks] = stakes[is_replaced]
        self.references[tasks] = self.betting.wealth.leaders[tasks]

    def gaps(self) -> Gaps:
        """What the range, the pools and Ville's inequality leave possible."""
        certain = self._certain_gaps()
        # No true e-process can pass the threshold by more than all the others can lie below 0.
        losses = np.where(certain.possible, np.maximum(-self.log_wealth, 0), 0).max(axis=1, keepdims=True)
        room = self.threshold + (losses.sum() - losses) - self.log_wealth
        most = np.minimum(certain.most, room / np.maximum(self.stakes, 1 / UNBOUNDED**2))
        possible = certain.possible & (most >= certain.least)
        # If no arm is left, Ville's inequality has failed. Any bound will do, and the cautious one is kept.
        has_failed = ~possible.any(axis=1, keepdims=True)
        return certain._replace(
            most=np.where(has_failed, certain.most, most), possible=np.where(has_failed, certain.possible, possible)
        )

    def _certain_gaps(self) -> Gaps:
        available = self._available
        references = self.references
        is_reference = np.arange(available.shape[1]) == references[:, None]
        least = np.zeros(available.shape)
        most = np.full(available.shape, min(self.largest_regret, UNBOUNDED))
        answers = references
        gains = np.zeros((len(available), 1))
        if limits := self.betting.limits_of_the_means():
            lowest, highest = limits
            lowest = np.where(available, lowest, -np.inf)
            gains = np.maximum(lowest.max(axis=1, keepdims=True) - at(highest, references), 0)
            answers = np.where(gains[:, 0] > 0, lowest.argmax(axis=1), references)
            least = least + gains
            most = np.minimum(highest - at(lowest, references), UNBOUNDED)
            available = available & (highest >= lowest.max(axis=1, keepdims=True) - ROUNDING * np.abs(highest))
        most = np.where(is_reference, least, np.maximum(most, least))
        return Gaps(least, most, available, answers, gains)

    def costs(self, gaps: Gaps, rate: float) -> Array:
        """Work out Lemma 11's c for each of the (M, n) arms, as if it were the best. `rate` is eta, and `gains` u."""

        def at_gap(gap: Array) -> Array:
            return gap - gaps.gains - (self.log_wealth + self.stakes * gap) / rate

        # The cost is linear in the gap, so it is largest at an end.
        return np.where(gaps.possible, np.maximum(at_gap(gaps.least), at_gap(gaps.most)), -np.inf)

    def tighten(self, rates: Array) -> None:
        """Keep the bound at the best of these positive values of eta, and its answers, if it is the least so far."""
        require((rates > 0).all(), "a rate is positive")
        gaps = self.gaps()
        for rate in (*rates, math.inf):
            total = self.threshold / rate + self.costs(gaps, rate).max(axis=1).sum()
            bound = max(total / len(self.references), 0.0)
            if bound <= self.bound and bound < math.sqrt(UNBOUNDED):
                self.bound = bound
                self.answers = gaps.answers.copy()

    # Studies.

    @property
    def _is_empty(self) -> bool:
        """Whether the present attempt has not yet settled any stake."""
        return not (self.stakes.any() or self.log_wealth.any())

    def record(self) -> Record:
        """Write down the bets of the placed batch, and the attempt that they belong to."""
        return {
            **self.betting.record(),
            "attempt": np.array(self.attempt),
            "is_first": np.array(self._is_empty),
            "references": self.references.copy(),
            "available": self._available,
        }

    def has_the_cells_of(self, record: Record) -> bool:
        """Whether a stored batch was about today's tasks and arms. If not, its bets say nothing of today's mean."""
        return bool(record) and np.array_equal(record["available"], self._available)

    def place_again(self, past: PastBatch) -> None:
        """Place a past batch with its bets, by Lemma 15. An attempt on other cells only keeps its number."""
        record = past.stakes
        is_usable = self.has_the_cells_of(record)
        references = record["references"] if is_usable else self.references
        if record and record["attempt"] and (record["is_first"] or not self.attempt):
            # The attempt gets no larger a part of delta than it had, and than is left.
            self.attempt = max(int(record["attempt"]), self.attempt + (not self._is_empty)) - 1
            self.refer(references)

        recorded = RecordedBets(record if is_usable else NO_BETS, self.betting.problem, past.pulls.tasks)
        leading_tasks, leaders = recorded.leaders()
        challengers = self.references.copy()
        challengers[leading_tasks] = leaders
        self.challenge(challengers)

        # A bet stands only against the reference that it had, and a challenge only within Lemma 12's limit.
        tasks = recorded.tasks
        stakes = recorded.stakes(self.betting.wealth)
        on_references = at(stakes, self.references[tasks])[:, 0] / self.betting.stake_unit
        is_allowed = (references == self.references)[tasks] & (on_references <= self.least_stakes()[tasks])
        self.betting.place_again(past, recorded, stakes * is_allowed[:, None])
