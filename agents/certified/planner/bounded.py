"""Batches and stakes for rewards in a range, adapted to each arm's own variance. It works with rewards in [0, 1]."""

import functools
from typing import NamedTuple

import numpy as np

from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import Totals

from ...common.comparisons import Comparisons
from ...common.geometry import Contrasts, Geometry
from ..certificate.assumptions import Assumptions
from ..certificate.bounded import Guesses, downside
from ..certificate.numerics import TINY
from .designs import cheapest_designs
from .draws import BatchDesign, DrawPlanner
from .settings import SETTINGS
from .shrinkage import shrink
from .stakes import Leads, demands_of, needs_of

# The largest ratio of two arms' weights in least squares. More follows the variances further, and loses accuracy.
_MAX_PRECISION_RATIO = 1e4

_LEAST_END_DISTANCE = 1e-15  # Keeps a guessed mean below 1 in floating point, however many the pulls.


class _RewardEstimates(NamedTuple):
    """What T tasks' data says of their rewards.

    Attributes:
        means: (T, n) strictly between 0 and 1.
        variances: (T, n) the variances of one reward.
        information: (T, n) the pulls behind each mean, over that variance.
        binary: (T,) the tasks whose rewards are near enough to 0/1 rewards.
    """

    means: Array
    variances: Array
    information: Array
    binary: Array


class BoundedPlanner(DrawPlanner):
    """The planner of stage 2 where there is a range."""

    max_growth = SETTINGS.max_growth_in_a_range
    stride = SETTINGS.stride_in_a_range

    def _place_alone(self, tasks: Array) -> None:
        """Place a batch for those of the (T,) tasks that have rivals to beat, if any do."""
        assumptions = self._assumptions
        geometry = self._betting.geometry
        rewards = _estimate_rewards(self._known[tasks], geometry, assumptions)
        means = assumptions.low + assumptions.span * rewards.means
        comparisons = self._update_leaders(tasks, means)
        margins = (comparisons.leads(means) + self._wealth.epsilon) / assumptions.span
        leads = Leads(comparisons, margins, comparisons.variances(geometry, geometry.invert(rewards.information)))

        needs = needs_of(self._wealth, tasks)
        rivals = needs > 0
        planned_margins = leads.planned_margins()
        precisions = 1 / _effective_variances(rewards, comparisons, rivals, planned_margins)
        precisions = np.maximum(precisions, precisions.max(axis=1, keepdims=True) / _MAX_PRECISION_RATIO)
        demands = demands_of(needs, planned_margins)
        prices = self._budget.relative_prices(tasks)
        weights, forecast_pulls = cheapest_designs(geometry, comparisons, demands, precisions, prices)
        design = BatchDesign(weights, forecast_pulls, demands, self._least_sizes(tasks))
        counts = self._round_batch(tasks, geometry, design, leads)

        rows = np.flatnonzero(rivals.any(axis=1))
        if len(rows):
            guesses = Guesses(rewards.means[rows], precisions[rows], rewards.binary[rows])
            rule = functools.partial(_stakes, leads[rows], guesses, rewards.variances[rows], counts[rows])
            self._betting.place_bounded(tasks[rows], counts[rows], guesses, rule)


def _estimate_rewards(data: Totals, geometry: Geometry, assumptions: Assumptions) -> _RewardEstimates:
    """Estimate the scaled rewards of T tasks, from their (T, n) totals in the agent's units."""
    counts = data.counts
    sums = (data.sums - assumptions.low * counts) / assumptions.span
    scatter = data.scatter / assumptions.span**2
    task_pulls = counts.sum(axis=1, keepdims=True)
    task_averages = (sums.sum(axis=1, keepdims=True) + 0.5) / (task_pulls + 1)  # With Jeffreys' prior.

    binary_scatter = (sums * (counts - sums) / np.maximum(counts, 1)).sum(axis=1)  # Were all rewards 0 or 1.
    binary = (
        scatter.sum(axis=1) >= SETTINGS.binary_scatter * binary_scatter - 1e-9
    )  # Equal rewards pass, despite rounding.

    # Each arm's variance is shrunk towards its task's, and the task's towards that of 0/1 rewards.
    task_scatter = (
        scatter.sum(axis=1, keepdims=True) + task_averages * (1 - task_averages) * SETTINGS.binary_prior_freedom
    )
    task_variances = task_scatter / (data.freedom.sum(axis=1, keepdims=True) + SETTINGS.binary_prior_freedom)
    variances = (scatter + SETTINGS.pooled_prior_freedom * task_variances) / (
        data.freedom + SETTINGS.pooled_prior_freedom
    )

    if geometry.independent:
        means, variances_of_means = shrink(counts, sums / counts, task_variances, counts > 0, share=False)
        counts = task_variances / variances_of_means  # With the pulls that the prior is worth.
    else:
        # Weighted least squares, on the rewards before their shift, since only those are linear in the arms.
        inverse = geometry.invert(counts / variances)
        means = (geometry.means(inverse, data.sums / variances) - assumptions.low) / assumptions.span
    end_distances = np.maximum(SETTINGS.end_pulls / (task_pulls / counts.shape[1] + counts + 1), _LEAST_END_DISTANCE)
    means = np.clip(means, end_distances, 1 - end_distances)

    variances = np.where(binary[:, None], means * (1 - means), variances)
    return _RewardEstimates(means, variances, information=counts / variances, binary=binary)


def _effective_variances(rewards: _RewardEstimates, comparisons: Comparisons, rivals: Array, margins: Array) -> Array:
    """(T, n) the variances at which a Gaussian bet would grow about as fast as the bounded bet on these margins."""
    means = rewards.means
    is_leader = comparisons.arms_ahead_in(rivals)
    # The leader, and any other arm that is no rival, is planned for the margin of the closest rival.
    margins = np.minimum(comparisons.least_by_arm(np.where(rivals, margins, np.inf)), 1)

    # On 0/1 rewards, a bet pays for the variance a third of the way to the mean that it refutes.
    moved_means = np.clip(means + np.where(is_leader, -margins, margins) / 3, means / 2, (1 + means) / 2)
    binary_variances = moved_means * (1 - moved_means)
    # On other rewards, a bet pays for how far one reward can move against it.
    other_variances = rewards.variances + margins * np.where(is_leader, means, 1 - means) / 2
    return np.where(rewards.binary[:, None], binary_variances, other_variances)


def _stakes(leads: Leads, guesses: Guesses, variances: Array, counts: Array, contrasts: Contrasts) -> Array:
    """The stakes of fastest growth, were the shrunk margins true.

    Args:
        leads: The present estimates of T tasks.
        guesses: What is expected of their next rewards.
        variances: (T, n) the variances of one reward.
        counts: (T, n) the batch's pulls.
        contrasts: The weights of the batch's rewards in each lead.

    Returns:
        (T, n) stakes.
    """
    margins = leads.shrunk(leads.margins)
    weights = contrasts.weights  # (T, n, K), as are the next two.
    counts = contrasts.of(counts)
    means = contrasts.of(guesses.means)
    lead_variances = (counts * weights**2 * contrasts.of(variances)).sum(axis=2) + TINY
    # Bernstein's stake: the Gaussian margin / variance, held back by what one reward can lose.
    return margins / (lead_variances + margins * downside(weights, means).max(axis=2))
