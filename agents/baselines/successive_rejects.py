"""Successive Rejects (Audibert, Bubeck and Munos, COLT 2010), on each task alone.

On items it is Synchronized Successive Rejects, or SySRs (Lyu and others, ICML 2026).
"""

import numpy as np

from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.groups import task_budgets
from .item_agent import ItemAgent, best_arms


class SuccessiveRejects(ItemAgent):
    """Pull the arms that are left equally, reject the one with the worst mean, and repeat until one is left.

    Heuristic: it promises no delta. Each task has an equal part of the budget. If that cannot pay for one pull of
    every arm, a random choice of the arms is pulled once.

    With K arms and B pulls, phase k brings each arm to ceil((B - K) / (L (K + 1 - k))) pulls, where L is 1/2 plus the
    sum of 1/i from 2 to K. Where a pool is too small for that, the earlier phases grow in proportion, as in the code of
    SySRs. Unlike that code, it then holds back a pull an arm so as to keep the budget, and breaks ties by one order in
    all phases.
    """

    mode = "fixed-budget"

    def plan(self) -> Plan:
        """Run a phase for each number of arms left, in one batch for all tasks that have so many."""
        budgets = task_budgets(self.problem)
        self._keep_affordable_arms(budgets)
        num_arms = self.active_arms.sum(axis=1)
        schedules = list(map(pulls_by_place, num_arms, budgets, self.pool_sizes()))
        for arms_left in range(num_arms.max(), 1, -1):
            tasks = np.flatnonzero(num_arms >= arms_left)
            pulls_due = np.array([schedules[task][arms_left - 1] for task in tasks])
            counts = self.active_arms[tasks] * (pulls_due[:, None] - self.counts[tasks])
            if counts.any():
                yield from self.pull(counts, tasks, "rejects")
            # A task's active arms have equal pulls, so the worst sum is the worst mean.
            worst_arms = best_arms(-self.sums[tasks], self.active_arms[tasks], -self.priorities[tasks])
            self.active_arms[tasks, worst_arms] = False
            self.end_phase(arms_left=self.active_arms.sum(axis=1))

    def _keep_affordable_arms(self, budgets: Array) -> None:
        """Leave each task no more arms than its (M,) budget has pulls, but at least one."""
        highest_first = np.where(self.active_arms, -self.priorities, np.inf).argsort(axis=1)
        ranks = highest_first.argsort(axis=1)
        self.active_arms &= ranks < np.maximum(budgets, 1)[:, None]


def pulls_by_place(num_arms: int, budget: int, pool_size: float) -> Array:
    """Compute the (K,) pulls that the arms have in the end, from the winner to the first that is rejected.

    Without a pool, these are the paper's n_k = ceil((budget - K) / (logbar(K) (K + 1 - k))), where the arm that
    phase k rejects takes place K + 1 - k. As in SySRs, the pulls that a pool cannot hold go to the earlier phases.

    Args:
        num_arms: The number K of arms.
        budget: The most pulls in all, at least K.
        pool_size: The most pulls of one arm, which may be infinite.

    Example:
        >>> pulls_by_place(4, 100, np.inf).tolist()
        [31.0, 31.0, 21.0, 16.0]
        >>> pulls_by_place(4, 100, 26).tolist()
        [26.0, 26.0, 26.0, 19.0]
    """
    if budget >= num_arms * pool_size:
        return np.full(num_arms, float(pool_size))
    places = np.arange(1, num_arms + 1)
    weights = 1 / np.maximum(places, 2)  # Their sum is logbar(K) = 1/2 + 1/2 + 1/3 + ... + 1/K.
    most_pulls = float(min(pool_size, budget))
    # The scale c solves sum(min(most_pulls, c weights)) = budget - K, which leaves one pull an arm for rounding up.
    # If just the first j places are full, c = (budget - K - j most_pulls) / sum(weights[j:]). Any other j gives less.
    pulls_left = float(budget - num_arms) - (places - 1) * most_pulls
    weights_left = weights[::-1].cumsum()[::-1]
    scale = (pulls_left / weights_left).max()
    return np.clip(np.ceil(scale * weights), 1, most_pulls)
