"""The lead of each task's answer over every arm, with a 95% interval. On items it is paired.

The intervals are no part of any proof. All tables are in the sign in which more is better.
"""

from typing import NamedTuple

import numpy as np

from ...interface.goals import Overall
from ...interface.margin_goals import Versus
from ...interface.problem import Problem
from ...util.checks import Array
from ...util.totals import Totals, without_rounding
from ..item_order import NUM_SEEDS
from .intervals import Intervals, allowing_for_losses, student_quantiles, within

THRESHOLD = -1
"""Stands for the reference where arms are compared with a threshold, or where no arm is chosen."""


class Table(NamedTuple):
    """The means and leads of R tasks, or of one row for all tasks together. Tables are (R, n).

    Attributes:
        counts: The results.
        cells: The arms' means.
        references: (R,) the arm whose leads these are: the answer, the worst one of a top, or the baseline.
        leads: Its lead over each arm. Against a threshold, how far each arm is on its side of it.
        variances: The variance of a lead that rests on one result of each arm.
    """

    counts: Array
    cells: Intervals
    references: Array
    leads: Intervals
    variances: Array


class Known(NamedTuple):
    """What the leads are worked out from.

    Attributes:
        pulls: (M, n) the study's own results.
        told: Their totals, on a pool with each item once.
        on_items: Those results as `ITEM_RESULT`s with one for each item, or None in a study without items.
        cells: The intervals of the means.
        least: (M, n) the least that each mean is for certain.
        most: (M, n) the most.
        lost: (M, n) the share of each cell's items so far whose results are lost.
    """

    pulls: Array
    told: Totals
    on_items: Array | None
    cells: Intervals
    least: Array
    most: Array
    lost: Array


def tables_of_leads(problem: Problem, known: Known, chosen: Array) -> tuple[Table, Table | None]:
    """Give the table of the tasks, whose answers are these (M, n) masks, and under "overall" that of their sum."""
    references = _references(problem, known.cells.means, chosen)
    variances = _variances_of_rewards(known.told)
    differences = None
    if problem.goal.as_sets.has_threshold:
        leads = _distances(known.cells, problem.goal.as_sets.bar, chosen)
    else:
        leads = _unpaired(known.cells, references)
        variances = variances + _of_references(variances, references)
        if known.on_items is not None:
            differences = _paired_differences(known.on_items, references, chosen.shape)
            paired, of_differences = _paired(problem, differences)
            paired = _allowing_for_lost_pairs(problem, paired, known.lost, references)
            is_paired = differences.counts > 0
            leads = Intervals(*(np.where(is_paired, *pair) for pair in zip(paired, leads, strict=True)))
            variances = np.where(is_paired, of_differences, variances)
        leads = _within_limits(leads, known.least, known.most, references)
    by_task = Table(known.pulls, known.cells, references, leads, variances)
    if not isinstance(problem.goal, Overall):
        return by_task, None
    return by_task, _overall(problem, problem.goal.shares(problem.num_tasks), known, by_task, differences)


def _references(problem: Problem, means: Array, chosen: Array) -> Array:
    if isinstance(problem.goal, Versus):
        return np.full(len(means), problem.goal.baseline)
    if problem.goal.as_sets.has_threshold:
        return np.full(len(means), THRESHOLD)
    return np.where(chosen, np.nan_to_num(means, nan=-np.inf), np.inf).argmin(axis=1)


def _of_references(table: Array, references: Array) -> Array:
    return np.take_along_axis(table, references[:, None], axis=1)


def _variances_of_rewards(told: Totals) -> Array:
    """(M, n) each cell's variance, in which that of all cells counts for two degrees of freedom."""
    overall = told.scatter.sum() / told.freedom.sum() if told.freedom.any() else np.nan
    return (told.scatter + 2 * overall) / (told.freedom + 2)


def _distances(cells: Intervals, bar: float, chosen: Array) -> Intervals:
    ends = [np.where(chosen, table - bar, bar - table) for table in cells]
    return Intervals(ends[0], np.minimum(ends[1], ends[2]), np.maximum(ends[1], ends[2]))


def _unpaired(cells: Intervals, references: Array) -> Intervals:
    """Combine the intervals of two independent means, by the method of Zou and Donner (2008)."""
    leads = _of_references(cells.means, references) - cells.means
    below = cells.means - cells.lows
    above = cells.highs - cells.means
    lows = leads - np.hypot(_of_references(below, references), above)
    return Intervals(leads, lows, leads + np.hypot(_of_references(above, references), below))


def _paired_differences(results: Array, references: Array, shape: tuple[int, ...]) -> Totals:
    """Total the reference's result less each other arm's, over the items that both have met."""
    items = results["task"] * NUM_SEEDS + results["item"]
    is_reference = results["arm"] == references[results["task"]]
    order = np.argsort(items[is_reference])
    items_of_references = np.append(items[is_reference][order], np.iinfo(np.int64).max)
    places = np.searchsorted(items_of_references, items)
    is_paired = (items_of_references[places] == items) & ~is_reference
    differences = results["total"][is_reference][order][places[is_paired]] - results["total"][is_paired]
    cells = (results["task"] * shape[1] + results["arm"])[is_paired]

    def by_cell(values: Array) -> Array:
        return np.bincount(cells, values, shape[0] * shape[1]).astype(float).reshape(shape)

    counts = by_cell(np.ones(len(cells)))
    sums = by_cell(differences)
    scatter = by_cell((differences - (sums / np.maximum(counts, 1)).ravel()[cells]) ** 2)
    return Totals.of_single_rewards(counts, sums, scatter)


