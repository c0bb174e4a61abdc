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
        all_means = self.truth.mean_table()[:, 0]  # (M, n), in RepBAI's one context.
        means = all_means[self.cells] / self.unit
        best_arms = self.problem.goal.answers(means)
        self._designs, _ = oracle_designs(self.geometry.arms, means, best_arms, self.epsilon)

    def choose(self, state: Round) -> Array:
        """The arm furthest behind its task's design, where each spanning arm is due sqrt(t / d) more pulls.

        Without those pulls, an estimate that the design never improves could hold a wrong leader for ever.
        """
        targets = state.time * self._designs[state.tasks]
        targets[:, self.geometry.spanning] += (state.time / self.geometry.size) ** 0.5
        return track(state.counts, targets)
