"""Betting on paired differences: Lemmas 9 and 10 of docs/proofs/items.md, and 14 of changes.md."""

from typing import ClassVar

import numpy as np

from repbandit_gym.interface.abilities import PastBatch
from repbandit_gym.interface.batches import Pulls, Tally
from repbandit_gym.util.checks import Array

from ...common.comparisons import Comparisons
from ...common.data import CellData, scatter_of
from ...common.item_rewards import ItemRewards, item_limits, pool_sizes
from .alphas import split_delta
from .assumptions import Assumptions
from .batch_residuals import residuals_of_items
from .bets import Bet, Outcome
from .betting import Betting
from .fresh_items import FreshItems
from .numerics import ROUNDING, UNBOUNDED
from .records import RecordedBets
from .rules import require

MOST_AT_RISK = 0.9
"""The part of an e-process that one item's bet may lose. More wins faster against a rival that never wins."""
# An endless supply has no end at which to stop, and lost items may outweigh any lead. So a task gives up after so many.
_MOST_LOST_IN_A_RANGE = 20
_PART_FOR_A_TIE = 0.2  # Of the rounding error that a comparison allows.


class ItemBetting(Betting):
    """Bets item by item on the difference of two arms' rewards, and keeps the totals that limit a pool's means.

    Args:
        assumptions: The problem, and what the proof may assume of its rewards.
        data: The rewards so far, on which nothing is bet.

    Attributes:
        counts: (M, n) the items that each arm has met so far.
        sums: (M, n) the sums of those rewards.
        sizes: (M, 1) the items of each pool, or infinity.
        limits: (M, 1) the same, or the items of each sample.
        lost: (M, n) the items among `counts` whose results are lost. They are not in `sums`.
    """

    STORED: ClassVar = {"accounts.": "wealth", "counts": "counts", "sums": "sums", "lost": "lost", "": "bet"}

    def __init__(self, assumptions: Assumptions, data: CellData) -> None:
        problem = assumptions.problem
        self.is_pool = problem.num_items is not None
        # A stated range counts even once it is refuted, since that leaves no proof, and the run goes on to a guess.
        bounds_single_means = problem.reward_range is not None or self.is_pool
        require(
            bounds_single_means or not problem.goal.as_sets.has_threshold,
            "Lemma 10 bounds only differences on one item",
        )
        bounds_the_noise = assumptions.unknown_noise and not self.is_pool
        alphas = split_delta(
            problem.delta, problem.num_tasks, sharing=False, contexts=False, unknown_noise=bounds_the_noise
        )
        super().__init__(assumptions, alphas.task)
        self.bet = Bet(stage="items")
        self.counts = data.counts.copy()
        self.sums = data.sums.copy()
        self.lost = np.zeros(self.counts.shape)
        self.sizes = pool_sizes(problem)
        self.limits = item_limits(problem)
        self.takes_bets = assumptions.bounded or not self.is_pool  # Without a range, one item could outweigh a pool.
        self.wealth.fund(1.0)
        self.wealth.leaders[:] = self.question.answers(np.zeros(self.counts.shape))

    @property
    def guessed_sums(self) -> Array:
        """(M, n) `sums`, with each lost result taken to be its cell's mean. It is for planners, and proves nothing."""
        return self.sums + self.lost * self.sums / np.maximum(self.counts - self.lost, 1)

    @property
    def num_lost(self) -> Array:
        """(M,) each task's lost results that still matter."""
        return (self.lost * self.problem.available).sum(axis=1)

    @property
    def has_lost_too_much(self) -> Array:
        """(M,) the tasks of an endless supply that are not worth further items while their results stay lost."""
        return (self.num_lost > _MOST_LOST_IN_A_RANGE * self.assumptions.bounded) & (not self.is_pool)

    def rivals(self, tasks: Array | slice) -> Array:
        """Find the (T, P) comparisons that are still to be proven, by a bet or by the rest of the pool."""
        rivals = self.wealth.rivals(tasks, self._cannot_catch_up(tasks) if self.is_pool else None)
        return rivals & self.question.needed(self.wealth.leaders[tasks], tasks)

    def _cannot_catch_up(self, tasks: Array | slice) -> Array:
        """(T, n) the arms that would stay within epsilon if they won, and the leader lost, all items that are left."""
        comparisons = self.wealth.comparisons(tasks)
        least_of_highs, most_of_lows = comparisons.sides(*self._limits_of_the_sums(tasks))
        allowed = (self.assumptions.epsilon + comparisons.offsets) * self.sizes[tasks]
        if not comparisons.rounding:
            return most_of_lows <= least_of_highs + allowed
        exact_sizes = np.abs(np.nan_to_num([least_of_highs, most_of_lows], posinf=0, neginf=0)).max(axis=0)
        rounding = comparisons.rounding * exact_sizes
        # A strict pair must be past a tie. It needs less than a goal takes for one, so one of its two pairs holds.
        is_past_a_tie = most_of_lows < least_of_highs + allowed - _PART_FOR_A_TIE * rounding
        return np.where(comparisons.is_strict, is_past_a_tie, most_of_lows <= least_of_highs + allowed + rounding)

    def _limits_of_the_sums(self, tasks: Array | slice) -> tuple[Array, Array]:
        """(T, n) the least and the most that each arm's rewards on its whole pool can sum to."""
        assumptions = self.assumptions
        sums = self.sums[tasks]
        left = self.sizes[tasks] - self.counts[tasks] + self.lost[tasks]  # A lost result is simply ungraded.
        if assumptions.bounded:
            return sums + left * assumptions.low, sums + left * assumptions.high
        return np.where(left > 0, -np.inf, sums), np.where(left > 0, np.inf, sums)

    def limits_of_the_means(self) -> tuple[Array, Array] | None:
        """Give the (M, n) least and largest values that the arms' means over their pools can have."""
        if not self.is_pool:
            return None
        least, most = self._limits_of_the_sums(slice(None))
        return least / self.sizes, most / self.sizes

    def place(self, tasks: Array, pulls: Array, stakes: Array) -> None:
        """Fix a batch and its stakes.

        Args:
            tasks: (T,) distinct tasks.
            pulls: (T, n) how many further items each arm is to meet. Those below the frontier carry no bet.
            stakes: (T, n) the stake on each fresh item against each arm, for each unit of the agent's rewards.
        """
        self._require_a_new_batch(tasks)
        require(((pulls >= 0) & (pulls == np.floor(pulls))).all(), "pulls are whole numbers")
        require((np.isfinite(stakes) & (stakes >= 0)).all(), "stakes are finite and not negative")
        require(self.takes_bets or not stakes.any(), "a bet on a pool needs a range")
        after = self.counts[tasks] + pulls
        require((after <= self.limits[tasks]).all(), "no arm meets an item twice")
        goes_beyond = after > self._frontiers(tasks)
        must_keep_up = goes_beyond & stakes.any(axis=1, keepdims=True)
        require((after == after.max(axis=1, keepdims=True))[must_keep_up].all(), "arms meet fresh items together")
        lagging_arms = self.wealth.comparisons(tasks).totals(1.0 * ~goes_beyond)
        require(not lagging_arms[stakes > 0].any(), "a bet needs an item that no arm has met")
        if not (self.assumptions.bounded or self.is_pool):
            stakes = stakes * (self.variances(tasks, usable=True) < UNBOUNDED**2)
        self.bet = Bet(tasks, "items", pulls)
        self.bet.stakes = stakes.astype(float)

    def place_without_stakes(self, tasks: Array, counts: Array) -> None:
        """Fix (T, n) pulls that only inform the planner, and narrow the limits of a pool's means."""
        self.place(tasks, counts, np.zeros(counts.shape))

    def place_again(self, past: PastBatch, recorded: RecordedBets, stakes: Array) -> None:
        """Fix a past batch at these (T, P) stakes."""
        self.place(recorded.tasks, past.pulls.counts, stakes)

    def _frontiers(self, tasks: Array) -> Array:
        return self.counts[tasks].max(axis=1, keepdims=True)

    def issue(self, stage: str) -> Pulls:
        """Hand out the placed pulls."""
        return Pulls(self.bet.counts, self.bet.tasks, stage, by_item=True)

    def test_assumptions(self, batch: Pulls, tally: Tally) -> FreshItems:
        """Test the range, or in an endless supply without one the noise. Give the rewards item by item."""
        assumptions = self.assumptions
        assumptions.test_range(tally, scatter_of(tally, self.problem, "CertifiedRepBAI"))
        counts = self.counts[batch.tasks]
        fresh = FreshItems.of(ItemRewards.of(tally, counts, assumptions.unit), counts, self.bet.counts)
        if not (assumptions.bounded or self.is_pool):
            assumptions.test_noise(residuals_of_items(batch.tasks, fresh, tally))
        return fresh

    def settle(self, fresh: FreshItems) -> Outcome:
        """Add the placed batch to the totals, and work out its e-values."""
        batch = fresh.batch
        require(self.is_placed and len(batch.values) == self.bet.counts.sum(), "rewards need a whole placed batch")
        tasks = self.bet.tasks
        frontiers = self._frontiers(tasks)
        is_lost = np.zeros(len(batch.values), dtype=bool) if batch.lost is None else batch.lost
        self.counts[tasks] += self.bet.counts
        np.add.at(self.sums, (tasks[batch.rows], batch.arms), np.where(is_lost, 0, batch.values))
        np.add.at(self.lost, (tasks[batch.rows[is_lost]], batch.arms[is_lost]), 1)
        if not self.bet.stakes.any():
            outcome = Outcome(tasks, self.bet.stakes, self.bet.stakes)
        elif self.assumptions.bounded:
            outcome = self._outcome_in_a_range(fresh, frontiers)
        else:
            outcome = self._gaussian_outcome(fresh, self._frontiers(tasks) - frontiers)
        self.bet = Bet(stage="items")
        return outcome

    def _outcome_in_a_range(self, fresh: FreshItems, frontiers: Array) -> Outcome:
        """Lemma 9. An item's e-value is 1 + stake (D - m), where m is the difference D's mean if the arms are tied.

        By Lemma 14, a lost result takes the end of the range that is worst for the bet.
        """
        assumptions = self.assumptions
        items_before = (frontiers + np.arange(fresh.items.shape[2]))[:, None]  # (T, 1, B)
        stakes, excesses = self._stakes_and_excesses(fresh, items_before, if_lost=(assumptions.low, assumptions.high))
        gains = stakes * excesses
        leverage = np.ones(1)  # How far D's mean moves with the lead over all items.
        if self.is_pool:
            sizes = self.sizes[self.bet.tasks, None]
            leverage = sizes / np.maximum(sizes - items_before, 1)
            if self.lost[self.bet.tasks].any():
                # The clipping of a stake depends on the lost results, so a loss is paid at the most that it may be.
                most_stakes, _ = self._stakes_and_excesses(
                    fresh, items_before, if_lost=(assumptions.high, assumptions.low)
                )
                gains = np.maximum(np.minimum(gains, most_stakes * excesses), -MOST_AT_RISK)
        return Outcome(self.bet.tasks, (stakes * leverage).sum(axis=2), np.log1p(gains).sum(axis=2))

    def _stakes_and_excesses(
        self, fresh: FreshItems, items_before: Array, if_lost: tuple[float, float]
    ) -> tuple[Array, Array]:
        """(T, P, B) each item's clipped stake, and its D - m, if lost results were these on a lead's two sides."""
        tasks = self.bet.tasks
        comparisons = self.wealth.comparisons(tasks)
        differences = fresh.differences(comparisons, if_lost)
        null_means = np.zeros(1)
        if self.is_pool:
            highs, lows = comparisons.sides(*(self.sums[tasks] + self.lost[tasks] * reward for reward in if_lost))
            final_leads = highs - lows + comparisons.offsets * self._frontiers(tasks)
            leads_before = final_leads[..., None] - np.cumsum(differences[..., ::-1], axis=2)[..., ::-1]
            null_means = -leads_before / np.maximum(self.sizes[tasks, None] - items_before, 1)
        worst_losses = np.maximum(null_means - self._least_leads(comparisons)[..., None], 1e-300)
        is_item = items_before < self._frontiers(tasks)[..., None]
        stakes = np.minimum(self.bet.stakes[..., None], MOST_AT_RISK / worst_losses) * is_item
        return stakes, differences - null_means

    def _least_leads(self, comparisons: Comparisons) -> Array:
        """(T, P) the least lead that one item can give in each comparison of the placed batch."""
        everywhere = np.ones(self.bet.counts.shape)
        highs, lows = comparisons.sides(self.assumptions.low * everywhere, self.assumptions.high * everywhere)
        return highs - lows + comparisons.offsets

    def _gaussian_outcome(self, fresh: FreshItems, lengths: Array) -> Outcome:
        """Lemma 10: Lemma 3's bet on each of the (T, 1) fresh items. A lost result may be anything, and forfeits it."""
        comparisons = self.wealth.comparisons(self.bet.tasks)
        variances = self.variances(self.bet.tasks, usable=False)
        log_e_values = (
            self.bet.stakes * fresh.differences(comparisons).sum(axis=2) - lengths * self.bet.stakes**2 * variances / 2
        )
        lost_results = comparisons.totals(fresh.lost.sum(axis=2, dtype=float))
        staked_on_them = (self.bet.stakes * lost_results).sum(axis=1)
        return Outcome(self.bet.tasks, lengths * self.bet.stakes, log_e_values).forfeiting(staked_on_them > 0)

    def variances(self, tasks: Array, *, usable: bool) -> Array:
        """(T, n) bounds on the variance of the leader's Gaussian reward less each arm's, on one item.

        Args:
            tasks: (T,) the tasks.
            usable: Whether to give no bound where the rewards may be coarse, as before a new bet.
        """
        assumptions = self.assumptions
        if assumptions.known_noise:
            return np.full((len(tasks), self.question.num_comparisons), 2.0)
        of_arms = assumptions.usable_variances(tasks) if usable else assumptions.variance_bounds(tasks)
        if not assumptions.one_level:  # An arm's residuals show as little as half of its own variance.
            of_arms = 2 * of_arms
        of_arms = np.maximum(of_arms, ROUNDING**2)  # Equal rewards give a bound of 0, which no planner can divide by.
        return self.wealth.comparisons(tasks).totals(of_arms)
