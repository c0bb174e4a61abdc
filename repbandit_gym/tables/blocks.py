"""A large complete block of a table with missing cells."""

import numpy as np

from ..util.checks import Array
from ..util.errors import InputError

_WORK = 10**8  # The starts are as many as this number of steps allows.


def complete_block(available: Array) -> tuple[Array, Array]:
    """The (M,) and (n,) masks of a block with two or more arms and no missing cell.

    The largest is NP-hard to find. From each of the commonest arms, this adds the arm that keeps the most tasks,
    and takes the block with the most cells on the way.
    """
    tasks, arms = np.ones(len(available), dtype=bool), np.ones(available.shape[1], dtype=bool)
    if available.all():
        return tasks, arms
    most, starts = 0, np.argsort(-available.sum(axis=0), kind="stable")
    for start in starts[: max(1, min(256, _WORK // (available.size + 1000 * len(starts))))]:
        rows, chosen = available[:, start].copy(), np.arange(len(starts)) == start
        shared = available[rows].sum(axis=0)
        while not chosen.all() and shared[arm := np.where(chosen, -1, shared).argmax()] * len(starts) > most:
            lost = rows & ~available[:, arm]
            shared, rows[lost], chosen[arm] = shared - available[lost].sum(axis=0), False, True
            if (cells := rows.sum() * chosen.sum()) > most:
                most, tasks, arms = cells, rows.copy(), chosen.copy()
    if not most:
        raise InputError("no task has two arms, so there is no complete block to keep; check the table's options")
    return tasks, arms
