"""Bets on rewards in a range, which assume nothing of their variances: Lemma 6 of docs/certified.md.

Rewards are scaled to [0, 1]. Arrays are (T, n, K): a task, the rival bet against, and a cell of the batch.
"""

from dataclasses import dataclass

import numpy as np

from repbandit_gym.util.checks import Array

from ...common.geometry import Contrasts

_MOST = 0.95  # The part of its limit that a stake on the sums of squares may be.


@dataclass(frozen=True, eq=False)
class Guesses:
    """What a planner expects of T tasks' next rewards. Any values are valid.

    Attributes:
        means: (T, n) strictly between 0 and 1.
        precisions: (T, n) positive weights for least squares.
        binary: (T,) whether to bet by the bound that needs only sums, which is exact for 0/1 rewards.
    """

    means: Array
    precisions: Array
    binary: Array


def reach(weights: Array, means: Array) -> Array:
    """How far below 0 a weight times a reward's distance from its guessed mean can go."""
    return np.abs(weights) * np.where(weights > 0, means, 1 - means)


def allowed_stakes(stakes: Array, contrasts: Contrasts, guesses: Guesses) -> Array:
    """The (T, n) stakes, cut to what the chosen bound allows, and to 0 on a lead that the batch cannot estimate."""
    limits = _MOST / (reach(contrasts.weights, contrasts.of(guesses.means)).max(axis=2) + 1e-100)
    return np.where(guesses.binary[:, None], stakes, np.minimum(stakes, limits)) * contrasts.estimable


def payoffs(rates: Array, means: Array) -> tuple[Array, Array]:
    """1 + a (X - c) at X = 0 and X = 1, for the centre c that is best at these rates a and guessed means.

    Both are positive, and they differ by a. Each is the root of a quadratic, in the form that does not cancel.
    """
    root = np.sqrt((1 - rates) ** 2 + 4 * (1 - means) * rates)

    def solved(middle: Array, product: Array) -> Array:
        return np.where(middle > 0, (middle + root) / 2, 2 * product / (root + np.abs(middle)))

    return solved(1 - rates, (1 - means) * rates), solved(1 + rates, -means * rates)


def bounded_returns(
    stakes: Array, contrasts: Contrasts, guesses: Guesses, counts: Array, sums: Array, scatter: Array
) -> Array:
    """(T, n) logarithms of factors whose mean is at most exp(stake * true lead), from the batch's (T, n) totals."""
    rates, means = stakes[..., None] * contrasts.weights, contrasts.of(guesses.means)
    counts, sums, scatter = map(contrasts.of, (counts, sums, scatter))
    returns, binary = np.zeros(stakes.shape), guesses.binary[:, None]
    if binary.any():
        at_zero, at_one = payoffs(rates, means)
        # The payoffs must differ by exactly the rate: a rounding error would be multiplied by the counts.
        gain = np.where(at_one > 0.5, np.log1p(np.maximum(rates - (1 - at_zero), -0.6)), np.log(at_one))
        cells = counts * (1 - at_zero) + sums * gain + (counts - sums) * np.log(at_zero)
        returns = np.where(binary, cells.sum(axis=2), returns)
    if not binary.all():
        risk = np.minimum(reach(rates, means), _MOST)  # The minimum binds only in the rows of the other bound.
        curvature = np.where(risk > 1e-4, (-np.log1p(-risk) - risk) / np.maximum(risk, 1e-4) ** 2, 0.5 + risk)
        squares = scatter + (sums - counts * means) ** 2 / np.maximum(counts, 1)
        returns = np.where(binary, returns, (rates * sums - curvature * rates**2 * squares).sum(axis=2))
    return returns
