"""The rules of TopTwo, LinGame and LazyTrackAndStop for one small task, compiled. Importing this module loads numba.

Each does what its agent's `choose` does for many tasks. `arms` and `inverse` are those of a `LoneTask`.
"""

import math

import numpy as np

from repbandit_gym.util.checks import Array
from repbandit_gym.util.compiling import compile_cached

from .lone_task import covariance, fit_means, invert, lead_variance, step


def _top_two(arms: Array, inverse: Array, means: Array, noise_sums: Array, epsilon: float) -> tuple[int, int]:
    """The leader and the challenger, from the (n,) estimated means and (draws, n) sums of fresh noise."""
    draw = np.empty(len(arms))
    leader = 0
    for index in range(len(noise_sums)):
        fit_means(arms, inverse, noise_sums[index], draw)
        best = 0
        for arm in range(len(arms)):
            draw[arm] += means[arm]
            if draw[arm] > draw[best]:
                best = arm
        if index == 0:
            leader = best
        elif draw[leader] - draw[best] < -epsilon:
            return leader, best

    likeliest_upset = 0
    least_score = math.inf
    for arm in range(len(arms)):
        score = (means[leader] - means[arm] + epsilon) / math.sqrt(lead_variance(arms, inverse, leader, arm))
        if arm != leader and score < least_score:
            least_score = score
            likeliest_upset = arm
    return leader, likeliest_upset


@step
def _hedge(total_gains: Array, mix_gap: float, weights: Array) -> float:
    """Fill in AdaHedge's (n,) exponential weights, and return its potential."""
    rate = math.log(max(len(weights), 2)) / mix_gap
    best = -math.inf
    for gain in total_gains:
        best = max(best, gain)
    total_weight = 0.0
    for arm in range(len(weights)):
        weights[arm] = math.exp(rate * (total_gains[arm] - best))
        total_weight += weights[arm]
    for arm in range(len(weights)):
        weights[arm] /= total_weight
    return best + math.log(total_weight) / rate


def _lin_game(
    arms: Array,
    inverse: Array,
    leader: int,
    margins: Array,
    total_gains: Array,
    mix_gap: Array,
    optimism: float,
    repeats: int,
    min_weight: float,
) -> Array:
    """Play one round of the game, and update the leader's (n,) `total_gains` and (1,) `mix_gap`.

    `optimism` is log(t + 1), or 0 for a learner that gets estimates. The result is the (n,) design that it proposed.
    """
    num_arms = len(arms)
    design = np.empty(num_arms)
    scratch = np.empty(num_arms)
    design_inverse = np.empty(inverse.shape)
    potential = _hedge(total_gains, mix_gap[0], design)

    # Nature upsets the comparison that is cheapest in the design's norm.
    for arm in range(num_arms):
        scratch[arm] = design[arm] + min_weight
    invert(arms, scratch, design_inverse)
    weakest = 0
    least_cost = math.inf
    for arm in range(num_arms):
        cost = margins[arm] ** 2 / lead_variance(arms, design_inverse, leader, arm)
        if cost < least_cost:
            least_cost = cost
            weakest = arm
    scale = margins[weakest] / lead_variance(arms, design_inverse, leader, weakest)

    earned = 0.0
    for arm in range(num_arms):
        shift = scale * (covariance(arms, design_inverse, leader, arm) - covariance(arms, design_inverse, weakest, arm))
        gain = shift**2 / 2
        if optimism:
            bonus = math.sqrt(2 * optimism * covariance(arms, inverse, arm, arm))
            gain = min((abs(shift) + bonus) ** 2 / 2, optimism)
        total_gains[arm] += repeats * gain
        earned += design[arm] * repeats * gain
    mix_gap[0] += max(_hedge(total_gains, mix_gap[0], scratch) - potential - earned, 0.0)
    return design


@step
def _is_positive_definite(matrix: Array) -> bool:
    """Whether all pivots of Gauss's elimination are positive. It overwrites the symmetric (r, r) matrix."""
    for pivot in range(len(matrix)):
        if matrix[pivot, pivot] <= 0:
            return False
        for i in range(pivot + 1, len(matrix)):
            for j in range(pivot + 1, len(matrix)):
                matrix[i, j] -= matrix[i, pivot] * matrix[pivot, j] / matrix[pivot, pivot]
    return True


def _lazy_tracking(
    coordinates: Array, spanning: Array, counts: Array, design: Array, targets: Array, repeats: int, floor: float
) -> int:
    """Add the (n,) design to the targets. Return the arm furthest behind, or the one that exploration forces."""
    tracked = 0
    least_surplus = math.inf
    for arm in range(len(counts)):
        targets[arm] += repeats * design[arm]
        if targets[arm] > 0 and counts[arm] - targets[arm] < least_surplus:
            least_surplus = counts[arm] - targets[arm]
            tracked = arm
    forced = spanning[0]
    for arm in spanning:
        if counts[arm] < counts[forced]:
            forced = arm
    if counts[forced] >= floor:
        return tracked

    # The least eigenvalue of the Gram matrix A is above the floor just if A - floor I is positive definite.
    size = len(spanning)
    shifted_gram = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            shifted_gram[i, j] = -floor if i == j else 0.0
            for arm in range(len(counts)):
                shifted_gram[i, j] += counts[arm] * coordinates[arm, i] * coordinates[arm, j]
    return tracked if _is_positive_definite(shifted_gram) else forced


lazy_tracking = compile_cached(
    "i8(f8[:, :], intp[:], f8[::1], f8[::1], f8[::1], i8, f8)", _lazy_tracking, allocates=True
)
top_two = compile_cached("UniTuple(i8, 2)(f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8)", _top_two, allocates=True)
lin_game = compile_cached(
    "f8[::1](f8[:, ::1], f8[:, ::1], i8, f8[::1], f8[::1], f8[::1], f8, i8, f8)", _lin_game, allocates=True
)
