"""The two ways in which a certified RepBAI task is estimated, and the pulls that each would take."""

import numpy as np

from repbandit_gym.util.checks import Array

from ...common.geometry import Geometry, at, geometry_of

_SHARPENING_STEPS = 6


class SharedView:
    """Least squares inside an estimated subspace, whose bias is bounded by Lemma 2 of docs/certified.md.

    Args:
        arms: (n, d) arms, in the whitened coordinates of the subspace.
        basis: (d, k) its orthonormal basis.
    """

    def __init__(self, arms: Array, basis: Array) -> None:
        self.geometry = geometry_of(arms @ basis)
        self._outside = arms - arms @ basis @ basis.T
        self._products = (self.geometry.arms[:, :, None] * self._outside[:, None]).reshape(len(arms), -1)

    def exposures(self, counts: Array, inverse: Array, leaders: Array) -> Array:
        """(T, n) |v|: the bias of each estimated lead, for each unit of theta outside the subspace.

        With C the regression of the arms' outside parts r on their inside parts z under `counts`, and
        the misfit e = C'z - r, v is the leader's misfit less the arm's. The square is expanded, so that no
        (T, n, d) array is built.
        """
        inside, outside = self.geometry.arms, self._outside
        slopes = inverse @ (counts @ self._products).reshape(len(counts), inside.shape[1], -1)
        plain = self.geometry.own_variances(slopes @ slopes.mT) + np.vecdot(outside, outside)
        squares = plain - 2 * slopes.reshape(len(counts), -1) @ self._products.T
        misfit = (inside[leaders, None] @ slopes)[:, 0] - outside[leaders]
        shared = (slopes @ misfit[..., None])[..., 0] @ inside.T - misfit @ outside.T
        rounding = 1e-13 * (plain + at(plain, leaders))
        return np.sqrt(np.maximum(squares + at(squares, leaders) - 2 * shared, 0) + rounding)


def sharpen(geometry: Geometry, weights: Array, leaders: Array, demands: Array) -> tuple[Array, Array]:
    """Move (T, n) designs towards the least max(demands * variances), by multiplicative updates.

    Returns:
        The designs, and the (T,) values of that maximum: the pulls that would meet every demand.
    """
    mixture = np.ones_like(weights)
    for step in range(_SHARPENING_STEPS + 1):
        weights = weights / weights.sum(axis=1, keepdims=True) + 1e-4 / weights.shape[1]
        inverse = geometry.invert(weights)
        costs = demands * geometry.variances(inverse, leaders)
        worst = costs.max(axis=1, keepdims=True) + 1e-200
        if step < _SHARPENING_STEPS:
            mixture *= costs / worst
            mixture /= mixture.max(axis=1, keepdims=True) + 1e-200
            weights = weights * np.sqrt(geometry.gains(inverse, leaders, mixture * demands / worst)) + 1e-200
    return weights, worst[:, 0]


def divide_rivals(shared_costs: Array, demands: Array, common_variances: Array) -> tuple[Array, Array, Array]:
    """Choose which rivals to beat inside the subspace, and which in the full dimension.

    A full-dimensional cost is the less of two: the common design's, and that of pulling the leader and the
    rivals themselves.

    Args:
        shared_costs: (T, n) the pulls to beat each rival inside the subspace; infinite if its bias forbids.
        demands: (T, n) the information needed about each lead without bias; 0 for arms that are no rivals.
        common_variances: (T, n) the variance of each lead after one pull spread by the common design.

    Returns:
        The (T, n) rivals to beat inside, the (T,) total pulls then, and the (T,) pulls without sharing.
    """
    order = np.argsort(-shared_costs, axis=1)
    inside, demands, variances = (np.take_along_axis(a, order, 1) for a in (shared_costs, demands, common_variances))
    direct = (np.sqrt(np.maximum.accumulate(demands, axis=1)) + np.sqrt(demands.cumsum(axis=1))) ** 2
    outside = np.minimum(direct, np.maximum.accumulate(demands * variances, axis=1))
    zero = np.zeros((len(order), 1))
    totals = np.hstack([zero, outside]) + np.hstack([inside, zero])  # By the number of rivals left outside.
    dearest = at(np.hstack([inside, zero]), totals.argmin(axis=1))
    return (shared_costs > 0) & (shared_costs <= dearest), totals.min(axis=1), outside[:, -1]


def spread(weights: Array, totals: Array, rng: np.random.Generator) -> Array:
    """Round (T, n) designs by systematic sampling: each count is within 1 of its share of the total."""
    edges = np.floor(np.cumsum(weights * totals[:, None], axis=1) + rng.random((len(totals), 1)))
    return np.diff(edges, axis=1, prepend=0)
