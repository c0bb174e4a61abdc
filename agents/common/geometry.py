"""Least squares on one set of arms for many tasks at once, in terms of the arms' means.

T is the number of tasks. An `inverse` is whatever `invert` returns; one with T = 1 serves all tasks.
"""

from typing import NamedTuple

import numpy as np

from repbandit_gym.design import xy_optimal
from repbandit_gym.design.linalg import gram, in_span, inverse_root, quadratic, spanning_rows
from repbandit_gym.util.checks import Array


def at(table: Array, columns: Array) -> Array:
    """The (T, 1) entries of a (T, n) or (1, n) table, one column for each task."""
    return table[np.arange(len(table)), columns][:, None]


class Contrasts(NamedTuple):
    """The estimated leads of T tasks as weighted sums of their rewards.

    Attributes:
        weights: (T, n, K) for each lead, the weight of one reward of each of K arms.
        arms: Those arms, in a shape that broadcasts to (T, n, K).
        estimable: (T, n) the leads whose estimate is unbiased.
    """

    weights: Array
    arms: Array
    estimable: Array

    def of(self, table: Array) -> Array:
        """The entries of a (T, n) table for `arms`."""
        return table[np.arange(len(table))[:, None, None], self.arms]


class Geometry:
    """Arms in general position.

    Attributes:
        arms: (n, r) the arms, whitened in their span.
        size: r.
        spanning: (r,) arms that span it. A Gram matrix is invertible once each has been pulled.
        entries: About how many numbers one task's computations hold.
    """

    independent = False

    def __init__(self, whitened: Array) -> None:
        self.arms, self.size = whitened, whitened.shape[1]
        self.spanning = spanning_rows(whitened)
        self.entries = 4 * len(whitened) + whitened.size
        self._filler = float(not whitened.any())  # Keeps the Gram matrix of all-zero arms invertible.

    def estimable(self, counts: Array) -> bool:
        """Whether every row of these (T, n) counts spans, so that `invert` may be given them."""
        doubtful = counts[~counts[:, self.spanning].all(axis=1)]
        values = np.linalg.eigvalsh(gram(self.arms, doubtful) + self._filler)
        return bool((values[:, 0] > 1e-12 * values[:, -1]).all())

    def invert(self, counts: Array) -> Array:
        """The inverse Gram matrices of (T, n) counts that span."""
        return np.linalg.inv(gram(self.arms, counts) + self._filler)

    def pseudo_invert(self, counts: Array) -> Array:
        """The same for any counts. What lies outside the span of the pulled arms is then meaningless."""
        roots = inverse_root(gram(self.arms, counts))
        return roots @ roots.mT

    def sandwich(self, inverse: Array, noise: Array) -> Array:
        """What stands for `inverse` in `variances` where each arm's summed rewards have the (T, n) variance `noise`."""
        return inverse @ gram(self.arms, noise) @ inverse

    def means(self, inverse: Array, sums: Array) -> Array:
        """(T, n) estimated means, from the (T, n) sums of rewards."""
        return self._apply(inverse, sums @ self.arms)

    def covariances(self, inverse: Array, arms: Array) -> Array:
        """(T, n) covariances of each estimated mean with that of the task's entry in `arms`."""
        return self._apply(inverse, self.arms[arms])

    def own_variances(self, inverse: Array) -> Array:
        """(T, n) variances of the estimated means."""
        return quadratic(self.arms, inverse)

    def variances(self, inverse: Array, leaders: Array) -> Array:
        """(T, n) variances of the leader's estimated mean less each arm's, rounded up to be positive."""
        own = self.own_variances(inverse)
        both = own + at(own, leaders)
        return np.maximum(both - 2 * self.covariances(inverse, leaders), 0) + 1e-11 * np.abs(both) + 1e-60

    def gains(self, inverse: Array, leaders: Array, mixture: Array) -> Array:
        """(T, n) how fast pulling each arm lowers the sum of `variances` weighted by `mixture`."""
        leader, centre = self.arms[leaders], mixture @ self.arms
        half = leader[:, :, None] * (mixture.sum(axis=1)[:, None] / 2 * leader - centre)[:, None, :]
        spread = gram(self.arms, mixture) + half + half.mT
        return np.maximum(quadratic(self.arms, inverse @ spread @ inverse), 0)

    def contrasts(self, counts: Array, precisions: Array, leaders: Array) -> Contrasts:
        """Least squares with the (T, n) weights `precisions`, for counts that span."""
        pulled = np.flatnonzero(counts.any(axis=0))
        images = self.invert(counts * precisions) @ self.arms[pulled].T * (precisions * (counts > 0))[:, None, pulled]
        leads = self.arms[leaders, None] - self.arms
        misfits = np.abs((images * counts[:, None, pulled]) @ self.arms[pulled] - np.eye(self.size)).max(axis=(1, 2))
        return Contrasts(leads @ images, pulled, np.broadcast_to(misfits[:, None] < 1e-7, counts.shape))

    def _apply(self, inverse: Array, vectors: Array) -> Array:
        return (vectors[:, None] @ inverse)[:, 0] @ self.arms.T


class Independent(Geometry):
    """Linearly independent arms, such as one-hot ones. Each mean is estimated by its own pulls alone."""

    independent = True

    def __init__(self, count: int) -> None:
        self.arms, self.size, self.spanning, self.entries = np.eye(count), count, np.arange(count), 5 * count

    def estimable(self, counts: Array) -> bool:
        return True

    def invert(self, counts: Array) -> Array:
        return 1 / np.maximum(counts, 1e-40)  # An arm that was not pulled is all but unknown.

    pseudo_invert = invert

    def sandwich(self, inverse: Array, noise: Array) -> Array:
        return np.where(inverse > 1, 1e200, inverse**2 * noise)  # An arm that was not pulled stays unknown.

    def means(self, inverse: Array, sums: Array) -> Array:
        return inverse * sums

    def covariances(self, inverse: Array, arms: Array) -> Array:
        return inverse * (np.arange(self.size) == arms[:, None])

    def own_variances(self, inverse: Array) -> Array:
        return inverse

    def contrasts(self, counts: Array, precisions: Array, leaders: Array) -> Contrasts:
        arms = np.stack(np.broadcast_arrays(leaders[:, None], np.arange(self.size)), axis=2)
        pulls = counts[np.arange(len(counts))[:, None, None], arms]
        return Contrasts([1, -1] / np.maximum(pulls, 1), arms, pulls.min(axis=2) > 0)

    def gains(self, inverse: Array, leaders: Array, mixture: Array) -> Array:
        is_leader = np.arange(self.size) == leaders[:, None]
        return inverse**2 * np.where(is_leader, mixture.sum(axis=1)[:, None], mixture)


def geometry_of(arms: Array) -> Geometry:
    """The fastest geometry for these (n, d) arms."""
    whitened = in_span(arms)
    return Independent(len(arms)) if whitened.shape[1] == len(arms) and arms.any() else Geometry(whitened)


def g_optimal(arms: Array) -> Array:
    """The design that estimates the worst of the arms' own means best."""
    return xy_optimal(arms, arms).weights
