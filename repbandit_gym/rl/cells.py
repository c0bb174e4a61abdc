"""What a Gaussian posterior says of each task and arm, and the greedy rule that follows from it."""

import math
from typing import NamedTuple

import numpy as np

from ..util.checks import Array

CELL_INPUTS = ("usefulness", "closeness", "leader", "variance", "pulls", "pulls left")
"""The numbers of each cell: the log of how fast a pull would lower the estimated regret, over 30; 1 / (1 + z) for the
leader's lead in deviations; 1 for the leader; v / (1 + v) for the mean's variance v; and a tenth of log(1 + x) for the
cell's pulls and for the pulls left a task."""
LOG_RANGE = 30.0
"""A cell's first number is its log usefulness over this, within -1 and 1."""
SHARPNESS = 4.0
"""A policy's logit is this times the sum of the log usefulness and the learned correction."""
_LOG_COUNT_RANGE = 10.0
_TINY = 1e-100


class Cells(NamedTuple):
    """The (B, T, n, 6) numbers of `CELL_INPUTS`, and each task's (B, T) estimated regret, in units of the noise."""

    inputs: Array
    regrets: Array


def cells_of(
    arms: Array, thetas: Array, covariances: Array, counts: Array, available: Array, pulls_left: Array
) -> Cells:
    """Describe T tasks in each of B instances.

    Args:
        arms: (B, n, d) the features.
        thetas: (B, T, d) the posterior means.
        covariances: (B, T, d, d) the posterior covariances.
        counts: (B, T, n) the pulls so far.
        available: (B, T, n) the cells that exist.
        pulls_left: (B,) those of the budget, for each task.
    """
    from scipy.special import ndtr

    features = arms[:, None]
    means = np.where(available, thetas @ arms.mT, -1 / _TINY)
    leaders = means.argmax(axis=2)[..., None]
    with_theta = features @ covariances  # (B, T, n, d) each mean's covariance with theta.
    variances = np.abs(np.vecdot(with_theta, features))
    of_leads = np.take_along_axis(with_theta, leaders[..., None], axis=2) - with_theta
    directions = np.take_along_axis(features, leaders[..., None], axis=2) - features
    deviations = np.sqrt(np.abs(np.vecdot(of_leads, directions))) * available
    z_scores = np.minimum((means.max(axis=2, keepdims=True) - means) / (deviations + _TINY), LOG_RANGE)
    densities = np.exp(-(z_scores**2) / 2) / math.sqrt(2 * math.pi) * (deviations > 0)
    regrets = (deviations * np.maximum(densities - z_scores * ndtr(-z_scores), 0)).sum(axis=2)

    # A rival's expected excess falls by density / (2 deviation) for each unit of its lead's variance, and a pull of x
    # takes cov(lead, x' theta)^2 / (1 + var(x' theta)) from that variance.
    weighted = of_leads * np.sqrt(densities / (2 * deviations + _TINY))[..., None]
    usefulness = np.abs(np.vecdot(features @ (weighted.mT @ weighted), features)) / (1 + variances)
    inputs = np.empty((*means.shape, len(CELL_INPUTS)))
    inputs[..., 0] = np.log(usefulness + _TINY) / LOG_RANGE
    inputs[..., 1] = 1 / (1 + z_scores)
    inputs[..., 2] = np.arange(means.shape[2]) == leaders
    inputs[..., 3] = variances / (1 + variances)
    inputs[..., 4] = np.log1p(counts) / _LOG_COUNT_RANGE
    inputs[..., 5] = np.log1p(pulls_left)[:, None, None] / _LOG_COUNT_RANGE
    return Cells(np.clip(inputs, -1, 1) * available[..., None], regrets)
