"""What a RepBPI run has proven."""

import dataclasses
import functools

import numpy as np

from repbandit_gym.design.linalg import in_span, inverse_root
from repbandit_gym.interface.batches import Tally
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ...common.base import BPIAgent, greedy_policies
from ...common.estimators import least_squares, normal_equations
from ...common.state import Stateful
from .claims import Claims
from .levels import look_level, split_delta
from .noise import NoiseEvidence
from .rules import require
from .subspace import UNBOUNDED, Subspace
from .tracks import Fit, Track, equalise, mean_is_below


class BPICertificate(Stateful):
    """The tracks, regret bounds and answers of all tasks, in units of the noise.

    A planner may call `explore`, `look`, `end_common_stage` and `propose` in any order and with any tasks. A call
    that the proof does not cover raises `IllegalMove`.

    Args:
        claims: The problem, and what it says of its rewards.
        rank: The rank of the subspace to certify, "auto", or None to share nothing.

    Attributes:
        own: The track in the full dimension.
        shared: The track inside the subspace of the last look that found one. Until then it has no tasks.
        root: The map from the own track's coordinates to the shared track's.
        kept: (M,) the tasks that this look used.
        caps: (S,) the largest regret that each context allows.
        certified: (M,) the tasks that have an answer.
        policies: (M, S) those answers.
    """

    STATE = (
        "own",
        "shared",
        "noise",
        "_surprises",
        "root",
        "kept",
        "looks",
        "certified",
        "policies",
        "_in_common_stage",
        "_tests",
        "_candidates",
        "_candidate_bounds",
    )

    def __init__(self, claims: Claims, rank: int | str | None) -> None:
        require(
            not rank or (claims.known_noise and claims.problem.noise_std and not claims.bounded),
            "sharing needs Gaussian noise of a known level",
        )
        self.claims, self.rank, self.epsilon, self._bound = claims, rank, claims.epsilon, claims.norm_bound
        self._problem = problem = claims.problem
        tasks, self.noise = problem.num_tasks, NoiseEvidence()
        self._levels = split_delta(
            problem.delta, tasks, sharing=bool(rank), contexts=True, unknown_noise=claims.unknown_noise
        )
        features = in_span(problem.features)
        norm_bound = self._bound * float(np.linalg.norm(problem.features.reshape(-1, problem.dim), 2))
        self.root = np.eye(features.shape[2])
        self.own = Track(features, self.root, norm_bound, np.zeros(tasks), self._levels.task)
        self.shared = Track(features, self.root, norm_bound, np.zeros(0), self._levels.task)
        self.caps = 2 * self._bound * np.linalg.norm(problem.features, axis=2).max(axis=1)
        if claims.bounded:
            self.caps = np.minimum(self.caps, claims.high - claims.low)
        self._surprises = np.zeros(self.own.grams.shape if claims.bounded else 0)
        self.kept, self.certified = np.zeros((2, tasks), dtype=bool)
        self.policies = np.zeros((tasks, problem.num_contexts), dtype=np.int64)
        self.looks, self._in_common_stage, self._tests = 0, bool(rank), np.zeros(tasks)
        self._candidates, self._candidate_bounds = np.zeros(0, dtype=np.intp), np.zeros((0, problem.num_contexts))

    def explore(self, agent: BPIAgent, alone: Array, sharing: Array) -> Plan:
        """Advance tasks on their tracks, and test the candidates on the contexts that come."""
        require(np.bincount(np.concatenate([alone, sharing]), minlength=1).max() == 1, "a round has each task once")
        require(not self._in_common_stage or len(alone) == len(self.kept), "stage 1 advances every own track")
        require(not len(sharing) or len(self.shared.leaks), "sharing needs a look at the subspace")
        before, watch = agent.context_counts.copy(), functools.partial(self._watch, agent)
        yield from self.own.advance(agent, alone, "common" if self._in_common_stage else "alone", watch)
        yield from self.shared.advance(agent, sharing, "shared", watch)
        for task, bounds in zip(self._candidates, self._candidate_bounds, strict=True):
            self._tests[task] += 1
            level = look_level(self._levels.contexts, self._tests[task])
            self.certified[task] = mean_is_below(bounds, agent.context_counts - before, self.epsilon, level)
        self._candidates, self._candidate_bounds = self._candidates[:0], self._candidate_bounds[:0]

    @property
    def noise_level(self) -> float:
        """The level that the Gaussian bounds use: 1 if it is known, and else the present bound on it."""
        return min(max(self.noise.upper(self._levels.noise), 1e-13), UNBOUNDED) if self.claims.unknown_noise else 1.0

    def fit(self, tasks: Array, shared: bool) -> Fit:
        """The tasks' estimates on one track, with their error bounds."""
        if self.claims.bounded:
            return self.own.fit_bounded(tasks, self._surprises[tasks], self.claims.high - self.claims.low)
        return (self.shared if shared else self.own).fit(tasks, self.noise_level)

    def _watch(self, agent: BPIAgent, track: Track, tasks: Array, tally: Tally, grams: Array, moments: Array) -> None:
        """Learn how a batch's rewards vary, and test the problem's claims, before anything is proven from it."""
        claims, counts, scatter = self.claims, tally.counts.astype(float), agent.scatter_of(tally)
        means, features = tally.sums / claims.unit / counts, track.features[tally.contexts, tally.actions]
        claims.test_range(tally, scatter)
        if claims.bounded:
            predictions = np.vecdot(features, least_squares(track.grams[tasks], track.moments[tasks])[tally.rows])
            if not track.looks[tasks[0]]:
                predictions[:] = (claims.low + claims.high) / 2
            squares = scatter + counts * (means - np.clip(predictions, claims.low, claims.high)) ** 2
            self._surprises[tasks] += normal_equations(
                dataclasses.replace(tally, counts=squares), track.features, len(tasks)
            )[0]
        elif track is self.own:
            roots = inverse_root(grams)
            fitted = np.vecdot(features, (roots @ (roots.mT @ moments[..., None]))[tally.rows, :, 0])
            residuals = (scatter + counts * (means - fitted) ** 2).sum(), tally.total - roots.any(axis=1).sum()
            claims.test_noise(*residuals)
            self.noise.add(*residuals)
        claims.test_norm_by_fits(*agent.normal_equations_of(tasks), self.noise_level)

    def propose(self, tasks: Array, shared: bool) -> None:
        """Certify the tasks whose regret bound holds in every context. The others become candidates."""
        track = self.shared if shared else self.own
        require(track.looks[tasks].all(), "a bound needs pulls on its track")
        require(not self.certified[tasks].any(), "an answer is final")
        require(np.bincount(np.concatenate([tasks, self._candidates]), minlength=1).max() <= 1, "one candidate a task")
        fit = self.fit(tasks, shared)
        bounds = fit.regret_bounds(track.features, self.caps)
        proven = bounds.max(axis=1) <= self.epsilon
        self.policies[tasks], self.certified[tasks] = greedy_policies(track.features, fit.thetas), proven
        self._candidates = np.concatenate([self._candidates, tasks[~proven]])
        self._candidate_bounds = np.concatenate([self._candidate_bounds, bounds[~proven]])

    def look(self, rng: np.random.Generator) -> Subspace | None:
        """Bound the subspace by Lemma 1, and lay the shared track in it. None while a direction is unseen."""
        require(self._in_common_stage and self.looks < self.own.looks[0], "a look follows a round of stage 1")
        assert self.rank is not None
        self.looks = int(self.own.looks[0])
        if (equalised := equalise(self.own.grams, self.own.moments, rng)) is None:
            return None
        self.kept, rows, self.root = equalised
        subspace = Subspace.estimate(rows, self.rank, look_level(self._levels.subspace, self.looks))
        norm_bound = self._bound * float(np.linalg.norm(self._to_white(), 2))
        leaks = np.full(len(self.kept), norm_bound)
        leaks[self.kept] = subspace.leaks(norm_bound)
        self.shared = Track(
            self.own.features @ self.root, subspace.basis, norm_bound, leaks, self._levels.task, subspace
        )
        return subspace

    def end_common_stage(self) -> None:
        """Keep the last look's subspace for good."""
        self._in_common_stage = False

    def learned_basis(self) -> Array:
        """(d, k) the subspace of the shared track, in the problem's coordinates."""
        return np.linalg.qr(np.linalg.pinv(self._to_white()) @ self.shared.basis)[0]

    def _to_white(self) -> Array:
        """The map from a theta to its coordinates on the shared track."""
        white, features = self.own.features @ self.root, self._problem.features
        return np.linalg.lstsq(white.reshape(-1, len(self.root)), features.reshape(-1, features.shape[2]))[0]
