"""Lazy Track-and-Stop (Jedra and Proutiere, NeurIPS 2020)."""

import numpy as np

from repbandit_gym.design.hardness import oracle_designs
from repbandit_gym.design.linalg import gram
from repbandit_gym.util.checks import Array

from .sequential import Round, SequentialAgent, track

_LAZINESS = 1.5  # The design is solved again when the pulls have grown by this factor.


class LazyTrackAndStop(SequentialAgent):
    """Track the design that is optimal for the estimated gaps, solved again at geometric times.

    The guarantee is that of the `threshold`.
    """

    def start(self) -> None:
        """Express the arms in the basis of the spanning ones, which forced exploration pulls."""
        arms = self.geometry.arms
        self._relative = arms @ np.linalg.inv(arms[self.geometry.spanning])
        self._weights, self._targets = np.zeros(self.counts.shape), np.zeros(self.counts.shape)
        self._solved_at = np.zeros(len(self.counts))

    def choose(self, state: Round) -> Array:
        """A spanning arm while the least eigenvalue is below sqrt(t / d); else track the designs' sum."""
        tasks, geometry = state.tasks, self.geometry
        if state.time >= _LAZINESS * self._solved_at[tasks[0]]:
            means = geometry.means(state.inverse, self.sums[tasks])
            self._weights[tasks] = oracle_designs(geometry.arms, means, state.leaders, self.epsilon, tol=0.05)[0]
            self._solved_at[tasks] = state.time
        self._targets[tasks] += state.repeats * self._weights[tasks]
        arms = track(state.counts, self._targets[tasks])

        floor, spanning_counts = np.sqrt(state.time / geometry.size), state.counts[:, geometry.spanning]
        starved = spanning_counts.min(axis=1) < floor  # The least eigenvalue is at least the least count.
        if starved.any() and not geometry.independent:
            starved[starved] = np.linalg.eigvalsh(gram(self._relative, state.counts[starved]))[:, 0] < floor
        return np.where(starved, geometry.spanning[spanning_counts.argmin(axis=1)], arms)
