"""Checks of what an agent asks of an env: one action, a batch, or an action for each copy of a vector env."""

from numbers import Real
from typing import Any

import numpy as np

from ..instances.base import Instance
from ..interface.batches import INT64_SAFE, Batch, Pulls
from ..util.checks import Array
from ..util.errors import InputError


def check_action(action: Any, instance: Instance) -> tuple[int, int]:
    """Check one action.

    Args:
        action: A task and an arm, in a sequence or in an array of any library.
        instance: Gives the numbers of tasks and arms, and which arms are available.

    Returns:
        The task and the arm as Python integers.
    """
    try:
        pair = _in_python_types(action)
        if isinstance(pair, set | dict | bytes):  # These unpack like a pair, but are none.
            raise TypeError
        task, arm = map(_in_python_types, pair)
    except (TypeError, ValueError):
        raise InputError(f"action {action!r} is not a pair; pass (task, arm)") from None
    task = _check_index("task", task, instance.num_tasks)
    arm = _check_index("arm", arm, instance.num_arms)
    if not instance.complete:
        instance.require_available(task, arm)
    return task, arm


def _in_python_types(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _check_index(name: str, value: Any, count: int) -> int:
    is_number = isinstance(value, int | np.integer | Real) and not isinstance(value, bool)
    if not (is_number and 0 <= value < count and value == int(value)):
        raise InputError(f"{name} {value!r} of the action is invalid; use a whole number from 0 to {count - 1}")
    return int(value)


def check_batch(batch: Batch, instance: Instance) -> None:
    """Refuse a batch that has another shape than the instance, or that may pull an unavailable arm."""
    if isinstance(batch, Pulls):
        arms_fit = batch.counts.shape[1] == instance.num_arms
    else:
        # A rule reads either an (S, A, k) table, or a (d, k) map of the instance's features.
        arms_fit = batch.features.shape[:-1] in (instance.features.shape[:2], (instance.dim,))
    tasks_fit = batch.tasks.min(initial=0) >= 0 and batch.tasks.max(initial=0) < instance.num_tasks
    if not (arms_fit and tasks_fit):
        raise InputError(
            f"the batch does not fit the env; use {instance.num_arms} arms, and tasks below {instance.num_tasks}"
        )
    if instance.continuous and isinstance(batch, Pulls) and batch.by_item:
        raise InputError("a tally on continuous contexts holds no single rewards; leave out `by_item`, or use `step`")
    if instance.complete:
        return
    # A rule may choose any arm.
    may_pull = batch.counts if isinstance(batch, Pulls) else np.ones((len(batch.tasks), instance.num_arms))
    rows, arms = np.nonzero(may_pull)
    instance.require_available(batch.tasks[rows], arms)


def check_vector_actions(actions: Any, limits: Array, instance: Instance) -> Array:
    """Check the actions of a vector env.

    Args:
        actions: (E, 2) a task and an arm for each of the E copies.
        limits: (E, 2) the numbers of tasks and arms as uint64, repeated since broadcasting them would be slower.
        instance: Says which arms are available.

    Returns:
        The (E, 2) actions as int64.
    """
    given = np.asarray(actions)
    if given.shape != limits.shape or given.dtype.kind not in "iuf":
        raise InputError(f"actions of shape {given.shape} and type {given.dtype}; pass {limits.shape} integers")
    if given.dtype != np.int64:
        is_whole = (given == np.floor(given)) & (np.abs(given) < float(INT64_SAFE))
        given = np.where(is_whole, given, -1).astype(np.int64)
    invalid = given.view(np.uint64) >= limits  # Negative numbers turn huge, so one comparison checks both ends.
    if np.count_nonzero(invalid):
        copy = int(invalid.any(axis=1).argmax())
        raise InputError(
            f"action {np.asarray(actions)[copy].tolist()} of copy {copy} is invalid; use a whole task below "
            f"{instance.num_tasks} and a whole arm below {instance.num_arms}, from 0"
        )
    if not instance.complete:
        instance.require_available(given[:, 0], given[:, 1])
    return given
