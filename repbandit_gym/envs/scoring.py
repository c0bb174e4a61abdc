"""Scoring a recommendation against the truth."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..instances.base import Instance
from ..instances.continuous import ContinuousInstance
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .evaluation import evaluate


@dataclass(frozen=True, eq=False)
class Score:
    """How good a recommendation is.

    Attributes:
        correct: Whether every task's simple regret is at most epsilon.
        task_correct: (M,) the same for each task.
        regrets: (M,) each task's simple regret, in RepBPI averaged over the context distribution.
        standard_errors: (M,) those of the regrets, if they were estimated on fresh contexts; otherwise None.
    """

    correct: bool
    task_correct: Array
    regrets: Array
    standard_errors: Array | None = field(default=None, kw_only=True)


def score(instance: Instance, recommendation: Any, epsilon: float) -> Score:
    """Score (M,) arms for RepBAI, (M, S) actions for RepBPI, or (M, d) weights for continuous contexts."""
    if isinstance(instance, ContinuousInstance):
        regrets, errors, _ = evaluate(instance, _checked(recommendation, instance.thetas.shape, "weights"), epsilon)
        right = regrets <= epsilon + instance.tolerance
        return Score(bool(right.all()), right, regrets, standard_errors=errors)
    shape = (instance.num_tasks, instance.num_contexts)
    chosen = _checked(recommendation, shape[:1] if instance.setting == "BAI" else shape, "an array")
    invalid = (chosen != np.floor(chosen)) | (chosen < 0) | (chosen >= instance.num_arms)
    if invalid.any():
        raise InputError(
            f"the recommendation holds {chosen[invalid][0]:g}; use whole numbers from 0 to {instance.num_arms - 1}"
        )
    actions = chosen.astype(np.intp).reshape(*shape, 1)
    if not instance.complete:
        instance.require_available(np.arange(instance.num_tasks), actions[:, 0, 0])
    regrets, allowed = np.zeros((2, instance.num_tasks))
    for tasks, means in instance.mean_blocks():
        losses = means.max(axis=-1) - np.take_along_axis(means, actions[tasks], axis=-1)[..., 0]
        regrets[tasks] = losses @ instance.context_probs
        if (np.abs(regrets[tasks] - epsilon) <= instance.tolerance).any():
            compared = np.concatenate([means.argmax(axis=-1, keepdims=True), actions[tasks]], axis=-1)
            rounding = np.take_along_axis(instance.rounding_table(tasks), compared, axis=-1).sum(axis=-1)
            allowed[tasks] = (rounding * (losses > 0)) @ instance.context_probs
    task_correct = regrets <= epsilon + allowed
    return Score(bool(task_correct.all()), task_correct, regrets)


def _checked(recommendation: Any, shape: tuple[int, ...], what: str) -> Array:
    chosen = checks.array("the recommendation", recommendation, str(shape))
    if chosen.shape != shape:
        raise InputError(f"the recommendation has shape {chosen.shape}; return {what} of shape {shape}")
    return chosen


def means_of(instance: Instance, recommendation: Array, epsilon: float) -> Array:
    """(M,) the true mean reward of each task's answer."""
    if isinstance(instance, ContinuousInstance):
        return evaluate(instance, recommendation, epsilon)[2]
    actions = recommendation.reshape(instance.num_tasks, -1, 1)
    blocks = (np.take_along_axis(means, actions[tasks], axis=2)[..., 0] for tasks, means in instance.mean_blocks())
    return np.concatenate([block @ instance.context_probs for block in blocks])
