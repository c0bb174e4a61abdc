"""The stopping rule that the sequential baselines share.

A task stops when, for every rival, (lead + epsilon)^2 / (2 variance) passes a threshold.
"""

import math

import numpy as np

from repbandit_gym.design.linalg import gram
from repbandit_gym.util.checks import Array

from ..common.geometry import Geometry, at

_U = 0.1  # The ridge, as a part of the first pulls' Gram matrix. Any positive value is valid.


def heuristic_threshold(counts: Array, delta: float) -> Array:
    """(T, 1) log((1 + log t) / delta). It is common in experiments, and has no proof."""
    return np.log((1 + np.log(counts.sum(axis=1, keepdims=True))) / delta)


def proven_threshold(geometry: Geometry, counts: Array, leaders: Array, delta: float) -> Array:
    """(T, 1) or (T, n) thresholds that hold at all times under any sampling, once each spanning arm is pulled.

    This is Jedra and Proutiere's: with A_0 the Gram matrix of those first pulls, A >= (A + u A_0) / (1 + u)
    turns the self-normalised bound of Abbasi-Yadkori et al. for the ridge u A_0 into one for least squares.
    Independent arms need it only in the plane of the best arm and one other, which saves the factor d.
    """
    per_dimension = math.log((1 + _U) / _U) / 2
    if geometry.independent:
        volume = np.log(counts * at(counts, leaders)) / 2 + 2 * per_dimension
        return (1 + _U) * (volume + math.log((geometry.size - 1) / delta))
    first = 2 * np.linalg.slogdet(geometry.arms[geometry.spanning])[1]
    volume = (np.linalg.slogdet(gram(geometry.arms, counts))[1] - first) / 2 + geometry.size * per_dimension
    return (1 + _U) * (volume[:, None] - math.log(delta))


def fixed_design_threshold(num_arms: int, look: int, delta: float) -> Array:
    """The threshold at look 1, 2, ... of a sampling rule that reads no rewards.

    Each estimated lead is then sub-Gaussian with a fixed variance, and a wrong stop needs one of n - 1 arms to
    seem better than the best. Look r spends the part 1 / (r (r + 1)) of delta.
    """
    return np.log((num_arms - 1) * look * (look + 1) / delta)
