"""The mean regret over contexts when one error of theta must serve them all: Lemma 4a of docs/proofs/policies.md."""

from dataclasses import dataclass

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.util.checks import Array
from repbandit_gym.util.threads import map_in_threads

from .corners import MAX_CORNER_DIMENSIONS, corners_around_two_balls
from .joint_kernels import parabolas, regrets_at_corners
from .numerics import TIE, TINY

# The features that are multiplied at a time, so that they and their images stay in the processor's cache.
_FEATURES_AT_ONCE = 2**15
# A thread takes tasks for about this many features in all. Fewer share the work more evenly, in more calls.
_FEATURES_A_THREAD = 2**20
# The steps that improve a multiplier. Every step's bound is valid, and the last is within about 0.1% of the least.
_NUM_NEWTON_STEPS = 4
# Neither the noise nor the bias gets less than this part of the ellipsoid that holds both.
_LEAST_PART = 1e-3


@dataclass(frozen=True, eq=False)
class Region:
    """Where T thetas may lie: each is its estimate + noise @ u + bias @ v, for some |u| <= 1 and |v| <= 1.

    Attributes:
        thetas: (T, d) the estimates.
        noise: (T, d, k) roots of their covariances, times a radius that holds in all directions at once.
        bias: (T, d, b) the maps from the part of theta outside the subspace, at its longest, to the bias.
    """

    thetas: Array
    noise: Array
    bias: Array

    def __getitem__(self, tasks: Array | slice) -> "Region":
        return Region(self.thetas[tasks], self.noise[tasks], self.bias[tasks])

    def mean_regret_bounds(self, features: Array, weights: Array) -> Array:
        """Bound the greedy policies' regret, averaged over contexts, for every theta of the region.

        Args:
            features: (C, A, d) the contexts.
            weights: (C,) their weights, which sum to 1.

        Returns:
            (T,) bounds.
        """
        if not len(self.thetas):
            return np.zeros(0)
        columns = np.concatenate([self.thetas[..., None], self.noise, self.bias], axis=2)  # (T, d, 1 + k + b)
        num_noise = self.noise.shape[2]
        has_few_dimensions = num_noise + self.bias.shape[2] <= MAX_CORNER_DIMENSIONS
        bound = _by_corners if has_few_dimensions else _by_parabolas
        weights = np.ascontiguousarray(weights, dtype=float)
        tolerances = tie_tolerances(self.thetas, features)

        def bound_block(block: slice) -> Array:
            return bound(columns[block], num_noise, features, weights, tolerances[block])

        task_blocks = blocks(len(columns), features.size + columns[0].size, _FEATURES_A_THREAD)
        return np.concatenate(list(map_in_threads(bound_block, task_blocks)))


def tie_tolerances(thetas: Array, features: Array) -> Array:
    """(T,) the gaps within which two actions of the (C, A, d) contexts count as tied, for these (T, d) estimates."""
    return TIE * np.linalg.norm(thetas, axis=1) * np.sqrt(np.vecdot(features, features).max())


def _images(features: Array, columns: Array) -> Array:
    """The (C, A, d) contexts times one task's (d, 1 + m) columns."""
    num_contexts, num_actions, dim = features.shape
    return (features.reshape(-1, dim) @ columns).reshape(num_contexts, num_actions, -1)


def _by_corners(columns: Array, num_noise: int, features: Array, weights: Array, ties: Array) -> Array:
    """(T,) the mean regret is convex in the error, so the worst corner of a polytope around the region bounds it."""
    corners = corners_around_two_balls(num_noise, columns.shape[2] - 1 - num_noise)
    at_corners = np.empty(corners.shape[1])
    bounds = np.empty(len(columns))
    for task, task_columns in enumerate(columns):
        images = _images(features, task_columns)
        separate_bound, for_ties = regrets_at_corners(images, weights, num_noise, ties[task], corners, at_corners)
        bounds[task] = min(at_corners.max(), separate_bound) + for_ties
    return bounds


