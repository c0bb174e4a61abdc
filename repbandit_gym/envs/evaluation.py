"""The regrets of greedy policies under continuous contexts."""

from typing import NamedTuple

import numpy as np

from ..instances.continuous import ContinuousInstance
from ..interface.goals import Goal
from ..util.checks import Array
from ..util.seeds import Purpose, generator

# The contexts that are sampled for a task. More of them make its regret more precise, and scoring slower.
_FEWEST_CONTEXTS = 2**13
_MOST_CONTEXTS = 2**20
# A regret within this many standard errors of epsilon might be on the wrong side of it, so sampling goes on.
_CLOSE_CALL = 4
# These bound memory: the features that are held at once, and the pairs of a task and a context.
_FEATURES_AT_ONCE = 2**20
_PAIRS_AT_ONCE = 2**15


class Evaluation(NamedTuple):
    """For each task's policy, (M,) its regret, the standard error of that regret, and its mean reward."""

    regrets: Array
    standard_errors: Array
    means: Array


def evaluate(instance: ContinuousInstance, weights: Array, epsilon: float, goal: Goal) -> Evaluation:
    """Evaluate each task's greedy policy.

    Logged contexts are all used, so the result is exact. Otherwise a task is sampled until its standard error is a
    hundredth of epsilon, and its regret is 4 standard errors from epsilon. Where the goal is a mean regret, all tasks
    are sampled until their mean is that far from epsilon too.

    Args:
        instance: The truth.
        weights: (M, d). A task's policy takes the action whose features score highest under its weights.
        epsilon: The regret that is allowed.
        goal: Says whether epsilon applies to each task, or to their mean.

    Returns:
        The policies' regrets and means.
    """
    chunk = max(1, min(_FEWEST_CONTEXTS, _FEATURES_AT_ONCE // (instance.num_arms * instance.dim)))
    # Scaling changes no policy, and keeps the scores from overflowing.
    weights = weights / np.maximum(np.abs(weights).max(axis=1, keepdims=True), 1e-300)
    if instance.logged is None:
        return _on_fresh_contexts(instance, weights, epsilon, goal, chunk)
    assert instance.logged_probs is not None
    totals = np.zeros((4, len(weights)))
    for start in range(0, len(instance.logged), chunk):
        part = slice(start, start + chunk)
        totals += _totals(instance.logged[part], instance.logged_probs[part], instance.thetas, weights)
    mass, regret_sums, _, mean_sums = totals
    return Evaluation(regret_sums / mass, np.zeros(len(weights)), mean_sums / mass)


def _on_fresh_contexts(
    instance: ContinuousInstance, weights: Array, epsilon: float, goal: Goal, chunk: int
) -> Evaluation:
    """Sample `chunk` contexts at a time, for the tasks whose regrets are not yet precise enough."""
    rng = generator(0, Purpose.EVALUATION)
    # At epsilon = 0, the precision is a thousandth of the largest possible mean instead.
    precision = epsilon / 100 or instance.theta_bound * instance.feature_bound / 1000
    totals = np.zeros((4, len(weights)))
    tasks = np.arange(len(weights))
    drawn = 0
    while len(tasks) and drawn < _MOST_CONTEXTS:
        contexts = instance.sample(rng, chunk)
        drawn += chunk
        totals[:, tasks] += _totals(contexts, np.ones(chunk), instance.thetas[tasks], weights[tasks])
        counts, regret_sums, square_sums, mean_sums = totals
        regrets = regret_sums / counts
        variances = np.maximum(square_sums / counts - regrets**2, 0)
        standard_errors = np.sqrt(variances / counts)
        if drawn >= _FEWEST_CONTEXTS:
            is_close_call = _close_calls(regrets, standard_errors, epsilon, goal)
            tasks = np.flatnonzero((standard_errors > precision) | is_close_call)
    return Evaluation(regrets, standard_errors, mean_sums / counts)


def _close_calls(regrets: Array, standard_errors: Array, epsilon: float, goal: Goal) -> Array:
    """(M,) the tasks whose sampling error might still change a verdict."""
    is_close = np.abs(regrets - epsilon) < _CLOSE_CALL * standard_errors
    if not goal.is_by_task:
        # The tasks meet the same contexts. However their errors correlate, the mean's is at most the mean of theirs.
        is_close |= abs(regrets.mean() - epsilon) < _CLOSE_CALL * standard_errors.mean()
    return is_close & (epsilon > 0)


def _totals(contexts: Array, probs: Array, thetas: Array, weights: Array) -> Array:
    """Sum over (N, A, d) contexts with the (N,) weights `probs`, for T tasks with (T, d) thetas and policies.

    Returns:
        (4, T) the weighted sums of 1, of the regret, of its square, and of the chosen action's mean.
    """
    totals = np.full((4, len(thetas)), probs.sum())
    features = np.ascontiguousarray(contexts.transpose(1, 2, 0))  # (A, d, N)
    tasks_at_once = max(1, _PAIRS_AT_ONCE // len(contexts))
    for start in range(0, len(thetas), tasks_at_once):
        tasks = slice(start, start + tasks_at_once)
        means = thetas[tasks] @ features  # (A, tasks, N)
        actions = (weights[tasks] @ features).argmax(axis=0)
        chosen_means = np.take_along_axis(means, actions[None], axis=0)[0]
        regrets = means.max(axis=0) - chosen_means
        totals[1:, tasks] = np.stack([regrets, regrets**2, chosen_means]) @ probs
    return totals
