"""Top-two Thompson sampling (Russo, COLT 2016) for linear arms."""

import numpy as np

from repbandit_gym.util.checks import Array

from ..common.geometry import at
from .sequential import Round, SequentialAgent

_TRIES = 8


class TopTwo(SequentialAgent):
    """Draw a leader and a challenger from the posterior, and sharpen their comparison.

    The guarantee is that of the `threshold`.
    """

    def choose(self, state: Round) -> Array:
        """The arm whose pull most lowers the variance of the leader's lead over the challenger."""
        geometry, inverse, tasks = self.geometry, state.inverse, np.arange(len(state.tasks))
        means = geometry.means(inverse, self.sums[state.tasks])
        shakes = np.sqrt(state.counts) * self.rng.standard_normal((1 + _TRIES, *means.shape))
        samples = np.array([means + geometry.means(inverse, shake) for shake in shakes])  # Under a flat prior.
        leaders = samples[0].argmax(axis=1)
        others = samples[1:].argmax(axis=2)
        differs = samples[1:].max(axis=2) > samples[1:, tasks, leaders] + self.epsilon
        # Waiting for a draw with another winner takes ever longer, so after a few the likeliest one stands in.
        costs = (at(means, leaders) - means + self.epsilon) / np.sqrt(geometry.variances(inverse, leaders))
        costs[tasks, leaders] = np.inf
        challengers = np.where(differs.any(axis=0), others[differs.argmax(axis=0), tasks], costs.argmin(axis=1))
        return self.sharpen(state, leaders, challengers)
