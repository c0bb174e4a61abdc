"""A fixed-budget agent that learns the shared subspace first."""

import numpy as np

from repbandit_gym.design.linalg import gram, in_span, inverse_root
from repbandit_gym.design.rounding import apportion_spanning
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks

from ..common.estimators import top_directions
from ..common.geometry import g_optimal
from ..common.groups import task_budgets
from .fixed_budget import require_budget
from .od_lin_bai import ODLinBAI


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
        counts = np.tile(common, (problem.num_tasks, 1))
        sums = yield from self.pull(counts, None, "features")
        white = arms @ inverse_root(gram(arms, common.astype(float)))
        estimates = sums @ white
        inside = white @ top_directions(estimates.T @ estimates, problem.rank, signed=True)
        self.basis = np.linalg.qr(np.linalg.lstsq(problem.arms, inside)[0])[0]
        self.end_phase()
        yield from self.halve(inside, budgets - common.sum(), (counts, sums))
