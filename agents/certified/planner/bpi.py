"""Which track each certified RepBPI task takes, and when its regret is worth bounding."""

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.util.checks import Array

from ...common.contexts import ContextLog
from ..certificate.bpi import BPICertificate
from ..certificate.fits import Fit
from ..certificate.numerics import UNBOUNDED
from ..certificate.subspace import Subspace
from .looks import GROWTHS, PullForecast, forecast_leaks, outliers, sample_tasks, worth_another_look
from .track_forecast import TrackForecast

# The contexts that are sampled to forecast pulls, and to screen tasks for a proposal. More are steadier and slower.
_FORECAST_CONTEXTS = 32
_SCREENING_CONTEXTS = 256
# The width that the shared track's bound on a length is forecast to have, in standard errors of stage 1.
_LENGTH_MARGIN = 2.0
# A task gives up on the shared track after this multiple of the pulls that its own track is forecast to take. Less
# gives up on slow tasks that would have finished, and more prolongs a wrong forecast.
_SHARING_PATIENCE = 2


class BPIPlanner:
    """Forecasts from a sample of the contexts seen. It reads the certificate, and proves nothing.

    Args:
        certificate: The run's certificate.
        contexts: The contexts met so far, which the agent keeps up to date.
        rng: For sampling tasks and contexts.

    Attributes:
        sharing: (M,) the tasks on the shared track.
    """

    # Both are set at each look at the subspace, and no task shares before one.
    _forecast: TrackForecast
    _leaks: Array  # (M,) the leaks that the shared track is expected to pay for.

    def __init__(self, certificate: BPICertificate, contexts: ContextLog, rng: np.random.Generator) -> None:
        self._certificate = certificate
        self._contexts = contexts
        self._rng = rng
        self.sharing = np.zeros(len(certificate.certified), dtype=bool)

    def promising(self, tasks: Array, shared: bool) -> Array:
        """Those of `tasks` whose regret bound, on the shared track or their own, seems to average at most epsilon."""
        fit = self._certificate.fit(tasks, shared)
        return tasks[self._typical_bounds(fit, shared) <= self._certificate.epsilon]

    def wants_another_look(self, subspace: Subspace | None) -> bool:
        """Whether to make more common pulls. If not, `sharing` is set to the tasks that the subspace should help.

        Args:
            subspace: The bounds of the last look, or None if that look found some direction uncovered.
        """
        certificate = self._certificate
        num_tasks = len(self.sharing)
        open_tasks = np.flatnonzero(~certificate.certified)
        if subspace is None:
            return len(open_tasks) == num_tasks  # Until a task is done, common pulls waste nothing.
        if subspace.refuted or not len(open_tasks):
            return False

        leaks = self._forecast_leaks(subspace)
        self._leaks = leaks[0]
        contexts, weights = self._contexts.typical(_FORECAST_CONTEXTS, self._rng)
        own = certificate.own
        self._forecast = TrackForecast(own, certificate.shared, certificate.root, contexts, weights, self._rng)
        sample = sample_tasks(open_tasks, self._rng)
        totals = self._forecast.pulls(sample, leaks[:, sample], certificate.epsilon)
        # Common pulls count towards the own track, while the shared track starts from nothing.
        spent = own.pulls_at(certificate.looks)
        further = PullForecast(totals.shared, alone=np.maximum(totals.alone - spent * GROWTHS[:, None], 0))
        if worth_another_look(spent, further, len(open_tasks) / num_tasks):
            return True
        self.choose_tracks(open_tasks)
        return False

    def choose_tracks(self, tasks: Array) -> None:
        """Keep tasks on the shared track while it is forecast to be the cheaper, and has not run far over.

        Args:
            tasks: (T,) tasks that have all had the same looks on each track.
        """
        own = self._certificate.own
        shared = self._certificate.shared
        entries_each = _FORECAST_CONTEXTS * own.features.problem.num_arms * own.size
        for block in blocks(len(tasks), entries_each):
            block_tasks = tasks[block]
            totals = self._forecast.pulls(block_tasks, self._leaks[None, block_tasks], self._certificate.epsilon)
            spent_shared = shared.pulls_at(shared.looks[block_tasks[0]])
            spent_alone = own.pulls_at(own.looks[block_tasks[0]])
            is_cheaper = totals.shared[0] - spent_shared < totals.alone - spent_alone
            self.sharing[block_tasks] = is_cheaper & (spent_shared < _SHARING_PATIENCE * totals.alone)

    def _typical_bounds(self, fit: Fit, shared: bool) -> Array:
        """(T,) the averages of a fit's regret bounds, over a sample of the contexts seen."""
        contexts, weights = self._contexts.typical(_SCREENING_CONTEXTS, self._rng)
        return self._certificate.regret_bounds(fit, shared, contexts) @ weights

    def _forecast_leaks(self, subspace: Subspace) -> Array:
        """(growths, M) the leaks, which are unbounded for outliers, and for the tasks that the look left out."""
        certificate = self._certificate
        kept_tasks = np.flatnonzero(certificate.kept)
        lengths = subspace.lengths + _LENGTH_MARGIN
        leaks = np.full((len(GROWTHS), len(self.sharing)), UNBOUNDED)
        leaks[:, kept_tasks] = forecast_leaks(subspace, certificate.shared.norm_bound, lengths)
        leaks[:, kept_tasks[outliers(subspace)]] = UNBOUNDED
        return leaks
