"""Forecasts of the pulls that a certified RepBPI task would take."""

import numpy as np

from repbandit_gym.design.linalg import gram, inverse_root
from repbandit_gym.envs.kernels import follow_rule
from repbandit_gym.interface.batches import RulePulls
from repbandit_gym.util.checks import Array

from ...common.uncertainty import fresh_states, most_uncertain
from ..certificate.tracks import Fit, Track

_TYPICAL_LOOK = np.array(15)


class TrackForecast:
    """The errors that one pull leaves on each track, in a sample of contexts.

    Args:
        own: The full-dimensional track, after stage 1.
        shared: The track inside the subspace.
        root: The map from the own track's coordinates to the shared track's.
        contexts: (C, A, d) the sample of contexts.
        weights: Their weights.
        rng: Draws the contexts of a rehearsal of the shared track's rule, which makes no pulls.
    """

    def __init__(
        self, own: Track, shared: Track, root: Array, contexts: Array, weights: Array, rng: np.random.Generator
    ) -> None:
        self.own, self.shared, self.root = own, shared, root
        self.features, self.weights = shared.features.of(contexts), weights
        met = rng.choice(len(contexts), 50 * shared.size, p=weights)
        rehearsal = RulePulls(most_uncertain, shared.inside, fresh_states(1, shared.size, 1.0), len(met))
        pulled = self.features[met, follow_rule(rehearsal, rehearsal.view(contexts), met)]
        typical = gram(pulled, np.full((1, len(met)), 1 / len(met)))
        self.noise, _, self.bias = shared.errors(typical)
        self.own_noise = inverse_root(root.T @ own.grams.mean(axis=0) @ root / own.pulls_at(own.looks[0]))[None]

    def pulls(self, tasks: Array, leaks: Array, epsilon: float) -> tuple[Array, Array]:
        """The whole length of the shared track for each row of (G, T) `leaks`, and that of the own track."""
        own, shared, root = self.own, self.shared, self.root
        grams = root.T @ own.grams[tasks] @ root + shared.grams[tasks]
        uncertainty, solve, _ = shared.errors(grams)
        thetas = (solve @ (own.moments[tasks] @ root + shared.moments[tasks])[..., None])[..., 0]
        gaps, noise, exposures = Fit(thetas, self.noise, self.bias).comparisons(self.features)
        _, own_noise, doubts = Fit(thetas, self.own_noise, uncertainty).comparisons(self.features)
        gaps = np.hypot(gaps, doubts)  # Larger while uncertain, so that noise does not pass for a near tie.
        noise, own_noise = noise * shared.radius(_TYPICAL_LOOK), own_noise * own.radius(_TYPICAL_LOOK)
        inside = [_pulls_needed(gaps - leak[:, None, None] * exposures, noise, self.weights, epsilon) for leak in leaks]
        return np.array(inside), _pulls_needed(gaps, own_noise, self.weights, epsilon)


def _pulls_needed(margins: Array, noise: Array, weights: Array, epsilon: float) -> Array:
    """(T,) pulls after which the weighted regret bound would be epsilon, by bisection on their logarithm."""
    low, high = np.zeros(len(margins)), np.full(len(margins), 48.0)
    for _ in range(10):
        middle = (low + high) / 2
        bounds = np.maximum((noise * np.exp(-middle / 2)[:, None, None] - margins).max(axis=2), 0)
        enough = bounds @ weights <= epsilon
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.exp(high)
