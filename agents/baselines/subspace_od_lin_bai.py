"""A fixed-budget agent that learns the shared subspace first."""

from repbandit_gym.design.linalg import in_span
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks

from ..common.groups import task_budgets
from .od_lin_bai import ODLinBAI
from .principal import principal_arms


class SubspaceODLinBAI(ODLinBAI):
    """Spend part of the budget on a common design, then run OD-LinBAI in the top k directions of the estimates.

    Heuristic: it promises no delta, and trusts the stated rank.

    FB-DOE (RLC 2025) has the same two stages by its abstract. Its pseudo-code has not been compared, so report this
    agent under its own name. Here the first stage is G-optimal, and the directions are taken where the estimates' noise
    is isotropic. The second stage has ceil(log2 k) phases, each of which uses the first stage's rewards again.

    Args:
        fraction: The part of the budget for the common design.
    """

    supports_unavailable = False

    def __init__(self, fraction: float = 0.5) -> None:
        self.fraction = checks.real("fraction", fraction, 0, 1, strict=True)

    def plan(self) -> Plan:
        """Learn the subspace, and then halve the arms in it. Every phase uses the first stage's data again."""
        arms = in_span(self.problem.arms)
        dim = arms.shape[1]
        self._require_pulls(2 * dim)
        budgets = task_budgets(self.problem)
        common_pulls = max(dim, int(self.fraction * budgets.min()))
        projected_arms = yield from principal_arms(self, arms, common_pulls)
        first_stage = (self.counts.copy(), self.sums.copy())
        yield from self.halve(projected_arms, budgets - common_pulls, earlier=first_stage)
