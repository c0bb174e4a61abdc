"""The posterior of the arms' weighted means over all tasks.

An error of the learned prior is one of all tasks alike, and does not average out. So each arm's overall level gets a
flat prior, and the hierarchy only stands in for the tasks that an arm has not met. That is the difference estimator of
survey sampling (Sarndal, Swensson and Wretman, 1992).
"""

from typing import NamedTuple

import numpy as np

from repbandit_gym.util.checks import Array

from ..settings import SETTINGS
from .mixture import Mixture


class Cells(NamedTuple):
    """What is known of the (M, n) cells.

    Attributes:
        counts: The pulls so far.
        results: Their plain means, less any effects of items.
        noise: The variance of one reward, times the unknown part of any pool.
        means: The posterior means.
        deviations: The posterior standard deviations.
    """

    counts: Array
    results: Array
    noise: Array
    means: Array
    deviations: Array


def overall_posterior(shares: Array, cells: Cells) -> Mixture:
    """Give the posterior of the means with these (M,) weights, as that of a single task."""
    is_met = cells.counts > 0
    pulls = cells.counts.sum(axis=0)
    # The weight of the tasks that an arm has not met goes to its results in the others.
    weights = shares[:, None] * is_met + (shares @ ~is_met) * cells.counts / np.maximum(pulls, 1)
    means = shares @ cells.means + (weights * (cells.results - cells.means)).sum(axis=0)

    of_the_results = (weights**2 * cells.noise / np.maximum(cells.counts, 1)).sum(axis=0)
    of_the_rest = shares**2 @ (cells.deviations**2 * ~is_met)
    margins = 1 + SETTINGS.few_items_margin_alone / np.maximum(pulls, 1)
    variances = np.where(
        pulls > 0, margins * of_the_results + of_the_rest, shares @ (cells.noise + cells.deviations**2)
    )
    return Mixture(None, np.ones((1, 1)), means[None, None], variances[None, None], np.zeros((1, 1, len(means), 1)))
