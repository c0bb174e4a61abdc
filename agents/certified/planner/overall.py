"""Planning a proof of one best arm over all tasks. The leader and its rivals race as they would in a single task."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Generic

import numpy as np

from repbandit_gym.interface.abilities import PastBatch
from repbandit_gym.interface.batches import Pulls, Tally
from repbandit_gym.interface.budget import Budget
from repbandit_gym.util.checks import Array

from ...common.data import CellData
from ...common.geometry import Contrasts
from ...common.item_rewards import MOST_ITEMS, pool_sizes
from ...common.precision import MAX_PHASES
from ...common.state import Stateful
from ..certificate.betting import AnyBetting
from ..certificate.bounded import Guesses
from ..certificate.draw_betting import DrawBetting
from ..certificate.fresh_items import FreshItems
from ..certificate.item_betting import MOST_AT_RISK, ItemBetting
from ..certificate.numerics import TINY, UNBOUNDED
from ..certificate.overall import ALL_TASKS, OverallCertificate
from ..certificate.records import Record
from ..certificate.sampled_items import SampledItemBetting
from .settings import SETTINGS
from .stakes import choose_leaders


class OverallPlanner(Stateful, ABC, Generic[AnyBetting]):
    """Chooses the leader and the size of each round. A subclass spreads the round over the tasks, and sets its stakes.

    Args:
        certificate: What has been proven.
        data: The rewards so far.
        end_phase: Takes the facts of each round, for the trace.
        rng: For drawing tasks.
    """

    def __init__(
        self,
        certificate: OverallCertificate[AnyBetting],
        data: CellData,
        end_phase: Callable[..., None],
        rng: np.random.Generator,
    ) -> None:
        self._certificate = certificate
        self._betting: AnyBetting = certificate.betting
        self._problem = self._betting.problem
        self._assumptions = self._betting.assumptions
        self._shares = certificate.shares
        self._tasks = np.arange(len(self._shares))
        self._data = data
        self._end_phase = end_phase
        self._rng = rng

    @property
    def given_up(self) -> Array:
        """(M,) whether there have been so many pulls that the arms must be tied."""
        most = MOST_ITEMS if self._problem.paired else 4.0**MAX_PHASES
        return np.full(len(self._shares), self._problem.num_items is None and self._data.counts.sum() > most)

    def place_batches(self) -> Iterator[str]:
        """Place one batch after another, and yield the name of each one's stage."""
        certificate = self._certificate
        if self._betting.is_placed:
            yield "overall"
        while certificate.rivals().any() and not self.given_up.any():
            means = self._means()
            certificate.lead(int(choose_leaders(certificate.wealth, ALL_TASKS, means[None])[0]))
            race = certificate.rivals()
            if not race.any():
                return
            race[certificate.leader] = True
            # A round adds a part of the leader's pulls so far.
            so_far = self._data.counts[:, certificate.leader].sum()
            size = max(
                SETTINGS.overall_growth * so_far, SETTINGS.least_overall_round, self._problem.min_batch / race.sum()
            )
            edges = np.maximum(means[certificate.leader] - means + certificate.wealth.epsilon, 0)
            self._place(race, float(np.ceil(size)), edges * certificate.rivals())
            if not self._betting.is_placed:
                return
            yield "overall"
            self._end_phase(arms_left=int(certificate.rivals().sum()) + 1)

    def _means(self) -> Array:
        """Estimate the (n,) weighted means. An arm's mean over all tasks stands in for one more result in each."""
        counts = self._data.counts
        sums = self._data.sums
        priors = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        sizes = pool_sizes(self._problem)
        means = sums / sizes + (1 - counts / sizes) * (sums + priors) / (counts + 1)
        is_known = counts.any(axis=0) | (not counts.any())  # A new arm has yet to show anything.
        return np.where(self._problem.eligible[0], np.where(is_known, self._shares @ means, priors.min()), -UNBOUNDED)

    @abstractmethod
    def _place(self, race: Array, size: float, edges: Array) -> None:
        """Place a round, unless none can help.

        Args:
            race: (n,) the mask of the leader and its rivals.
            size: About how many pulls each of them is to get.
            edges: (n,) the leader's estimated lead over each rival plus epsilon, or 0.
        """

    def best_guess(self) -> Array:
        """Give the arm that seems best, for every task."""
        return np.full(len(self._shares), self._means().argmax())

    def observe(self, batch: Pulls, tally: Tally, rewards: Any) -> None:
        """Do nothing, since the totals are enough."""

    def follow(self, past: PastBatch) -> None:
        """Do nothing, since no plan outlasts its round."""

    def record(self) -> Record:
        """Write down the bets of the placed batch."""
        return self._certificate.record()

    def _spread(self, size: Array | float) -> Array:
        """Give each task its share of these pulls, and at least one. It takes two to show an unknown noise."""
        return np.maximum(np.ceil(self._shares[:, None] * size), 2 if self._assumptions.unknown_noise else 1)

    def _stakes(self, edges: Array, variances: Array, most: Array | float = np.inf) -> Array:
        """Give (M, n) stakes in proportion to the weights, for a batch whose leads have these (M, n) variances."""
        kelly = edges / (self._shares**2 @ variances + TINY)
        return self._shares[:, None] * np.minimum(kelly, most)


