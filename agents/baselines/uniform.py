"""Uniform allocation at fixed budget."""

from repbandit_gym.interface.protocol import Plan
from repbandit_gym.interface.registry import ANY_PAIRS, GOALS_WITH_TERMS

from ..common.groups import task_budgets
from .fixed_budget import FixedBudgetAgent, share_equally


class Uniform(FixedBudgetAgent):
    """Spend the budget equally on all tasks and arms, and answer by ridge regression. Heuristic: no delta."""

    goals = (*ANY_PAIRS, *GOALS_WITH_TERMS)

    def _new_plan(self) -> Plan:
        return self.plan()  # No groups are needed, since `active_arms` already leaves out what is unavailable.

    def plan(self) -> Plan:
        """Make all pulls in one batch."""
        counts = share_equally(task_budgets(self.problem), self.problem.available)
        yield from self.pull(counts, None, "pulls")
        self.end_phase()
