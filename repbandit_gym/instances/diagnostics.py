"""What makes an instance hard: its spectrum, the paper's assumptions, and lower bounds."""

import math
from typing import Any

import numpy as np

from ..design import e_optimal
from ..design.hardness import oracle_designs
from ..design.linalg import gram, in_span, project, whiten
from ..design.policy_hardness import DIRECTIONS, confusers, least_pulls
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.masks import groups_of
from .base import Instance, require_instance

MAX_BOUND_WORK = 4 * 10**10
"""Past this many designs x arms x dim^2 x max(dim, 20), `diagnose` and the benchmark leave a lower bound out."""
_TOLERANCE = 1e-4


def _good_answers(instance: Instance, epsilon: float, cells: Any = ...) -> tuple[Array, Array, Array]:
    """The distinct tasks' (T, n) means in these cells, how often each occurs, and the mask of their correct answers."""
    means, firsts, repeats = np.unique(
        instance.mean_table()[:, 0][cells], axis=0, return_index=True, return_counts=True
    )
    rounding = instance.rounding_table()[:, 0][cells][firsts]
    return means, repeats, means + rounding >= (means - rounding).max(axis=1, keepdims=True) - epsilon


def _arms(instance: Instance, basis_known: bool, chosen: Any = ...) -> Array:
    arms = instance.features[0][chosen]
    return in_span(project(arms, instance.basis) if basis_known else arms)


def lower_bound(
    instance: Instance, delta: float = 0.005, epsilon: float = 0.0, noise_std: float = 1.0, *, basis_known: bool = True
) -> float:
    """The fewest expected pulls, over all tasks, of any agent that is delta-correct for thetas of any norm.

    Under Gaussian noise, a task with g correct answers costs at least 2 noise_std^2 rho kl((1 - delta) / g, delta),
    where rho is the least hardness among those answers. docs/instances.md derives this, and the RepBPI bound.

    Args:
        instance: A RepBAI instance, or a RepBPI one with a table of contexts.
        delta: The allowed error probability.
        epsilon: The allowed simple regret.
        noise_std: The noise level.
        basis_known: True bounds agents that are told B, and so all agents. False bounds agents that must be
            correct for all thetas in R^d, such as those that work on each task alone.
    """

    require_instance(instance)
    delta, epsilon = checks.real("delta", delta, 0, 1, strict=True), checks.real("epsilon", epsilon)
    if reason := _why_no_bound(instance, basis_known):
        raise InputError(reason)
    if instance.setting == "BPI":
        return _policy_bound(instance, basis_known, delta, epsilon, checks.real("noise_std", noise_std))
    bound = sum(
        _bound(
            _arms(instance, basis_known, arms), *_good_answers(instance, epsilon, np.ix_(tasks, arms)), delta, epsilon
        )
        for tasks, arms in groups_of(instance.available)
    )
    return checks.real("noise_std", noise_std) ** 2 * bound if bound < math.inf else bound


def _bound(arms: Array, means: Array, repeats: Array, good: Array, delta: float, epsilon: float) -> float:
    """The bound at unit noise, for tasks that have the same arms."""
    if epsilon == 0 and any(np.ptp(arms[tied], axis=0).max() > 1e-9 for tied in good[good.sum(axis=1) > 1]):
        return math.inf  # Different arms are tied, and no number of pulls can show it.
    chances = (1 - delta) / good.sum(axis=1)
    evidence = chances * np.log(chances / delta) + (1 - chances) * np.log((1 - chances) / (1 - delta))
    tasks, answers = np.nonzero(good & (chances > delta)[:, None])
    hardness = np.where(chances > delta, np.inf, 0)
    np.minimum.at(hardness, tasks, oracle_designs(arms, means[tasks], answers, epsilon, _TOLERANCE)[1])
    return float(2 * (repeats * hardness) @ evidence)


def _policy_bound(instance: Instance, basis_known: bool, delta: float, epsilon: float, noise_std: float) -> float:
    possible = instance.context_probs > 0
    table, probs = instance.features[possible], instance.context_probs[possible]
    seen = table
    if basis_known:
        seen = project(table.reshape(-1, instance.dim), instance.basis).reshape(*table.shape[:2], -1)
    white = seen @ whiten((seen * np.sqrt(probs)[:, None, None]).reshape(-1, seen.shape[2]))[0]
    if delta >= 0.5 or not white.size:
        return 0.0
    thetas, repeats = np.unique(instance.thetas, axis=0, return_counts=True)
    checks.size_within("distinct tasks x directions x cells", len(thetas), DIRECTIONS, table[..., 0].size)
    pulls = least_pulls([confusers(white, probs, table @ theta, epsilon) for theta in thetas], repeats, probs)
    return max(2 * noise_std**2 * (1 - 2 * delta) * math.log((1 - delta) / delta) * pulls - 1, 0.0)


