"""A lower bound on the pulls that near-best policies take. docs/instances.md derives it."""

from collections.abc import Callable

import numpy as np

from ..util.checks import Array

DIRECTIONS = 64
_FAR = 1e5  # As a multiple of the largest gap.
_STEPS = 400


def confusers(features: Array, probs: Array, means: Array, epsilon: float) -> Array:
    """(J, S, A) squared changes of one task's (S, A) means, each so large that no policy is within epsilon of both.

    They are the shortest that are found along J fixed directions and the closest comparisons, in (S, A, r) features.
    """
    size, contexts = features.shape[2], np.arange(len(features))
    leads = features - features[contexts, means.argmax(axis=1), None]
    lengths = np.linalg.norm(leads, axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        costs = (means.max(axis=1, keepdims=True) - means + epsilon / probs[:, None]) / lengths
    closest = np.argsort(np.where(lengths > 0, costs, np.inf), axis=None)[: DIRECTIONS // 4]
    spread = np.random.default_rng(0).standard_normal((min(8 * size, 3 * DIRECTIONS // 8), size))
    directions = np.vstack([leads.reshape(-1, size)[closest], spread, -spread])
    changes = np.einsum("sar,jr->jsa", features, directions)
    changes *= (np.ptp(means, axis=1).max() + epsilon or 1.0) / (
        np.abs(changes).max(axis=(1, 2), keepdims=True) + 1e-100
    )
    origin = means.max(axis=1) @ probs

    def moved(radii: Array) -> Array:
        return means + radii[:, None, None] * changes

    def first(passes: Callable[[Array], Array]) -> Array:
        """Bisection on the radius's logarithm. Only a radius that has passed is kept, or else `_FAR`."""
        low, high = np.full(len(changes), 1 / _FAR**2), np.full(len(changes), _FAR)
        for _ in range(16):
            passed = passes(middle := np.sqrt(low * high))
            low, high = np.where(passed, low, middle), np.where(passed, middle, high)
        return high

    # The best value is convex in the radius. Its chord must pass epsilon above it, which is easiest at `turns`.
    turns = first(lambda radii: origin - means[contexts, moved(radii).argmax(axis=2)] @ probs > epsilon)
    slopes = (moved(turns).max(axis=2) @ probs + epsilon + 1e-12 * np.abs(means).max() - origin) / turns
    radii = first(lambda radii: (radii > turns) & (moved(radii).max(axis=2) @ probs > origin + slopes * radii))
    return (radii[:, None, None] * changes)[radii < _FAR] ** 2


def least_pulls(changes: list[Array], repeats: Array, probs: Array) -> float:
    """A lower bound on N, if N p_s pulls meet context s, and each of each task's `confusers` sums to 1 over its pulls.

    Any prices of the confusers give a valid bound, and multiplicative weights look for good ones.
    """
    if not (count := max(map(len, changes))):
        return 0.0
    table = np.zeros((len(changes), count, len(probs) * changes[0].shape[2]))
    for task, own in enumerate(changes):
        table[task, : len(own)] = own.reshape(len(own), table.shape[2])
    real = table.any(axis=2)
    prices, bound = real / (table.max(axis=2) + 1e-300), 0.0
    for step in range(_STEPS):
        worths = (prices[:, None] @ table).reshape(len(table), len(probs), -1)
        tops = worths.max(axis=(0, 2)) + 1e-300
        bound = max(bound, float(repeats @ prices.sum(axis=1) / (probs @ tops)))
        sharpness = 2 + step / 4  # Each context's pulls go, ever more strictly, to where they are worth most.
        pulls = (worths / tops[:, None]) ** sharpness
        pulls *= (probs / (np.einsum("t,tsa->s", repeats, pulls) + 1e-300))[:, None]
        evidence = (table @ pulls.reshape(len(table), -1, 1))[..., 0] * bound
        prices *= np.clip(evidence, 0.05, 20) ** (-1 / sharpness)
        prices /= prices.max()
    return bound
