"""Uniform exploration for RepBPI."""

import numpy as np

from repbandit_gym.interface.batches import Pulls
from repbandit_gym.interface.protocol import Plan

from ..common.contextual import BPIAgent
from ..common.groups import task_budgets
from .fixed_budget import share_equally


class UniformBPI(BPIAgent):
    """Spend the budget equally on all tasks and actions, whatever the context. Heuristic: it promises no delta."""

    mode = "fixed-budget"
    needs_noise_std = False

    def plan(self) -> Plan:
        """Pull, and leave the answer to ridge regression."""
        tasks = np.arange(self.problem.num_tasks)
        all_actions = np.ones((len(tasks), self.problem.num_arms), dtype=bool)
        counts = share_equally(task_budgets(self.problem), all_actions)
        for block in self.row_blocks(len(tasks)):
            yield Pulls(counts[block], tasks[block])
        self.end_phase()
