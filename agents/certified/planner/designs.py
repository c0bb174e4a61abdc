"""Designs for the rivals of a RepBAI task, and the pulls that they would take."""

from typing import NamedTuple

import numpy as np

from repbandit_gym.design.stacks import side_by_side
from repbandit_gym.util.checks import Array

from ...common.comparisons import Comparisons
from ...common.geometry import Geometry, at
from .settings import SETTINGS

# The weight that is spread over all arms at each update. It wastes those pulls, and keeps designs invertible.
_UNIFORM_WEIGHT = 1e-4
_NEARLY_ZERO = 1e-200  # Keeps weights and denominators positive.


class Designs(NamedTuple):
    """Designs for T tasks.

    Attributes:
        weights: (T, n) the part of a task's pulls that each arm gets.
        pulls: (T,) the pulls by these weights that would meet every demand.
    """

    weights: Array
    pulls: Array


class Division(NamedTuple):
    """Which rivals of T tasks to beat inside the subspace. The others are left for the full dimension.

    Attributes:
        inside: (T, n) the rivals to beat inside.
        pulls: (T,) the pulls that all rivals then take together.
        pulls_alone: (T,) the pulls that they would take without sharing.
    """

    inside: Array
    pulls: Array
    pulls_alone: Array


def improve_designs(
    geometry: Geometry, weights: Array, comparisons: Comparisons, demands: Array, precisions: Array | float = 1.0
) -> Designs:
    """Move designs towards the least max(demands * variances of the leads), by multiplicative updates.

    Args:
        geometry: The arms.
        weights: (T, n) the designs to start from, at any scale.
        comparisons: Those of the tasks.
        demands: (T, P) the precision that each lead needs; 0 for one that is not in doubt.
        precisions: What one pull counts as: the inverse of its reward's variance. One number, or (T, n).
    """
    # The maximum over rivals is played by a mixture, which moves towards the rivals that cost the most.
    weights = side_by_side(weights)
    demands = side_by_side(demands)
    mixture = np.ones_like(demands)
    for step in range(SETTINGS.design_steps + 1):
        weights = weights / weights.sum(axis=1, keepdims=True) + _UNIFORM_WEIGHT / weights.shape[1]
        inverse = geometry.invert(weights * precisions)
        costs = demands * comparisons.variances(geometry, inverse)  # (T, n) the pulls that meet each demand.
        largest_costs = costs.max(axis=1, keepdims=True) + _NEARLY_ZERO
        if step == SETTINGS.design_steps:
            break
        mixture *= costs / largest_costs
        mixture /= mixture.max(axis=1, keepdims=True) + _NEARLY_ZERO
        # Each arm grows by the root of how fast its pulls lower the mixture's cost.
        gains = comparisons.gains(geometry, inverse, mixture * demands / largest_costs)
        weights = weights * np.sqrt(precisions * gains) + _NEARLY_ZERO
    return Designs(weights, pulls=largest_costs[:, 0])


def cheapest_designs(
    geometry: Geometry, comparisons: Comparisons, demands: Array, precisions: Array | float, prices: Array | None
) -> Designs:
    """Find the designs that meet the (T, P) demands at the least spend, for (T, n) prices or for none."""
    weights = np.ones((len(demands), len(geometry.arms)))
    if prices is None:
        return improve_designs(geometry, weights, comparisons, demands, precisions)
    shares_of_the_spend, spend = improve_designs(geometry, weights, comparisons, demands, precisions / prices)
    pulls_a_unit = (shares_of_the_spend / prices).sum(axis=1)
    return Designs(shares_of_the_spend / prices / pulls_a_unit[:, None], spend * pulls_a_unit)


def divide_rivals(shared_costs: Array, demands: Array, common_variances: Array, has_leader: bool) -> Division:
    """Choose which rivals to beat inside the subspace, and which in the full dimension.

    Args:
        shared_costs: (T, n) the pulls to beat each rival inside the subspace; huge if its bias forbids that.
        demands: (T, n) the precision that each lead needs without bias; 0 for arms that are no rivals.
        common_variances: (T, n) the variance of each lead after one pull spread by the common design.
        has_leader: False if the rivals are compared with a threshold, which needs no pulls.
    """
    # The rivals that cost the most inside are the first to be left outside.
    order = np.argsort(-shared_costs, axis=1)
    inside_costs = np.take_along_axis(shared_costs, order, 1)
    demands = np.take_along_axis(demands, order, 1)
    common_variances = np.take_along_axis(common_variances, order, 1)

    # (T, n) the cost of the first 1, 2, ... rivals in the full dimension, by the cheaper of two designs: pulling the
    # leader and the rivals themselves, or the common design.
    of_the_leader = np.sqrt(np.maximum.accumulate(demands, axis=1)) * has_leader
    direct_costs = (of_the_leader + np.sqrt(demands.cumsum(axis=1))) ** 2
    common_costs = np.maximum.accumulate(demands * common_variances, axis=1)
    outside_costs = np.minimum(direct_costs, common_costs)

    # (T, n + 1) by the number of rivals left outside. Those inside cost together as much as the dearest of them.
    zero = np.zeros((len(order), 1))
    inside_totals = np.hstack([inside_costs, zero])
    totals = np.hstack([zero, outside_costs]) + inside_totals
    dearest_inside = at(inside_totals, totals.argmin(axis=1))
    inside = (shared_costs > 0) & (shared_costs <= dearest_inside)
    return Division(inside, pulls=totals.min(axis=1), pulls_alone=outside_costs[:, -1])


def round_systematically(weights: Array, totals: Array, rng: np.random.Generator) -> Array:
    """(T, n) pulls for (T, n) designs and (T,) totals, by systematic sampling: each is within 1 of its share."""
    offsets = rng.random((len(totals), 1))
    edges = np.floor(np.cumsum(weights * totals[:, None], axis=1) + offsets)
    return np.diff(edges, axis=1, prepend=0)


def spanning_mask(geometry: Geometry) -> Array:
    """(n,) the arms of a set that spans the geometry."""
    return np.isin(np.arange(len(geometry.arms)), geometry.spanning)
