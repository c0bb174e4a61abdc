"""Items in the Bayesian model. Each has an effect on all arms alike, and a pool's mean is partly known."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import Totals

from ...common.item_rewards import ItemRewards
from ...common.state import Stateful
from ..posterior.mixture import Mixture
from ..settings import SETTINGS
from ..slots import Slots

_FITTING_STEPS = 8
POOL_ROUNDING = 1e-9  # In the model's units, means that are this close are equal.


@dataclass(frozen=True, eq=False)
class ItemFit:
    """The items' effects, and what their removal changes. Tables are (M, w), and hold the run's own rewards.

    Attributes:
        counts: The items that each arm has met.
        means: The mean of its rewards less their items' effects.
        change: What that removal adds to the sums, the scatter and its freedom.
        lost_weight: The rewards that go into estimating effects, since no other arm has met their items.
        effect_sums: (M, 1) the sum of the effects of the items that any arm has met.
        noise_share: The part of a reward's variance that is not its item's effect.
        contrast_share: Half of the variance of two arms' difference, as a part of a reward's. It errs on the high side,
            and passes 1 where arms disagree more than independent ones would.
    """

    counts: Array
    means: Array
    change: Totals
    lost_weight: Array
    effect_sums: Array
    noise_share: float
    contrast_share: float

    def corrected(self, data: Totals) -> tuple[Totals, Array]:
        """The totals without the effects, and the share of each cell's pulls that counts towards its mean."""
        scatter = np.maximum(data.scatter + self.change.scatter, 0)
        freedom = np.maximum(data.freedom + self.change.freedom, 0)
        totals = Totals(data.counts, data.sums + self.change.sums, scatter, freedom)
        return totals, 1 - self.lost_weight / np.maximum(data.counts, 1)

    def binary_noise(self, variances: Array, margin: float) -> Array:
        """The variances of rewards of 0 or 1, less their items' effects.

        An arm that nearly always fails hardly varies. But it does not follow the effects either, so their removal
        makes it as noisy as the rest of its task. On n items, the result is raised by `margin` over n.
        """
        pulls = self.counts.sum(axis=1, keepdims=True)
        typical = (self.counts * variances).sum(axis=1, keepdims=True) / np.maximum(pulls, 1)
        margins = 1 + margin / np.maximum(self.counts, 1)
        return max(self.noise_share, self.contrast_share) * np.maximum(variances, typical) * margins

    def level_variances(self, tasks: Array, noise: Array, sizes: Array) -> Array:
        """(T,) the variance of the mean effect of the items so far, about that of all (T,) `sizes` items.

        Args:
            tasks: (T,) the tasks.
            noise: (T, w) the variance of one reward about its item's effect.
            sizes: (T,) the items of each pool, or infinity.
        """
        frontiers = np.maximum(self.counts[tasks].max(axis=1), 1)
        effect_variances = np.median(noise, axis=1) * (1 / self.noise_share - 1)
        return effect_variances * (1 - frontiers / sizes) / frontiers

    def noise_factors(self, tasks: Array) -> Array:
        """(T, w) how much noisier than the others an arm's next reward is. One that runs ahead has no comparison."""
        counts = self.counts[tasks]
        is_furthest = counts == counts.max(axis=1, keepdims=True)
        runs_ahead = is_furthest & (is_furthest.sum(axis=1, keepdims=True) == 1)
        return np.where(runs_ahead, 1 / self.noise_share, 1)