def _squared_size_of_a_miss(problem: Problem, differences: Totals) -> float:
    """Guess the square of a difference that is not 0. For results of 0 or 1 it is that of the range."""
    squares = differences.scatter + differences.sums * differences.means
    largest = float((squares / np.maximum(differences.counts, 1)).max())
    if problem.reward_range is None:
        return largest or np.nan
    span = problem.reward_range[1] - problem.reward_range[0]
    are_whole_ranges = np.allclose(squares / span**2, np.round(squares / span**2), rtol=0)
    return span**2 if are_whole_ranges else largest


def _paired(problem: Problem, differences: Totals) -> tuple[Intervals, Array]:
    """Give the intervals of the mean differences, and the variances of single ones.

    As Agresti and Min (2005) do for paired proportions, each cell gets two more items. On a quarter of those the
    reference wins, and on a quarter it loses. So arms that have always agreed still have an interval.
    """
    counts = differences.counts
    squared_miss = _squared_size_of_a_miss(problem, differences)
    squares = differences.scatter + differences.sums * differences.means + squared_miss
    centres = differences.sums / (counts + 2)
    variances = squares / (counts + 2) - centres**2
    unseen = 1 if problem.num_items is None else np.maximum(1 - counts / problem.num_items[:, None], 0)
    centres = differences.means + unseen * (centres - differences.means)
    half_widths = student_quantiles(counts + 2) * np.sqrt(variances * unseen / (counts + 2))
    if problem.num_items is not None:  # However few items are left, one more miss may be among them.
        half_widths = np.fmax(half_widths, np.sqrt(squared_miss) / problem.num_items[:, None] * (unseen > 0))
    return Intervals(differences.means, centres - half_widths, centres + half_widths), variances


def _allowing_for_lost_pairs(problem: Problem, leads: Intervals, lost: Array, references: Array) -> Intervals:
    """Widen the leads for the items on which either arm's result is lost."""
    span = problem.reward_range and problem.reward_range[1] - problem.reward_range[0]
    lost_pairs = np.minimum(lost + _of_references(lost, references), 1)
    return allowing_for_losses(leads, lost_pairs, (-span, span) if span else None)


def _within_limits(leads: Intervals, least: Array, most: Array, references: Array) -> Intervals:
    """Keep the leads to what the limits of the means allow. The reference's own is 0."""
    is_reference = np.arange(least.shape[1]) == references[:, None]
    least_leads = np.where(is_reference, 0, _of_references(least, references) - most)
    return within(leads, least_leads, np.where(is_reference, 0, _of_references(most, references) - least))


def _overall(problem: Problem, shares: Array, known: Known, by_task: Table, differences: Totals | None) -> Table:
    least, most = ((shares @ limits)[None] for limits in (known.least, known.most))
    references = by_task.references[:1]
    lost = (shares @ known.lost)[None]
    cells = allowing_for_losses(_weighted(problem, shares, known.told, 0), lost, problem.reward_range)
    cells = within(cells, least, most)
    leads = _unpaired(cells, references)
    if differences is not None:
        leads = _weighted(problem, shares, differences, _squared_size_of_a_miss(problem, differences))
        leads = _allowing_for_lost_pairs(problem, leads, lost, references)
    counts = known.pulls.sum(axis=0, keepdims=True)
    leads = _within_limits(leads, least, most, references)
    return Table(counts, cells, references, leads, (shares @ by_task.variances)[None])


def _weighted(problem: Problem, shares: Array, totals: Totals, squared_miss: float) -> Intervals:
    """Estimate the (1, n) weighted means. The weight of the tasks that an arm has not met goes to all its results."""
    is_met = totals.counts > 0
    counts = np.where(is_met.any(axis=0), totals.counts.sum(axis=0), np.nan)
    weights = shares[:, None] * is_met + (shares @ ~is_met) * totals.counts / counts
    means = (weights * totals.means).sum(axis=0)

    # Once every task has been met and repeated, what lies between the tasks is no noise.
    is_stratified = is_met.all(axis=0) & (totals.freedom.sum(axis=0) >= len(shares))
    between_tasks = (totals.counts * (totals.means - totals.sums.sum(axis=0) / counts) ** 2).sum(axis=0)
    scatter = totals.scatter.sum(axis=0) + between_tasks * ~is_stratified + squared_miss
    if problem.reward_range:  # Results that are all equal may still hide one at the range's other end.
        shows_noise = without_rounding(scatter, counts * means**2) > 0
        scatter = np.where(shows_noise, scatter, np.ptp(problem.reward_range) ** 2)
    freedom = np.where(is_stratified, totals.freedom.sum(axis=0), counts - 1)
    freedom = np.where((freedom > 0) & (scatter > 0), freedom, np.nan)
    unseen = 1 if problem.num_items is None else 1 - is_stratified * totals.counts / problem.num_items[:, None]
    variances = scatter / freedom * (weights**2 * np.maximum(unseen, 0) / np.maximum(totals.counts, 1)).sum(axis=0)
    half_widths = student_quantiles(freedom) * np.sqrt(variances)
    if problem.num_items is not None:  # However few items are left, one more miss may be among them.
        steps = np.sqrt(squared_miss) * shares[:, None] / problem.num_items[:, None] * (unseen > 0)
        half_widths = np.maximum(half_widths, steps.max(axis=0))
    return Intervals(means[None], (means - half_widths)[None], (means + half_widths)[None])
