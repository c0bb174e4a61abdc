"""Sequential Halving (Karnin, Koren and Somekh, ICML 2013), on each task alone."""

import math

import numpy as np

from repbandit_gym.interface.protocol import Plan

from ..common.groups import task_budgets
from .fixed_budget import FixedBudgetAgent, keep_best, share_equally


class SequentialHalving(FixedBudgetAgent):
    """Split the budget over log2(n) rounds, and keep the better half in each. It ignores the arms' features.

    Heuristic: it promises no delta. Unlike the paper, it rounds so as to spend the whole budget.
    """

    def plan(self) -> Plan:
        """Halve the arms, with each round's means from its own pulls alone."""
        num_active = self.problem.num_arms
        num_rounds = math.ceil(math.log2(num_active))
        self._require_pulls(num_active * num_rounds)
        budgets = task_budgets(self.problem)  # (M,) the pulls left.
        for rounds_left in range(num_rounds, 0, -1):
            round_budgets = budgets // rounds_left
            budgets = budgets - round_budgets
            counts = share_equally(round_budgets, self.active_arms)
            sums = yield from self.pull(counts, None, "halving")
            means = sums / np.maximum(counts.astype(float), 1)
            num_active = math.ceil(num_active / 2)
            self.active_arms = keep_best(means, self.active_arms, num_active, self.rng)
            self.end_phase(arms_left=self.active_arms.sum(axis=1))
