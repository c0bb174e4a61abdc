"""Warnings about an env whose instance is not what agents assume."""

import warnings
from collections.abc import Iterator

import numpy as np

from ..instances.base import Instance
from ..instances.margins import tied_tasks
from ..interface.goals import Goal, require_sign
from ..interface.margin_goals import MarginGoal
from ..interface.problem import Problem
from ..util import checks
from ..util.checks import Array
from ..util.errors import AssumptionWarning, InputError, TieWarning
from .rewards import Rewards

# A gap that is this many times below the noise level takes over ten thousand pulls of its context to resolve.
_NOISE_TO_TINY_GAP = 100
# Features are ill scaled if their width in some direction is below this fraction of their greatest width.
_LEAST_RELATIVE_WIDTH = 1e-6


def require_true_statements(instance: Instance, goal: Goal, stated: float | None) -> None:
    """Refuse a threshold of the wrong sign, and a `stated` bound on the norm of theta that is false."""
    require_sign(goal, instance.minimize)
    if stated is not None and float(stated) < instance.theta_bound * (1 - 1e-9):  # This allows for rounding error.
        raise InputError(f"theta_bound={stated} is below the norm of a theta; use at least {instance.theta_bound:g}")


def check_stated_rank(stated_rank: int | None, dim: int) -> int | None:
    """Check for None, or a rank from 1 to `dim`."""
    return None if stated_rank is None else checks.whole("stated_rank", stated_rank, 1, dim)


def warn_of_broken_assumptions(instance: Instance, problem: Problem, rewards: Rewards) -> None:
    """Say what may mislead an agent here, or keep it from stopping."""
    for message in _misleading_traits(instance, rewards):
        warnings.warn(message, AssumptionWarning, stacklevel=3)
    ties = describe_ties(instance, problem) if not problem.is_limited and problem.num_items is None else ""
    needs_every_context = problem.setting == "BPI" and not problem.continuous and problem.epsilon == 0
    if ties:
        warnings.warn(ties, TieWarning, stacklevel=3)
    elif needs_every_context and instance.gaps.min() < rewards.level / _NOISE_TO_TINY_GAP:
        warnings.warn(
            f"epsilon=0 needs the best action in every context, and a gap of {instance.gaps.min():.2g} may take "
            "hours to resolve; set `epsilon`",
            AssumptionWarning,
            stacklevel=3,
        )


def _misleading_traits(instance: Instance, rewards: Rewards) -> Iterator[str]:
    """A message for each way in which the instance differs from what agents are told."""
    claims_low_rank = instance.rank < min(instance.num_tasks, instance.dim)
    if claims_low_rank and instance.rank_residual:
        yield (
            f"the thetas exceed rank={instance.rank}: the residual is {instance.rank_residual:.3g} of their "
            "norm, so an agent that trusts the rank may be wrong; raise `rank` or any `stated_rank`, "
            "or use one that does not"
        )
    if instance.source and rewards.guessed:
        yield (
            "the table gives no noise level, so pulls get noise_std=1, which may be far from that of its "
            "measurements; set `noise_std`"
        )
    if instance.offsets is not None:
        yield (
            f"the means are not linear in the arm features: the residual is up to "
            f"{np.abs(instance.offsets).max():.3g}, so linear agents may be wrong; add or drop the features"
        )
    if instance.continuous and _is_ill_scaled(instance.features.reshape(-1, instance.dim)):
        yield (
            "the features are over a million times wider in one direction than in another, so agents may never "
            "resolve the narrow one; centre and scale the columns"
        )


def _is_ill_scaled(features: Array) -> bool:
    """Whether (N, d) features span a direction that is too narrow to count, until the columns are rescaled."""
    rescaled = features / np.maximum(np.abs(features).max(axis=0), 1e-300)
    return bool(np.linalg.matrix_rank(features, rtol=_LEAST_RELATIVE_WIDTH) < np.linalg.matrix_rank(rescaled))


def describe_ties(instance: Instance, problem: Problem) -> str:
    """Why no agent could ever stop on this instance, or "" if one can."""
    epsilon = problem.epsilon
    if instance.continuous:
        return "" if epsilon else "fresh contexts can always hold a near tie; set `epsilon`, or a `budget`"
    if epsilon == 0 and isinstance(problem.goal, MarginGoal):
        return f"under goal={problem.goal.name}, an arm may lie right at the margin; set `epsilon`, or a `budget`"
    if epsilon == 0 and not instance.context_probs.all():
        return "a context of probability 0 can never be ruled out at epsilon=0; set `epsilon`, or a `budget`"
    tied = [instance.task_name(task) for task in tied_tasks(instance, problem.goal, epsilon).tolist()]
    if not tied:
        return ""
    noun = "task" if len(tied) == 1 else "tasks"
    what = "an arm is level with the threshold" if problem.goal.as_sets.has_threshold else "the best arms are tied"
    return (
        f"{what} in {noun} {checks.listing(tied)}, so a run at "
        f"epsilon={epsilon:g} would never end; set a larger `epsilon`, or a `budget`"
    )
