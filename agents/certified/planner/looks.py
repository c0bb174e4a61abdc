"""How many common pulls to spend on the subspace, and which tasks to trust to it."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from repbandit_gym.util.checks import Array

from ..certificate.subspace import Subspace
from .settings import SETTINGS

GROWTHS = np.array([1, 1.25, 1.6, 2, 3, 4, 6, 10, 16, 32, 64, 256, 1024])
"""The multiples of the subspace data whose worth is forecast. The first stands for stopping now."""


class PullForecast(NamedTuple):
    """The pulls that T tasks are forecast to take.

    Attributes:
        shared: (G, T) with sharing, for each of G amounts of subspace data.
        alone: (G, T) in the full dimension, or (T,) where the amount makes no difference.
    """

    shared: Array
    alone: Array


def worth_another_look(
    spent: float, further: PullForecast, open_fraction: float, patience: float = SETTINGS.look_patience
) -> bool:
    """Whether more common pulls are forecast to save more than they cost.

    Args:
        spent: The pulls of each task so far.
        further: The pulls that sampled open tasks would need after each of `GROWTHS`.
        open_fraction: The part of the tasks that is open. Common pulls are paid for all.
        patience: The part of the cost of working alone that is spent before a hopeless forecast is believed.
    """
    totals, alone_now = forecast_totals(spent, further, open_fraction)
    total_now = totals[0]
    if total_now > SETTINGS.hopeless_cost * alone_now and spent < patience * alone_now:
        return True
    return bool(totals[1:].min() < SETTINGS.worthwhile_cost * total_now)


def forecast_totals(spent: float, further: PullForecast, open_fraction: float) -> tuple[Array, float]:
    """Give a task's further pulls if stage 1 grows by each of `GROWTHS`, and those if it works alone from now on."""
    common_pulls = (GROWTHS - 1) * spent
    totals = common_pulls + open_fraction * _trimmed_mean(np.minimum(further.shared, further.alone))
    return totals, open_fraction * _trimmed_mean(further.alone)[0]


def _trimmed_mean(costs: Array) -> Array:
    """(G,) the mean of each row of (G, T) costs, with the largest cut back."""
    limits = np.quantile(costs, SETTINGS.trimming_quantile, axis=1, keepdims=True, method="lower")
    return np.minimum(costs, limits).mean(axis=1)


def sample_tasks(tasks: Array, rng: np.random.Generator) -> Array:
    """A random few of `tasks`, to forecast for."""
    return rng.permutation(tasks)[: SETTINGS.forecast_tasks]


def grown(subspace: Subspace, growth: float) -> Subspace:
    """The bounds that `growth` times the data would be expected to give."""
    # Noise adds about M to each eigenvalue. The rest is signal, which grows with the data.
    signal = np.maximum(subspace.values - len(subspace.rows), 0)
    values = subspace.values + (growth - 1) * signal
    return dataclasses.replace(subspace, values=values)


def forecast_outside_norms(subspace: Subspace, norm_bound: float, lengths: Array) -> Array:
    """The outside norms that stage 2 would pay for after each of `GROWTHS`.

    Args:
        subspace: The bounds of the present look.
        norm_bound: The bound on the norm of every theta.
        lengths: (M,) the bounds on |G x| that stage 2 is expected to measure.

    Returns:
        (growths, M) outside norms. Like the arguments, they are in the present look's whitened units.
    """
    later_looks = [grown(subspace, growth) for growth in GROWTHS]
    return np.array([np.minimum(look.sine * norm_bound, look.tangent * lengths) for look in later_looks])


def outlier_limit(subspace: Subspace) -> float:
    """How far from the subspace, in standard errors of stage 1, a task's estimate may lie and still share."""
    outside_dimensions = len(subspace.basis) - subspace.rank
    return math.sqrt(chdtri(outside_dimensions, SETTINGS.false_outliers))


def outliers(subspace: Subspace) -> Array:
    """(M,) the rows that lie past `outlier_limit`, for which the rank may be false."""
    outside = subspace.rows - subspace.rows @ subspace.basis @ subspace.basis.T
    return np.linalg.norm(outside, axis=1) > outlier_limit(subspace)


def end_of_common_stage(subspace: Subspace | None, looks: int, sharing_tasks: int) -> dict[str, Any]:
    """The trace's facts on how the first stage ended, with the reason for any fallback."""
    facts: dict[str, Any] = {"sharing": sharing_tasks > 0, "sharing_tasks": sharing_tasks, "looks": looks}
    if subspace is None:
        return facts | {"fallback": "the contexts seen do not cover the features"}
    facts |= {"rank": subspace.rank, "sine_bound": subspace.sine, "outlier_limit": outlier_limit(subspace)}
    if subspace.refuted:
        facts["fallback"] = f"the data refutes rank {subspace.rank}"
    elif subspace.sine == 1 and not sharing_tasks:
        facts["fallback"] = "the tasks are too few or too alike to certify the subspace"
    elif not sharing_tasks:
        facts["fallback"] = "sharing is not forecast to save pulls"
    return facts
