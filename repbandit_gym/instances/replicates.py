"""The real observations behind a table of means, which envs can replay as noise."""

from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError


class Replicates:
    """The observations behind a table of means, as deviations from their cell's mean.

    Args:
        counts: (M, n) observations in each cell: 0 for an unavailable arm, and else at least 1.
        deviations: (N,) all deviations, cell after cell in row-major order.

    Attributes:
        starts: (M, n) where each cell begins in `deviations`.
    """

    def __init__(self, counts: Any, deviations: Any) -> None:
        self.counts = checks.array("replicate counts", counts, "(M, n)").astype(np.int64)
        self.deviations = checks.array("replicate deviations", deviations, "(N,)")
        if self.counts.min() < 0 or self.counts.sum() != len(self.deviations):
            raise InputError("replicate counts must not be negative, and must sum to the number of deviations")
        self.starts = _starts_of(self.counts)

    def pooled_std(self) -> float | None:
        """The standard deviation within cells, or None if no cell has two observations."""
        degrees_of_freedom = len(self.deviations) - np.count_nonzero(self.counts)
        return float(np.sqrt(self.deviations @ self.deviations / degrees_of_freedom)) if degrees_of_freedom else None

    def extremes(self) -> tuple[Array, Array]:
        """Each cell's (M, n) lowest deviation, and its highest. Both are 0 in a cell without observations."""
        observed = self.counts > 0
        lowest = np.zeros(self.counts.shape)
        highest = np.zeros(self.counts.shape)
        lowest[observed] = np.minimum.reduceat(self.deviations, self.starts[observed])
        highest[observed] = np.maximum.reduceat(self.deviations, self.starts[observed])
        return lowest, highest

    def reordered(self, cells: tuple[Array, ...]) -> "Replicates":
        """The replicates of the table `means[cells]`, where `cells` comes from `np.ix_`."""
        counts = self.counts[cells]
        # All deviations of a cell move by the distance between the cell's old start and its new one.
        shifts = self.starts[cells] - _starts_of(counts)
        old_places = np.arange(counts.sum()) + np.repeat(shifts.ravel(), counts.ravel())
        return Replicates(counts, self.deviations[old_places])


def _starts_of(counts: Array) -> Array:
    return np.cumsum(counts).reshape(counts.shape) - counts
