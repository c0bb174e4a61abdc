"""Top-two Thompson sampling (Russo, COLT 2016) for linear arms."""

import numpy as np

from repbandit_gym.util.checks import Array

from ..common.geometry import at
from .sequential import Round, SequentialAgent

# The draws in which a challenger may appear. More are closer to Russo's rule, which draws without end, and slower.
_CHALLENGER_DRAWS = 8


class TopTwo(SequentialAgent):
    """Draw a leader and a challenger from the posterior, and sharpen their comparison.

    The guarantee is that of the `threshold`.
    """

    def choose(self, state: Round) -> Array:
        """The arm whose pull most lowers the variance of the leader's lead over the challenger."""
        means = self.geometry.means(state.inverse, self.sums[state.tasks])
        draws = self._draw_means(state, means, 1 + _CHALLENGER_DRAWS)
        leaders = draws[0].argmax(axis=1)

        # The challenger is the winner of the first further draw in which the leader is more than epsilon behind.
        rows = np.arange(len(leaders))
        further = draws[1:]
        is_upset = further.max(axis=2) > further[:, rows, leaders] + self.epsilon  # (draws, T)
        first_winners = further.argmax(axis=2)[is_upset.argmax(axis=0), rows]
        # Waiting for such a draw takes ever longer, so where none has come the likeliest winner stands in.
        challengers = np.where(is_upset.any(axis=0), first_winners, self._likeliest_rivals(state, means, leaders))
        return self.sharpen(state, leaders, challengers)

    def _draw_means(self, state: Round, means: Array, count: int) -> Array:
        """(count, T, n) draws from the posterior under a flat prior: the (T, n) estimates, with fresh noise added."""
        noise_sums = np.sqrt(state.counts) * self.rng.standard_normal((count, *means.shape))
        return np.array([means + self.geometry.means(state.inverse, noise) for noise in noise_sums])

    def _likeliest_rivals(self, state: Round, means: Array, leaders: Array) -> Array:
        """(T,) the arms that are the fewest standard deviations from beating the leaders by epsilon."""
        margins = at(means, leaders) - means + self.epsilon
        scores = margins / np.sqrt(self.geometry.variances(state.inverse, leaders))
        scores[np.arange(len(leaders)), leaders] = np.inf
        return scores.argmin(axis=1)
