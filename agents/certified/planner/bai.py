"""Which pulls a certified RepBAI run makes."""

import dataclasses
from typing import Any

import numpy as np

from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import Totals

from ...common.geometry import Geometry, at
from ...common.state import Stateful
from ..certificate.bai import BAICertificate
from ..certificate.subspace import Subspace
from .designs import divide_rivals, improve_designs, round_systematically
from .leak_choice import LeakTerms, even_out, measured_terms, proven_terms
from .looks import GROWTHS, forecast_leaks, grown, outliers, sample_tasks, worth_another_look
from .stakes import Leads, choose_leaders, shortfalls

# Batch sizes trade overshoot against computing time.
_MOST_GROWTH, LEAST_GROWTH = 0.5, 0.02  # A task's batch, as a part of its pulls so far.
_STRIDE = 0.5  # A task's batch, as a part of the pulls that it is forecast to need.
_MEASURING_COST = 1.3  # A measured leak is forecast to cost as much as one of this many times the length.
_SECOND_CHANCE = 0.04  # The part of a stalled task's pulls that is spread over all arms.


class BAIPlanner(Stateful):
    """Chooses leaders, batches and when to share, from all the data. It reads the certificate, and proves nothing.

    Args:
        certificate: The run's certificate.
        data: The (M, n) totals of all rewards so far, which the agent keeps up to date.
        rng: For rounding, and for sampling tasks.

    Attributes:
        sharing: (M,) the tasks whose next batch is estimated inside the subspace.
    """

    STATE = ("sharing", "_designs", "_common_pulls", "_typical_length")
    most_growth = _MOST_GROWTH

    def __init__(self, certificate: BAICertificate, data: Totals, rng: np.random.Generator) -> None:
        self._certificate, self._counts, self._sums, self._rng = certificate, data.counts, data.sums, rng
        self._accounts, self._full = certificate.accounts, certificate.geometry
        self._common_inverse = self._full.invert(certificate.common_design[None])
        self.sharing = np.zeros(len(data.counts), dtype=bool)
        self._designs, self._common_pulls, self._typical_length = np.ones(data.counts.shape), 0.0, 0.0

    def estimate_leads(self, tasks: Array, geometry: Geometry) -> Leads:
        """Update the leaders by least squares on all data so far."""
        inverse = geometry.invert(self._counts_of(tasks))
        means = geometry.means(inverse, self._sums[tasks])
        self._certificate.lead(tasks, choose_leaders(self._accounts, tasks, means))
        leaders = self._accounts.leaders[tasks]
        variances = self._typical_variance(tasks) * geometry.variances(inverse, leaders)
        return Leads(leaders, at(means, leaders) - means + self._accounts.epsilon, variances)

    def _counts_of(self, tasks: Array) -> Array:
        """(T, n) pulls, or (1, n) if all are alike, so that one inverse serves."""
        counts = self._counts[tasks]
        return counts[:1] if (counts == counts[0]).all() else counts

    def _typical_variance(self, tasks: Array) -> Any:
        """The best guess of the noise's variance, where bets pay for its bound. It is (T, 1) where levels differ."""
        claims = self._certificate.claims
        if not claims.unknown_noise:
            return 1.0
        pooled = claims.record.pooled
        common = pooled.squares / max(pooled.freedom, 1) or min(self._certificate.noise_level, 1.0) ** 2
        if claims.one_level:
            return common
        own = claims.record.task_variances(tasks)
        return np.where(own > 0, own, common)

    def _needs(self, tasks: Array, shortfalls: Array) -> Array:
        """Shortfalls, scaled to the noise level that the bets will pay for."""
        certificate = self._certificate
        bound = certificate.noise_level**2 if certificate.claims.one_level else np.inf
        return shortfalls * np.minimum(bound, 2 * self._typical_variance(tasks))

    def wants_another_look(self, subspace: Subspace) -> bool:
        """Whether to make more common pulls. If not, `sharing` is set to the tasks that the subspace should help."""
        certificate = self._certificate
        still_open = ~certificate.certified()
        self._common_pulls = float(self._counts[0].sum())
        if subspace.refuted or not still_open.any():
            return False
        noise = certificate.noise_level
        self._typical_length = noise * float(np.median(subspace.lengths))
        leaks = noise * forecast_leaks(subspace, certificate.norm_bound / noise, _MEASURING_COST * subspace.lengths)
        leaks[[grown(subspace, growth).sine == 1 for growth in GROWTHS]] = 1e50
        shared, alone = self._forecast_pulls(sample_tasks(np.flatnonzero(still_open), self._rng), leaks)
        if worth_another_look(self._common_pulls, shared, alone, still_open.mean()):
            return True
        if subspace.sine < 1 and np.mean(shared[0] / (alone[0] + 1)) < 0.95:
            self.sharing = still_open & ~outliers(subspace)
        return False

    def place_batch(self, tasks: Array, geometry: Geometry, stage: str) -> None:
        """Place a batch of stage 2 for those of `tasks` that have rivals to beat in this geometry, if any do."""
        leads = self.estimate_leads(tasks, geometry)
        leaders, margins, needs = (
            leads.leaders,
            leads.planned_margins(2),
            self._needs(tasks, shortfalls(self._accounts, tasks)),
        )
        spent, demands = self._counts[tasks].sum(axis=1), 2 * needs / margins**2
        weights = self.last_designs(tasks)
        measured, least = np.zeros(len(tasks), dtype=bool), LEAST_GROWTH * spent
        if stage == "shared":
            weights, _ = improve_designs(geometry, weights, leaders, demands)
            terms, measured = self._choose_leak(tasks, weights, leaders, margins, needs)
            demands, inside, _, alone = self._divide(terms, leaders, margins, needs)
            demands, least = demands * inside, np.maximum(least, terms.least_sizes)
            leads = dataclasses.replace(leads, leaks=terms.leaks)
            # A task leaves the subspace for good when no rival is cheaper there, or it has lost its bet on it.
            self.sharing[tasks] = inside.any(axis=1) & (spent - self._common_pulls < spent / 2 + 10 * alone)
        weights, costs = improve_designs(geometry, weights, leaders, demands)
        self._designs[tasks] = weights
        if measured.any():
            weights[measured] = even_out(self._certificate, weights[measured])

        counts = self.round_batch(tasks, geometry, weights, _STRIDE * costs, least, demands > 0, leads)
        if (keep := demands.any(axis=1)).any():
            self._certificate.place(tasks[keep], stage, counts[keep], leads[keep].stakes, measured[keep])

    def last_designs(self, tasks: Array) -> Array:
        """(T, n) weights to improve on: the last ones, with a little on every arm."""
        designs = self._designs[tasks]
        return designs / designs.sum(axis=1, keepdims=True) + 0.1 / designs.shape[1]

    def round_batch(
        self, tasks: Array, geometry: Geometry, weights: Array, sizes: Array, least: Array, rivals: Array, leads: Leads
    ) -> Array:
        """(T, n) pulls by these designs, near the (T,) `sizes`, from which every rival's lead can be estimated."""
        arms = np.arange(rivals.shape[1])
        required = (
            rivals | (arms == leads.leaders[:, None])
            if geometry.independent
            else np.isin(arms, geometry.spanning)[None]
        )
        sizes = np.clip(sizes, least, self.most_growth * self._counts[tasks].sum(axis=1))
        sizes = np.maximum(sizes, 2 * required.sum(axis=1))
        counts = np.maximum(round_systematically(weights, sizes, self._rng), np.ceil(1e-4 * sizes)[:, None] * required)
        stalled = (rivals & (leads.margins**2 < 4 * leads.variances)).any(axis=1)
        counts[stalled] = np.maximum(counts[stalled], self._second_chances(tasks[stalled], geometry))
        return counts

    def _second_chances(self, tasks: Array, geometry: Geometry) -> Array:
        """(T, n) pulls that keep all means in view, lest the best arm be beaten by mischance and its rivals tied."""
        counts, design = self._counts[tasks], self._certificate.common_design
        if geometry is not self._full:
            design = np.isin(np.arange(len(design)), geometry.spanning) / geometry.size
        return np.floor(_SECOND_CHANCE * counts.sum(axis=1, keepdims=True) * design - counts)

    def _choose_leak(self, tasks: Array, weights: Array, *comparisons: Array) -> tuple[LeakTerms, Array]:
        """The terms that are forecast to take fewer pulls, and the (T,) tasks for which these are the measured."""
        certificate, counts = self._certificate, self._counts[tasks]
        proven = proven_terms(weights, certificate.leaks[tasks])
        most = _MOST_GROWTH * counts.sum(axis=1)
        measured = measured_terms(certificate, weights, counts, self._sums[tasks], most, self._typical_length)
        if (chosen := measured.leaks < proven.leaks).any():
            chosen &= self._divide(measured, *comparisons)[2] < self._divide(proven, *comparisons)[2]
        return measured.where(chosen, proven), chosen

    def _forecast_pulls(self, tasks: Array, leaks: Array) -> tuple[Array, Array]:
        """The (growths, T) further pulls with sharing and without, given the leaks after each of `GROWTHS`."""
        geometry, counts, accounts = self._certificate.projection.geometry, self._counts_of(tasks), self._accounts
        inverse = geometry.invert(counts)
        means = geometry.means(inverse, self._sums[tasks])
        leaders = means.argmax(axis=1)
        full_variances = self._full.variances(self._full.invert(counts), leaders)
        # Arms that coincide in a subspace that is itself uncertain are not yet known to be close.
        variances = np.maximum(geometry.variances(inverse, leaders), full_variances * geometry.size / self._full.size)
        variances *= self._typical_variance(tasks)
        margins = Leads(leaders, at(means, leaders) - means + accounts.epsilon, variances).planned_margins(1)
        is_leader = np.arange(means.shape[1]) == leaders[:, None]
        needs = self._needs(tasks, np.where(is_leader, 0, accounts.target - np.maximum(accounts.plain[tasks], -1)))
        weights, _ = improve_designs(geometry, np.ones_like(means), leaders, np.maximum(needs, 0) / margins**2)
        earned = margins**2 / (2 * full_variances)
        divisions = [
            self._divide(
                proven_terms(weights, leak[tasks]), leaders, margins, np.maximum(needs - (growth - 1) * earned, 0)
            )[2:]
            for growth, leak in zip(GROWTHS, leaks, strict=True)
        ]
        shared, alone = np.swapaxes(divisions, 0, 1)
        return shared, alone

    def _divide(self, terms: LeakTerms, leaders: Array, margins: Array, needs: Array) -> tuple[Array, ...]:
        """The (T, n) demands inside the subspace on these terms, followed by `divide_rivals`."""
        projection = self._certificate.projection
        inverse = projection.geometry.invert(terms.weights)
        exposures = projection.exposures(terms.weights, inverse, leaders)
        variances = projection.geometry.variances(inverse, leaders)
        left = np.maximum(margins - terms.leaks[:, None] * exposures, 1e-30 * margins)
        demands = 2 * needs / left**2 * (1 + terms.inflations[:, None] * exposures**2 / variances)
        common = self._full.variances(self._common_inverse, leaders)
        return demands, *divide_rivals(demands * variances, 2 * needs / margins**2, common)
