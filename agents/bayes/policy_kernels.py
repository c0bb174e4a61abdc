"""BayesRepBPI's two inner loops, compiled. Importing this module loads numba."""

import numpy as np
from numba import njit, uint64

from repbandit_gym.envs.kernels import compile_cached, compile_rule
from repbandit_gym.util.checks import Array

_WINDOW = 8  # The tasks that compete for one context.
_FAR = 40.0  # A radius beyond which no chance is left.


def _safe_radii(starts: Array, chosen: Array, steps: Array, probs: Array, epsilon: float, radii: Array) -> None:
    """How far theta can move along each ray, both ways, before a policy's regret passes epsilon.

    Args:
        starts: (T, G, S * A) the policy's lead over each action, where the rays may start.
        chosen: (T, N) where each does.
        steps: (T, N, S * A) the change of those leads in a unit of radius.
        probs: (S,) of the contexts.
        epsilon: The regret allowed.
        radii: (2, T, N) receives the radii: 0 if the start itself is not safe.
    """
    actions = starts.shape[2] // len(probs)
    for task in range(len(chosen)):
        for ray in range(chosen.shape[1]):
            start, step = starts[task, chosen[task, ray]], steps[task, ray]
            for side in range(2):
                radius, sign = _FAR, 2.0 * side - 1
                for _ in range(12):  # Newton's method, which falls to the root of a convex function.
                    level = slope = 0.0
                    for context in range(len(probs)):
                        worst, loss = -1, 0.0
                        for index in range(context * actions, (context + 1) * actions):
                            own = sign * radius * step[index] - start[index]
                            if own > loss:
                                worst, loss = index, own
                        if worst >= 0:
                            level, slope = level + probs[context] * loss, slope + probs[context] * sign * step[worst]
                    if level <= epsilon:
                        break
                    fall = (level - epsilon) / slope if slope > 0 else radius
                    radius = max(radius - fall, 0.0)
                    if fall < 0.02 or radius == 0:
                        break
                radii[side, task, ray] = radius


safe_radii = compile_cached("void(f8[:, :, ::1], i8[:, ::1], f8[:, :, ::1], f8[::1], f8, f8[:, :, ::1])", _safe_radii)


@njit(inline="always", fastmath=True)
def _form(states: Array, row: int, offset: int, features: Array, context: int, action: int) -> float:
    """x'B x, for the symmetric matrix B that starts at row `offset` of a state."""
    total = 0.0
    for i in range(features.shape[2]):
        inner = 0.5 * states[row, offset + i, i] * features[context, action, i]
        for j in range(uint64(i)):
            inner += states[row, offset + i, j] * features[context, action, j]
        total += 2 * inner * features[context, action, i]
    return total


@compile_rule
def most_telling(features: Array, context: int, states: Array, pull: int) -> int:
    """Of a few rows in turn, choose the row and the action x whose pull most lowers the expected regret.

    With unit noise, a covariance C and a regret that grows as trace(H C), that fall is x'C H C x / (1 + x'C x).
    `states[row]` holds C, then C H C, two scratch rows, and the pulls that the row may still take.
    """
    actions, size = features.shape[1], features.shape[2]
    best_row, best, most, offered = 0, 0, -1.0, 0
    for turn in range(len(states)):
        row = (pull * _WINDOW + turn) % len(states)
        if states[row, 2 * size + 2, 0] < 1:
            continue
        own, top = 0, -1.0
        for action in range(actions):
            gain = _form(states, row, size, features, context, action)
            if gain > top * (1 + 1e-9):
                own, top = action, gain
        top /= 1 + _form(states, row, 0, features, context, own)
        if top > most * (1 + 1e-9):
            best_row, best, most = row, own, top
        offered += 1
        if offered == _WINDOW:
            break
    spread, gain = 1.0, 0.0
    for i in range(size):
        moved = weighted = 0.0
        for j in range(size):
            moved += states[best_row, i, j] * features[context, best, j]
            weighted += states[best_row, size + i, j] * features[context, best, j]
        states[best_row, 2 * size, i], states[best_row, 2 * size + 1, i] = moved, weighted
        spread, gain = spread + moved * features[context, best, i], gain + weighted * features[context, best, i]
    for i in range(size):
        moved, weighted = states[best_row, 2 * size, i] / spread, states[best_row, 2 * size + 1, i] / spread
        for j in range(size):
            other = states[best_row, 2 * size, j]
            states[best_row, i, j] -= moved * other
            states[best_row, size + i, j] += (moved * gain / spread - weighted) * other
            states[best_row, size + i, j] -= moved * states[best_row, 2 * size + 1, j]
    states[best_row, 2 * size + 2, 0] -= 1
    return best_row * actions + best


def telling_states(covariances: Array, gains: Array, quotas: Array) -> Array:
    """The states of `most_telling`, from the (T, d, d) C and C H C, and the (T,) pulls allowed."""
    rest = np.zeros((len(quotas), 3, covariances.shape[1]))
    rest[:, 2, 0] = quotas
    return np.concatenate([covariances, gains, rest], axis=1)
