"""Batches and stakes for rewards in a range, adapted to each arm's own variance. It works with rewards in [0, 1]."""

import functools

import numpy as np

from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import Totals

from ...common.geometry import Contrasts, Geometry, at
from ..certificate.bai import BAICertificate
from ..certificate.bounded import Guesses, payoffs, reach
from .bai import LEAST_GROWTH, BAIPlanner
from .designs import improve_designs
from .stakes import Leads, choose_leaders, shortfalls

_STRIDE = 0.3  # A task's batch, as a part of the pulls that it is forecast to need.
_WIDEST_WEIGHTS = 1e4  # The ratio of two arms' weights, past which least squares would lose its accuracy.
_NEWTON_STEPS = 4
_PRIOR_PULLS = 3  # The weight of a task's pooled variance in each arm's own.
_DEVIATIONS = 1.0  # How much of its uncertainty is added to a margin, to plan for.


class BoundedPlanner(BAIPlanner):
    """The planner of stage 2 where there is a range."""

    most_growth = 0.25

    def __init__(self, certificate: BAICertificate, data: Totals, rng: np.random.Generator) -> None:
        super().__init__(certificate, data, rng)
        self._scatter, self._freedom, self._low = data.scatter, data.freedom, certificate.claims.low
        self._span = certificate.claims.high - self._low

    def place_batch(self, tasks: Array, geometry: Geometry, stage: str) -> None:
        """Place a batch for those of `tasks` that have rivals to beat, if any do."""
        counts, accounts = self._counts[tasks], self._accounts
        means, variances, information, binary = self._guess(tasks, geometry)
        self._certificate.lead(tasks, choose_leaders(accounts, tasks, self._span * means))
        leaders, needs = accounts.leaders[tasks], shortfalls(accounts, tasks)
        margins = at(means, leaders) - means + accounts.epsilon / self._span
        leads = Leads(leaders, margins, geometry.variances(geometry.invert(information), leaders))
        planned = leads.planned_margins(_DEVIATIONS)
        precisions = 1 / _costly_variances(means, variances, binary, leaders, np.where(needs > 0, planned, np.inf))
        precisions = np.maximum(precisions, precisions.max(axis=1, keepdims=True) / _WIDEST_WEIGHTS)
        demands = 2 * needs / planned**2
        weights, costs = improve_designs(geometry, self.last_designs(tasks), leaders, demands, precisions)
        self._designs[tasks], least = weights, LEAST_GROWTH * counts.sum(axis=1)
        batch = self.round_batch(tasks, geometry, weights, _STRIDE * costs, least, needs > 0, leads)
        if len(keep := np.flatnonzero(needs.any(axis=1))):
            guesses = Guesses(means[keep], precisions[keep], binary[keep])
            rule = functools.partial(_stakes, leads[keep], guesses, variances[keep], batch[keep])
            self._certificate.place_bounded(tasks[keep], batch[keep], guesses, rule)

    def _guess(self, tasks: Array, geometry: Geometry) -> tuple[Array, ...]:
        """(T, n) means, variances of one reward, and pulls over variances; and the (T,) tasks with 0/1 rewards."""
        counts, scatter = self._counts[tasks], self._scatter[tasks] / self._span**2
        sums, total = (self._sums[tasks] - self._low * counts) / self._span, counts.sum(axis=1, keepdims=True)
        average = (sums.sum(axis=1, keepdims=True) + 0.5) / (total + 1)
        extreme = (sums * (counts - sums) / np.maximum(counts, 1)).sum(axis=1)  # The scatter of 0/1 rewards.
        binary = scatter.sum(axis=1) >= 0.6 * extreme - 1e-9
        freedom = self._freedom[tasks]
        pooled = (scatter.sum(axis=1, keepdims=True) + average * (1 - average) / 4) / (
            freedom.sum(axis=1, keepdims=True) + 0.25
        )
        variances = (scatter + _PRIOR_PULLS * pooled) / (freedom + _PRIOR_PULLS)
        if geometry.independent:
            prior = _prior_pulls(counts, sums, average, pooled)
            means, counts = (sums + prior * average) / (counts + prior), counts + prior
        else:
            inverse = geometry.invert(counts / variances)
            means = (geometry.means(inverse, self._sums[tasks] / variances) - self._low) / self._span
        edge = 0.25 / (total / counts.shape[1] + counts + 1)
        means = np.clip(means, np.maximum(edge, 1e-15), 1 - np.maximum(edge, 1e-15))
        variances = np.where(binary[:, None], means * (1 - means), variances)
        return means, variances, counts / variances, binary


def _prior_pulls(counts: Array, sums: Array, average: Array, pooled: Array) -> Array:
    """(T, 1) the pulls that a task's average is worth as a guess of each arm's mean, by the method of moments."""
    means = sums / counts
    spread = (means.var(axis=1, ddof=1) - (pooled / counts).mean(axis=1))[:, None]
    return np.clip(pooled / np.maximum(spread, 1e-300), 0.01, counts.mean(axis=1, keepdims=True))


def _costly_variances(means: Array, variances: Array, binary: Array, leaders: Array, margins: Array) -> Array:
    """(T, n) the variances to design for: a bet pays for the range too, and on 0/1 rewards for the mean it refutes."""
    is_leader = np.arange(means.shape[1]) == leaders[:, None]
    margins = np.minimum(np.where(np.isinf(margins), margins.min(axis=1, keepdims=True), margins), 1)
    moved = np.clip(means + np.where(is_leader, -margins, margins) / 3, means / 2, (1 + means) / 2)
    return np.where(
        binary[:, None], moved * (1 - moved), variances + margins * np.where(is_leader, means, 1 - means) / 2
    )


def _stakes(leads: Leads, guesses: Guesses, variances: Array, counts: Array, contrasts: Contrasts) -> Array:
    """The (T, n) stakes of fastest growth, were the margins true after some shrinking."""
    margins = np.maximum(leads.margins, 0)
    margins = margins**3 / (margins**2 + leads.variances)
    weights, counts, means = contrasts.weights, contrasts.of(counts), contrasts.of(guesses.means)
    spread = (counts * weights**2 * contrasts.of(variances)).sum(axis=2) + 1e-100
    stakes = margins / (spread + margins * reach(weights, means).max(axis=2))
    if not guesses.binary.any():
        return stakes
    best = stakes
    for _ in range(_NEWTON_STEPS):  # On 0/1 rewards, the best stake is the one whose centres have lost the margin.
        at_zero, at_one = payoffs(best[..., None] * weights, means)
        centres = means / at_one
        slopes = centres * (1 - centres) / (centres * at_zero + (1 - centres) * at_one)
        excess = margins - (counts * weights * (means - centres)).sum(axis=2)
        best = np.clip(best + excess / ((counts * weights**2 * slopes).sum(axis=2) + 1e-100), best / 2, 2 * best)
    return np.where(guesses.binary[:, None], best, stakes)
