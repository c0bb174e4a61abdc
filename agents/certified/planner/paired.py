"""Planning a proof for every task on items. A task's leader and all its rivals meet the fresh ones together."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.batches import Pulls, Tally
from repbandit_gym.util.checks import Array

from ...common.data import CellData
from ...common.geometry import at
from ...common.item_rewards import MOST_ITEMS
from ..certificate.fresh_items import FreshItems
from ..certificate.item_betting import MOST_AT_RISK, ItemBetting
from ..certificate.per_task import PerTaskCertificate
from .per_task import PerTaskPlanner, Round
from .settings import SETTINGS
from .shrinkage import Shrunk, shrink
from .stakes import choose_witnesses

_MOST_REWARDS_A_TASK = 2**22  # In one batch, for the sake of memory.
_BISECTIONS = 12


class ItemPlanner(PerTaskPlanner):
    """Chooses each round's leaders, its number of fresh items, and Kelly's stakes on them.

    Args:
        certificate: What has been proven. It bets on items.
        data: The rewards so far.
        end_phase: Takes the facts of each round, for the trace.
        share: Whether an arm's results in other tasks inform its stakes. The proof is the same either way.
    """

    STORED: ClassVar = {"planner._squares": "_squares", "planner._pairs": "_pairs"}

    def __init__(
        self, certificate: PerTaskCertificate[ItemBetting], data: CellData, end_phase: Callable[..., None], share: bool
    ) -> None:
        super().__init__(certificate, data, end_phase)
        self._betting = certificate.betting
        self._available = self._betting.problem.available
        self._question = self._betting.question
        self._share = share
        # What a margin adds to each lead. It is no part of the difference of two rewards.
        self._margins = self._question.goal.as_sets.offsets(self._available.shape[1])
        shape = self._wealth.beaten.shape
        self._squares = np.zeros(shape)  # Of the leads on single items: over each arm, by the leader of the time.
        self._pairs = np.zeros(shape)

    @property
    def given_up(self) -> Array:
        """(M,) the tasks that have had too many of an endless supply of items."""
        return (self._betting.counts.sum(axis=1) > MOST_ITEMS) & (not self._betting.is_pool)

    def _open_tasks(self) -> Array:
        tasks = super()._open_tasks()
        return tasks[~self._betting.has_lost_too_much[tasks]]

    def observe(self, batch: Pulls, tally: Tally, fresh: FreshItems) -> None:
        """Note how much each arm of a batch differs from its leader, item by item."""
        comparisons = self._wealth.comparisons(batch.tasks)
        is_met = (comparisons.totals(1.0 * ~fresh.arms) == 0) & ~comparisons.is_idle
        differences = fresh.differences(comparisons) - (self._margins * is_met)[..., None] * fresh.items
        self._squares[batch.tasks] += (differences**2).sum(axis=2)
        self._pairs[batch.tasks] += is_met * fresh.items.sum(axis=2)

    def _place_round(self, tasks: Array) -> Round:
        leaders_before = self._wealth.leaders.copy()
        tasks, pulls, stakes = self._plan_round(tasks)
        busy = np.flatnonzero(pulls.any(axis=1))
        if len(tasks) and not len(busy) and np.array_equal(leaders_before, self._wealth.leaders):
            return None  # Only lost results stand in the way.
        rewards_a_task = max(pulls.shape[1], stakes.shape[1]) * int(pulls.max(initial=1))
        for block in blocks(len(busy), rewards_a_task, 2 * _MOST_REWARDS_A_TASK):
            rows = busy[block]
            self._betting.place(tasks[rows], pulls[rows], stakes[rows])
            yield "items"
        return {}

    def _plan_round(self, tasks: Array) -> tuple[Array, Array, Array]:
        """Choose the leaders of these open tasks, and give those still open with their (T, n) pulls and stakes."""
        betting = self._betting
        guess = self._guess(betting.counts, betting.guessed_sums)
        self._choose_leaders(tasks, Shrunk(guess.means[tasks], guess.variances[tasks]))
        tasks = tasks[~self._certificate.certified(tasks)]
        comparisons = self._wealth.comparisons(tasks)
        rivals = betting.rivals(tasks)
        counts = betting.counts[tasks]
        frontiers = counts.max(axis=1, keepdims=True)
        leads = comparisons.leads(guess.means[tasks])
        lead_variances = comparisons.totals(guess.variances[tasks])

        if betting.takes_bets:
            stakes, growth_rates = self._stakes(tasks, leads, lead_variances)
            lengths = self._batch_lengths(tasks, rivals, growth_rates, frontiers)
        else:
            stakes = np.zeros(rivals.shape)
            lengths = np.full(frontiers.shape, np.inf)
        in_the_race = comparisons.arms_in(rivals)
        can_go_on = in_the_race & (frontiers < betting.limits[tasks])
        lengths = np.maximum(lengths, np.ceil(betting.problem.min_batch / max(can_go_on.sum(), 1)))
        ends = np.minimum(frontiers + lengths, betting.limits[tasks])
        pulls = np.where(in_the_race, ends - counts, 0)
        if not betting.is_pool:
            is_stalled = (rivals & (leads**2 < 4 * lead_variances)).any(axis=1, keepdims=True)
            second_chances = (
                (np.floor(SETTINGS.second_chance * frontiers) - counts) * is_stalled * self._available[tasks]
            )
            pulls = np.maximum(pulls, second_chances)
        # A pair keeps its e-process under any answer, so it is bet on whenever its arms meet an item.
        is_bet_on = comparisons.totals(1.0 * ~in_the_race) == 0 if self._question.pairs else rivals
        return tasks, pulls, stakes * is_bet_on * (ends > frontiers)

    def _mean_squares(self) -> Array:
        """(M, n) the expected squared difference between each arm and its leader, on one item."""
        assumptions = self._betting.assumptions
        before_any = assumptions.span**2 / 2 if assumptions.bounded else 2.0
        axes = (0, 1) if self._share else 1
        overall = self._squares.sum(axis=axes, keepdims=True) + before_any * (
            assumptions.bounded or not self._pairs.any()
        )
        pooled = overall / (self._pairs.sum(axis=axes, keepdims=True) + 1)
        if self._share:
            pooled = (self._squares.sum(axis=0) + SETTINGS.pooled_pulls * pooled) / (
                self._pairs.sum(axis=0) + SETTINGS.pooled_pulls
            )
        return (self._squares + SETTINGS.pooled_pulls * pooled) / (self._pairs + SETTINGS.pooled_pulls) + 1e-200

    def best_guess(self) -> Array | None:
        """Give the answers that seem best by all rewards, also those of a cut batch, unless the range is false."""
        betting = self._betting
        if betting.problem.reward_range and not betting.assumptions.bounded:
            return None
        counts = self._data.counts
        sums = self._data.sums
        unseen_shares = 1 - counts / betting.sizes
        return self._question.answers(sums / betting.sizes + unseen_shares * self._guess(counts, sums).means)

    def _guess(self, counts: Array, sums: Array) -> Shrunk:
        """Estimate each arm's mean on the items that it has not met."""
        means = sums / np.maximum(counts, 1)
        is_possible = self._wealth.comparisons(slice(None)).totals(1.0 * ~self._available) == 0
        noise = (self._mean_squares() * is_possible).sum(axis=1, keepdims=True) / 2
        noise = noise / np.maximum(is_possible.sum(axis=1, keepdims=True), 1) + 1e-200
        return shrink(counts, means, noise, self._available, self._share)

    def _choose_leaders(self, tasks: Array, guess: Shrunk) -> None:
        betting = self._betting
        values = guess.means
        variances = guess.variances
        contenders = betting.rivals(tasks)
        if betting.is_pool:  # A pool's mean is its known part plus the guess for the rest.
            unknown_share = 1 - betting.counts[tasks] / betting.sizes[tasks]
            values = betting.guessed_sums[tasks] / betting.sizes[tasks] + unknown_share * values
            variances = unknown_share**2 * variances
        if self._question.pairs:
            self._certificate.lead(tasks, self._question.answers(values, tasks))
            choose_witnesses(betting, tasks, values, np.sqrt(variances))
            return
        leaders = self._wealth.leaders[tasks]
        ahead = values - at(values, leaders)
        deviations = np.sqrt(variances + at(variances, leaders))
        contenders &= ahead > SETTINGS.deviations_to_lead * deviations
        if betting.is_pool:  # Dividing by the size may round two sums alike, so exhausted arms compare those.
            sums = betting.guessed_sums[tasks]
            is_exact = (unknown_share == 0) & (at(unknown_share, leaders) == 0)
            contenders |= betting.rivals(tasks) & is_exact & (sums > at(sums, leaders))
        else:
            contenders |= self._available[tasks] & (
                ahead > self._wealth.epsilon + SETTINGS.deviations_to_return * deviations
            )
        challengers = np.where(contenders, values, -np.inf).argmax(axis=1)
        self._certificate.lead(tasks, np.where(contenders.any(axis=1), challengers, leaders))

    def _stakes(self, tasks: Array, leads: Array, lead_variances: Array) -> tuple[Array, Array]:
        """The (T, n) stakes of Kelly, and an optimistic rate at which each e-process would then grow with an item."""
        betting = self._betting
        assumptions = betting.assumptions
        mean_squares = self._mean_squares()[tasks]
        null_means = np.full(leads.shape, -assumptions.epsilon)  # Of a difference, if the rival is epsilon ahead.
        if betting.is_pool:
            counts = betting.counts[tasks]
            frontiers = counts.max(axis=1, keepdims=True)
            sums = betting.guessed_sums[tasks] / np.maximum(counts, 1) * frontiers  # A guess for an arm that lags.
            comparisons = self._wealth.comparisons(tasks)
            leads_so_far = comparisons.leads(sums) + (frontiers - 1) * comparisons.offsets
            sizes = betting.sizes[tasks]
            null_means = -(assumptions.epsilon * sizes + leads_so_far) / np.maximum(sizes - frontiers, 1)
        edges = np.maximum(leads - null_means, 0)
        if assumptions.bounded:
            span = assumptions.span
            differences, if_tied = ((table - self._margins) / span for table in (leads, null_means))
            stakes = _kelly_in_a_range(differences, mean_squares / span**2, if_tied) / span
            return stakes, (edges**2 + lead_variances) / (2 * (mean_squares + edges * span / 2))
        variances = betting.variances(tasks, usable=False)
        return edges / variances, (edges**2 + lead_variances) / (2 * np.minimum(variances, 2 * mean_squares))

    def _batch_lengths(self, tasks: Array, rivals: Array, growth_rates: Array, frontiers: Array) -> Array:
        """(T, 1) the number of fresh items."""
        needs = np.maximum(self._wealth.target - self._wealth.credited[tasks], 0)
        items_needed = np.where(rivals, needs / (growth_rates + 1e-200), np.inf).min(axis=1, keepdims=True)
        lengths = np.clip(
            SETTINGS.stride * items_needed,
            SETTINGS.least_item_growth * frontiers,
            SETTINGS.most_item_growth * frontiers,
        )
        least = 1 if self._betting.assumptions.bounded else 2  # It takes two items to show the noise.
        return np.clip(np.round(lengths), least, max(_MOST_REWARDS_A_TASK // rivals.shape[1], least))


def _kelly_in_a_range(means: Array, mean_squares: Array, null_means: Array) -> Array:
    """The stakes that maximise E log(1 + stake (D - null mean)), for a D in {-1, 0, 1} with these two moments."""
    means = np.clip(means, -0.99, 0.99)
    disagreements = np.clip(mean_squares, 1.05 * np.abs(means), 1)
    wins = (disagreements + means) / 2
    losses = (disagreements - means) / 2
    null_means = np.clip(null_means, -0.99, 0.99)
    low = np.zeros(means.shape)
    high = MOST_AT_RISK / (1 + null_means)
    for _ in range(_BISECTIONS):  # The expected logarithm is concave, so its slope falls.
        stakes = (low + high) / 2
        slope = np.zeros(means.shape)
        for difference, chance in ((1, wins), (0, 1 - disagreements), (-1, losses)):
            slope += chance * (difference - null_means) / (1 + stakes * (difference - null_means))
        low = np.where(slope > 0, stakes, low)
        high = np.where(slope > 0, high, stakes)
    return low
