"""What a RepBPI run has proven, and the order in which a planner may make its moves."""

import functools
from typing import Any, ClassVar, NamedTuple

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from ...common.contexts import ContextLog, Features
from ...common.contextual import BPIAgent, no_answers
from ...common.state import Stateful
from .claims import Claims
from .equalise import equalise
from .fits import Fit, mean_is_below
from .levels import look_level, split_delta
from .numerics import ROUNDING
from .rules import require
from .subspace import Subspace
from .track_noise import batch_residuals, batch_surprises
from .tracks import Track, TrackBatch

# The continuous contexts that a test reads. More pass a candidate sooner, and take longer to evaluate.
_TEST_CONTEXTS = 2048
# That number suits bounds of up to this many epsilons. A test of larger bounds reads more contexts in proportion.
_TEST_EPSILONS = 10


class _Candidates(NamedTuple):
    """The (T,) tasks on one track that await a test, and their estimates from before the test's contexts."""

    shared: bool
    tasks: Array
    fit: Fit


class BPICertificate(Stateful):
    """The tracks, regret bounds and answers of all tasks, in units of the noise.

    A planner may call `explore`, `look`, `end_common_stage` and `propose` in any order and with any tasks. A call
    that the proof does not cover raises `IllegalMove`. An argument `shared` says which of the two tracks is meant.

    Args:
        claims: The problem, and what it says of its rewards.
        rank: The rank of the subspace to certify, "auto", or None to share nothing.

    Attributes:
        own: The track in the full dimension.
        shared: The track inside the subspace of the last look that found one. Until then it has no tasks.
        root: (d, d) the map of features from the own track's coordinates to the shared track's.
        kept: (M,) the tasks from which that subspace was estimated.
        looks: The number of rounds of stage 1 before the last look at the subspace.
        certified: (M,) the tasks that have an answer.
        policies: The answers, and the last candidates of the other tasks.
    """

    STATE: ClassVar[tuple[str, ...]] = (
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
        problem = claims.problem
        can_share = claims.known_noise and problem.noise_std and not claims.bounded
        require(not rank or can_share, "sharing needs Gaussian noise of a known level")
        self.claims = claims
        self.rank = rank
        self.epsilon = claims.epsilon
        self._problem = problem
        self._theta_bound = claims.norm_bound
        num_tasks = problem.num_tasks
        self._levels = split_delta(
            problem.delta, num_tasks, sharing=bool(rank), contexts=True, unknown_noise=claims.unknown_noise
        )

        features, self._theta_to_own = Features.whitened(problem)
        norm_bound = self._norm_bound_after(self._theta_to_own)
        self.root = np.eye(features.size)
        self.own = Track(features, self.root, norm_bound, np.zeros(num_tasks), self._levels.task)
        self.shared = Track(features @ self.root, self.root, norm_bound, np.zeros(0), self._levels.task)
        self._surprises = np.zeros(self.own.grams.shape if claims.bounded else 0)  # (M, d, d) Lemma 7's H.

        self._in_common_stage = bool(rank)
        self.looks = 0
        self.kept = np.zeros(num_tasks, dtype=bool)

        self.certified = np.zeros(num_tasks, dtype=bool)
        self.policies = no_answers(problem)
        self._candidates = np.zeros(num_tasks, dtype=bool)  # The tasks whose policy the next round tests.
        self._on_shared = np.zeros(num_tasks, dtype=bool)  # Whether that policy comes from the shared track.
        self._tops = np.zeros(num_tasks)  # Its largest regret bound in any context, H.
        self._tests = np.zeros(num_tasks)  # How many tests each task has had.

    @property
    def is_finished(self) -> bool:
        """Whether every task is certified."""
        return bool(self.certified.all())

    def explore(self, agent: BPIAgent, alone: Array, sharing: Array) -> Plan:
        """One round: advance tasks on their tracks, and test the candidates on the contexts that come.

        Args:
            agent: The agent that makes the pulls.
            alone: The tasks to advance on their own track.
            sharing: The tasks to advance on the shared track.
        """
        require(np.bincount(np.concatenate([alone, sharing]), minlength=1).max() == 1, "a round has each task once")
        require(not self._in_common_stage or len(alone) == len(self.kept), "stage 1 advances every own track")
        require(not len(sharing) or len(self.shared.leaks), "sharing needs a look at the subspace")
        candidates = self._candidates_by_track()
        fresh_contexts = ContextLog(self._problem, self.num_test_contexts())
        watch = functools.partial(self._watch, agent, fresh_contexts)
        yield from self.own.advance(agent, alone, "common" if self._in_common_stage else "alone", watch)
        yield from self.shared.advance(agent, sharing, "shared", watch)
        contexts, counts = fresh_contexts.met()
        for group in candidates:
            self._test_candidates(group, contexts, counts)
        self._candidates[:] = False

    def propose(self, tasks: Array, shared: bool) -> None:
        """Take the (T,) tasks' greedy policies on one track.

        A task whose regret bound is at most epsilon in every context is certified. The others become candidates.
        """
        track = self._track(shared)
        require(track.looks[tasks].all(), "a bound needs pulls on its track")
        require(not self.certified[tasks].any(), "an answer is final")
        require(not self._candidates[tasks].any() and len(set(tasks.tolist())) == len(tasks), "one candidate a task")
        fit = self.fit(tasks, shared)
        largest_bounds = self.largest_bounds(fit, shared)
        self._take_proposals(tasks, fit, shared, largest_bounds)
        self._on_shared[tasks] = shared
        self._tops[tasks] = largest_bounds

    def look(self, rng: np.random.Generator) -> Subspace | None:
        """Bound the subspace by Lemma 1, and lay a new shared track in it.

        Args:
            rng: Draws the noise that makes the tasks' covariances equal.

        Returns:
            The bounds, or None while some direction has not been covered.
        """
        require(self._in_common_stage and self.looks < self.own.looks[0], "a look follows a round of stage 1")
        assert self.rank is not None
        self.looks = int(self.own.looks[0])
        equalised = equalise(self.own.grams, self.own.moments, rng)
        if equalised is None:
            return None
        self.kept = equalised.kept
        self.root = equalised.root
        subspace = Subspace.estimate(equalised.rows, self.rank, look_level(self._levels.subspace, self.looks))
        norm_bound = self._norm_bound_after(self._theta_to_shared())
        leaks = np.full(len(self.kept), norm_bound)  # All of a theta may leak, if its task was left out.
        leaks[self.kept] = subspace.leaks(norm_bound)
        features = self.own.features @ self.root
        self.shared = Track(features, subspace.basis, norm_bound, leaks, self._levels.task, subspace)
        return subspace

    def end_common_stage(self) -> None:
        """Keep the last look's subspace for good."""
        self._in_common_stage = False

    def learned_basis(self) -> Array:
        """(d, k) an orthonormal basis of the shared track's subspace, in the problem's coordinates."""
        return np.linalg.qr(np.linalg.pinv(self._theta_to_shared()) @ self.shared.basis).Q

    def noise_levels(self, tasks: Array) -> Array:
        """(T,) the levels that the Gaussian bounds use: 1 if it is known, and else each task's present bound."""
        if not self.claims.unknown_noise:
            return np.ones(len(tasks))
        return np.maximum(np.sqrt(self.claims.usable_variances(tasks)[:, 0]), ROUNDING)

    def fit(self, tasks: Array, shared: bool) -> Fit:
        """The (T,) tasks' estimates on one track, with their error bounds."""
        if self.claims.bounded:
            return self.own.fit_bounded(tasks, self._surprises[tasks], self.claims.span)
        return self._track(shared).fit(tasks, self.noise_levels(tasks)[:, None, None])

    def regret_bounds(self, fit: Fit, shared: bool, contexts: Array) -> Array:
        """(T, C) Lemma 4's bounds, for a fit on one track, in the problem's (C, A, d) contexts."""
        caps = self._largest_regrets(np.linalg.norm(contexts, axis=2).max(axis=1))
        return fit.regret_bounds(self._track(shared).features.of(contexts), caps)

    def largest_bounds(self, fit: Fit, shared: bool) -> Array:
        """(T,) Lemma 4's H, which `regret_bounds` passes in no context."""
        problem = self._problem
        if not problem.continuous:
            return self.regret_bounds(fit, shared, problem.features).max(axis=1)
        cap = self._largest_regrets(problem.feature_bound * checks.NORM_SLACK)
        return fit.largest_bounds(self._track(shared).features.longest, cap)

    def num_test_contexts(self) -> int:
        """How many continuous contexts the next test reads. The number is fixed before they are seen."""
        entries_each = self._problem.num_arms * self._problem.dim
        most_in_memory = checks.MAX_ENTRIES // 4 // entries_each
        return int(min(self._wanted_test_contexts(), most_in_memory))

    def next_test_levels(self) -> Array:
        """(M,) the probability with which each task's next test may fail."""
        return look_level(self._levels.contexts, self._tests + 1)

    def _track(self, shared: bool) -> Track:
        return self.shared if shared else self.own

    def _theta_to_shared(self) -> Array:
        """The map from a theta to its coordinates on the shared track."""
        return np.linalg.solve(self.root, self._theta_to_own)

    def _norm_bound_after(self, theta_map: Array) -> float:
        """The bound on the norm of every theta after this linear map."""
        return self._theta_bound * float(np.linalg.norm(theta_map, 2))

    def _largest_regrets(self, longest: Any) -> Any:
        """The largest regret of any policy, in a context whose features have at most the norm `longest`."""
        span = self.claims.span if self.claims.bounded else np.inf
        return np.minimum(2 * self._theta_bound * longest, span)

    def _candidates_by_track(self) -> list[_Candidates]:
        groups = []
        for shared in (False, True):
            tasks = np.flatnonzero(self._candidates & (self._on_shared == shared))
            if len(tasks):
                groups.append(_Candidates(shared, tasks, self.fit(tasks, shared)))
        return groups

    def _wanted_test_contexts(self) -> float:
        return self._contexts_to_resolve(self.epsilon)

    def _contexts_to_resolve(self, regret: float) -> float:
        """The continuous contexts that suit a test of the candidates, if their mean bounds are near this regret."""
        multiple = self._tops[self._candidates].max(initial=0) / (_TEST_EPSILONS * regret or 1)
        return _TEST_CONTEXTS * max(multiple, 1)

    def _take_proposals(self, tasks: Array, fit: Fit, shared: bool, largest_bounds: Array) -> None:
        """Certify the (T,) tasks whose H is at most epsilon, and make the others candidates."""
        self.policies[tasks] = self._track(shared).features.answers(fit.thetas)
        self.certified[tasks] = largest_bounds <= self.epsilon
        self._candidates[tasks] = largest_bounds > self.epsilon

    def _test_candidates(self, candidates: _Candidates, contexts: Array, counts: Array) -> None:
        """Test the candidates on the (C, A, d) fresh contexts, which came the (C,) `counts` times."""
        for block in blocks(len(candidates.tasks), len(contexts)):
            tasks = candidates.tasks[block]
            fit = candidates.fit[block]
            bounds = self.regret_bounds(fit, candidates.shared, contexts)
            self._tests[tasks] += 1
            levels = look_level(self._levels.contexts, self._tests[tasks])
            self._take_test(tasks, fit, candidates.shared, bounds, counts, levels)

    def _take_test(self, tasks: Array, fit: Fit, shared: bool, bounds: Array, counts: Array, levels: Array) -> None:
        """Certify the (T,) tasks whose (T, C) bounds in the fresh contexts pass the test at their (T,) levels."""
        self.certified[tasks] = mean_is_below(bounds, counts, self._tops[tasks], self.epsilon, levels)

    def _watch(self, agent: BPIAgent, fresh_contexts: ContextLog, batch: TrackBatch) -> None:
        """Learn how a batch's rewards vary, and test the problem's claims, before anything is proven from the batch."""
        claims = self.claims
        scatter = agent.scatter_of(batch.tally)
        fresh_contexts.add(batch.tally)
        claims.test_range(batch.tally, scatter)
        if claims.bounded and not self._problem.continuous:
            self._surprises[batch.tasks] += batch_surprises(batch, scatter, claims)
        elif batch.track is self.own and not claims.bounded:
            claims.test_noise(batch_residuals(batch, scatter, claims.unit))
        grams, moments = agent.normal_equations_of(batch.tasks)
        claims.test_norm_by_fits(grams, moments, self.noise_levels(batch.tasks))
