"""Warnings about an env whose instance is not what agents assume."""

import warnings

import numpy as np

from ..instances.base import Instance
from ..interface.problem import Problem
from ..util import checks
from ..util.checks import Array
from ..util.errors import AssumptionWarning, TieWarning
from .rewards import Rewards


def warn_of_broken_assumptions(instance: Instance, problem: Problem, rewards: Rewards) -> None:
    """Say what may mislead an agent here, or keep it from stopping."""
    if instance.rank < min(instance.num_tasks, instance.dim) and instance.rank_residual:
        warnings.warn(
            f"the thetas exceed rank={instance.rank}: the residual is {instance.rank_residual:.3g} of their "
            "norm, so an agent that trusts the rank may be wrong; raise `rank`, or use one that does not",
            AssumptionWarning,
            stacklevel=3,
        )
    if instance.source and rewards.guessed:
        warnings.warn(
            "the table gives no noise level, so pulls get noise_std=1, which may be far from that of its "
            "measurements; set `noise_std`",
            AssumptionWarning,
            stacklevel=3,
        )
    if instance.offsets is not None:
        warnings.warn(
            f"the means are not linear in the arm features: the residual is up to "
            f"{np.abs(instance.offsets).max():.3g}, so linear agents may be wrong; add or drop the features",
            AssumptionWarning,
            stacklevel=3,
        )
    if instance.continuous and _is_ill_scaled(instance.features.reshape(-1, instance.dim)):
        warnings.warn(
            "the features are over a million times wider in one direction than in another, so agents may never "
            "resolve the narrow one; centre and scale the columns",
            AssumptionWarning,
            stacklevel=3,
        )
    if problem.budget is None and (ties := describe_ties(instance, problem.epsilon)):
        warnings.warn(ties, TieWarning, stacklevel=3)
    elif (
        problem.setting == "BPI"
        and not (problem.continuous or problem.epsilon)
        and instance.gaps.min() < rewards.level / 100
    ):
        warnings.warn(
            f"epsilon=0 needs the best action in every context, and a gap of {instance.gaps.min():.2g} may take "
            "hours to resolve; set `epsilon`",
            AssumptionWarning,
            stacklevel=3,
        )


def _is_ill_scaled(features: Array) -> bool:
    real = np.linalg.matrix_rank(features / np.maximum(np.abs(features).max(axis=0), 1e-300))
    return bool(np.linalg.matrix_rank(features, rtol=1e-6) < real)


def describe_ties(instance: Instance, epsilon: float) -> str:
    """Why no agent could ever stop on this instance, or "" if one can."""
    if instance.continuous:
        return "" if epsilon else "fresh contexts can always hold a near tie; set `epsilon`, or a `budget`"
    if epsilon == 0 and not instance.context_probs.all():
        return "a context of probability 0 can never be ruled out at epsilon=0; set `epsilon`, or a `budget`"
    tied = [instance.task_name(task) for task in instance.tied_tasks(epsilon).tolist()]
    if not tied:
        return ""
    return (
        f"the best arms are tied in task{'s' * (len(tied) > 1)} {checks.listing(tied)}, so a run at "
        f"epsilon={epsilon:g} would never end; set a larger `epsilon`, or a `budget`"
    )