def _why_no_bound(instance: Instance, basis_known: bool) -> str:
    if instance.continuous:
        return "no lower bound is implemented for continuous contexts; pass an instance with a table of them"
    if instance.offsets is not None:
        return "the means are not linear in the arms, so no lower bound applies; drop the arm features"
    if basis_known and instance.rank_residual:
        return f"the thetas exceed rank={instance.rank}, so there is no B to know; use basis_known=False"
    return ""


def _work(instance: Instance, epsilon: float, basis_known: bool) -> int:
    if instance.setting == "BPI":
        return 2000 * DIRECTIONS * len(np.unique(instance.thetas, axis=0)) * max(instance.features[..., 0].size, 50)
    arms = int(instance.available.sum(axis=1).max())
    size = min(arms, instance.rank if basis_known else instance.dim)
    reading = 0 if instance.complete else instance.num_tasks * instance.available.size * instance.dim
    return int(_good_answers(instance, epsilon)[2].sum()) * arms * size**2 * max(size, 20) + reading


def affordable_bound(
    instance: Instance, delta: float, epsilon: float, noise_std: float | None, basis_known: bool
) -> float | None:
    """`lower_bound`, or None where it does not apply, is infinite, or would take minutes."""
    if noise_std is None or _why_no_bound(instance, basis_known):
        return None
    if _work(instance, epsilon, basis_known) > MAX_BOUND_WORK:
        return None
    bound = lower_bound(instance, delta, epsilon, noise_std, basis_known=basis_known)
    return bound if math.isfinite(bound) else None


def diagnose(
    instance: Instance, delta: float = 0.005, epsilon: float = 0.0, noise_std: float | None = 1.0
) -> dict[str, Any]:
    """The figures that `repbandit info` shows, as plain values. docs/instances.md explains each key.

    The lower bounds are for Gaussian noise of one level. A `noise_std` of None leaves them out.
    """

    require_instance(instance)
    rank, gaps, is_bai = instance.rank, instance.gaps, instance.setting == "BAI"
    diversity = instance.diversity
    possible = instance.features[instance.context_probs > 0]
    spans = bool(possible.any()) and in_span(possible).shape[-1] == instance.dim
    items = instance.features[0] if is_bai else gram(instance.features.swapaxes(0, 1), instance.context_probs)
    rho = e_optimal(items, tol=_TOLERANCE).value
    tied = instance.tied_tasks()
    omega = _omega(instance) if is_bai and instance.complete and not len(tied) else None
    assumptions = {
        "low rank": instance.rank_residual == 0 and instance.offsets is None,
        "diverse tasks": bool(diversity > 0 and rank * diversity >= 0.1 * instance.theta_bound**2),
        "features span": spans,
    }
    if is_bai:
        longest = float(np.vecdot(items, items).max())
        assumptions |= {"unique best arms": not len(tied), "omega positive": bool(omega and omega > 1e-5 * longest)}
    finite = gaps[np.isfinite(gaps)]
    return {
        "setting": instance.setting,
        "num_tasks": instance.num_tasks,
        "num_contexts": None if instance.continuous else instance.num_contexts,
        "num_arms": instance.num_arms,
        "dim": instance.dim,
        "rank": rank,
        "gaps": dict(zip(("min", "median", "max"), np.quantile(finite, [0, 0.5, 1]).tolist(), strict=True))
        if len(finite)
        else None,
        "tied_tasks": [instance.task_name(task) for task in tied.tolist()],
        "spectrum": instance.spectrum.tolist(),
        "rank_residual": instance.rank_residual,
        "diversity": diversity,
        "rho_e": rho,
        "omega": omega,
        "nu": 1 / rho if spans else 0.0,
        "assumptions": assumptions,
        "lower_bound_full": affordable_bound(instance, delta, epsilon, noise_std, False),
        "lower_bound_basis_known": affordable_bound(instance, delta, epsilon, noise_std, True),
    }


def _omega(instance: Instance) -> float:
    """The least eigenvalue, over the tasks, of the Gram matrix of the optimal design inside the subspace."""

    means = _good_answers(instance, 0)[0]
    weights = oracle_designs(_arms(instance, True), means, means.argmax(axis=1), 0, _TOLERANCE)[0]
    return max(0.0, float(np.linalg.eigvalsh(gram(instance.features[0] @ instance.basis, weights)).min()))
