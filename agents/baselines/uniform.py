"""Uniform allocation at fixed budget."""

from repbandit_gym.interface.protocol import Plan

from ..common.base import BAIAgent
from ..common.groups import task_budgets
from .fixed_budget import share_equally


class Uniform(BAIAgent):
    """Spend the budget equally on all tasks and arms, and answer by ridge regression. Heuristic: no delta."""

    mode = "fixed-budget"
    needs_noise_std = False

    def _new_plan(self) -> Plan:
        return self.plan()  # `active_arms` already leaves out what is unavailable.

    def plan(self) -> Plan:
        """One batch."""
        yield from self.pull(share_equally(task_budgets(self.problem), self.active_arms), None, "pulls")
        self.end_phase()