class OverallOnDraws(OverallPlanner[DrawBetting]):
    """Pulls every task in every round, in proportion to its weight."""

    def _place(self, race: Array, size: float, edges: Array) -> None:
        prices = Budget.of(self._problem).relative_prices()
        # By Neyman's allocation, an arm's pulls go with the root of one over its price.
        sizes = np.ones(len(race)) if prices is None else (self._shares @ prices) ** -0.5
        counts = self._spread(size * sizes / sizes[self._certificate.leader]) * race
        if not self._data.counts[:, race].all():
            self._betting.place_without_stakes(self._tasks, counts)
        elif self._assumptions.bounded:
            self._place_in_a_range(counts, edges)
        else:
            self._betting.place(self._tasks, "alone", counts, lambda variances, _: self._stakes(edges, variances))

    def _place_in_a_range(self, counts: Array, edges: Array) -> None:
        span = self._assumptions.span
        known = self._data.known()
        means = ((known.sums - self._assumptions.low * known.counts) / span + 0.5) / (known.counts + 1)
        if_binary = means * (1 - means)
        dispersion = min((known.scatter.sum() / span**2 + 1) / ((known.freedom * if_binary).sum() + 1), 1)
        of_means = dispersion * if_binary / np.maximum(counts, 1)
        variances = of_means + of_means[:, [self._certificate.leader]]
        # Half of the largest stake at which no single reward could lose too much.
        least_counts = np.minimum(counts, counts[:, [self._certificate.leader]])
        most = (least_counts / self._shares[:, None]).min(axis=0) / 2

        def stake_rule(contrasts: Contrasts) -> Array:
            return self._stakes(edges / span, variances, most)

        is_binary = np.full(len(means), dispersion > SETTINGS.binary_scatter)
        self._betting.place_bounded(self._tasks, counts, Guesses(means, np.ones(means.shape), is_binary), stake_rule)


class OverallOnItems(OverallPlanner[ItemBetting]):
    """Without a range, lets the arms meet items of every task in every round. A pool is then graded whole."""

    def _place(self, race: Array, size: float, edges: Array) -> None:
        betting = self._betting
        frontiers = betting.counts.max(axis=1, keepdims=True)
        lengths = np.minimum(self._spread(size) if betting.takes_bets else np.inf, betting.limits - frontiers)
        pulls = (frontiers + lengths - betting.counts) * race
        if not betting.takes_bets:
            if pulls.any():
                betting.place_without_stakes(self._tasks, pulls)
        elif lengths.all() and not betting.has_lost_too_much.any():
            variances = betting.variances(self._tasks, usable=False) / lengths
            betting.place(self._tasks, pulls, self._stakes(edges, variances) / lengths)


class OverallOnSampledItems(OverallPlanner[SampledItemBetting]):
    """In a range, lets the arms meet items of tasks that are drawn at random."""

    STORED: ClassVar = {"planner.squares": "_squares", "planner.pairs": "_pairs"}

    # The (n,) sums of the squared leads on single items, by the leader of the time, and their numbers.
    _squares: Array = np.zeros(1)
    _pairs: Array = np.zeros(1)

    def observe(self, batch: Pulls, tally: Tally, fresh: FreshItems) -> None:
        """Note how much each arm of a batch differs from the leader, item by item."""
        differences = fresh.differences(self._betting.wealth.comparisons(batch.tasks))
        is_met = fresh.arms & (np.arange(fresh.arms.shape[1]) != self._certificate.leader)
        self._squares = self._squares + (differences**2).sum(axis=(0, 2))
        self._pairs = self._pairs + (is_met * fresh.items.sum(axis=2)).sum(axis=0)

    def _place(self, race: Array, size: float, edges: Array) -> None:
        betting = self._betting
        frontiers = betting.counts.max(axis=1, keepdims=True)
        room = (betting.limits - frontiers)[:, 0]
        unseen_weight = betting.unseen_weights.sum()
        if betting.is_pool and not room.any():
            pulls = (frontiers - betting.counts) * race
            if pulls.any():
                betting.place_without_stakes(self._tasks, pulls)
            return
        if not betting.is_pool:
            if not room.all() or betting.has_lost_too_much.any():
                return
            # A draw past the end of a sample counts as a loss, so each task expects at most a quarter of its room.
            size = min(size, np.ceil((room / self._shares).min() / 4))

        span = self._assumptions.span
        mean_squares = (self._squares + span**2 / 2) / (self._pairs + 1)
        # Kelly's stake, about: the edge over its second moment. Only the unseen part of the pools is in doubt.
        rates = np.minimum(edges / (unseen_weight**2 * mean_squares + edges**2), MOST_AT_RISK / span)
        betting.place_sample(race, rates, int(size), self._rng)
