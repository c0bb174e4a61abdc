"""EstLowRep's sampling rule, compiled. Importing this module loads numba."""

import numpy as np
from numba import njit, uint64

from repbandit_gym.envs.kernels import compile_rule
from repbandit_gym.util.checks import Array


@njit(inline="always")
def _choose_and_update(features: Array, context: int, states: Array, row: int, size: int) -> int:
    best, largest = uint64(0), -1.0
    for action in range(uint64(features.shape[1])):
        variance = 0.0
        for i in range(size):
            inner = 0.5 * states[row, i, i] * features[context, action, i]
            for j in range(i):
                inner += states[row, i, j] * features[context, action, j]
            variance += 2 * inner * features[context, action, i]
        if variance > largest * (1 + 1e-10):  # Rounding errors must not break ties.
            best, largest = action, variance
    for i in range(size):
        inner = 0.0
        for j in range(size):
            inner += states[row, i, j] * features[context, best, j]
        states[row, size, i] = inner
    scale = 1 / (1 + largest)
    for i in range(size):
        for j in range(size):
            states[row, i, j] -= states[row, size, i] * states[row, size, j] * scale
    return best


@compile_rule
def most_uncertain(features: Array, context: int, states: Array, row: int) -> int:
    """Choose the action x of largest x' Sigma^-1 x, the first if tied, and add x x' to Sigma.

    `states[row]` is (k + 1, k): Sigma^-1, kept up by the Sherman-Morrison formula, and a scratch row.
    """
    # Unsigned indices need no check for negative values, and a constant size lets the loops be unrolled.
    at_context, at_row, size = uint64(context), uint64(row), features.shape[2]
    if size == 2:
        return _choose_and_update(features, at_context, states, at_row, 2)
    if size == 5:
        return _choose_and_update(features, at_context, states, at_row, 5)
    return _choose_and_update(features, at_context, states, at_row, size)


def fresh_states(count: int, size: int, gamma: float) -> Array:
    """The states of `most_uncertain` for Sigma = gamma I."""
    return np.tile(np.eye(size + 1, size) / gamma, (count, 1, 1))
