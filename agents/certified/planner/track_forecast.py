"""Forecasts of the pulls that a certified RepBPI task would take."""

import numpy as np

from repbandit_gym.design.linalg import gram, inverse_root
from repbandit_gym.envs.kernels import follow_rule
from repbandit_gym.interface.batches import RulePulls
from repbandit_gym.util.checks import Array

from ...common.uncertainty import fresh_states, most_uncertain
from ..certificate.fits import Fit
from ..certificate.tracks import Track
from .looks import PullForecast

# The look whose confidence radius all forecasts use. The radius grows so slowly that one look serves.
_TYPICAL_LOOK = np.array(15)
# The length of a rehearsal of the sampling rule, for each dimension. More is steadier and slower.
_REHEARSED_PULLS_PER_DIMENSION = 50
# A forecast is found between 1 and exp(_MAX_LOG_PULLS) pulls. These halvings leave it within 5%.
_MAX_LOG_PULLS = 48.0
_NUM_BISECTIONS = 10


class TrackForecast:
    """The errors that one pull leaves on each track, in a sample of contexts and in the shared track's coordinates.

    Args:
        own: The full-dimensional track, after stage 1.
        shared: The track inside the subspace.
        root: (d, d) the map of features from the own track's coordinates to the shared track's.
        contexts: (C, A, d) the sample of contexts.
        weights: (C,) their probabilities.
        rng: Draws the contexts of a rehearsal of the shared track's rule, which makes no pulls.
    """

    def __init__(
        self, own: Track, shared: Track, root: Array, contexts: Array, weights: Array, rng: np.random.Generator
    ) -> None:
        self._own = own
        self._shared = shared
        self._root = root
        self._features = shared.features.of(contexts)
        self._weights = weights
        self._one_shared_pull = shared.estimator(self._rehearse(contexts, rng))
        one_own_pull = root.T @ own.grams.mean(axis=0) @ root / own.pulls_at(own.looks[0])
        self._own_noise_root = inverse_root(one_own_pull)[None]

    def _rehearse(self, contexts: Array, rng: np.random.Generator) -> Array:
        """(1, d, d) the mean Gram matrix of one pull by the shared track's rule, in contexts drawn from the sample."""
        shared = self._shared
        num_pulls = _REHEARSED_PULLS_PER_DIMENSION * shared.size
        met = rng.choice(len(contexts), num_pulls, p=self._weights)
        rehearsal = RulePulls(most_uncertain, shared.inside, fresh_states(1, shared.size, 1.0), num_pulls)
        actions = follow_rule(rehearsal, rehearsal.view(contexts), met)
        return gram(self._features[met, actions], np.full((1, num_pulls), 1 / num_pulls))

    def pulls(self, tasks: Array, leaks: Array, epsilon: float) -> PullForecast:
        """The whole length that each track would need, including the pulls that it has had.

        Args:
            tasks: (T,) tasks.
            leaks: (G, T) their leaks, in each of G cases.
            epsilon: The regret that an answer may have.

        Returns:
            The (G, T) pulls on the shared track, and the (T,) pulls on the own track.
        """
        own = self._own
        shared = self._shared
        root = self._root
        # Estimate each theta inside the subspace, from the data of both tracks.
        estimator = shared.estimator(root.T @ own.grams[tasks] @ root + shared.grams[tasks])
        thetas = estimator.thetas(own.moments[tasks] @ root + shared.moments[tasks])

        # `comparisons` gives the widths of any two matrices, so the second call also gives the gaps' standard errors.
        one_pull = Fit(thetas, self._one_shared_pull.noise_roots, self._one_shared_pull.misfits)
        gaps, shared_noise, exposures = one_pull.comparisons(self._features)
        _, own_noise, gap_errors = Fit(thetas, self._own_noise_root, estimator.noise_roots).comparisons(self._features)
        gaps = np.hypot(gaps, gap_errors)  # Larger while uncertain, so that noise does not pass for a near tie.
        shared_widths = shared_noise * shared.radius(_TYPICAL_LOOK)
        own_widths = own_noise * own.radius(_TYPICAL_LOOK)

        shared_pulls = []
        for task_leaks in leaks:
            gaps_left = gaps - task_leaks[:, None, None] * exposures
            shared_pulls.append(_pulls_needed(gaps_left, shared_widths, self._weights, epsilon))
        return PullForecast(np.array(shared_pulls), alone=_pulls_needed(gaps, own_widths, self._weights, epsilon))


def _pulls_needed(gaps: Array, widths: Array, weights: Array, epsilon: float) -> Array:
    """The pulls after which the mean of Lemma 4's regret bound would be epsilon, by bisection on their logarithm.

    Args:
        gaps: (T, C, A) the gaps to the greedy action, less any bias.
        widths: (T, C, A) their confidence widths after one pull, which fall as the root of the pulls.
        weights: (C,) the contexts' probabilities.
        epsilon: The regret that an answer may have.

    Returns:
        (T,) pulls.
    """
    low = np.zeros(len(gaps))
    high = np.full(len(gaps), _MAX_LOG_PULLS)
    for _ in range(_NUM_BISECTIONS):
        middle = (low + high) / 2
        later_widths = widths * np.exp(-middle / 2)[:, None, None]
        bounds = np.maximum((later_widths - gaps).max(axis=2), 0)
        enough = bounds @ weights <= epsilon
        low = np.where(enough, low, middle)
        high = np.where(enough, middle, high)
    return np.exp(high)
