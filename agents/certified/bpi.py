"""CertifiedRepBPI. The steps and their proof are in docs/certified.md."""

import itertools

import numpy as np

from repbandit_gym.design.linalg import blocks, in_span
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.base import BPIAgent
from .base import GROWTHS, SharingAgent, worth_another_look
from .certificate.subspace import SUBSPACE_SHARE, Subspace, look_level
from .certificate.tracks import Track, equalise, mean_is_below
from .planner.track_forecast import Forecast

_CONTEXT_SHARE = 0.25  # The part of delta that tests on fresh contexts spend.
_FORECAST_CONTEXTS, _SCREENING_CONTEXTS = 32, 256


class CertifiedRepBPI(SharingAgent, BPIAgent):
    """Certify the shared subspace from the data, then explore each task until its regret is bounded.

    The guarantee is proven for Gaussian noise when the stated rank holds, and with `share=False` for any
    rank. With `rank="auto"` it is heuristic.

    Args:
        share: False works on each task alone, by the same rule.
        rank: The rank to trust, or "auto" to take it from the data. By default the problem's.
    """

    def plan(self) -> Plan:
        """Stage 1 advances all tasks in the full dimension. In stage 2, each open task is on one track."""
        problem = self.problem
        features = in_span(problem.features)
        rank = self.rank_to_share(problem, features.shape[2])
        # What is left of delta goes to the tracks: two with sharing, one without.
        level = (1 - _CONTEXT_SHARE - SUBSPACE_SHARE) / 2 if rank else 1 - _CONTEXT_SHARE
        self._level = level * problem.delta / problem.num_tasks
        norm_bound = self.theta_bound * float(np.linalg.norm(problem.features.reshape(-1, problem.dim), 2))
        no_leaks = np.zeros(problem.num_tasks)
        self._own = Track(features, np.eye(features.shape[2]), norm_bound, no_leaks, self._level, "alone")
        self._caps = 2 * self.theta_bound * np.linalg.norm(problem.features, axis=2).max(axis=1)
        self._sharing = np.zeros(problem.num_tasks, dtype=bool)
        self._candidates: dict[int, tuple[Array, Array, Array]] = {}
        self._tests = np.zeros(problem.num_tasks)
        if rank:
            yield from self._learn_subspace(rank)
        while len(tasks := np.flatnonzero(~self.settled)):
            sharing = self._sharing[tasks]
            moves = [(self._own, tasks[~sharing])]
            if sharing.any():
                moves.append((self._shared, tasks[sharing]))
            yield from self._round(moves)
            self._choose_tracks(tasks[sharing])
            self.end_phase(open_tasks=int((~self.settled).sum()), sharing_tasks=int(sharing.sum()))

    @property
    def certified(self) -> Array:
        """(M,) the tasks whose answer is proven, also when the run was cut short."""
        return self.settled.copy()

    def _round(self, moves: list[tuple[Track, Array]]) -> Plan:
        """Advance tasks on their tracks, test the last round's candidates, and bound the regrets anew."""
        before = self.context_counts.copy()
        for track, tasks in moves:
            yield from track.advance(self, tasks)
        for task, (bounds, features, theta) in self._candidates.items():
            self._tests[task] += 1
            level = look_level(_CONTEXT_SHARE * self.problem.delta / self.problem.num_tasks, self._tests[task])
            if mean_is_below(bounds, self.context_counts - before, self.epsilon, level):
                self.settle(np.array([task]), features, theta[None])
        self._candidates = {}
        for track, tasks in moves:
            tasks = tasks[~self.settled[tasks]]
            for block in blocks(len(tasks), self.problem.num_contexts + self.problem.dim**2):
                self._bound_regrets(track, tasks[block])

    def _bound_regrets(self, track: Track, tasks: Array) -> None:
        """Certify tasks whose bound holds in every context. Those that pass on average become candidates."""
        fit, (contexts, weights) = track.fit(tasks), self._typical_contexts(_SCREENING_CONTEXTS)
        hopeful = fit.regret_bounds(track.features[contexts], self._caps[contexts]) @ weights <= self.epsilon
        tasks, fit = tasks[hopeful], fit[hopeful]
        bounds = fit.regret_bounds(track.features, self._caps)
        proven = bounds.max(axis=1) <= self.epsilon
        self.settle(tasks[proven], track.features, fit.thetas[proven])
        for index in np.flatnonzero(~proven):
            self._candidates[int(tasks[index])] = bounds[index], track.features, fit.thetas[index]

    def _typical_contexts(self, most: int) -> tuple[Array, Array]:
        """At most `most` of the contexts seen, with weights that stand for their distribution."""
        weights = self.context_counts / self.context_counts.sum()
        if np.count_nonzero(weights) > most:
            weights = self.rng.multinomial(most, weights) / most
        contexts = np.flatnonzero(weights)
        return contexts, weights[contexts]

    def _learn_subspace(self, rank: int | str) -> Plan:
        problem, own, subspace = self.problem, self._own, None
        own.stage = "common"
        for look in itertools.count(1):
            yield from self._round([(own, np.arange(problem.num_tasks))])
            tasks = np.flatnonzero(~self.settled)
            equalised = equalise(own.grams, own.moments, self.rng)
            if equalised is None:
                subspace = None
                if len(tasks) < problem.num_tasks:  # Until a task is done, common pulls waste nothing.
                    break
                continue
            kept, rows, root = equalised
            subspace = Subspace.estimate(rows, rank, look_level(SUBSPACE_SHARE * problem.delta, look))
            if subspace.refuted or not len(tasks):
                break
            # The whitened theta is to_white @ theta, since white @ to_white gives the raw features.
            white = own.features @ root
            to_white = np.linalg.lstsq(white.reshape(-1, len(root)), problem.features.reshape(-1, problem.dim))[0]
            norm_bound = self.theta_bound * float(np.linalg.norm(to_white, 2))
            leaks = self._leaks(subspace, kept, norm_bound)
            self._shared = Track(white, subspace.basis, norm_bound, leaks[0], self._level, "shared")
            self.basis = np.linalg.qr(np.linalg.pinv(to_white) @ subspace.basis)[0]
            self._forecast = Forecast(own, self._shared, root, *self._typical_contexts(_FORECAST_CONTEXTS), self.rng)
            some = self.sample(tasks)
            shared, alone = self._forecast.pulls(some, leaks[:, some], self.epsilon)
            spent = own.pulls_at(look)
            alone = np.maximum(alone - spent * GROWTHS[:, None], 0)
            if not worth_another_look(spent, shared, alone, len(tasks) / problem.num_tasks):
                self._choose_tracks(tasks)
                break
        own.stage = "alone"
        self.trace_subspace(subspace, look, int(self._sharing.sum()))

    def _choose_tracks(self, tasks: Array) -> None:
        """Keep `tasks` on the shared track while it is forecast to be the cheaper, and has not run far over."""
        for block in blocks(len(tasks), _FORECAST_CONTEXTS * self.problem.features[0].size):
            some, track = tasks[block], self._shared
            (shared,), alone = self._forecast.pulls(some, track.leaks[None, some], self.epsilon)
            spent = track.pulls_at(track.looks[some[0]])
            cheaper = shared - spent < alone - self._own.pulls_at(self._own.looks[some[0]])
            self._sharing[some] = cheaper & (spent < 2 * alone)

    def _leaks(self, subspace: Subspace, kept: Array, norm_bound: float) -> Array:
        """(growths, M) leaks in today's whitened units. Left-out tasks and outliers get the whole norm."""
        leaks = np.full((len(GROWTHS), len(kept)), norm_bound)
        for row, growth in zip(leaks, GROWTHS, strict=True):
            row[kept] = subspace.leaks(norm_bound, growth) / np.sqrt(growth)
        leaks[:, np.flatnonzero(kept)[subspace.outliers(leaks[0, kept])]] = norm_bound
        return leaks
