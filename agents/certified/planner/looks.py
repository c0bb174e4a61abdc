"""How many common pulls to spend on the subspace."""

import dataclasses
import math

import numpy as np
from scipy.special import chdtri

from repbandit_gym.util.checks import Array

from ..certificate.subspace import Subspace

GROWTHS = np.array([1, 1.25, 1.6, 2, 3, 4, 6, 10, 16, 32, 64, 256, 1024])
"""The multiples of the subspace data whose worth is forecast."""
_FORECAST_TASKS = 64
_FALSE_ALARMS = 0.002  # The part of the tasks inside the subspace that are taken for outliers, and so work alone.
_PATIENCE = 0.05  # While it has cost less than this part of working alone, a hopeless forecast may be noise.


def worth_another_look(spent: float, shared: Array, alone: Array, open_fraction: float) -> bool:
    """Whether more common pulls are forecast to save more than they cost.

    Args:
        spent: The pulls of each task so far.
        shared: (growths, T) the further pulls that sampled open tasks would need inside the subspace.
        alone: (growths, T) the same in the full dimension.
        open_fraction: The part of the tasks that is open. Common pulls are paid for all.
    """
    totals = (GROWTHS - 1) * spent + open_fraction * _trimmed_mean(np.minimum(shared, alone))
    now_alone = open_fraction * _trimmed_mean(alone)[0]
    if totals[0] > 0.9 * now_alone and spent < _PATIENCE * now_alone:
        return True
    return bool(totals[1:].min() < 0.99 * totals[0])


def _trimmed_mean(costs: Array) -> Array:
    """Each row's mean with its top twentieth cut back, as noise makes a few easy tasks look very hard."""
    return np.minimum(costs, np.quantile(costs, 0.95, axis=1, keepdims=True, method="lower")).mean(axis=1)


def sample_tasks(tasks: Array, rng: np.random.Generator) -> Array:
    """Some of `tasks`, to forecast for."""
    return rng.permutation(tasks)[:_FORECAST_TASKS]


def grown(subspace: Subspace, growth: float) -> Subspace:
    """The bounds that `growth` times the data would be expected to give."""
    signal = np.maximum(subspace.values - len(subspace.rows), 0)
    values = subspace.values + (growth - 1) * signal
    return dataclasses.replace(subspace, values=values)


def forecast_leaks(subspace: Subspace, norm_bound: float, lengths: Array) -> Array:
    """(growths, M) the leaks after each of `GROWTHS`, in today's whitened units.

    Stage 2 measures each task's length itself, and is expected to pay for the (M,) `lengths`.
    """
    later = [grown(subspace, growth) for growth in GROWTHS]
    return np.array([np.minimum(then.sine * norm_bound, then.tangent * lengths) for then in later])


def outlier_limit(subspace: Subspace) -> float:
    """How far from the subspace, in standard errors of stage 1, a task's estimate may lie and still share."""
    return math.sqrt(chdtri(len(subspace.basis) - subspace.rank, _FALSE_ALARMS))


def outliers(subspace: Subspace) -> Array:
    """(M,) the rows past that limit, for which the rank may be false."""
    outside = subspace.rows - subspace.rows @ subspace.basis @ subspace.basis.T
    return np.linalg.norm(outside, axis=1) > outlier_limit(subspace)
