"""Instances with their tasks and arms in a random order, so that no answer can be known by its place."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..util.checks import Array
from .base import BAIInstance, BPIInstance, Instance

_SHUFFLE_STREAM = 3  # Keeps shuffle_seed=0 independent of the other seeds.


def shuffled(instance: Instance, seed: int) -> Instance:
    """The same problem in another order. Names move with their tasks and arms, and one-hot arms stay the identity."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_SHUFFLE_STREAM,)))
    tasks, arms = rng.permutation(instance.num_tasks), rng.permutation(instance.num_arms)
    features, thetas = instance.features[:, arms], instance.thetas[tasks]
    if instance.dim == instance.num_arms and np.array_equal(instance.features[0], np.eye(instance.dim)):
        features, thetas = features[..., arms], thetas[:, arms]
    names: dict[str, Any] = {
        "task_names": _take(instance.task_names, tasks),
        "arm_names": _take(instance.arm_names, arms),
    }
    if instance.setting == "BPI":
        return BPIInstance(features, instance.context_probs, thetas, instance.rank, **names)
    cells = np.ix_(tasks, arms)
    return BAIInstance(
        features[0],
        thetas,
        instance.rank,
        noise_std=instance.noise_std,
        offsets=None if instance.offsets is None else instance.offsets[cells],
        replicates=instance.replicates and instance.replicates.reordered(cells),
        **names,
    )


def _take(names: Sequence[str] | None, order: Array) -> list[str] | None:
    return None if names is None else [names[index] for index in order]
