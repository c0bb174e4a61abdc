"""What a RepBPI run has proven."""

import dataclasses
import functools
from typing import Any

import numpy as np

from repbandit_gym.design.linalg import blocks, inverse_root
from repbandit_gym.interface.batches import Tally
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import without_rounding

from ...common.contexts import ContextLog, Features
from ...common.contextual import BPIAgent, no_answers
from ...common.estimators import least_squares
from ...common.state import Stateful
from .claims import Claims
from .levels import look_level, split_delta
from .residuals import Residuals
from .rules import require
from .subspace import Subspace
from .tracks import Fit, Track, equalise, mean_is_below

_TEST_CONTEXTS = 2048  # The continuous contexts that a test reads, or this times the largest bound over 10 epsilon.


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
        certified: (M,) the tasks that have an answer.
        policies: Those answers.
    """

    STATE = (
        "own",
        "shared",
        "_surprises",
        "root",
        "kept",
        "looks",
        "certified",
        "policies",
        "_in_common_stage",
        "_tests",
        "_candidates",
        "_on_shared",
        "_tops",
    )

    def __init__(self, claims: Claims, rank: int | str | None) -> None:
        require(
            not rank or (claims.known_noise and claims.problem.noise_std and not claims.bounded),
            "sharing needs Gaussian noise of a known level",
        )
        self.claims, self.rank, self.epsilon, self._bound = claims, rank, claims.epsilon, claims.norm_bound
        self._problem = problem = claims.problem
        tasks = problem.num_tasks
        self._levels = split_delta(
            problem.delta, tasks, sharing=bool(rank), contexts=True, unknown_noise=claims.unknown_noise
        )
        features, self._to_own = Features.whitened(problem)
        norm_bound = self._bound * float(np.linalg.norm(self._to_own, 2))
        self.root = np.eye(features.size)
        self.own = Track(features, self.root, norm_bound, np.zeros(tasks), self._levels.task)
        self.shared = Track(features @ self.root, self.root, norm_bound, np.zeros(0), self._levels.task)
        self._surprises = np.zeros(self.own.grams.shape if claims.bounded else 0)
        self.kept, self.certified, self._candidates, self._on_shared = np.zeros((4, tasks), dtype=bool)
        self.policies, self._tops = no_answers(problem), np.zeros(tasks)
        self.looks, self._in_common_stage, self._tests = 0, bool(rank), np.zeros(tasks)

    def explore(self, agent: BPIAgent, alone: Array, sharing: Array) -> Plan:
        """Advance tasks on their tracks, and test the candidates on the contexts that come."""
        require(np.bincount(np.concatenate([alone, sharing]), minlength=1).max() == 1, "a round has each task once")
        require(not self._in_common_stage or len(alone) == len(self.kept), "stage 1 advances every own track")
        require(not len(sharing) or len(self.shared.leaks), "sharing needs a look at the subspace")
        groups = {shared: np.flatnonzero(self._candidates & (self._on_shared == shared)) for shared in (False, True)}
        fits = {shared: self.fit(tasks, shared) for shared, tasks in groups.items() if len(tasks)}
        widest = self._tops[self._candidates].max(initial=0) / (10 * self.epsilon or 1)
        most = checks.MAX_ENTRIES // 4 // (self._problem.num_arms * self._problem.dim)
        fresh = ContextLog(self._problem, int(min(_TEST_CONTEXTS * max(widest, 1), most)))
        watch = functools.partial(self._watch, agent, fresh)
        yield from self.own.advance(agent, alone, "common" if self._in_common_stage else "alone", watch)
        yield from self.shared.advance(agent, sharing, "shared", watch)
        contexts, counts = fresh.met()
        for shared, fit in fits.items():
            for block in blocks(len(groups[shared]), len(contexts)):
                tasks, bounds = groups[shared][block], self.regret_bounds(fit[block], shared, contexts)
                self._tests[tasks] += 1
                levels = look_level(self._levels.contexts, self._tests[tasks])
                self.certified[tasks] = mean_is_below(bounds, counts, self._tops[tasks], self.epsilon, levels)
        self._candidates[:] = False

    def regret_bounds(self, fit: Fit, shared: bool, contexts: Array) -> Array:
        """(T, C) Lemma 4's bounds, for a fit on one track, in the problem's (C, A, d) contexts."""
        caps = self._caps(np.linalg.norm(contexts, axis=2).max(axis=1))
        return fit.regret_bounds((self.shared if shared else self.own).features.of(contexts), caps)

    def _caps(self, longest: Any) -> Any:
        """The largest regret of a context whose features have at most this norm."""
        claims = self.claims
        return np.minimum(2 * self._bound * longest, claims.high - claims.low if claims.bounded else np.inf)

    def noise_levels(self, tasks: Array) -> Array:
        """(T,) the levels that the Gaussian bounds use: 1 if it is known, and else each task's present bound."""
        if not self.claims.unknown_noise:
            return np.ones(len(tasks))
        return np.maximum(np.sqrt(self.claims.usable_variances(tasks)[:, 0]), 1e-13)

    def fit(self, tasks: Array, shared: bool) -> Fit:
        """The tasks' estimates on one track, with their error bounds."""
        if self.claims.bounded:
            return self.own.fit_bounded(tasks, self._surprises[tasks], self.claims.high - self.claims.low)
        return (self.shared if shared else self.own).fit(tasks, self.noise_levels(tasks)[:, None, None])

    def _watch(
        self, agent: BPIAgent, log: ContextLog, track: Track, tasks: Array, tally: Tally, grams: Array, moments: Array
    ) -> None:
        """Learn how a batch's rewards vary, and test the problem's claims, before anything is proven from it."""
        claims, scatter, (rows, features, counts, means) = (
            self.claims,
            agent.scatter_of(tally),
            track.features.lines(tally),
        )
        log.add(tally)
        claims.test_range(tally, scatter)
        means, continuous = means / claims.unit, self._problem.continuous
        if claims.bounded and not continuous:
            predictions = np.vecdot(features, least_squares(track.grams[tasks], track.moments[tasks])[rows])
            if not track.looks[tasks[0]]:
                predictions[:] = (claims.low + claims.high) / 2
            squares = scatter + counts * (means - np.clip(predictions, claims.low, claims.high)) ** 2
            surprised = dataclasses.replace(tally, counts=squares)
            self._surprises[tasks] += track.features.normal_equations(surprised, len(tasks))[0]
        elif track is self.own and not claims.bounded:
            claims.test_noise(self._residuals(tasks, tally, scatter, grams, moments))
        claims.test_norm_by_fits(*agent.normal_equations_of(tasks), self.noise_levels(tasks))

    def _residuals(self, tasks: Array, tally: Tally, scatter: Array, grams: Array, moments: Array) -> Residuals:
        """What a batch on the own track shows of each task's noise, about its least squares on that batch."""

        def by_task(rows: Array, values: Array) -> Array:
            return np.bincount(rows, values.astype(float), len(tasks))[:, None]

        lines = self.own.features.lines(tally)
        means = lines.means / self.claims.unit
        roots = inverse_root(grams)
        thetas = (roots @ (roots.mT @ moments[..., None]))[..., 0]
        misfits = means - np.vecdot(lines.features, thetas[lines.rows])
        squares = by_task(lines.rows, lines.weights * misfits**2)
        if not self._problem.continuous:
            squares = squares + by_task(tally.rows, scatter)
        dimensions = roots.any(axis=1).sum(axis=1, keepdims=True)
        freedom = by_task(tally.rows, tally.counts) - dimensions
        return Residuals(
            tasks,
            squares=without_rounding(squares, by_task(lines.rows, lines.weights * means**2)),
            freedom=freedom,
            repeats=by_task(tally.rows, tally.count_repeats()),
            pairs=by_task(tally.rows, tally.counts - 1),
            fresh_squares=squares.sum(),
            fresh_freedom=freedom.sum(),
            proxy_freedom=freedom.sum(),
        )

    def propose(self, tasks: Array, shared: bool) -> None:
        """Certify the tasks whose regret bound holds in every context. The others become candidates."""
        track, problem = self.shared if shared else self.own, self._problem
        require(track.looks[tasks].all(), "a bound needs pulls on its track")
        require(not self.certified[tasks].any(), "an answer is final")
        require(not self._candidates[tasks].any() and len(set(tasks.tolist())) == len(tasks), "one candidate a task")
        fit = self.fit(tasks, shared)
        if problem.continuous:
            tops = fit.largest_bounds(track.features.longest, self._caps(problem.feature_bound * checks.NORM_SLACK))
        else:
            tops = self.regret_bounds(fit, shared, problem.features).max(axis=1)
        self.policies[tasks], self.certified[tasks] = track.features.answers(fit.thetas), tops <= self.epsilon
        self._candidates[tasks], self._on_shared[tasks], self._tops[tasks] = tops > self.epsilon, shared, tops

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
        return np.linalg.solve(self.root, self._to_own)
