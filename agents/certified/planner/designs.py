"""Designs for the rivals of a RepBAI task, and the pulls that they would take."""

import numpy as np

from repbandit_gym.util.checks import Array

from ...common.geometry import Geometry, at

_STEPS = 6


def improve_designs(
    geometry: Geometry, weights: Array, leaders: Array, demands: Array, precisions: Array | float = 1.0
) -> tuple[Array, Array]:
    """Move (T, n) designs towards the least max(demands * variances), by multiplicative updates.

    A pull counts as its (T, n) `precisions`, the inverse of its reward's variance.

    Returns:
        The designs, and the (T,) values of that maximum: the pulls that would meet every demand.
    """
    mixture = np.ones_like(weights)
    for step in range(_STEPS + 1):
        weights = weights / weights.sum(axis=1, keepdims=True) + 1e-4 / weights.shape[1]
        inverse = geometry.invert(weights * precisions)
        costs = demands * geometry.variances(inverse, leaders)
        worst = costs.max(axis=1, keepdims=True) + 1e-200
        if step < _STEPS:
            mixture *= costs / worst
            mixture /= mixture.max(axis=1, keepdims=True) + 1e-200
            weights = (
                weights * np.sqrt(precisions * geometry.gains(inverse, leaders, mixture * demands / worst)) + 1e-200
            )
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


def round_systematically(weights: Array, totals: Array, rng: np.random.Generator) -> Array:
    """Round (T, n) designs by systematic sampling: each count is within 1 of its share of the total."""
    edges = np.floor(np.cumsum(weights * totals[:, None], axis=1) + rng.random((len(totals), 1)))
    return np.diff(edges, axis=1, prepend=0)
