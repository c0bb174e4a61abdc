"""One small task of a sequential baseline, in compiled loops. Importing this module loads numba.

The formulas are those of `Geometry` and `SequentialAgent`, for n arms that span r dimensions.
"""

import math

import numpy as np
from numba import njit

from repbandit_gym.util.checks import Array
from repbandit_gym.util.compiling import compile_cached

from ..common.comparisons import WithLeaders
from ..common.geometry import MIN_VARIANCE, VARIANCE_ROUNDING, Geometry
from .round import Round

step = njit(error_model="numpy", _nrt=False)
"""Marks a named step of a kernel."""


@step
def invert(arms: Array, weights: Array, inverse: Array) -> None:
    """Fill the (r, r) `inverse` with that of the Gram matrix of these (n,) weights, by Gauss and Jordan."""
    size = len(inverse)
    for i in range(size):
        for j in range(size):
            total = 0.0
            for arm in range(len(arms)):
                total += weights[arm] * arms[arm, i] * arms[arm, j]
            inverse[i, j] = total
    for pivot in range(size):
        divisor = inverse[pivot, pivot]
        inverse[pivot, pivot] = 1.0
        for j in range(size):
            inverse[pivot, j] /= divisor
        for i in range(size):
            if i != pivot:
                factor = inverse[i, pivot]
                inverse[i, pivot] = 0.0
                for j in range(size):
                    inverse[i, j] -= factor * inverse[pivot, j]


@step
def covariance(arms: Array, inverse: Array, first: int, second: int) -> float:
    """x'A^-1 y, the covariance of two arms' estimated means."""
    total = 0.0
    for i in range(len(inverse)):
        for j in range(len(inverse)):
            total += arms[first, i] * inverse[i, j] * arms[second, j]
    return total


@step
def lead_variance(arms: Array, inverse: Array, leader: int, arm: int) -> float:
    """Var(a - b) = Var(a) + Var(b) - 2 Cov(a, b), rounded up to be positive."""
    both = covariance(arms, inverse, leader, leader) + covariance(arms, inverse, arm, arm)
    return max(both - 2 * covariance(arms, inverse, leader, arm), 0.0) + VARIANCE_ROUNDING * abs(both) + MIN_VARIANCE


@step
def fit_means(arms: Array, inverse: Array, sums: Array, means: Array) -> int:
    """Fill the (n,) `means` by least squares on the (n,) sums of rewards, and return the first arm that leads."""
    for arm in range(len(arms)):
        means[arm] = 0.0
    for i in range(len(inverse)):
        moment = 0.0
        for arm in range(len(arms)):
            moment += sums[arm] * arms[arm, i]
        for arm in range(len(arms)):
            for j in range(len(inverse)):
                means[arm] += moment * inverse[i, j] * arms[arm, j]
    leader = 0
    for arm in range(len(arms)):
        if means[arm] > means[leader]:
            leader = arm
    return leader


def _estimate(
    arms: Array,
    counts: Array,
    sums: Array,
    epsilon: float,
    threshold: float,
    inverse: Array,
    out: Array,
    leaders: Array,
) -> bool:
    """Fill `inverse`, the (3, n) means, margins and widths, and the (1,) `leaders`. Return whether to stop."""
    means = out[0]
    margins = out[1]
    widths = out[2]
    invert(arms, counts, inverse)
    leader = fit_means(arms, inverse, sums, means)
    leaders[0] = leader
    is_clear = True
    for arm in range(len(arms)):
        margins[arm] = math.inf if arm == leader else means[leader] - means[arm] + epsilon
        widths[arm] = math.sqrt(2 * threshold * lead_variance(arms, inverse, leader, arm))
        is_clear = is_clear and margins[arm] > widths[arm]
    return is_clear


def _sharpen(arms: Array, inverse: Array, leaders: Array, rivals: Array, repeats: int, chosen: Array) -> None:
    """Fill the (1,) `chosen` with the arm whose pulls most lower the variance of the lead over the rival."""
    largest_fall = -1.0
    for arm in range(len(arms)):
        with_lead = covariance(arms, inverse, leaders[0], arm) - covariance(arms, inverse, rivals[0], arm)
        fall = with_lead**2 / (1 / repeats + covariance(arms, inverse, arm, arm))  # By Sherman and Morrison.
        if fall > largest_fall:
            largest_fall = fall
            chosen[0] = arm


_compiled_estimate = compile_cached(
    "b1(f8[:, ::1], f8[::1], f8[::1], f8, f8, f8[:, ::1], f8[:, ::1], intp[::1])", _estimate
)
_compiled_sharpen = compile_cached("void(f8[:, ::1], f8[:, ::1], intp[::1], intp[::1], i8, intp[::1])", _sharpen)


class LoneTask:
    """The estimates of a problem's only task. They are written again and again into the same arrays.

    Args:
        geometry: The arms.
        counts: (1, n) the agent's table of pulls, which it keeps up to date.
        sums: (1, n) its table of summed rewards.
        epsilon: In the agent's units.

    Attributes:
        arms: (n, r) those of the geometry.
        inverse: (r, r) the inverse Gram matrix.
        means: (n,) the estimated means.
        round: What a sampling rule knows, as views of these arrays.
    """

    def __init__(self, geometry: Geometry, counts: Array, sums: Array, epsilon: float) -> None:
        self.arms = np.array(geometry.arms, order="C")
        self.inverse = np.empty((geometry.size, geometry.size))
        self._counts = counts[0]
        self._sums = sums[0]
        self._epsilon = epsilon
        self._out = np.empty((3, len(self.arms)))
        self._leaders = np.zeros(1, dtype=np.intp)
        self._chosen = np.zeros(1, dtype=np.intp)
        self.means = self._out[0]
        self.round = Round(
            tasks=np.zeros(1, dtype=np.intp),
            counts=counts,
            inverse=(self.inverse.diagonal() if geometry.independent else self.inverse)[None],
            answers=self._leaders,
            comparisons=WithLeaders(self._leaders, len(self.arms)),
            margins=self._out[1:2],
            widths=self._out[2:3],
            time=0,
            repeats=1,
            lone=self,
        )

    def estimate(self, threshold: float) -> bool:
        """Bring `round` up to date, and return whether every margin passes its width at this threshold."""
        return _compiled_estimate(
            self.arms, self._counts, self._sums, self._epsilon, threshold, self.inverse, self._out, self._leaders
        )

    def sharpen(self, leaders: Array, rivals: Array, repeats: int) -> Array:
        """(1,) the arm whose pulls most lower the variance of the (1,) leader's lead over the (1,) rival."""
        _compiled_sharpen(self.arms, self.inverse, leaders, rivals, repeats, self._chosen)
        return self._chosen
