"""A fixed-confidence agent that learns the shared subspace first."""

from repbandit_gym.design.linalg import in_span
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from .lin_gap_e import LinGapE
from .principal import principal_arms


class SubspaceLinGapE(LinGapE):
    """Pull a common design, take the top k directions of the estimates, and run LinGapE inside them.

    Heuristic: it trusts the stated rank, and takes the learned subspace for exact.

    Args:
        pulls: The pulls of the common design, for each task and dimension.
        threshold: LinGapE's stopping threshold, by default the heuristic one.
        block: How often LinGapE repeats a decision, as a part of the pulls so far.
    """

    guarantee = "heuristic"
    supports_unavailable = False

    def __init__(self, pulls: int = 20, threshold: str = "heuristic", block: float = 0.002) -> None:
        super().__init__(threshold, block)
        self.pulls = checks.whole("pulls", pulls)
        self.guarantee = "heuristic"  # Even with the proven threshold.

    def plan(self) -> Plan:
        """Learn the subspace, and then run LinGapE in it on all the data, that of the first stage included."""
        self._working_arms = self.problem.arms  # For a best guess before the subspace is learned.
        arms = in_span(self.problem.arms)
        self._working_arms = yield from principal_arms(self, arms, self.pulls * arms.shape[1])
        yield from super().plan()

    def guessing_arms(self) -> Array:
        """The arms inside the subspace, once it is learned."""
        return self._working_arms
