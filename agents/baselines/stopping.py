"""The thresholds of the stopping rule that the sequential baselines share.

A task stops when (lead + epsilon)^2 / (2 variance) passes a threshold in every comparison that its answer needs.
In this module, `delta` is the chance of error that one task is allowed.
"""

import math

import numpy as np

from repbandit_gym.design.linalg import gram
from repbandit_gym.util.checks import Array

from ..common.comparisons import Comparisons
from ..common.geometry import Geometry

# The ridge u, as a part of the first pulls' Gram matrix. Any positive value is valid. The threshold has the factor
# 1 + u, which favours a small u, and a term log((1 + u) / u) / 2 for each dimension, which favours a large one.
_RIDGE = 0.1


def heuristic_threshold(counts: Array, delta: float) -> Array:
    """(T, 1) log((1 + log t) / delta), where (T, n) counts sum to t. It is common in experiments, and has no proof."""
    pulls = counts.sum(axis=1, keepdims=True)
    return np.log((1 + np.log(pulls)) / delta)


def heuristic_threshold_at(pulls: int, delta: float) -> float:
    """The same for one task with so many pulls."""
    return math.log((1 + math.log(pulls)) / delta)


def proven_threshold(geometry: Geometry, counts: Array, comparisons: Comparisons, delta: float) -> Array:
    """Jedra and Proutiere's threshold, which holds at all times and under any sampling.

    Let A be the Gram matrix, and A_0 that of one pull of each spanning arm. Then A >= (A + u A_0) / (1 + u) turns the
    self-normalised bound of Abbasi-Yadkori et al. for the ridge u A_0 into a bound for least squares:

        (1 + u) log(sqrt(det A / det A_0) ((1 + u) / u)^(d / 2) / delta).

    Independent arms need that bound only in the span of each false comparison's own arms, which saves the factor d.
    For one best arm, those are the n - 1 planes of the best arm and one other.

    Args:
        geometry: The arms.
        counts: (T, n) the pulls so far, which must include each spanning arm.
        comparisons: Those of the tasks.
        delta: One task's chance of error.

    Returns:
        (T, P) thresholds by comparison for independent arms, or else (T, 1) for all.
    """
    per_dimension = math.log((1 + _RIDGE) / _RIDGE) / 2
    if geometry.independent:
        log_volume = comparisons.totals(np.log(counts) / 2 + per_dimension)
        return (1 + _RIDGE) * (log_volume + math.log(comparisons.num_risks / delta))
    first_log_det = 2 * np.linalg.slogdet(geometry.arms[geometry.spanning]).logabsdet
    log_dets = np.linalg.slogdet(gram(geometry.arms, counts)).logabsdet
    log_volume = (log_dets - first_log_det) / 2 + geometry.size * per_dimension
    return (1 + _RIDGE) * (log_volume[:, None] - math.log(delta))


def fixed_design_threshold(num_risks: int, look: int, delta: float) -> Array:
    """The threshold at look 1, 2, ... of a sampling rule that reads no rewards.

    Each estimated lead is then sub-Gaussian with a fixed variance, and a wrong stop needs one of `num_risks` false
    comparisons to seem true. Look r spends the part 1 / (r (r + 1)) of delta, and those parts sum to 1.
    """
    return np.log(num_risks * look * (look + 1) / delta)
