"""CertifiedRepBAI. The steps and their proof are in docs/certified.md."""

import itertools
from dataclasses import dataclass

import numpy as np

from repbandit_gym.design.linalg import blocks, gram, inverse_root
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.base import BAIAgent
from ..common.geometry import Geometry, at, g_optimal, geometry_of
from ..common.precision import MAX_PHASES, warn_unseparated
from .base import GROWTHS, SharingAgent, worth_another_look
from .certificate.accounts import Bets, stakes_for
from .certificate.subspace import SUBSPACE_SHARE, Subspace, look_level
from .planner.designs import SharedView, divide_rivals, sharpen, spread

# Batch sizes trade overshoot against computing time. They do not bear on the guarantee.
_LOOK_GROWTH = 0.25  # A common batch, as a part of those before it.
_MOST_GROWTH, _LEAST_GROWTH = 0.5, 0.02  # A task's batch, as a part of its pulls so far.
_STRIDE = 0.5  # A task's batch, as a part of the pulls that it is forecast to need.


@dataclass(frozen=True, eq=False)
class _Belief:
    """The leaders of T tasks, their (T, n) estimated leads plus epsilon, and those estimates' variances."""

    leaders: Array
    margins: Array
    variances: Array

    def hopes(self, deviations: float) -> Array:
        """Margins to plan for: larger while they are uncertain, so that no batch is sized by noise."""
        return np.sqrt(np.maximum(self.margins, 0) ** 2 + deviations**2 * self.variances)


