"""A large complete block of a table with missing cells."""

import numpy as np

from ..util.checks import Array
from ..util.errors import InputError

# The search tries as many first arms as about this many steps allow. More might find a larger block.
_WORK = 10**8
_MOST_STARTS = 256


def complete_block(available: Array) -> tuple[Array, Array]:
    """The (M,) and (n,) masks of a block with two or more arms and no missing cell.

    The largest is NP-hard to find. From each of the commonest arms, this adds the arm that keeps the most tasks,
    and takes the block with the most cells on the way.

    Args:
        available: (M, n) the cells that are not missing.
    """
    num_tasks, num_arms = available.shape
    best_tasks = np.ones(num_tasks, dtype=bool)
    best_arms = np.ones(num_arms, dtype=bool)
    if available.all():
        return best_tasks, best_arms
    most_cells = 0
    commonest_first = np.argsort(-available.sum(axis=0), kind="stable")
    work_per_start = available.size + 1000 * num_arms
    num_starts = max(1, min(_MOST_STARTS, _WORK // work_per_start))
    for first_arm in commonest_first[:num_starts]:
        tasks = available[:, first_arm].copy()
        arms = np.arange(num_arms) == first_arm
        tasks_with_arm = available[tasks].sum(axis=0)  # (n,) among the block's tasks.
        while not arms.all():
            arm = np.where(arms, -1, tasks_with_arm).argmax()
            if tasks_with_arm[arm] * num_arms <= most_cells:
                break  # Even with every arm, the tasks that are left could not beat the best block.
            lost = tasks & ~available[:, arm]
            tasks_with_arm -= available[lost].sum(axis=0)
            tasks[lost] = False
            arms[arm] = True
            cells = tasks.sum() * arms.sum()
            if cells > most_cells:
                most_cells = cells
                best_tasks = tasks.copy()
                best_arms = arms.copy()
    if not most_cells:
        raise InputError("no task has two arms, so there is no complete block to keep; check the table's options")
    return best_tasks, best_arms
