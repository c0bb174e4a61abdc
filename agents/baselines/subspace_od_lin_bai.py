"""A fixed-budget agent that learns the shared subspace first."""

from repbandit_gym.design.linalg import in_span
from repbandit_gym.design.rounding import apportion_spanning
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks

from ..common.geometry import g_optimal
from ..common.groups import task_budgets
from .fixed_budget import require_budget
from .od_lin_bai import ODLinBAI
from .principal import principal_arms


class SubspaceODLinBAI(ODLinBAI):
    """Spend part of the budget on a common design, then run OD-LinBAI in the top k directions of the estimates.

    Heuristic: it promises no delta, and trusts the stated rank.

    Args:
        fraction: The part of the budget for the common design.
    """

    supports_unavailable = False

    def __init__(self, fraction: float = 0.5) -> None:
        self.fraction = checks.real("fraction", fraction, 0, 1, strict=True)

    def plan(self) -> Plan:
        """The first stage's data is used again inside the subspace."""
        problem, arms = self.problem, in_span(self.problem.arms)
        dim, budgets = arms.shape[1], task_budgets(problem)
        require_budget(self, problem, 2 * dim)
        (common,) = apportion_spanning(arms, g_optimal(arms)[None], [max(dim, int(self.fraction * budgets.min()))])
        inside = yield from principal_arms(self, arms, common)
        yield from self.halve(inside, budgets - common.sum(), (self.counts.copy(), self.sums.copy()))