def _by_parabolas(columns: Array, num_noise: int, features: Array, weights: Array, ties: Array) -> Array:
    """(T,) bound the mean regret by a quadratic in the error, and that by its maximum over the region."""
    num_tasks, _, num_columns = columns.shape
    pieces = list(blocks(len(features), features[0].size, _FEATURES_AT_ONCE))
    rows = np.empty((pieces[0].stop * features.shape[1], num_columns))
    forms = np.zeros((num_tasks, num_columns, num_columns))  # The quadratic at z is (1, z)' form (1, z).
    separate_bounds = np.zeros(num_tasks)
    tie_costs = np.zeros(num_tasks)
    for piece in pieces:
        for task in range(num_tasks):
            images = _images(features[piece], columns[task])
            num_rows, separate_bound, for_ties = parabolas(images, weights[piece], num_noise, ties[task], rows)
            forms[task] += rows[:num_rows].T @ rows[:num_rows]
            separate_bounds[task] += separate_bound
            tie_costs[task] += for_ties
    return np.minimum(largest_on_two_balls(forms, num_noise), separate_bounds) + tie_costs


def largest_on_two_balls(forms: Array, first_dim: int) -> Array:
    """Upper bounds on convex quadratics of z = (u, v), over |u| <= 1 and |v| <= 1.

    Args:
        forms: (T, 1 + m, 1 + m) positive semidefinite. The quadratic is (1, z)' form (1, z).
        first_dim: The dimension of u.

    Returns:
        (T,) bounds.
    """
    constants = forms[:, 0, 0]
    linear = forms[:, 1:, 0]
    curvatures = forms[:, 1:, 1:]
    if first_dim == linear.shape[1]:
        return constants + _largest_on_ball(curvatures, linear)

    # For any p in (0, 1), both balls lie in the ellipsoid p |u|^2 + (1 - p) |v|^2 <= 1. The best p gives each ball
    # a part in proportion to its Lagrange multiplier, which is guessed here from each ball by itself.
    first = slice(first_dim)
    second = slice(first_dim, None)
    multipliers = [
        np.linalg.eigvalsh(curvatures[:, ball, ball])[:, -1] + np.linalg.norm(linear[:, ball], axis=1)
        for ball in (first, second)
    ]
    first_parts = np.clip(multipliers[0] / (multipliers[0] + multipliers[1] + TINY), _LEAST_PART, 1 - _LEAST_PART)
    semi_axes = np.empty_like(linear)
    semi_axes[:, first] = 1 / np.sqrt(first_parts[:, None])
    semi_axes[:, second] = 1 / np.sqrt(1 - first_parts[:, None])
    scaled_curvatures = semi_axes[:, :, None] * curvatures * semi_axes[:, None]
    return constants + _largest_on_ball(scaled_curvatures, semi_axes * linear)


def _largest_on_ball(curvatures: Array, linear: Array) -> Array:
    """(T,) upper bounds on z'Q z + 2 l'z over |z| <= 1, for (T, m, m) matrices Q and (T, m) vectors l.

    Any multiplier mu above Q's eigenvalues gives the bound mu + l'(mu I - Q)^-1 l. The least is the exact maximum.
    """
    values, vectors = np.linalg.eigh(curvatures)
    squares = (linear[:, None] @ vectors)[:, 0] ** 2  # (T, m) l in the eigenvectors' coordinates, squared.
    top_values = np.maximum(values[:, -1], 0)
    distances = top_values[:, None] - values
    # Newton's steps on 1 / |z(mu)| = 1, where z(mu) = (mu I - Q)^-1 l, rise to the best mu from below it.
    excess = np.sqrt(squares[:, -1]) + 1e-9 * (top_values + np.sqrt(squares.sum(axis=1))) + TINY  # mu - top_values
    for _ in range(_NUM_NEWTON_STEPS):
        denominators = distances + excess[:, None]
        coordinate_squares = squares / denominators**2
        squared_lengths = coordinate_squares.sum(axis=1)
        slopes = (coordinate_squares / denominators).sum(axis=1) + TINY
        excess += np.maximum(np.sqrt(squared_lengths) - 1, 0) * squared_lengths / slopes
    return top_values + excess + (squares / (distances + excess[:, None])).sum(axis=1)
