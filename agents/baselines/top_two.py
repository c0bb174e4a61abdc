"""Top-two Thompson sampling (Russo, COLT 2016) for linear arms."""

import numpy as np

from repbandit_gym.util.checks import Array

from .round import Round
from .sequential import SequentialAgent

# The draws in which a challenger may appear. More are closer to Russo's rule, which draws without end, and slower.
_CHALLENGER_DRAWS = 8


class TopTwo(SequentialAgent):
    """Draw a leader and a challenger from the posterior, and sharpen their comparison.

    The guarantee is that of the `threshold`.
    """

    def choose(self, state: Round) -> Array:
        """The arm whose pull most lowers the variance of the lead on which two draws disagree."""
        if state.lone:
            from .lone_rules import top_two  # Late, since it loads numba.

            task = state.lone
            noise_sums = np.sqrt(state.counts) * self.rng.standard_normal((1 + _CHALLENGER_DRAWS, len(task.arms)))
            pair = np.array(top_two(task.arms, task.inverse, task.means, noise_sums, self.epsilon))
            return task.sharpen(pair[:1], pair[1:], state.repeats)

        means = self.geometry.means(state.inverse, self.sums[state.tasks])
        first, *further = self._draw_means(state, means, 1 + _CHALLENGER_DRAWS)
        _, comparisons, needed = self.question.standing(first, state.tasks)

        # The challenger is the worst comparison in the first further draw in which that answer is wrong.
        leads = np.array([np.where(needed, comparisons.leads(draw), np.inf) for draw in further])  # (draws, T, P)
        is_upset = leads.min(axis=2) < -self.epsilon
        first_upsets = leads.argmin(axis=2)[is_upset.argmax(axis=0), np.arange(len(means))]
        # Waiting for such a draw takes ever longer, so where none has come the likeliest upset stands in.
        deviations = np.sqrt(comparisons.variances(self.geometry, state.inverse))
        scores = np.where(needed, (comparisons.leads(means) + self.epsilon) / deviations, np.inf)
        return self.sharpen(state, comparisons, np.where(is_upset.any(axis=0), first_upsets, scores.argmin(axis=1)))

    def _draw_means(self, state: Round, means: Array, count: int) -> Array:
        """(count, T, n) draws from the posterior under a flat prior: the (T, n) estimates, with fresh noise added."""
        noise_sums = np.sqrt(state.counts) * self.rng.standard_normal((count, *means.shape))
        return np.array([means + self.geometry.means(state.inverse, noise) for noise in noise_sums])
