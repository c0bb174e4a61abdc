"""Masks of the arms that are available in each task."""

from typing import Any

import numpy as np

from .checks import Array
from .errors import InputError


def availability(value: Any, num_tasks: int, num_arms: int) -> Array:
    """Check for an (M, n) mask with an arm in every task. None, or a mask of any shape without a gap, means all."""
    mask = np.asarray(True if value is None else value)
    if mask.dtype.kind not in "biuf" or (mask.dtype != bool and not np.isin(mask, (0, 1)).all()):
        raise InputError(f"available holds {mask.dtype} values other than true and false; pass booleans")
    if mask.all():
        return np.broadcast_to(True, (num_tasks, num_arms))
    if mask.shape != (num_tasks, num_arms):
        raise InputError(f"available has shape {mask.shape}; pass (tasks, arms) = {(num_tasks, num_arms)}")
    if not mask.any(axis=1).all():
        raise InputError(f"task {mask.any(axis=1).argmin()} has no available arm; give it one, or remove it")
    mask = mask.astype(bool)
    mask.flags.writeable = False
    return mask


def groups_of(available: Array) -> list[tuple[Array, Array]]:
    """The tasks and the arms of each distinct row of an (M, n) mask, those with the most arms first."""
    if available.all():
        return [(np.arange(len(available)), np.arange(available.shape[1]))]
    rows, copies = np.unique(available, axis=0, return_inverse=True)
    members = np.split(np.argsort(copies.ravel(), kind="stable"), np.cumsum(np.bincount(copies.ravel()))[:-1])
    return [(members[row], np.flatnonzero(rows[row])) for row in np.argsort(-rows.sum(axis=1), kind="stable")]
