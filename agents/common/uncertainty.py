"""EstLowRep's sampling rule, compiled. Importing this module loads numba."""

import numpy as np
from numba import njit, uint64

from repbandit_gym.envs.kernels import compile_rule
from repbandit_gym.util.checks import Array

# An action must beat an earlier one by this factor, so that rounding errors do not break ties.
_TIE_FACTOR = 1 + 1e-10


@njit(inline="always")
def _choose_and_update(features: Array, context: int, states: Array, row: int, size: int) -> int:
    """The body of `most_uncertain`, for features with `size` coordinates."""
    best = uint64(0)
    largest_variance = -1.0
    for action in range(uint64(features.shape[1])):
        variance = 0.0  # x' Sigma^-1 x, from the lower triangle.
        for i in range(size):
            inner = 0.5 * states[row, i, i] * features[context, action, i]
            for j in range(i):
                inner += states[row, i, j] * features[context, action, j]
            variance += 2 * inner * features[context, action, i]
        if variance > largest_variance * _TIE_FACTOR:
            best = action
            largest_variance = variance

    # The Sherman-Morrison formula: with u = Sigma^-1 x in the scratch row, Sigma^-1 falls by u u' / (1 + x'u).
    for i in range(size):
        inner = 0.0
        for j in range(size):
            inner += states[row, i, j] * features[context, best, j]
        states[row, size, i] = inner
    scale = 1 / (1 + largest_variance)
    for i in range(size):
        for j in range(size):
            states[row, i, j] -= states[row, size, i] * states[row, size, j] * scale
    return best


@compile_rule
def most_uncertain(features: Array, context: int, states: Array, row: int) -> int:
    """Choose the action x with the largest x' Sigma^-1 x, or the first of those that tie, and add x x' to Sigma.

    Args:
        features: (S, A, k) the actions' features in each context.
        context: The context that has come.
        states: (R, k + 1, k) for each row of the batch, Sigma^-1 and then a scratch row.
        row: The row whose turn it is.

    Returns:
        The action.
    """
    # Unsigned indices need no check for negative values.
    at_context = uint64(context)
    at_row = uint64(row)
    # A constant size lets the compiler unroll the loops. These two are the k and the d of the paper's experiment.
    size = features.shape[2]
    if size == 2:
        return _choose_and_update(features, at_context, states, at_row, 2)
    if size == 5:
        return _choose_and_update(features, at_context, states, at_row, 5)
    return _choose_and_update(features, at_context, states, at_row, size)


def fresh_states(count: int, size: int, gamma: float) -> Array:
    """The (count, size + 1, size) states of `most_uncertain` before any pull, where Sigma = gamma I."""
    return np.tile(np.eye(size + 1, size) / gamma, (count, 1, 1))
