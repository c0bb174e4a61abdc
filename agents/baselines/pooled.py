"""The opposite of working alone: one answer for all tasks."""

import math

import numpy as np

from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.base import BAIAgent
from .fixed_budget import keep_best, share_equally


class Pooled(BAIAgent):
    """Sequential Halving on each arm's mean over the tasks, whose winner is every task's answer. Heuristic.

    Where the winner is unavailable, a task gets the available arm that lasted longest.
    """

    mode = "fixed-budget"
    needs_noise_std = False

    def _new_plan(self) -> Plan:
        return self.plan()  # Groups of tasks would pool nothing.

    def plan(self) -> Plan:
        """Each round spreads each active arm's pulls evenly over the tasks that have it."""
        available, left = self.problem.available, self.problem.budget or 0
        self._lasted, active = np.zeros(self.problem.num_arms), available.any(axis=0)
        for rounds in range(max(1, math.ceil(math.log2(active.sum()))), 0, -1):
            size, order = left // rounds, self.rng.permutation(len(available))
            by_arm = share_equally(np.array([size]), active[None])[0]
            counts = share_equally(by_arm[active], available[order].T[active])
            table = np.zeros(available.shape, dtype=counts.dtype)
            table[np.ix_(order, active)] = counts.T
            yield from self.pull(table, None, "halving")
            left, self._lasted = left - size, self._lasted + active
            active = keep_best(self._pooled_means()[None], active[None], math.ceil(active.sum() / 2), self.rng)[0]
            self.end_phase(arms_left=int(active.sum()))

    def _pooled_means(self) -> Array:
        pulls = self.counts.sum(axis=0)
        return np.where(pulls > 0, self.sums.sum(axis=0) / np.maximum(pulls, 1), -1e300)

    def best_guess(self) -> Array:
        """The arm that lasted longest, and among those the best by all its data."""
        ranks = np.lexsort((self._pooled_means(), self._lasted)).argsort()
        return np.where(self.problem.available, ranks, -1).argmax(axis=1)
