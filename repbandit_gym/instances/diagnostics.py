"""What makes an instance hard: its spectrum, the paper's assumptions, and lower bounds."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..design import e_optimal
from ..design.hardness import oracle_designs
from ..design.linalg import gram, in_span, project, whiten
from ..design.policy_hardness import DIRECTIONS, confusers, least_pulls
from ..interface.goals import Goal, goal_of, is_built_in, require_sign
from ..interface.registry import GOALS_WITH_TERMS
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.masks import groups_of
from .base import Instance, require_instance
from .margins import gaps_of, set_bound, tied_tasks

MAX_BOUND_WORK = 4 * 10**10
"""Past this many designs x arms x dim^2 x max(dim, 20), `diagnose` and the benchmark leave a lower bound out."""
# The gap to which designs are solved. A lower bound is loose by at most this fraction on their account.
_TOLERANCE = 1e-4
# Tasks count as diverse if `diversity` reaches this fraction of the most that it could be, theta_bound^2 / k.
_LEAST_DIVERSITY = 0.1
# Below this fraction of the longest arm's squared norm, omega cannot be told from the solver's error.
_LEAST_OMEGA = 1e-5


class _DistinctTasks(NamedTuple):
    """The T distinct tasks of a RepBAI instance.

    Attributes:
        means: (T, n) their means.
        repeats: (T,) how often each occurs.
        correct: (T, n) the arms that are within epsilon of the best, up to rounding error.
    """

    means: Array
    repeats: Array
    correct: Array


def _distinct_tasks(instance: Instance, epsilon: float, cells: Any = ...) -> _DistinctTasks:
    """Merge the tasks with equal means. `cells` may select a block of tasks and arms."""
    table = instance.mean_table()[:, 0][cells]
    means, firsts, repeats = np.unique(table, axis=0, return_index=True, return_counts=True)
    rounding = instance.rounding_table()[:, 0][cells][firsts]
    surely_reached = (means - rounding).max(axis=1, keepdims=True)
    return _DistinctTasks(means, repeats, correct=means + rounding >= surely_reached - epsilon)


def _whitened_arms(instance: Instance, basis_known: bool, chosen: Any = ...) -> Array:
    """The (n, r) chosen arms in whitened coordinates, and inside the tasks' subspace if its basis is known."""
    arms = instance.features[0][chosen]
    if basis_known:
        arms = project(arms, instance.basis)
    return in_span(arms)


def lower_bound(
    instance: Instance,
    delta: float = 0.005,
    epsilon: float = 0.0,
    noise_std: float = 1.0,
    *,
    basis_known: bool = True,
    goal: Goal | str = "best-arm",
) -> float:
    """The fewest expected pulls, over all tasks, of any agent that is delta-correct for thetas of any norm.

    Under Gaussian noise, a task with g correct answers costs at least 2 noise_std^2 rho kl((1 - delta) / g, delta),
    where rho is the least hardness among those answers. docs/proofs/lower-bounds.md derives each bound.

    Args:
        instance: A RepBAI instance, or a RepBPI one with a table of contexts.
        delta: The allowed error probability.
        epsilon: The allowed simple regret.
        noise_std: The noise level.
        basis_known: True bounds agents that are told B, and so all agents. False bounds agents that must be
            correct for all thetas in R^d, such as those that work on each task alone.
        goal: Any goal but the mean regret.

    Returns:
        The bound. It is infinite if different arms are tied at epsilon = 0.

    Example:
        >>> from repbandit_gym import BAIInstance
        >>> round(lower_bound(BAIInstance(arms=[[1, 0], [0, 1]], thetas=[[1, 0]]), basis_known=False))
        42
    """
    require_instance(instance)
    delta = checks.real("delta", delta, 0, 1, strict=True)
    epsilon = checks.real("epsilon", epsilon)
    goal = goal_of(goal)
    require_sign(goal, instance.minimize)
    obstacle = _why_no_bound(instance, basis_known, goal)
    if obstacle:
        raise InputError(obstacle)
    if instance.setting == "BPI":
        return _policy_bound(instance, basis_known, delta, epsilon, checks.real("noise_std", noise_std))
    bounds = []
    for tasks, arms in groups_of(instance.available):
        whitened = _whitened_arms(instance, basis_known, arms)
        if goal.has_masks or instance.candidates is not None:
            bounds.append(set_bound(instance, tasks, arms, whitened, goal, delta, epsilon))
        else:
            distinct = _distinct_tasks(instance, epsilon, np.ix_(tasks, arms))
            bounds.append(_arm_bound(whitened, distinct, delta, epsilon))
    bound = sum(bounds)
    return checks.real("noise_std", noise_std) ** 2 * bound if bound < math.inf else bound


