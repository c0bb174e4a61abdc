"""The count, sum and scatter of each cell's rewards. The scatter is their squared distances from their mean, summed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .checks import Array


def totals_by_cell(cells: Array, rewards: Array) -> tuple[Array, Array, Array, Array]:
    """The distinct cells of (N,) single rewards, in order, with their counts, sums and scatter."""
    distinct, index, counts = np.unique(cells, return_inverse=True, return_counts=True)
    sums = np.bincount(index, rewards)
    return distinct, counts, sums, np.bincount(index, (rewards - (sums / counts)[index]) ** 2)


def count_repeats(cells: Array, rewards: Array) -> Array:
    """For the distinct cells of (N,) rewards, in order, how many rewards equal the one before them in that cell."""
    order = np.argsort(cells, kind="stable")
    _, index = np.unique(cells[order], return_inverse=True)
    is_repeat = (np.diff(index) == 0) & (np.diff(rewards[order]) == 0)
    return np.bincount(index[1:][is_repeat], minlength=index.max(initial=-1) + 1)


def scatter_between(counts: Array, sums: Array, more_counts: Array, more_sums: Array) -> Array:
    """What pooling two sets of rewards adds to their own scatters, by Chan's update. Either may be empty."""
    shifts = more_sums / np.maximum(more_counts, 1) - sums / np.maximum(counts, 1)
    return shifts**2 * counts * more_counts / np.maximum(counts + more_counts, 1)


def without_rounding(squares: Array, reward_squares: Array) -> Array:
    """Squared residuals, with 0 for those that the rounding of rewards of this squared size explains."""
    return np.where(squares > 1e-26 * reward_squares, squares, 0)


@dataclass(frozen=True, eq=False)
class Totals:
    """All that agents need of the rewards in each cell, as arrays of one shape.

    Attributes:
        counts: The number of rewards.
        sums: Their sum.
        scatter: Their squared distances from their mean, summed, as far as those are known.
        freedom: The degrees of freedom of that scatter. Rewards that came as one total give none among themselves.
    """

    counts: Array
    sums: Array
    scatter: Array
    freedom: Array

    @classmethod
    def of_single_rewards(cls, counts: Array, sums: Array, scatter: Array) -> "Totals":
        """The totals of rewards that were each seen."""
        return cls(counts, sums, scatter, np.maximum(counts - 1, 0))

    @property
    def means(self) -> Array:
        """Each cell's mean reward, or 0 without any."""
        return self.sums / np.maximum(self.counts, 1)

    def __getitem__(self, cells: Any) -> "Totals":
        return Totals(self.counts[cells], self.sums[cells], self.scatter[cells], self.freedom[cells])

    def __setitem__(self, cells: Any, totals: "Totals") -> None:
        self.counts[cells] = totals.counts
        self.sums[cells] = totals.sums
        self.scatter[cells] = totals.scatter
        self.freedom[cells] = totals.freedom

    def __add__(self, other: "Totals") -> "Totals":
        """Two samples as one."""
        between = scatter_between(self.counts, self.sums, other.counts, other.sums)
        both_have_rewards = (self.counts > 0) & (other.counts > 0)
        return Totals(
            self.counts + other.counts,
            self.sums + other.sums,
            self.scatter + other.scatter + between,
            self.freedom + other.freedom + both_have_rewards,
        )

    def in_units_of(self, unit: float) -> "Totals":
        """The totals of the rewards divided by `unit`."""
        return Totals(self.counts, self.sums / unit, self.scatter / unit**2, self.freedom)

    def counting_at_most(self, most: float) -> "Totals":
        """The same means and variances, with the weight of at most this many rewards a cell."""
        weights = np.minimum(1, most / np.maximum(self.counts, 1))
        return Totals(weights * self.counts, weights * self.sums, weights * self.scatter, weights * self.freedom)
