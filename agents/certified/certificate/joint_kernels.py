"""The loops over contexts and actions of the joint bound, compiled. Importing this module loads numba.

Throughout, `images` is (C, A, 1 + m). It holds each action's estimated mean, and then its features times the m columns
of the error. The first k of those columns are the noise, and the others the bias.

A policy may take any action whose gap is within `tie`. That adds at most the most by which such an action can be worse
than the first greedy one, which is the context's *cost of ties*.
"""

import math

import numpy as np

from repbandit_gym.util.checks import Array
from repbandit_gym.util.compiling import compile_cached, inlined

from .corners import MAX_CORNER_DIMENSIONS

# A parabola is fitted to errors of this multiple of their root mean square over all directions. Any value is valid.
_TYPICAL_ERROR = 1.3


@inlined
def _greedy_action(images: Array, context: int) -> int:
    """The first action with the largest estimated mean."""
    greedy = 0
    for action in range(1, images.shape[1]):
        if images[context, action, 0] > images[context, greedy, 0]:
            greedy = action
    return greedy


@inlined
def _squared_distance(images: Array, context: int, action: int, greedy: int, start: int, stop: int) -> float:
    """The squared distance between two actions, in these columns."""
    total = 0.0
    for column in range(start, stop):
        total += (images[context, action, column] - images[context, greedy, column]) ** 2
    return total


@inlined
def _compare(images: Array, context: int, action: int, greedy: int, num_noise: int) -> tuple[float, float, float]:
    """An action's estimated gap to the greedy one, and the squares of the most that noise and bias can add to it."""
    gap = images[context, greedy, 0] - images[context, action, 0]
    noise_square = _squared_distance(images, context, action, greedy, 1, 1 + num_noise)
    bias_square = _squared_distance(images, context, action, greedy, 1 + num_noise, images.shape[2])
    return gap, noise_square, bias_square


def _regrets_at_corners(
    images: Array, weights: Array, num_noise: int, tie: float, corners: Array, totals: Array
) -> tuple[float, float]:
    """The greedy policy's mean regret, if the error were at each corner.

    Args:
        images: See above.
        weights: (C,) the contexts' weights.
        num_noise: k.
        tie: See above.
        corners: (5, J) the corners, padded with zeros.
        totals: (J,) receives the mean regrets.

    Returns:
        The mean regret if each context had its own worst error, and the mean cost of ties.
    """
    num_columns = images.shape[2]
    num_corners = corners.shape[1]
    slopes = np.zeros(MAX_CORNER_DIMENSIONS)
    regrets = np.empty(num_corners)
    totals[:] = 0.0
    separate_total = 0.0
    tie_total = 0.0
    for context in range(len(images)):
        greedy = _greedy_action(images, context)
        separate_regret = 0.0
        tie_cost = 0.0
        for action in range(images.shape[1]):
            gap, noise_square, bias_square = _compare(images, context, action, greedy, num_noise)
            reach = math.sqrt(noise_square) + math.sqrt(bias_square)
            if gap <= tie:
                tie_cost = max(tie_cost, gap + reach)
            if reach <= gap:  # No error within the bounds makes this action better than the greedy one.
                continue
            if separate_regret == 0:  # This is the context's first action in doubt.
                regrets[:] = 0.0
            separate_regret = max(separate_regret, reach - gap)
            for column in range(1, num_columns):
                slopes[column - 1] = images[context, action, column] - images[context, greedy, column]
            # The product is written out, so that the compiler can treat several corners at once.
            s0, s1, s2, s3, s4 = slopes
            for j in range(num_corners):
                error = s0 * corners[0, j] + s1 * corners[1, j] + s2 * corners[2, j]
                error += s3 * corners[3, j] + s4 * corners[4, j]
                regrets[j] = max(regrets[j], error - gap)
        tie_total += weights[context] * tie_cost
        if separate_regret > 0:
            weight = weights[context]
            separate_total += weight * separate_regret
            for corner in range(num_corners):
                totals[corner] += weight * regrets[corner]
    return separate_total, tie_total


def _parabolas(images: Array, weights: Array, num_noise: int, tie: float, rows: Array) -> tuple[int, float, float]:
    """Bound each action's advantage over the greedy one by a parabola: (t - gap)+ <= (t - gap + w)^2 / (4 w).

    Args:
        images: See above.
        weights: (C,) the contexts' weights.
        num_noise: k.
        tie: See above.
        rows: (C A, 1 + m) receives a row r for each action in doubt. At the error z, its weighted parabola is
            (r[0] + r[1:] @ z)^2.

    Returns:
        The number of rows, the mean regret if each context had its own worst error, and the mean cost of ties.
    """
    num_columns = images.shape[2]
    num_bias = max(num_columns - 1 - num_noise, 1)
    num_rows = 0
    separate_total = 0.0
    tie_total = 0.0
    for context in range(len(images)):
        greedy = _greedy_action(images, context)
        separate_regret = 0.0
        tie_cost = 0.0
        for action in range(images.shape[1]):
            gap, noise_square, bias_square = _compare(images, context, action, greedy, num_noise)
            reach = math.sqrt(noise_square) + math.sqrt(bias_square)
            if gap <= tie:
                tie_cost = max(tie_cost, gap + reach)
            if reach <= gap:  # No error within the bounds makes this action better than the greedy one.
                continue
            separate_regret = max(separate_regret, reach - gap)
            # For errors of mean 0 and variance s^2, the parabola's mean is least at w = sqrt(gap^2 + s^2).
            typical_square = _TYPICAL_ERROR**2 * (noise_square / num_noise + bias_square / num_bias)
            width = math.sqrt(gap**2 + typical_square)
            scale = math.sqrt(weights[context] / (4 * width))
            rows[num_rows, 0] = scale * (width - gap)
            for column in range(1, num_columns):
                rows[num_rows, column] = scale * (images[context, action, column] - images[context, greedy, column])
            num_rows += 1
        separate_total += weights[context] * separate_regret
        tie_total += weights[context] * tie_cost
    return num_rows, separate_total, tie_total


regrets_at_corners = compile_cached(
    "UniTuple(f8, 2)(f8[:, :, ::1], f8[::1], i8, f8, f8[:, ::1], f8[::1])", _regrets_at_corners, allocates=True
)
parabolas = compile_cached("Tuple((i8, f8, f8))(f8[:, :, ::1], f8[::1], i8, f8, f8[:, ::1])", _parabolas)