def _arm_bound(arms: Array, tasks: _DistinctTasks, delta: float, epsilon: float) -> float:
    """The RepBAI bound at unit noise, for tasks that all have these (n, r) whitened arms."""
    num_correct = tasks.correct.sum(axis=1)
    if epsilon == 0:
        for tied in tasks.correct[num_correct > 1]:
            if np.ptp(arms[tied], axis=0).max() > 1e-9:
                return math.inf  # Different arms are tied, and no number of pulls can show it.
    # Some correct answer is returned with at least this chance. Where it is wrong, its chance is at most delta.
    chances = (1 - delta) / num_correct
    # kl(chance, delta): the evidence that tells those two cases apart. None is needed for a chance below delta.
    evidence = chances * np.log(chances / delta) + (1 - chances) * np.log((1 - chances) / (1 - delta))
    needs_evidence = chances > delta
    # A task is as hard as the easiest of its correct answers.
    task_of_answer, answers = np.nonzero(tasks.correct & needs_evidence[:, None])
    designs = oracle_designs(arms, tasks.means[task_of_answer], answers, epsilon, _TOLERANCE)
    hardness = np.where(needs_evidence, np.inf, 0)
    np.minimum.at(hardness, task_of_answer, designs.hardness)
    return float(2 * (tasks.repeats * hardness) @ evidence)


def _policy_bound(instance: Instance, basis_known: bool, delta: float, epsilon: float, noise_std: float) -> float:
    """The RepBPI bound."""
    possible = instance.context_probs > 0
    features = instance.features[possible]  # (S, A, d)
    probs = instance.context_probs[possible]
    num_contexts, num_arms, dim = features.shape
    # A confuser may differ from the truth only in these coordinates.
    free = features
    if basis_known:
        free = project(features.reshape(-1, dim), instance.basis).reshape(num_contexts, num_arms, -1)
    weighted = free * np.sqrt(probs)[:, None, None]
    whitened = free @ whiten(weighted.reshape(-1, free.shape[2])).transform
    if delta >= 0.5 or not whitened.size:
        return 0.0
    thetas, repeats = np.unique(instance.thetas, axis=0, return_counts=True)
    checks.size_within("distinct tasks x directions x cells", len(thetas), DIRECTIONS, num_contexts * num_arms)
    changes = [confusers(whitened, probs, features @ theta, epsilon) for theta in thetas]
    pulls = least_pulls(changes, repeats, probs)
    # 2 sigma^2 kl(1 - delta, delta) times those pulls, less the one context that an agent may see without a pull.
    return max(2 * noise_std**2 * (1 - 2 * delta) * math.log((1 - delta) / delta) * pulls - 1, 0.0)


def _why_no_bound(instance: Instance, basis_known: bool, goal: Goal) -> str:
    """Why no lower bound applies, or "" if one does."""
    if not goal.is_by_task:
        return "the lower bounds are for being right on every task; use another goal"
    if not is_built_in(goal):
        return "the lower bounds are only for the built-in goals; use one of those"
    if goal.kind in GOALS_WITH_TERMS:
        return f"no lower bound is implemented for goal={goal.name}; use another goal"
    if goal.has_masks and instance.setting == "BPI":
        return "RepBPI asks for one action in each context; leave out the goal"
    if instance.continuous:
        return "no lower bound is implemented for continuous contexts; pass an instance with a table of them"
    if instance.offsets is not None:
        return "the means are not linear in the arms, so no lower bound applies; drop the arm features"
    if basis_known and instance.rank_residual:
        return f"the thetas exceed rank={instance.rank}, so there is no B to know; use basis_known=False"
    return ""


def _work(instance: Instance, epsilon: float, basis_known: bool, goal: Goal) -> int:
    """About how much work the lower bound takes, in the units of `MAX_BOUND_WORK`."""
    if instance.setting == "BPI":
        num_distinct = len(np.unique(instance.thetas, axis=0))
        num_cells = instance.num_contexts * instance.num_arms
        return 2000 * DIRECTIONS * num_distinct * max(num_cells, 50)
    num_designs = int(_distinct_tasks(instance, epsilon).correct.sum())
    num_arms = int(instance.available.sum(axis=1).max())
    dim = min(num_arms, instance.rank if basis_known else instance.dim)
    if goal.has_masks or instance.candidates is not None:  # Each task has a direction for every pair.
        num_designs = instance.num_tasks
        num_arms = max(num_arms, instance.options.num_arms ** (1 if goal.as_sets.has_threshold else 2))
    work = num_designs * num_arms * dim**2 * max(dim, 20)
    if not instance.complete:  # Each task may be a group of its own, for which the table of means is computed again.
        work += instance.num_tasks * instance.available.size * instance.dim
    return work


def affordable_bound(
    instance: Instance, delta: float, epsilon: float, noise_std: float | None, goal: Goal, basis_known: bool
) -> float | None:
    """`lower_bound`, or None where it does not apply, is infinite, or would take minutes."""
    if noise_std is None or _why_no_bound(instance, basis_known, goal):
        return None
    if _work(instance, epsilon, basis_known, goal) > MAX_BOUND_WORK:
        return None
    bound = lower_bound(instance, delta, epsilon, noise_std, basis_known=basis_known, goal=goal)
    return bound if math.isfinite(bound) else None


