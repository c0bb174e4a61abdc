"""Which track each certified RepBPI task takes, and when its regret is worth bounding."""

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.util.checks import Array

from ...common.contexts import ContextLog
from ..certificate.bpi import BPICertificate
from ..certificate.subspace import UNBOUNDED, Subspace
from .looks import GROWTHS, forecast_leaks, outliers, sample_tasks, worth_another_look
from .track_forecast import TrackForecast

_FORECAST_CONTEXTS, _SCREENING_CONTEXTS = 32, 256
_LENGTH_MARGIN = 2.0  # The width of the shared track's bound on a length, in standard errors of stage 1.


class BPIPlanner:
    """Forecasts from a sample of the contexts seen. It reads the certificate, and proves nothing.

    Args:
        certificate: The run's certificate.
        contexts: Those met so far, which the agent keeps up to date.
        rng: For sampling tasks and contexts.

    Attributes:
        sharing: (M,) the tasks on the shared track.
    """

    def __init__(self, certificate: BPICertificate, contexts: ContextLog, rng: np.random.Generator) -> None:
        self._certificate, self._contexts, self._rng = certificate, contexts, rng
        self.sharing = np.zeros(len(certificate.certified), dtype=bool)

    def promising(self, tasks: Array, shared: bool) -> Array:
        """Those of `tasks` whose regret bound seems to average at most epsilon."""
        certificate, (contexts, weights) = self._certificate, self._contexts.typical(_SCREENING_CONTEXTS, self._rng)
        bounds = certificate.regret_bounds(certificate.fit(tasks, shared), shared, contexts)
        return tasks[bounds @ weights <= certificate.epsilon]

    def wants_another_look(self, subspace: Subspace | None) -> bool:
        """Whether to make more common pulls. If not, `sharing` is set to the tasks that the subspace should help."""
        certificate = self._certificate
        tasks, own, track = np.flatnonzero(~certificate.certified), certificate.own, certificate.shared
        if subspace is None:
            return len(tasks) == len(self.sharing)  # Until a task is done, common pulls waste nothing.
        if subspace.refuted or not len(tasks):
            return False
        leaks = np.full((len(GROWTHS), len(self.sharing)), UNBOUNDED)  # For outliers, and tasks not tested as such.
        leaks[:, certificate.kept] = forecast_leaks(subspace, track.norm_bound, subspace.lengths + _LENGTH_MARGIN)
        leaks[:, np.flatnonzero(certificate.kept)[outliers(subspace)]] = UNBOUNDED
        self._leaks = leaks[0]
        contexts = self._contexts.typical(_FORECAST_CONTEXTS, self._rng)
        self._forecast = TrackForecast(own, track, certificate.root, *contexts, self._rng)
        some = sample_tasks(tasks, self._rng)
        shared, alone = self._forecast.pulls(some, leaks[:, some], certificate.epsilon)
        spent = own.pulls_at(certificate.looks)
        alone = np.maximum(alone - spent * GROWTHS[:, None], 0)
        if worth_another_look(spent, shared, alone, len(tasks) / len(self.sharing)):
            return True
        self.choose_tracks(tasks)
        return False

    def choose_tracks(self, tasks: Array) -> None:
        """Keep `tasks` on the shared track while it is forecast to be the cheaper, and has not run far over."""
        own, track = self._certificate.own, self._certificate.shared
        for block in blocks(len(tasks), _FORECAST_CONTEXTS * own.features.problem.num_arms * own.size):
            some = tasks[block]
            (shared,), alone = self._forecast.pulls(some, self._leaks[None, some], self._certificate.epsilon)
            spent = track.pulls_at(track.looks[some[0]])
            cheaper = shared - spent < alone - own.pulls_at(own.looks[some[0]])
            self.sharing[some] = cheaper & (spent < 2 * alone)
