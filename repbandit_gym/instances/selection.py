"""Instances made of another's tasks and arms: in a random order, or without its missing cells."""

import numpy as np

from ..tables.blocks import complete_block
from ..util import checks
from ..util.checks import Array
from .base import BAIInstance, BPIInstance, Instance
from .continuous import ContinuousInstance

_SHUFFLE_STREAM = 3  # Keeps shuffle_seed=0 independent of the other seeds.


def shuffled(instance: Instance, seed: int) -> tuple[Instance, tuple[Array, ...]]:
    """The same problem in another order, so that no answer can be known by its place; and that order's index."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_SHUFFLE_STREAM,)))
    tasks, arms = rng.permutation(instance.num_tasks), rng.permutation(instance.num_arms)
    return _select(instance, tasks, arms), np.ix_(tasks, arms)


def completed(instance: Instance) -> Instance:
    """A large block of the instance in which every arm is available."""
    if instance.complete:
        return instance
    block = _select(instance, *map(np.flatnonzero, complete_block(instance.available)))
    lost = (
        checks.counted(instance.num_tasks - block.num_tasks, "task"),
        checks.counted(instance.num_arms - block.num_arms, "arm"),
    )
    block.notes += (f"Skipped {' and '.join(lost)} outside the complete block",)
    return block


def _select(instance: Instance, tasks: Array, arms: Array) -> Instance:
    """Names, or else the old numbers, move with their tasks and arms. One-hot arms stay the identity."""
    if isinstance(instance, ContinuousInstance):
        return instance.reordered(tasks, arms)
    features, thetas = instance.features[:, arms], instance.thetas[tasks]
    if instance.dim == instance.num_arms and np.array_equal(instance.features[0], np.eye(instance.dim)):
        features, thetas = features[..., arms], thetas[:, arms]
    task_names, arm_names = [instance.task_name(task) for task in tasks], [instance.arm_name(arm) for arm in arms]
    rank, cells = min(instance.rank, thetas.shape[1]), np.ix_(tasks, arms)
    if instance.setting == "BPI":
        return BPIInstance(features, instance.context_probs, thetas, rank, task_names=task_names, arm_names=arm_names)
    selection = BAIInstance(
        features[0],
        thetas,
        rank,
        task_names=task_names,
        arm_names=arm_names,
        noise_std=instance.noise_std,
        offsets=None if instance.offsets is None else instance.offsets[cells],
        replicates=instance.replicates and instance.replicates.reordered(cells),
        available=instance.available[cells],
        minimize=instance.minimize,
        rates=instance.rates,
    )
    selection.source, selection.notes = instance.source, instance.notes
    return selection
