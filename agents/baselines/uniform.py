"""Uniform allocation at fixed budget."""

from repbandit_gym.interface.protocol import Plan

from ..common.base import BAIAgent
from .fixed_budget import share_equally, task_budgets


class Uniform(BAIAgent):
    """Spend the budget equally on all tasks and arms, and answer by ridge regression. Heuristic: no delta."""

    mode = "fixed-budget"

    def plan(self) -> Plan:
        """One batch."""
        yield from self.pull(share_equally(task_budgets(self.problem), self.active_arms), None, "pulls")
        self.end_phase()
