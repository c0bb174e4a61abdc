"""Polytopes that hold a ball. A convex function is nowhere in the ball above its value at their worst corner."""

import functools
import itertools
import math

import numpy as np
from scipy.spatial import ConvexHull

from repbandit_gym.util.checks import Array

MAX_CORNER_DIMENSIONS = 5
"""The most dimensions in which corners are used. Each further one would take about four times as many."""

# The corners point at the integer vectors up to this squared length: 16 in the plane, and 1,042 in five dimensions.
_MAX_SQUARED_LENGTH = 8
# Covers the rounding errors of the hull's facets.
_SAFETY = 1 + 1e-9


@functools.cache
def corners_around_ball(dim: int) -> Array:
    """(J, dim) points whose convex hull holds the unit ball. They are at most 8.5% outside it."""
    if dim == 0:
        return np.zeros((1, 0))
    if dim == 1:
        return np.array([[-1.0], [1.0]])
    reach = math.isqrt(_MAX_SQUARED_LENGTH)
    vectors = np.array(list(itertools.product(range(-reach, reach + 1), repeat=dim)))
    is_primitive = np.gcd.reduce(vectors, axis=1) == 1  # The others repeat a direction.
    vectors = vectors[is_primitive & (np.vecdot(vectors, vectors) <= _MAX_SQUARED_LENGTH)]
    directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    # The last number of a facet's equation is minus its distance from the origin.
    inner_radius = -ConvexHull(directions).equations[:, -1].max()
    return directions / inner_radius * _SAFETY


@functools.cache
def corners_around_two_balls(first_dim: int, second_dim: int) -> Array:
    """(5, J) columns whose convex hull holds every (u, v) with |u| <= 1 and |v| <= 1, padded with zeros."""
    first = corners_around_ball(first_dim)
    second = corners_around_ball(second_dim)
    pairs = np.hstack([np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))])
    corners = np.zeros((MAX_CORNER_DIMENSIONS, len(pairs)))
    corners[: first_dim + second_dim] = pairs.T
    return corners
