"""Tables that hold only the cells that exist, so that the model's cost follows their number."""

from typing import Any

import numpy as np

from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import Totals

_ALL = slice(None)


class Slots:
    """Each task's available arms, moved to the left of a table that is w wide.

    Args:
        available: (M, n) the cells that exist.
        packs: False leaves every arm in its own column.

    Attributes:
        arms: (M, w) the arm in each slot, or None if slot j holds arm j. A task's spare slots hold unavailable arms.
        available: (M, w) the slots that hold an available arm.
    """

    def __init__(self, available: Array, packs: bool) -> None:
        self._num_arms = available.shape[1]
        width = int(available.sum(axis=1).max())
        self.arms: Array | None = None
        if packs and width < self._num_arms:
            self.arms = np.argsort(~available, axis=1, kind="stable")[:, :width]
        self.available = self.pack(available)

    def pack(self, table: Array, tasks: Any = _ALL) -> Array:
        """A (T, n) table of these tasks as (T, w)."""
        return table if self.arms is None else np.take_along_axis(table, self.arms[tasks], axis=1)

    def pack_totals(self, totals: Totals, tasks: Any = _ALL) -> Totals:
        """`pack` for each of the totals."""
        return Totals(**{name: self.pack(table, tasks) for name, table in vars(totals).items()})

    def unpack(self, table: Array, tasks: Any = _ALL) -> Array:
        """A (T, w) table of these tasks as (T, n), with 0 for the arms that have no slot."""
        if self.arms is None:
            return table
        unpacked = np.zeros((len(table), self._num_arms), dtype=table.dtype)
        np.put_along_axis(unpacked, self.arms[tasks], table, axis=1)
        return unpacked

    def arms_in(self, slots: Array, tasks: Array) -> Array:
        """The arms in these (T, c) slots of these tasks."""
        return slots if self.arms is None else np.take_along_axis(self.arms[tasks], slots, axis=1)

    def arm_totals(self, table: Array) -> Array:
        """For each slot of an (M, w) table, the sum over all tasks of the entries of its arm. It may be (1, w)."""
        if self.arms is None:
            return table.sum(axis=0, keepdims=True)
        return np.bincount(self.arms.ravel(), table.ravel(), self._num_arms)[self.arms]
