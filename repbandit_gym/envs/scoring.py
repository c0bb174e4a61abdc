"""Scoring a recommendation against the truth."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..instances.base import Instance
from ..instances.continuous import ContinuousInstance
from ..interface.goals import BestArm, Goal, Overall, restricted
from ..interface.set_goals import checked_array
from ..util.checks import Array
from .evaluation import evaluate


@dataclass(frozen=True, eq=False)
class Score:
    """How good a recommendation is.

    Attributes:
        correct: Whether the goal is met: whether every task's simple regret, or under "mean-regret" their mean, is at
            most epsilon.
        task_correct: (M,) whether each task's simple regret is at most epsilon.
        regrets: (M,) each task's simple regret, in RepBPI averaged over the context distribution.
        standard_errors: (M,) those of the regrets, if they were estimated on fresh contexts; otherwise None.
    """

    correct: bool
    task_correct: Array
    regrets: Array
    standard_errors: Array | None = field(default=None, kw_only=True)


def as_info(score: Score) -> dict[str, Any]:
    """Make the entries of an episode's last `info`. stable-baselines3 logs `is_success`."""
    return {"simple_regret": float(score.regrets.mean()), "is_success": score.correct}


def score(instance: Instance, recommendation: Any, epsilon: float, goal: Goal = BestArm()) -> Score:  # noqa: B008
    """Score a recommendation against the truth.

    Args:
        instance: The truth.
        recommendation: (M,) arms or (M, n) masks for RepBAI, (M, S) actions for RepBPI, or (M, d) weights for
            continuous contexts.
        epsilon: The simple regret that is allowed.
        goal: Gives the regrets, and says whether they are small enough.
    """
    instance = instance.options
    standard_errors = None
    if isinstance(instance, ContinuousInstance):
        weights = checked_array(recommendation, instance.thetas.shape, "weights")
        regrets, standard_errors, _ = evaluate(instance, weights, epsilon, goal)
        allowed = np.full(instance.num_tasks, epsilon) + instance.tolerance
    else:
        regrets, allowed = _regrets_on_a_table(
            instance, _checked_answers(instance, recommendation, goal), epsilon, goal
        )
    return Score(goal.is_met(regrets, allowed), regrets <= allowed, regrets, standard_errors=standard_errors)


def _checked_answers(instance: Instance, recommendation: Any, goal: Goal) -> Array:
    """The answer in each task and context, on the first two axes. RepBAI has one context."""
    if instance.setting == "BPI":
        return goal.check(recommendation, (instance.num_tasks, instance.num_contexts, instance.num_arms))
    answers = goal.check(recommendation, (instance.num_tasks, instance.num_arms))
    if not instance.complete:
        instance.require_available(*np.nonzero(goal.chosen(answers, instance.num_arms)))
    return answers[:, None]


def _regrets_on_a_table(instance: Instance, answers: Array, epsilon: float, goal: Goal) -> tuple[Array, Array]:
    """(M,) the regrets, and (M,) epsilon plus the rounding error of the means that each regret compares."""
    regrets = np.zeros(instance.num_tasks)
    allowed = np.full(instance.num_tasks, epsilon, dtype=float)
    blocks = [(slice(None), instance.mean_table())] if isinstance(goal, Overall) else instance.mean_blocks()
    for tasks, means in blocks:
        own_goal = restricted(goal, tasks)
        losses = own_goal.regrets(means, answers[tasks])
        regrets[tasks] = losses @ instance.context_probs
        is_close_call = np.abs(regrets[tasks] - epsilon) <= instance.tolerance
        if is_close_call.any() or not goal.is_by_task:  # A mean can be a close call though no task is.
            signs = np.where(goal.chosen(answers[tasks], instance.num_arms), 1, -1)
            least_losses = own_goal.regrets(means + signs * instance.rounding_table(tasks), answers[tasks])
            allowed[tasks] += (losses - least_losses) @ instance.context_probs
    return regrets, allowed


def means_of(instance: Instance, recommendation: Array, epsilon: float, goal: Goal) -> Array:
    """(M,) the true mean reward of each task's answer. That of a set is the average of its arms, and NaN if empty."""
    if isinstance(instance, ContinuousInstance):
        return evaluate(instance, recommendation, epsilon, goal).means
    instance = instance.options
    answers = _checked_answers(instance, recommendation, goal)
    values = np.zeros(instance.num_tasks)
    for tasks, means in instance.mean_blocks():
        chosen = goal.chosen(answers[tasks], instance.num_arms)
        sizes = np.where(chosen.any(axis=2), chosen.sum(axis=2), np.nan)
        values[tasks] = (np.where(chosen, means, 0).sum(axis=2) / sizes) @ instance.context_probs
    return values
