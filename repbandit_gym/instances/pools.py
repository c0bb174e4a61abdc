"""Finite pools of items, on which every arm of a task has a known result."""

import functools
from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError


class Pools:
    """The rewards of n arms on the items of M tasks. There are N items in all.

    Args:
        sizes: (M,) the items of each task.
        rewards: (N, n) a row for each item, task after task, in the units that agents maximise. An arm that is
            unavailable in a task has zeros there.

    Attributes:
        starts: (M,) each task's first row of `rewards`.
        tasks: (N,) the task of each row.
    """

    def __init__(self, sizes: Any, rewards: Any) -> None:
        sizes = checks.array("pool sizes", sizes, "(M,)")
        self.rewards = checks.array("pool rewards", rewards, "(N, n)")
        if sizes.min() < 1 or (sizes % 1).any() or sizes.sum() != len(self.rewards):
            raise InputError("pool sizes must be whole numbers from 1, and must sum to the number of items")
        self.sizes = sizes.astype(np.int64)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.tasks = np.repeat(np.arange(len(self.sizes)), self.sizes)

    @functools.cached_property
    def means(self) -> Array:
        """(M, n) each arm's mean over each pool. The sums are made in extended precision, so that ties stay ties."""
        sums = np.add.reduceat(self.rewards, self.starts, dtype=np.longdouble)
        return sums.astype(float) / self.sizes[:, None]

    @functools.cached_property
    def magnitudes(self) -> Array:
        """(M, n) the means of the absolute rewards, which bound the rounding error of `means`."""
        return np.add.reduceat(np.abs(self.rewards), self.starts) / self.sizes[:, None]

    def extremes(self) -> tuple[Array, Array]:
        """Each cell's (M, n) lowest reward, and its highest."""
        return np.minimum.reduceat(self.rewards, self.starts), np.maximum.reduceat(self.rewards, self.starts)

    def selected(self, tasks: Array, arms: Array) -> "Pools":
        """The pools of these tasks and arms, in this order."""
        sizes = self.sizes[tasks]
        # All rows of a pool move by the distance between its old start and its new one.
        shifts = self.starts[tasks] - (np.cumsum(sizes) - sizes)
        old_rows = np.arange(sizes.sum()) + np.repeat(shifts, sizes)
        return Pools(sizes, self.rewards[np.ix_(old_rows, arms)])