class CertifiedRepBAI(SharingAgent, BAIAgent):
    """Certify the shared subspace from the data, then bet against each rival arm until it is beaten.

    The guarantee is proven for Gaussian noise when the stated rank holds, and with `share=False` for any
    rank and any noise whose variance proxy is at most `noise_std`^2. With `rank="auto"` it is heuristic.

    Args:
        share: False works on each task alone, by the same rule.
        rank: The rank to trust, or "auto" to take it from the data. By default the problem's.
    """

    def plan(self) -> Plan:
        """Stage 1 pulls all tasks alike. Stage 2 pulls each open task for its own rivals."""
        problem = self.problem
        self._full = full = geometry_of(self.guessing_arms())
        rank = self.rank_to_share(problem, full.size)
        level = problem.delta * (1 - SUBSPACE_SHARE if rank else 1) / problem.num_tasks
        self._bets = Bets(problem.num_tasks, problem.num_arms, level, self.epsilon)
        self._sharing, self._abandoned = np.zeros((2, problem.num_tasks), dtype=bool)
        if problem.num_arms == 1:
            return
        common = np.ones(full.size) if full.independent else g_optimal(full.arms)
        self._common = common / common.sum()
        self._common_inverse = full.invert(self._common[None])
        yield from self.pull(np.tile(self._common_batch(0), (problem.num_tasks, 1)), None, "common")
        if rank:
            self._bets.fund(0.5)
            yield from self._learn_subspace(rank)
        self._bets.fund(0.5 if rank else 1.0)
        yield from self._beat_rivals()

    @property
    def certified(self) -> Array:
        """(M,) the tasks whose answer is proven, also when the run was cut short."""
        return (self.active_arms.sum(axis=1) == 1) & ~self._abandoned

    def _common_batch(self, spent: float) -> Array:
        """The (n,) pulls of stage 1 after `spent` for each task. They depend on no reward."""
        return np.maximum(np.floor(self._common * _LOOK_GROWTH * spent + 0.49), self._common > 0)

    def _learn_subspace(self, rank: int | str) -> Plan:
        problem, full = self.problem, self._full
        for look in itertools.count(1):
            counts = self.counts[0].copy()
            root = inverse_root(gram(full.arms, counts))
            arms = full.arms @ root
            subspace = Subspace.estimate(self.sums @ arms, rank, look_level(SUBSPACE_SHARE * problem.delta, look))
            self._view = SharedView(arms, subspace.basis)
            norm_bound = self.theta_bound * np.linalg.norm(np.sqrt(counts)[:, None] * problem.arms, 2)
            more, useful = self._weigh(subspace, norm_bound)
            if not more:
                break
            batch, inverse = self._common_batch(counts.sum())[None], full.invert(counts[None])
            for block in blocks(problem.num_tasks, problem.num_arms):
                tasks = np.arange(block.start, block.stop)
                yield from self._bet(tasks, full, batch, self._believe(tasks, full, inverse), "common")

        means = np.sqrt(counts)[:, None] * (arms @ subspace.basis)
        self.basis = np.linalg.qr(np.linalg.lstsq(np.sqrt(counts)[:, None] * problem.arms, means)[0])[0]
        self._leaks = subspace.leaks(norm_bound)
        if useful:
            self._sharing = ~self.certified & ~subspace.outliers(self._leaks)
        self.trace_subspace(subspace, look, int(self._sharing.sum()))

    def _weigh(self, subspace: Subspace, norm_bound: float) -> tuple[bool, bool]:
        """Whether to make more common pulls, and whether the subspace is worth using as it is."""
        tasks = self.open_tasks()
        if subspace.refuted or not len(tasks):
            return False, False
        leaks = np.array([subspace.leaks(norm_bound, g) / np.sqrt(g) for g in GROWTHS])
        leaks[[subspace.sine(growth) == 1 for growth in GROWTHS]] = 1e50
        shared, alone = self._forecast(self.sample(tasks), leaks)
        more = worth_another_look(self.counts[0].sum(), shared, alone, len(tasks) / self.problem.num_tasks)
        return more, subspace.sine() < 1 and bool(np.mean(shared[0] / (alone[0] + 1)) < 0.95)

    def _forecast(self, tasks: Array, leaks: Array) -> tuple[Array, Array]:
        """The (growths, T) further pulls with sharing and without, given the leaks after each of `GROWTHS`."""
        geometry, counts = self._view.geometry, self.counts[:1]
        inverse = geometry.invert(counts)
        means = geometry.means(inverse, self.sums[tasks])
        leaders = means.argmax(axis=1)
        full_variances = self._full.variances(self._full.invert(counts), leaders)
        # Arms that coincide in a subspace that is itself uncertain are not yet known to be close.
        variances = np.maximum(geometry.variances(inverse, leaders), full_variances * geometry.size / self._full.size)
        hopes = _Belief(leaders, at(means, leaders) - means + self.epsilon, variances).hopes(1)
        needs = np.where(
            np.arange(means.shape[1]) == leaders[:, None],
            0,
            self._bets.target - np.maximum(self._bets.plain[tasks], -1),
        )
        weights, _ = sharpen(geometry, np.ones_like(means), leaders, np.maximum(needs, 0) / hopes**2)
        earned = hopes**2 / (2 * full_variances)
        divisions = [
            self._divide(weights, leaders, hopes, np.maximum(needs - (growth - 1) * earned, 0), leak[tasks])[2:]
            for growth, leak in zip(GROWTHS, leaks, strict=True)
        ]
        shared, alone = np.swapaxes(divisions, 0, 1)
        return shared, alone

    def _divide(self, weights: Array, leaders: Array, hopes: Array, needs: Array, leaks: Array) -> tuple[Array, ...]:
        """The (T, n) demands inside the subspace under these designs, followed by `divide_rivals`."""
        geometry = self._view.geometry
        inverse = geometry.invert(weights)
        left = np.maximum(hopes - leaks[:, None] * self._view.exposures(weights, inverse, leaders), 1e-30 * hopes)
        demands = 2 * needs / left**2
        common = self._full.variances(self._common_inverse, leaders)
        return demands, *divide_rivals(demands * geometry.variances(inverse, leaders), 2 * needs / hopes**2, common)

    def _beat_rivals(self) -> Plan:
        self._designs = np.ones(self.counts.shape)
        self._spent_before = self.counts[0].sum()
        while len(tasks := self.open_tasks()):
            sharing = self._sharing[tasks]
            for shared, group in ((True, tasks[sharing]), (False, tasks[~sharing])):
                geometry = self._view.geometry if shared and len(group) else self._full
                for block in blocks(len(group), geometry.entries):
                    yield from self._play(group[block], geometry, shared)
            self._abandon(tasks[self.counts[tasks].sum(axis=1) > 4.0**MAX_PHASES])
            self.end_phase(
                arms_left=self._bets.rivals(np.arange(self.problem.num_tasks)).sum(axis=1) + 1,
                open_tasks=len(self.open_tasks()),
                sharing_tasks=int(sharing.sum()),
            )

    def _abandon(self, tasks: Array) -> None:
        """Leave tasks uncertified. It takes tied rivals and a best arm that was beaten by mischance to get here."""
        if len(tasks):
            self._abandoned[tasks] = True
            self.settle(tasks, self._bets.leaders[tasks])
            warn_unseparated(self, len(tasks))

    def _play(self, tasks: Array, geometry: Geometry, shared: bool) -> Plan:
        """Choose one batch for each task, and bet on it."""
        belief = self._believe(tasks, geometry, geometry.invert(self.counts[tasks]))
        leaders, hopes, needs = belief.leaders, belief.hopes(2), self._bets.needs(tasks)
        spent, demands = self.counts[tasks].sum(axis=1), 2 * needs / hopes**2
        weights = self._designs[tasks] / self._designs[tasks].sum(axis=1, keepdims=True) + 0.1 / hopes.shape[1]
        if shared:
            weights, _ = sharpen(geometry, weights, leaders, demands)
            demands, inside, _, alone = self._divide(weights, leaders, hopes, needs, self._leaks[tasks])
            demands *= inside
            # A task leaves the subspace for good when no rival is cheaper there, or it has lost its bet on it.
            self._sharing[tasks] = inside.any(axis=1) & (spent - self._spent_before < spent / 2 + 10 * alone)
        self._designs[tasks], costs = sharpen(geometry, weights, leaders, demands)

        # Every rival's lead must be estimable from this batch alone.
        required = (demands > 0) | (np.arange(needs.shape[1]) == leaders[:, None])
        if not geometry.independent:
            required = np.isin(np.arange(needs.shape[1]), geometry.spanning)[None]
        sizes = np.clip(_STRIDE * costs, _LEAST_GROWTH * spent, _MOST_GROWTH * spent)
        sizes = np.maximum(sizes, 2 * required.sum(axis=1))
        counts = np.maximum(spread(self._designs[tasks], sizes, self.rng), np.ceil(1e-4 * sizes)[:, None] * required)
        keep = demands.any(axis=1)
        self._close(tasks)
        if keep.any():
            belief = _Belief(leaders[keep], belief.margins[keep], belief.variances[keep])
            yield from self._bet(tasks[keep], geometry, counts[keep], belief, "shared" if shared else "alone")

    def _believe(self, tasks: Array, geometry: Geometry, inverse: Array) -> _Belief:
        """Update the leaders by least squares on all data so far. This needs no guarantee."""
        means = geometry.means(inverse, self.sums[tasks])
        leaders = self._bets.follow(tasks, means)
        return _Belief(leaders, at(means, leaders) - means + self.epsilon, geometry.variances(inverse, leaders))

    def _bet(self, tasks: Array, geometry: Geometry, counts: Array, belief: _Belief, stage: str) -> Plan:
        """Fix the stakes, pull (T, n) or common (1, n) counts, and settle on that batch's estimates."""
        leaders, inverse = belief.leaders, geometry.invert(counts)
        variances, biases = geometry.variances(inverse, leaders), np.zeros(1)
        if stage == "shared":
            biases = self._leaks[tasks, None] * self._view.exposures(counts, inverse, leaders)
        stakes = stakes_for(belief.margins - biases, belief.variances, variances)
        stakes[np.arange(len(tasks)), leaders] = 0
        sums = yield from self.pull(np.broadcast_to(counts, stakes.shape), tasks, stage)
        means = geometry.means(inverse, sums)
        self._bets.settle(tasks, stakes, at(means, leaders) - means - biases, variances)
        self._close(tasks)

    def _close(self, tasks: Array) -> None:
        done = tasks[~self._bets.rivals(tasks).any(axis=1) & (self.active_arms[tasks].sum(axis=1) > 1)]
        self.settle(done, self._bets.leaders[done])

    def recommend(self) -> Array:
        """Each task's proven answer, or else its leader, or during stage 1 its best arm by all its data."""
        in_stage_two = getattr(self, "stage_pulls", {}).keys() - {"common"}
        return self._bets.leaders.copy() if in_stage_two else super().recommend()
