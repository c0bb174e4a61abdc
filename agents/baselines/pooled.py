"""The opposite of working alone: one answer for all tasks."""

import math

import numpy as np

from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from .fixed_budget import FixedBudgetAgent, keep_best, share_equally

_MEAN_OF_UNPULLED = -1e300  # An arm without pulls ranks below all others.


class Pooled(FixedBudgetAgent):
    """Sequential Halving on each arm's mean over the tasks, whose winner is every task's answer. Heuristic.

    Where the winner is unavailable, a task gets the available arm that lasted longest.
    """

    def _new_plan(self) -> Plan:
        return self.plan()  # Groups of tasks would pool nothing.

    def plan(self) -> Plan:
        """Split the budget over log2(n) rounds, and after each keep the better half of the arms."""
        pulls_left = self.problem.budget or 0
        active = self.problem.available.any(axis=0)  # (n,)
        self._rounds_lasted = np.zeros(self.problem.num_arms)
        num_rounds = max(1, math.ceil(math.log2(active.sum())))
        for rounds_left in range(num_rounds, 0, -1):
            round_pulls = pulls_left // rounds_left
            yield from self.pull(self._spread(round_pulls, active), None, "halving")
            pulls_left -= round_pulls
            self._rounds_lasted += active
            num_kept = math.ceil(active.sum() / 2)
            (active,) = keep_best(self._pooled_means()[None], active[None], num_kept, self.rng)
            self.end_phase(arms_left=int(active.sum()))

    def _spread(self, pulls: int, active: Array) -> Array:
        """(M, n) pulls that are even over the (n,) active arms, and for each arm over the tasks that have it."""
        available = self.problem.available
        task_order = self.rng.permutation(len(available))  # The first tasks get any remainder.
        (arm_pulls,) = share_equally(np.array([pulls]), active[None])
        by_arm_and_task = share_equally(arm_pulls[active], available[task_order].T[active])
        counts = np.zeros(available.shape, dtype=by_arm_and_task.dtype)
        counts[np.ix_(task_order, active)] = by_arm_and_task.T
        return counts

    def _pooled_means(self) -> Array:
        """(n,) each arm's mean reward in all tasks together."""
        pulls = self.counts.sum(axis=0)
        return np.where(pulls > 0, self.sums.sum(axis=0) / np.maximum(pulls, 1), _MEAN_OF_UNPULLED)

    def best_guess(self) -> Array:
        """(M,) each task's available arm that lasted longest. The pooled means break ties."""
        ranks = np.lexsort((self._pooled_means(), self._rounds_lasted)).argsort()
        return np.where(self.problem.available, ranks, -1).argmax(axis=1)
