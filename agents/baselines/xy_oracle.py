"""XY-oracle allocation (Soare, Lazaric and Munos, NeurIPS 2014)."""

from repbandit_gym.design.hardness import oracle_designs
from repbandit_gym.util.checks import Array

from ..common.oracle import Oracle
from .sequential import Round, SequentialAgent, track


class XYOracle(Oracle, SequentialAgent):
    """Track the design that is optimal for the true gaps. It reads the truth to sample, but not to stop.

    The guarantee is that of the `threshold`.
    """

    reads_rewards = False

    def start(self) -> None:
        """Solve each task's design."""
        means = self.truth.mean_table()[:, 0][self.cells] / self.unit
        self._weights = oracle_designs(self.geometry.arms, means, means.argmax(axis=1), self.epsilon)[0]

    def choose(self, state: Round) -> Array:
        """The arm furthest behind its design, with a vanishing share for the spanning arms.

        Without that share, an estimate that the design never improves could hold a wrong leader for ever.
        """
        targets = state.time * self._weights[state.tasks]
        targets[:, self.geometry.spanning] += (state.time / self.geometry.size) ** 0.5
        return track(state.counts, targets)
