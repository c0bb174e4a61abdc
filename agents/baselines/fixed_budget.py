"""What the fixed-budget agents share."""

import numpy as np

from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import InputError

from ..common.base import BAIAgent


class FixedBudgetAgent(BAIAgent):
    """Base for the RepBAI baselines that spend a budget. They promise no delta, and so need no noise level."""

    mode = "fixed-budget"
    needs_noise_std = False

    def _require_pulls(self, each: int) -> None:
        """Refuse a budget that leaves a task fewer than `each` pulls, in terms of the problem that the user gave."""
        require_budget(self, self.whole_problem or self.problem, each)


def require_budget(agent: object, problem: Problem, each: int) -> None:
    """Raise an `InputError` that names the agent, if the problem's budget leaves a task fewer than `each` pulls."""
    needed = each * problem.num_tasks
    if (problem.budget or 0) < needed:
        raise InputError(
            f"{type(agent).__name__} needs {each} pulls for each task, and budget={problem.budget} counts all "
            f"{problem.num_tasks} tasks; use a `budget` of at least {needed}"
        )


def share_equally(budgets: Array, active: Array) -> Array:
    """(T, n) pulls that spread each of (T,) budgets over its (T, n) active arms. The first arms get any remainder."""
    num_active = active.sum(axis=1)
    shares = budgets // num_active
    gets_one_more = active.cumsum(axis=1) <= (budgets % num_active)[:, None]
    return active * (shares[:, None] + gets_one_more)


def keep_best(means: Array, active: Array, count: int, rng: np.random.Generator) -> Array:
    """(T, n) the mask of the `count` active arms with the best (T, n) means in each row. Ties are broken at random."""
    tie_breakers = rng.random(means.shape)
    best_first = np.lexsort((tie_breakers, np.where(active, -means, np.inf)))
    ranks = best_first.argsort(axis=1)
    return ranks < count
