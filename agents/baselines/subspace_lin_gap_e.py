"""A fixed-confidence agent that learns the shared subspace first."""

from repbandit_gym.design.linalg import in_span
from repbandit_gym.design.rounding import apportion_spanning
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from ..common.geometry import g_optimal
from .lin_gap_e import LinGapE
from .principal import principal_arms


class SubspaceLinGapE(LinGapE):
    """Pull a common design, take the top k directions of the estimates, and run LinGapE inside them.

    Heuristic: it trusts the stated rank, and takes the learned subspace for exact.

    Args:
        pulls: Those of the common design, for each task and dimension.
        threshold: LinGapE's, by default the heuristic one.
        block: LinGapE's.
    """

    guarantee = "heuristic"
    supports_unavailable = False

    def __init__(self, pulls: int = 20, threshold: str = "heuristic", block: float = 0.002) -> None:
        super().__init__(threshold, block)
        self.pulls, self.guarantee = checks.whole("pulls", pulls), "heuristic"

    def plan(self) -> Plan:
        """The first stage's data is used again inside the subspace."""
        self._inside, arms = self.problem.arms, in_span(self.problem.arms)
        (common,) = apportion_spanning(arms, g_optimal(arms)[None], [self.pulls * arms.shape[1]])
        self._inside = yield from principal_arms(self, arms, common)
        yield from super().plan()

    def guessing_arms(self) -> Array:
        """The arms inside the subspace, once it is learned."""
        return self._inside
