"""UCB-E, as Zhou and others use it in "On Speeding Up Language Model Evaluation", on each task alone."""

import numpy as np

from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from ..common.groups import task_budgets
from .item_agent import ItemAgent, best_arms


class UCBE(ItemAgent):
    """Pull the arm with the highest upper bound that has items left, and answer with the best mean. Heuristic.

    Each task has an equal part of the budget. It stops early only if it has graded everything.

    It departs from the authors' package, banditeval:

    - A step makes one pull in each task, where the package's default is 32.
    - All arms meet the items in one order, where the package draws one for each.
    - The bound's second term is multiplied by the width of the `reward_range`. Without one, that is twice the noise
      level or, if it is hidden, twice the largest mean that `theta_bound` allows.

    Args:
        exploration: The authors' a. For rewards from 0 to 1, an arm's bound is its mean plus sqrt(a / pulls).
    """

    mode = "fixed-budget"

    def __init__(self, exploration: float = 1.0) -> None:
        self.exploration = checks.real("exploration", exploration)

    def plan(self) -> Plan:
        """Make one pull in every task that can go on, in one batch, until none can."""
        budgets = task_budgets(self.problem)
        pool_sizes = self.pool_sizes()
        width = reward_width(self.problem) / self.unit
        while True:
            has_items_left = self.problem.available & (self.counts < pool_sizes[:, None])  # (M, n)
            has_budget_left = self.counts.sum(axis=1) < budgets
            tasks = np.flatnonzero(has_budget_left & has_items_left.any(axis=1))
            if len(tasks) == 0:
                break
            bounds = upper_bounds(self.counts[tasks], self.sums[tasks], self.exploration, width)
            arms = best_arms(bounds, has_items_left[tasks], self.priorities[tasks])
            is_chosen = np.arange(self.problem.num_arms) == arms[:, None]  # (T, n)
            yield from self.pull(is_chosen.astype(np.int64), tasks, "pulls")
        self.end_phase()


def reward_width(problem: Problem) -> float:
    """What stands in for the authors' range from 0 to 1, in the problem's units."""
    if problem.reward_range is None:
        return 2 * problem.reward_unit  # The narrowest range that allows a standard deviation s has the width 2 s.
    low, high = problem.reward_range
    return high - low


def upper_bounds(counts: Array, sums: Array, exploration: float, width: float) -> Array:
    """(T, n) mean + width * sqrt(exploration / pulls), or infinity for an arm without pulls."""
    pulls = np.maximum(counts, 1)
    bounds = sums / pulls + width * np.sqrt(exploration / pulls)
    return np.where(counts > 0, bounds, np.inf)
