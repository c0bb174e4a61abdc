"""The count, sum and scatter of each cell's rewards. The scatter is their squared distances from their mean, summed."""

import numpy as np

from .checks import Array


def totals_by_cell(cells: Array, rewards: Array) -> tuple[Array, Array, Array, Array]:
    """The distinct cells of (N,) single rewards, in order, with their counts, sums and scatter."""
    distinct, index, counts = np.unique(cells, return_inverse=True, return_counts=True)
    sums = np.bincount(index, rewards)
    return distinct, counts, sums, np.bincount(index, (rewards - (sums / counts)[index]) ** 2)


def scatter_between(counts: Array, sums: Array, more_counts: Array, more_sums: Array) -> Array:
    """What pooling two sets of rewards adds to their own scatters, by Chan's update. Either may be empty."""
    shifts = more_sums / np.maximum(more_counts, 1) - sums / np.maximum(counts, 1)
    return shifts**2 * counts * more_counts / np.maximum(counts + more_counts, 1)


def merged(first: Array, second: Array) -> Array:
    """The (3, ...) counts, sums and scatter of two samples as one."""
    totals = first + second
    totals[2] += scatter_between(first[0], first[1], second[0], second[1])
    return totals