def diagnose(
    instance: Instance,
    delta: float = 0.005,
    epsilon: float = 0.0,
    noise_std: float | None = 1.0,
    goal: Goal | str = "best-arm",
) -> dict[str, Any]:
    """The figures that `repbandit info` shows, as plain values.

    - `gaps` and `tied_tasks`: each task's least margin of the right answer, in RepBPI over all contexts.
    - `spectrum`: the thetas' singular values. `rank_residual` is the part of their norm beyond the rank.
    - `diversity`: the k-th eigenvalue of mean(theta theta'), of the paper's Assumption 1.
    - `omega`: the least eigenvalue of any task's optimal design in the subspace, of Assumption 2.
    - `rho_e` and `nu`: the E-optimal value and its inverse, of Assumption 3.
    - `assumptions`: which hold. The paper has no constant for diversity: here it is 0.1 theta_bound^2 / k.
    - `lower_bound_full` and `lower_bound_basis_known`: None for continuous contexts, ties and items, and where they
      would take minutes.

    Args:
        instance: Any instance.
        delta: The allowed error probability, for the lower bounds.
        epsilon: The allowed simple regret, for the lower bounds.
        noise_std: The level of the Gaussian noise that the lower bounds assume. None leaves them out.
        goal: The goal that the gaps, the ties and the lower bounds refer to.

    Returns:
        A dictionary that can be written as JSON.

    Example:
        >>> from repbandit_gym import make_instance
        >>> diagnose(make_instance("outliers"), noise_std=None)["assumptions"]["low rank"]
        False
    """

    require_instance(instance)
    is_bai = instance.setting == "BAI"
    possible_features = instance.features[instance.context_probs > 0]
    features_span = bool(possible_features.any()) and in_span(possible_features).shape[-1] == instance.dim
    # A design chooses among the (n, d) arms or, with contexts, among each action's (d, d) mean outer product.
    candidates = instance.features[0] if is_bai else gram(instance.features.swapaxes(0, 1), instance.context_probs)
    rho_e = e_optimal(candidates, tol=_TOLERANCE).value
    goal = goal_of(goal)
    tied = tied_tasks(instance, goal)
    asks_for_one_arm = is_bai and not (goal.has_masks or goal.kind in GOALS_WITH_TERMS) and instance.candidates is None
    omega = _omega(instance) if asks_for_one_arm and instance.complete and not len(tied) else None
    diversity = instance.diversity
    assumptions = {
        "low rank": instance.rank_residual == 0 and instance.offsets is None,
        "diverse tasks": bool(
            diversity > 0 and instance.rank * diversity >= _LEAST_DIVERSITY * instance.theta_bound**2
        ),
        "features span": features_span,
    }
    if asks_for_one_arm:
        largest_square = float(np.vecdot(candidates, candidates).max())
        assumptions["unique best arms"] = not len(tied)
        assumptions["omega positive"] = bool(omega and omega > _LEAST_OMEGA * largest_square)
    return {
        "setting": instance.setting,
        "num_tasks": instance.num_tasks,
        "num_contexts": None if instance.continuous else instance.num_contexts,
        "num_arms": instance.num_arms,
        "dim": instance.dim,
        "rank": instance.rank,
        "gaps": _summarise_gaps(gaps_of(instance, goal)),
        "tied_tasks": [instance.task_name(task) for task in tied.tolist()],
        "spectrum": instance.spectrum.tolist(),
        "rank_residual": instance.rank_residual,
        "diversity": diversity,
        "rho_e": rho_e,
        "omega": omega,
        "nu": 1 / rho_e if features_span else 0.0,
        "assumptions": assumptions,
        "lower_bound_full": affordable_bound(instance, delta, epsilon, noise_std, goal, basis_known=False),
        "lower_bound_basis_known": affordable_bound(instance, delta, epsilon, noise_std, goal, basis_known=True),
    }


def _summarise_gaps(gaps: Array) -> dict[str, float] | None:
    """The range and the median of the (M,) gaps, or None if no task has two arms."""
    finite = gaps[np.isfinite(gaps)]
    if not len(finite):
        return None
    least, median, largest = np.quantile(finite, [0, 0.5, 1]).tolist()
    return {"min": least, "median": median, "max": largest}


def _omega(instance: Instance) -> float:
    """The least eigenvalue, over the tasks, of the Gram matrix of the optimal design inside the subspace."""
    means = _distinct_tasks(instance, epsilon=0).means
    arms = _whitened_arms(instance, basis_known=True)
    weights = oracle_designs(arms, means, means.argmax(axis=1), 0, _TOLERANCE).weights
    grams = gram(instance.features[0] @ instance.basis, weights)  # (T, k, k)
    return max(0.0, float(np.linalg.eigvalsh(grams).min()))
