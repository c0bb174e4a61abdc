"""Masks of the arms that are available in each task."""

from typing import Any, NamedTuple

import numpy as np

from .checks import Array
from .errors import InputError


def availability(value: Any, num_tasks: int, num_arms: int) -> Array:
    """Check which arms each task may pull.

    Args:
        value: An (M, n) mask with an arm in every task. None, or a mask of any shape without a gap, means all arms.
        num_tasks: M.
        num_arms: n.

    Returns:
        A read-only (M, n) mask.
    """
    mask = np.asarray(True if value is None else value)
    if mask.dtype.kind not in "biuf" or (mask.dtype != bool and not np.isin(mask, (0, 1)).all()):
        raise InputError(f"available holds {mask.dtype} values other than true and false; pass booleans")
    if mask.all():
        return np.broadcast_to(True, (num_tasks, num_arms))
    if mask.shape != (num_tasks, num_arms):
        raise InputError(f"available has shape {mask.shape}; pass (tasks, arms) = {(num_tasks, num_arms)}")
    has_an_arm = mask.any(axis=1)
    if not has_an_arm.all():
        raise InputError(f"task {has_an_arm.argmin()} has no available arm; give it one, or remove it")
    mask = mask.astype(bool)
    mask.flags.writeable = False
    return mask


class Group(NamedTuple):
    """The indices of some tasks, and of the arms that are available in each of them."""

    tasks: Array
    arms: Array


def groups_of(available: Array) -> list[Group]:
    """Group the tasks by their rows of an (M, n) mask. The groups with the most arms come first."""
    num_tasks, num_arms = available.shape
    if available.all():
        return [Group(np.arange(num_tasks), np.arange(num_arms))]
    masks, group_of_task = np.unique(available, axis=0, return_inverse=True)
    group_of_task = group_of_task.ravel()
    tasks_by_group = np.argsort(group_of_task, kind="stable")
    group_ends = np.cumsum(np.bincount(group_of_task))
    members = np.split(tasks_by_group, group_ends[:-1])
    most_arms_first = np.argsort(-masks.sum(axis=1), kind="stable")
    return [Group(members[group], np.flatnonzero(masks[group])) for group in most_arms_first]
