"""A lower bound on the pulls that near-best policies take. docs/proofs/lower-bounds.md derives it."""

from collections.abc import Callable

import numpy as np

from ..util.checks import Array

DIRECTIONS = 64
"""The most directions in which a task's confusers are sought. More would tighten the bound, and take longer."""
# No confuser is sought beyond this radius, which is a multiple of the largest gap.
_MAX_RADIUS = 1e5
# Each halves the range of a radius's logarithm. A radius is then too large by at most 0.06%.
_BISECTIONS = 16
# More steps bring the bound closer to the linear program's value.
_PRICE_STEPS = 400


def confusers(features: Array, probs: Array, means: Array, epsilon: float) -> Array:
    """Find changes of one task's means, each so large that no policy is within epsilon both before and after it.

    Args:
        features: (S, A, r) whitened features. A change is linear in them.
        probs: (S,) the probabilities of the contexts.
        means: (S, A) the task's means.
        epsilon: The allowed simple regret.

    Returns:
        (J, S, A) the squares of the shortest such changes, along the J directions in which there is one.
    """
    changes = np.einsum("sar,jr->jsa", features, _directions(features, probs, means, epsilon))
    # At the radius 1, a direction's largest change is the task's largest gap plus epsilon.
    unit = np.ptp(means, axis=1).max() + epsilon or 1.0
    changes *= unit / (np.abs(changes).max(axis=(1, 2), keepdims=True) + 1e-100)
    contexts = np.arange(len(features))
    true_value = means.max(axis=1) @ probs

    def moved_means(radii: Array) -> Array:
        return means + radii[:, None, None] * changes

    def best_values(radii: Array) -> Array:
        return moved_means(radii).max(axis=2) @ probs

    def best_policy_is_wrong(radii: Array) -> Array:
        """Whether the best policy for the moved means loses more than epsilon under the true ones."""
        policies = moved_means(radii).argmax(axis=2)
        return true_value - means[contexts, policies] @ probs > epsilon

    # The best value is convex in the radius. A confuser's chord from the radius 0 must pass epsilon above that curve
    # somewhere, which is easiest at the radius where the best policy turns wrong.
    turns = _least_radii(best_policy_is_wrong, len(changes))
    rounding = 1e-12 * np.abs(means).max()
    least_slopes = (best_values(turns) + epsilon + rounding - true_value) / turns

    def chord_is_steep_enough(radii: Array) -> Array:
        return (radii > turns) & (best_values(radii) > true_value + least_slopes * radii)

    radii = _least_radii(chord_is_steep_enough, len(changes))
    return (radii[:, None, None] * changes)[radii < _MAX_RADIUS] ** 2


def _directions(features: Array, probs: Array, means: Array, epsilon: float) -> Array:
    """(J, r) directions: towards the actions that most easily overtake their context's best, and fixed random ones."""
    num_contexts, _, dim = features.shape
    best_features = features[np.arange(num_contexts), means.argmax(axis=1), None]
    differences = features - best_features
    lengths = np.linalg.norm(differences, axis=2)
    # How far theta must move for one action to lead by so much that its context alone costs epsilon.
    with np.errstate(divide="ignore", invalid="ignore"):
        distances = (means.max(axis=1, keepdims=True) - means + epsilon / probs[:, None]) / lengths
    closest = np.argsort(np.where(lengths > 0, distances, np.inf), axis=None)[: DIRECTIONS // 4]
    num_random = min(8 * dim, 3 * DIRECTIONS // 8)
    random = np.random.default_rng(0).standard_normal((num_random, dim))
    return np.vstack([differences.reshape(-1, dim)[closest], random, -random])


def _least_radii(passes: Callable[[Array], Array], count: int) -> Array:
    """(J,) about the least radii that pass a test, by bisection. Each has passed it, or else is `_MAX_RADIUS`."""
    low = np.full(count, 1 / _MAX_RADIUS**2)
    high = np.full(count, _MAX_RADIUS)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        passed = passes(middle)
        low = np.where(passed, low, middle)
        high = np.where(passed, middle, high)
    return high


def least_pulls(changes: list[Array], repeats: Array, probs: Array) -> float:
    """A lower bound on N, if N p_s pulls meet context s, and each of each task's `confusers` sums to 1 over its pulls.

    Any prices of the confusers give a valid bound, and multiplicative weights look for good ones.

    Args:
        changes: For each of T distinct tasks, its (J, S, A) confusers.
        repeats: (T,) how often each task occurs.
        probs: (S,) the probabilities p_s of the contexts.
    """
    most_confusers = max(map(len, changes))
    if not most_confusers:
        return 0.0
    num_tasks = len(changes)
    num_contexts = len(probs)
    num_cells = num_contexts * changes[0].shape[2]
    # (T, J, S * A) the evidence that one pull gives against each confuser. Tasks with fewer are padded with zeros.
    evidence_per_pull = np.zeros((num_tasks, most_confusers, num_cells))
    for task, own in enumerate(changes):
        evidence_per_pull[task, : len(own)] = own.reshape(len(own), num_cells)
    is_confuser = evidence_per_pull.any(axis=2)
    prices = is_confuser / (evidence_per_pull.max(axis=2) + 1e-300)  # (T, J)
    bound = 0.0
    for step in range(_PRICE_STEPS):
        # Weak duality: the evidence that is needed, at these prices, over the most that an average pull can be worth.
        worths = (prices[:, None] @ evidence_per_pull).reshape(num_tasks, num_contexts, -1)  # (T, S, A)
        best_worths = worths.max(axis=(0, 2)) + 1e-300  # (S,)
        bound = max(bound, float(repeats @ prices.sum(axis=1) / (probs @ best_worths)))

        # Each context's pulls go, ever more strictly, to where they are worth most.
        sharpness = 2 + step / 4
        shares = (worths / best_worths[:, None]) ** sharpness
        shares *= (probs / (np.einsum("t,tsa->s", repeats, shares) + 1e-300))[:, None]

        # A confuser gets dearer if `bound` such pulls give less evidence against it than 1, and cheaper if more.
        evidence = (evidence_per_pull @ shares.reshape(num_tasks, -1, 1))[..., 0] * bound
        prices *= np.clip(evidence, 0.05, 20) ** (-1 / sharpness)
        prices /= prices.max()
    return bound
