"""Sequential Halving (Karnin, Koren and Somekh, ICML 2013), on each task alone."""

import math

import numpy as np

from repbandit_gym.interface.protocol import Plan

from ..common.base import BAIAgent
from ..common.groups import task_budgets
from .fixed_budget import keep_best, require_budget, share_equally


class SequentialHalving(BAIAgent):
    """Split the budget over log2(n) rounds, and keep the better half in each. It ignores the arms' features.

    Heuristic: it promises no delta.
    """

    mode = "fixed-budget"
    needs_noise_std = False

    def plan(self) -> Plan:
        """Each round compares the means of its own pulls."""
        size = self.problem.num_arms
        rounds, budgets = math.ceil(math.log2(size)), task_budgets(self.problem)
        require_budget(self, self.problem, size * rounds)
        for left in range(rounds, 0, -1):
            counts = share_equally(budgets // left, self.active_arms)
            sums = yield from self.pull(counts, None, "halving")
            budgets, size = budgets - budgets // left, math.ceil(size / 2)
            means = sums / np.maximum(counts.astype(float), 1)
            self.active_arms = keep_best(means, self.active_arms, size, self.rng)
            self.end_phase(arms_left=self.active_arms.sum(axis=1))
