"""What the fixed-budget agents share."""

import numpy as np

from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import InputError


def require_budget(agent: object, problem: Problem, each: int) -> None:
    """Refuse a budget that leaves a task fewer than `each` pulls."""
    problem = getattr(agent, "whole_problem", None) or problem
    if (problem.budget or 0) < each * problem.num_tasks:
        raise InputError(
            f"{type(agent).__name__} needs {each} pulls for each task, and budget={problem.budget} counts all "
            f"{problem.num_tasks} tasks; use a `budget` of at least {each * problem.num_tasks}"
        )


def share_equally(budgets: Array, active: Array) -> Array:
    """(T, n) pulls that spread each of the (T,) budgets over its active arms, the first ones getting the rest."""
    sizes = active.sum(axis=1)
    return active * ((budgets // sizes)[:, None] + (active.cumsum(axis=1) <= (budgets % sizes)[:, None]))


def keep_best(means: Array, active: Array, count: int, rng: np.random.Generator) -> Array:
    """The (T, n) mask of each row's `count` best active arms. Ties are broken at random."""
    order = np.lexsort((rng.random(means.shape), np.where(active, -means, np.inf)))
    return order.argsort(axis=1) < count
