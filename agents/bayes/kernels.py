"""The two inner loops, compiled. Importing this module loads numba."""

import math

import numpy as np

from repbandit_gym.envs.kernels import compile_cached
from repbandit_gym.util.checks import Array


def _condition(
    precisions: Array, estimates: Array, columns: Array, spreads: Array, scores: Array, factors: Array, roots: Array
) -> None:
    """Each task's posterior of z under each of its spreads, given theta ~ N(columns @ (1, z), spread I).

    Args:
        precisions: (T, r) of the independent `estimates` of theta's coordinates; 0 where there is none.
        estimates: (T, r).
        columns: (T, r, 1 + K) or (1, r, 1 + K), the prior's mean and loadings in each task's coordinates.
        spreads: (T, G) or (1, G) values of psi.
        scores: (T, G) receives the log-likelihoods.
        factors: (T, G, K) receives the means of z.
        roots: (T, G, K, K) receives upper triangles R, with R R' the covariance of z.
    """
    size = columns.shape[2] - 1
    lower, moment = np.empty((size, size)), np.empty(size)
    for task in range(len(precisions)):
        own = columns[task % len(columns)]
        for level in range(spreads.shape[1]):
            spread, squares, volume, logs = spreads[task % len(spreads), level], 0.0, 1.0, 0.0
            lower[:], moment[:] = 0.0, 0.0
            for i in range(precisions.shape[1]):
                if precisions[task, i] > 0:
                    widening, residual = 1 + spread * precisions[task, i], estimates[task, i] - own[i, 0]
                    weight = precisions[task, i] / widening
                    squares, volume = squares + weight * residual**2, volume * widening
                    if volume > 1e100:
                        logs, volume = logs + math.log(volume), 1.0
                    for k in range(size):
                        weighted = weight * own[i, k + 1]
                        moment[k] += weighted * residual
                        for j in range(k + 1):
                            lower[k, j] += weighted * own[i, j + 1]
            root = roots[task, level]
            for k in range(size):  # Cholesky's factor L of the precision, L^-1 moment, and L^-T, row by row.
                for j in range(k + 1):
                    entry = lower[k, j] + (j == k)
                    for m in range(j):
                        entry -= lower[k, m] * lower[j, m]
                    lower[k, j] = math.sqrt(max(entry, 1.0)) if j == k else entry / lower[j, j]
                for j in range(k):
                    moment[k] -= lower[k, j] * moment[j]
                    entry = 0.0
                    for m in range(j, k):
                        entry -= lower[k, m] * root[j, m]
                    root[j, k], root[k, j] = entry / lower[k, k], 0.0
                moment[k] /= lower[k, k]
                root[k, k], squares, volume = 1 / lower[k, k], squares - moment[k] ** 2, volume * lower[k, k] ** 2
            for k in range(size):
                entry = 0.0
                for j in range(k, size):
                    entry += root[k, j] * moment[j]
                factors[task, level, k] = entry
            scores[task, level] = -(squares + logs + math.log(volume)) / 2


def _choose_greedily(
    covariances: Array, margins: Array, noises: Array, power: float, reach: float, chosen: Array, gains: Array
) -> None:
    """For each task, a sequence of chunks of pulls, each on the arm that most lowers its doubts.

    Args:
        covariances: (T, C, C) of the candidate arms' means, the leader first. They are overwritten.
        margins: (T, C) the leader's lead over each, plus any slack.
        noises: (T, C) the variance of a chunk's mean reward; infinite for an arm that may not be pulled.
        power: 0 to lower the chance of a wrong answer, 1 to lower the expected regret.
        reach: The chunks that a rival can still hope for. A lead that they could hardly overturn counts as wider.
        chosen: (T, steps) receives the arms.
        gains: (T, steps) receives the logarithms of their gains.
    """
    size = margins.shape[1]
    slopes, totals, pivot = np.empty(size), np.empty(size), np.empty(size)
    for task in range(len(margins)):
        covariance = covariances[task]
        for step in range(chosen.shape[1]):
            slopes[0] = -np.inf
            for j in range(1, size):  # How fast each rival's doubt falls with the variance of the lead over it.
                variance = covariance[0, 0] + covariance[j, j] - 2 * covariance[0, j]
                slopes[j] = -np.inf
                if variance > 1e-14 * covariance[j, j] and noises[task, j] < np.inf:
                    score = max(margins[task, j], 0.0) * math.sqrt(variance + noises[task, j] / reach) / variance
                    slopes[j] = (
                        -(score**2) / 2 + (1 - power) * math.log(score + 1) - (1 - power / 2) * math.log(variance)
                    )
            top, totals[:] = slopes.max(), 0.0
            for j in range(1, size):
                if slopes[j] > top - 12:
                    weight = math.exp(slopes[j] - top)
                    for i in range(size):
                        totals[i] += weight * (covariance[0, i] - covariance[j, i]) ** 2
            best, most = 0, 0.0
            for i in range(size):
                gain = totals[i] / (covariance[i, i] + noises[task, i])
                if gain > most * (1 + 1e-9):  # Rounding errors must not break ties.
                    best, most = i, gain
            chosen[task, step], gains[task, step] = best, top + math.log(most) if most > 0 else -1e300
            pivot[:] = covariance[best] / math.sqrt(abs(covariance[best, best]) + noises[task, best])
            for j in range(size):
                for i in range(size):
                    covariance[j, i] -= pivot[j] * pivot[i]


condition = compile_cached(
    "void(f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, :, ::1])",
    _condition,
    allocates=True,
)
choose_greedily = compile_cached(
    "void(f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8, f8, i8[:, ::1], f8[:, ::1])", _choose_greedily, allocates=True
)
