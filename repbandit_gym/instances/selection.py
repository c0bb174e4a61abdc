"""Instances made of another's tasks and arms: in a random order, or without its missing cells."""

from typing import Any

import numpy as np

from ..tables.blocks import complete_block
from ..util import checks
from ..util.checks import Array
from ..util.seeds import Purpose, generator
from .arms import BAIInstance
from .base import Instance
from .contextual import BPIInstance
from .continuous import ContinuousInstance


def shuffled(instance: Instance, seed: int) -> tuple[Instance, tuple[Array, ...]]:
    """Put the tasks and the arms in a random order, so that no answer can be known by its place.

    Args:
        instance: The instance, which does not change.
        seed: Fixes the order.

    Returns:
        The shuffled instance, and the index that puts any other (M, n) table in its order.
    """
    rng = generator(seed, Purpose.SHUFFLE)
    tasks = rng.permutation(instance.num_tasks)
    arms = rng.permutation(instance.num_arms)
    candidates = rng.permutation(instance.options.num_arms)
    return selected(instance, tasks, arms, candidates), np.ix_(tasks, arms)


def completed(instance: Instance) -> Instance:
    """A large block of the instance in which every arm is available."""
    if instance.complete:
        return instance
    kept_tasks, kept_arms = complete_block(instance.available)
    block = selected(instance, np.flatnonzero(kept_tasks), np.flatnonzero(kept_arms))
    lost_tasks = checks.counted(instance.num_tasks - block.num_tasks, "task")
    lost_arms = checks.counted(instance.num_arms - block.num_arms, "arm")
    block.notes += (f"Skipped {lost_tasks} and {lost_arms} outside the complete block",)
    return block


def selected(instance: Instance, tasks: Array, arms: Array, candidates: Array | None = None) -> Instance:
    """The instance of these tasks, arms and candidates, in this order. Each keeps its name, or its old number."""
    if isinstance(instance, ContinuousInstance):
        return instance.reordered(tasks, arms)
    features = instance.features[:, arms]
    thetas = instance.thetas[tasks]
    is_one_hot = instance.dim == instance.num_arms and np.array_equal(instance.features[0], np.eye(instance.dim))
    if is_one_hot:  # The coordinates move with the arms, so that the arms are still the identity matrix.
        features = features[..., arms]
        thetas = thetas[:, arms]
    task_names = [instance.task_name(task) for task in tasks]
    arm_names = [instance.arm_name(arm) for arm in arms]
    rank = min(instance.rank, thetas.shape[1])
    if instance.setting == "BPI":
        return BPIInstance(features, instance.context_probs, thetas, rank, task_names=task_names, arm_names=arm_names)
    cells = np.ix_(tasks, arms)
    transductive: dict[str, Any] = {}
    if instance.candidates is not None and candidates is not None:
        transductive["candidates"] = instance.candidates[candidates][:, arms if is_one_hot else slice(None)]
        transductive["candidate_names"] = [instance.options.arm_name(candidate) for candidate in candidates]
    selection = BAIInstance(
        features[0],
        thetas,
        rank,
        task_names=task_names,
        arm_names=arm_names,
        noise_std=instance.noise_std,
        offsets=None if instance.offsets is None else instance.offsets[cells],
        replicates=None if instance.replicates is None else instance.replicates.reordered(cells),
        available=instance.available[cells],
        minimize=instance.minimize,
        rates=instance.rates,
        pools=None if instance.pools is None else instance.pools.selected(tasks, arms),
        on_items=instance.on_items,
        **transductive,
    )
    selection.source = instance.source
    selection.notes = instance.notes
    return selection
