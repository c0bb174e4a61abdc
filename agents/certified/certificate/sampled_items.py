"""Betting on a lead over all tasks, on items whose tasks are drawn at random: Lemma 18 of docs/proofs/goals.md."""

from typing import ClassVar

import numpy as np

from repbandit_gym.interface.abilities import PastBatch
from repbandit_gym.util.checks import Array

from ...common.data import CellData
from .assumptions import Assumptions
from .bets import Outcome
from .fresh_items import FreshItems
from .item_betting import MOST_AT_RISK, ItemBetting
from .records import NO_BETS, Record, RecordedBets
from .rules import require


class SampledItemBetting(ItemBetting):
    """Draws each item's task by its weight, so that a batch need not visit every task. It needs a range.

    Args:
        assumptions: The problem, and its range.
        data: The rewards so far, on which nothing is bet.
        shares: (M,) the tasks' weights, which sum to 1.

    Attributes:
        draws: (M,) how often each task was drawn for the placed batch.
        rates: (n,) the stake on each of those draws against each arm.
    """

    STORED: ClassVar = {**ItemBetting.STORED, "draws": "draws", "rates": "rates"}

    def __init__(self, assumptions: Assumptions, data: CellData, shares: Array) -> None:
        require(assumptions.bounded, "Lemma 18 needs a range")
        super().__init__(assumptions, data)
        self.draws = np.zeros(len(shares))
        self.rates = np.zeros(self.problem.num_arms)
        self._shares = shares
        self._is_forfeited = False

    @property
    def unseen_weights(self) -> Array:
        """(M,) each task's weight, times the part of its pool that no arm has met."""
        return self._shares * (1 - self.counts.max(axis=1) / self.sizes[:, 0])

    def place_sample(self, arms: Array, rates: Array, num_draws: int, rng: np.random.Generator) -> None:
        """Fix the stakes, and only then draw the tasks. The arms first catch up in every task.

        Args:
            arms: (n,) the mask of the arms that meet the items.
            rates: (n,) the stake on each draw against each arm.
            num_draws: The number of draws.
            rng: Draws the tasks.
        """
        require(((rates >= 0) & (rates <= MOST_AT_RISK / self.assumptions.span)).all(), "one item cannot lose all")
        require(arms[self.wealth.leaders].all() and arms[rates > 0].all(), "a bet needs both of its arms")
        weights = self.unseen_weights
        draws = rng.multinomial(num_draws, weights / weights.sum()).astype(float)
        ends = np.minimum(self.counts.max(axis=1) + draws, self.limits[:, 0])
        pulls = (ends[:, None] - self.counts) * arms
        tasks = np.flatnonzero(pulls.any(axis=1) | (draws > 0))
        self.place_without_stakes(tasks, pulls[tasks])
        self.draws = draws
        self.rates = rates.astype(float)

    def record(self) -> Record:
        """Write down the draws and the stakes of the placed batch."""
        return {**NO_BETS, "draws": self.draws, "rates": self.rates, "unseen_weights": self.unseen_weights}

    def place_again(self, past: PastBatch, recorded: RecordedBets, stakes: Array) -> None:
        """Fix a past batch. Its bet stands if it has today's leader, and its tasks were drawn by today's weights."""
        self.place_without_stakes(recorded.tasks, past.pulls.counts)
        record = past.stakes
        # Whether a budget cuts a batch short may depend on its draws, so its bet cannot simply be left out.
        self._is_forfeited = not record
        if np.array_equal(record.get("unseen_weights", ()), self.unseen_weights):
            rates = np.pad(record["rates"], (0, len(self.rates) - len(record["rates"])))
            self.draws = record["draws"]
            self.rates = rates * self.problem.eligible[0] * (record["leader"] == self.wealth.leaders[0])

    def settle(self, fresh: FreshItems) -> Outcome:
        """Add the batch to the totals. Of the outcome's rows, only the product over all tasks is an e-value."""
        tasks = self.bet.tasks
        frontiers = self._frontiers(tasks)
        unseen_weight = self.unseen_weights.sum()
        super().settle(fresh)
        log_e_values = np.zeros(self.counts.shape)
        if self.rates.any():
            leads = self._estimated_leads(tasks, fresh, frontiers, unseen_weight)
            is_drawn = np.arange(leads.shape[2]) < self.draws[tasks, None, None]
            log_e_values[tasks] = np.log1p(self.rates[:, None] * leads * is_drawn).sum(axis=2)
        stakes = self._shares[:, None] * self.rates * self.draws.sum()
        forfeits = np.full(len(stakes), self._is_forfeited)
        self.draws = np.zeros(len(self.draws))
        self.rates = np.zeros(len(self.rates))
        self._is_forfeited = False
        return Outcome(np.arange(len(stakes)), stakes, log_e_values).forfeiting(forfeits)

    def _estimated_leads(self, tasks: Array, fresh: FreshItems, frontiers: Array, unseen_weight: float) -> Array:
        """(T, n, B) Lemma 18's Y: each draw's unbiased estimate of the leader's weighted lead over each arm.

        A lost result takes the end of the range that is worst for the bet, as does a draw past the end of a sample.
        """
        low = self.assumptions.low
        high = self.assumptions.high
        differences = fresh.differences(self.wealth.comparisons(tasks), if_lost=(low, high))
        places = np.arange(int(self.draws.max()))
        differences = np.pad(differences, [(0, 0), (0, 0), (0, len(places) - differences.shape[2])])
        items_left = (self.limits[tasks] - frontiers)[..., None]  # (T, 1, 1)
        if not self.is_pool:
            return np.where(places < items_left, differences, low - high)

        highs, lows = self.wealth.comparisons(slice(None)).sides(*(self.sums + self.lost * end for end in (low, high)))
        sums_before = highs - lows
        sums_before[tasks] -= differences.sum(axis=2)
        known_part = self._shares @ (sums_before / self.sizes)  # (n,)
        # Each draw estimates the mean of the items that its task had left: the earlier ones, and its own for the rest.
        earlier = np.cumsum(differences, axis=2) - differences
        of_the_rest = (earlier + np.maximum(items_left - places, 0) * differences) / np.maximum(items_left, 1)
        return known_part[:, None] + unseen_weight * of_the_rest