class ItemLog(Stateful):
    """Every reward so far, with its task, its arm and its item's place."""

    STORED: ClassVar = {"_tasks": "_tasks", "_arms": "_arms", "_places": "_places", "_rewards": "_rewards"}

    def __init__(self) -> None:
        self._tasks: Array = np.zeros(0, dtype=np.int32)
        self._arms: Array = np.zeros(0, dtype=np.int32)
        self._places: Array = np.zeros(0, dtype=np.int32)
        self._rewards: Array = np.zeros(0)

    @property
    def has_any(self) -> bool:
        """Whether any reward has come."""
        return len(self._rewards) > 0

    def add(self, tasks: Array, batch: ItemRewards) -> None:
        """Take the rewards of a batch of these tasks."""
        self._tasks = np.append(self._tasks, tasks[batch.rows].astype(np.int32))
        self._arms = np.append(self._arms, batch.arms.astype(np.int32))
        self._places = np.append(self._places, batch.places.astype(np.int32))
        self._rewards = np.append(self._rewards, batch.values)

    def fit(self, shape: tuple[int, int], slots: Slots) -> ItemFit:
        """Fit reward = cell's mean + item's effect + noise, with Gaussian effects whose variance is learned."""
        cells = self._tasks.astype(np.intp) * shape[1] + self._arms

        def by_cell(values: Array | None = None) -> Array:
            return np.bincount(cells, values, shape[0] * shape[1]).astype(float)

        counts = by_cell()
        divisors = np.maximum(counts, 1)
        frontiers = counts.reshape(shape).max(axis=1).astype(np.intp)
        items = (np.cumsum(frontiers) - frontiers)[self._tasks] + self._places
        graders = np.bincount(items, minlength=frontiers.sum())  # The arms that have met each item.
        plain_means = by_cell(self._rewards) / divisors
        cell_freedom = len(cells) - np.count_nonzero(counts)
        # The effects of one task cannot be told from its level, so they have one degree of freedom fewer.
        free_share = np.repeat(1 - 1 / np.maximum(frontiers, 1), frontiers)

        means = plain_means
        effect_to_noise = 1.0  # The ratio of their variances.
        for _ in range(_FITTING_STEPS):
            trust = graders * effect_to_noise / (graders * effect_to_noise + 1)
            effects = trust * np.bincount(items, self._rewards - means[cells], len(graders)) / graders
            means = by_cell(self._rewards - effects[items]) / divisors
            residuals = self._rewards - effects[items] - means[cells]
            # MacKay's updates: each variance is a sum of squares over the degrees of freedom that it has taken.
            effect_freedom = trust @ free_share
            noise = residuals @ residuals / max(cell_freedom - effect_freedom, 1)
            effect_squares = effects @ effects / noise if noise else 1e6 * effect_freedom
            effect_to_noise = min(
                (effect_squares + SETTINGS.prior_items) / (effect_freedom + SETTINGS.prior_items), 1e6
            )

        about_cells = self._rewards - plain_means[cells]
        about_both = about_cells - (np.bincount(items, about_cells, len(graders)) / graders)[items]
        share_of_the_scatter = about_both @ about_both / (about_cells @ about_cells) if about_cells.any() else 1
        contrast_freedom = max(cell_freedom - free_share.sum(), 0)
        contrast_share = (share_of_the_scatter * cell_freedom + 2 * SETTINGS.prior_items) / (
            contrast_freedom + SETTINGS.prior_items
        )

        def packed(table: Array) -> Array:
            return slots.pack(table.reshape(shape))

        noise_share = 1 / (1 + effect_to_noise)
        change = Totals(
            counts=packed(0 * counts),
            sums=packed((means - plain_means) * counts),
            scatter=packed(by_cell(residuals**2 - about_cells**2)),
            freedom=packed(-by_cell((trust * free_share / graders)[items])),
        )
        lost_weight = packed(by_cell(graders[items] == 1) * (1 - noise_share))
        effect_sums = np.bincount(np.repeat(np.arange(shape[0]), frontiers), effects, shape[0])[:, None]
        return ItemFit(
            packed(counts), packed(means), change, lost_weight, effect_sums, noise_share, min(contrast_share, 2)
        )


@dataclass(frozen=True, eq=False)
class Pools:
    """What is known exactly of the means over pools. Tables are (M, w).

    Attributes:
        sizes: (M, 1) the items in each task's pool.
        fit: What the items so far have shown.
    """

    sizes: Array
    fit: ItemFit

    def unknown_shares(self, tasks: Array) -> Array:
        """(T, w) the part of its pool that each arm has still to meet."""
        return 1 - self.fit.counts[tasks] / self.sizes[tasks]

    def posteriors(self, tasks: Array, mixture: Mixture, centres: Array, variances: Array) -> Mixture:
        """The posteriors of these tasks' means over their pools.

        Args:
            tasks: (T,) the tasks.
            mixture: The posteriors of the one-hot arms' means on an endless supply of such items.
            centres: (T, 1) what the model takes off every mean.
            variances: (T, w) the variance of one reward about its item's effect.
        """
        sizes = self.sizes[tasks]
        rest = self.unknown_shares(tasks)
        known_parts = (1 - rest) * (self.fit.means[tasks] - centres) + self.fit.effect_sums[tasks] / sizes
        means = known_parts[:, None] + rest[:, None] * mixture.means
        # The items that are left add their own noise to the doubt about the mean behind them.
        own = rest[:, None] ** 2 * mixture.own + (rest * variances / sizes)[:, None]
        return dataclasses.replace(mixture, means=means, own=own, loadings=rest[:, None, :, None] * mixture.loadings)

    def slacks(self, epsilon: float, step: float | None) -> Array:
        """(M, 1) how far a rival may be ahead, if rewards come in steps of this size. An exact tie must pass."""
        if step is None:
            return np.full(self.sizes.shape, epsilon + POOL_ROUNDING)
        # A lead is then a whole number of steps, so the Gaussian is cut halfway between two of them.
        return (np.floor(epsilon * self.sizes / step + POOL_ROUNDING) + 0.5) * step / self.sizes
