"""The regrets of greedy policies under continuous contexts."""

import numpy as np

from ..instances.continuous import ContinuousInstance
from ..util.checks import Array

_STREAM = 5  # These contexts are the same for every answer, and independent of every episode.
_FEWEST, _MOST = 2**13, 2**20


def evaluate(instance: ContinuousInstance, weights: Array, epsilon: float) -> tuple[Array, Array, Array]:
    """The (M,) regrets of the greedy policies of (M, d) weights, their standard errors, and the policies' means.

    Logged contexts are all used, so the result is exact. Otherwise a task is sampled until its standard error is a
    hundredth of epsilon, and its regret is 4 of them from epsilon.
    """
    size = max(1, min(_FEWEST, 2**20 // (instance.num_arms * instance.dim)))
    totals, tasks = np.zeros((4, len(weights))), np.arange(len(weights))
    weights = weights / np.maximum(np.abs(weights).max(axis=1, keepdims=True), 1e-300)
    if instance.logged is not None and instance.logged_probs is not None:
        for start in range(0, len(instance.logged), size):
            part = slice(start, start + size)
            totals += _totals(instance.logged[part], instance.logged_probs[part], instance.thetas, weights)
        return totals[1] / totals[0], np.zeros(len(weights)), totals[3] / totals[0]
    rng, drawn = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(_STREAM,))), 0
    enough = epsilon / 100 or instance.theta_bound * instance.feature_bound / 1000
    while len(tasks) and drawn < _MOST:
        totals[:, tasks] += _totals(instance.sample(rng, size), np.ones(size), instance.thetas[tasks], weights[tasks])
        regrets, drawn = totals[1] / totals[0], drawn + size
        errors = np.sqrt(np.maximum(totals[2] / totals[0] - regrets**2, 0) / totals[0])
        if drawn >= _FEWEST:
            tasks = np.flatnonzero((errors > enough) | ((np.abs(regrets - epsilon) < 4 * errors) & (epsilon > 0)))
    return regrets, errors, totals[3] / totals[0]


def _totals(contexts: Array, probs: Array, thetas: Array, weights: Array) -> Array:
    """(4, T) the weighted sums of 1, the regret, its square and the mean."""
    totals, step = np.full((4, len(thetas)), probs.sum()), max(1, 2**15 // len(contexts))
    by_action = np.ascontiguousarray(contexts.transpose(1, 2, 0))
    for start in range(0, len(thetas), step):
        some = slice(start, start + step)
        means, scores = thetas[some] @ by_action, weights[some] @ by_action
        chosen = np.take_along_axis(means, scores.argmax(axis=0)[None], axis=0)[0]
        losses = means.max(axis=0) - chosen
        totals[1:, some] = np.stack([losses, losses**2, chosen]) @ probs
    return totals
