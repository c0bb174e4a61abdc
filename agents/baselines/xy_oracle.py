"""XY-oracle allocation (Soare, Lazaric and Munos, NeurIPS 2014)."""

import numpy as np

from repbandit_gym.util.checks import Array

from ..common.oracle import Oracle
from .round import Round
from .sequential import SequentialAgent, designs_for


class XYOracle(Oracle, SequentialAgent):
    """Track the design that is optimal for the true gaps. It reads the truth to sample, but not to stop.

    The guarantee is that of the `threshold`.

    Unlike the paper, it pulls the arm with the least share of its due, and each spanning arm sqrt(t / d) times.
    """

    reads_rewards = False

    def start(self) -> None:
        """Solve each task's design."""
        all_means = self.truth.mean_table()[:, 0]  # (M, n), in RepBAI's one context.
        means = all_means[self.cells] / self.unit
        _, comparisons, needed = self.question.standing(means, slice(None))
        margins = np.where(needed, comparisons.leads(means) + self.epsilon, np.inf)
        self._designs = designs_for(self.geometry, comparisons, margins)
        self._is_spanning = np.zeros(self.problem.num_arms)
        self._is_spanning[self.geometry.spanning] = 1

    def choose(self, state: Round) -> Array:
        """The arm furthest behind its task's design, where each spanning arm is due sqrt(t / d) more pulls.

        Without those pulls, an estimate that the design never improves could hold a wrong leader for ever.
        """
        extra_pulls = (state.time / self.geometry.size) ** 0.5
        targets = state.time * self._designs.take(state.tasks, axis=0) + extra_pulls * self._is_spanning
        # By ratio, since by difference an arm whose whole target is less than a block of pulls would never be due.
        counts = self.counts.take(state.tasks, axis=0)
        return np.divide(counts, targets, out=np.full(targets.shape, np.inf), where=targets > 0).argmin(axis=1)
