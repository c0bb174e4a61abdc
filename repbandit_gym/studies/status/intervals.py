"""Each cell's mean with a 95% interval, from a posterior or from the plain results. They are no part of any proof.

All tables are (M, n), in the sign in which more is better.
"""

from typing import Any, NamedTuple

import numpy as np

from ...interface.abilities import Posterior
from ...interface.problem import Problem
from ...util.checks import Array
from ...util.totals import Totals, without_rounding

NORMAL_QUANTILE = 1.96  # Half of a 95% interval, in standard deviations.
_TAIL = 0.025  # What it leaves out on each side.
_POOLED_FREEDOM = 3  # The degrees of freedom that all cells' dispersion counts for in each one's.


class Intervals(NamedTuple):
    """The cells' means, and the ends of their intervals. They are NaN where the results are too few."""

    means: Array
    lows: Array
    highs: Array

    @property
    def widths(self) -> Array:
        """The distance from each mean to the further end of its interval."""
        return np.maximum(self.highs - self.means, self.means - self.lows)


def cell_intervals(
    problem: Problem, told: Totals, cached: Totals, posterior: Posterior | None, winners: Array, lost: Any = 0
) -> Intervals:
    """Estimate every cell's mean.

    Args:
        problem: Gives the range and the pools.
        told: The study's own results, which are a random sample.
        cached: Further results on items of the pools. They need not be a random sample, so they only limit the means.
        posterior: The agent's, or None to use the results alone.
        winners: The cells that were chosen for their high results.
        lost: The share of each cell's items so far whose results are lost.
    """
    plain = _plain(problem, told, np.array(_TAIL))
    if posterior is not None:
        estimate = _from_a_posterior(posterior, plain, has_losses=lost > 0)
    else:
        # The highest of k close means is too high, so Bonferroni's correction lowers a winner's lower end.
        to_beat = np.where(winners, plain.means, np.inf).min(axis=1, keepdims=True)
        contenders = np.maximum((plain.highs >= to_beat).sum(axis=1, keepdims=True), 1)
        estimate = plain._replace(lows=_plain(problem, told, _TAIL / np.where(winners, contenders, 1)).lows)
    estimate = allowing_for_losses(estimate, lost, problem.reward_range)
    return within(estimate, *limits_of_the_means(problem, told + cached))


def allowing_for_losses(estimate: Intervals, lost: Any, ends: tuple[float, float] | None) -> Intervals:
    """Widen each interval, as the `lost` share of the items may lie anywhere within `ends`, or else give none."""
    means, lows, highs = estimate
    if ends is None:
        return Intervals(means, np.where(lost > 0, np.nan, lows), np.where(lost > 0, np.nan, highs))
    return Intervals(means, lows - lost * np.maximum(lows - ends[0], 0), highs + lost * np.maximum(ends[1] - highs, 0))


def _from_a_posterior(posterior: Posterior, plain: Intervals, has_losses: Any) -> Intervals:
    """Centre the intervals on the posterior means.

    Real cells stray further from a Gaussian prior than it allows. So an interval that is narrower than the plain one
    gets the geometric mean of the two widths. The model takes its guess at a lost item for known, so a cell with losses
    gets at least the plain width.
    """
    means = np.where(np.isfinite(posterior.deviations), posterior.means, np.nan)
    half_widths = NORMAL_QUANTILE * posterior.deviations
    plain_half_widths = (plain.highs - plain.lows) / 2
    half_widths = np.fmax(half_widths, np.where(has_losses, plain.widths, np.sqrt(half_widths * plain_half_widths)))
    return Intervals(means, means - half_widths, means + half_widths)


def _plain(problem: Problem, told: Totals, tails: Array) -> Intervals:
    """Give intervals from each cell's own results, which miss on each side with these probabilities."""
    # Only the unseen share of a pool is uncertain. A second pass is no random sample, and gets no interval.
    unseen = np.ones(1) if problem.num_items is None else 1 - told.counts / problem.num_items[:, None]
    unseen = np.where(unseen >= 0, unseen, np.nan)
    return (
        _wilson(told, unseen, tails, *problem.reward_range) if problem.reward_range else _student(told, unseen, tails)
    )


def student_quantiles(freedom: Array) -> Array:
    """Give half of a 95% interval, in standard errors that have these degrees of freedom."""
    from scipy.special import stdtrit

    return stdtrit(freedom, 1 - _TAIL)


def _student(told: Totals, unseen: Array, tails: Array) -> Intervals:
    """Give Student's intervals. Results that are all equal show nothing of the noise, and get none."""
    from scipy.special import stdtrit

    means = np.where(told.counts > 0, told.means, np.nan)
    shows_noise = (told.freedom > 0) & (without_rounding(told.scatter, told.sums * told.means) > 0)
    freedom = np.where(shows_noise, told.freedom, np.nan)
    half_widths = stdtrit(freedom, 1 - tails) * np.sqrt(told.scatter / freedom / (freedom + 1) * unseen)
    return Intervals(means, means - half_widths, means + half_widths)


def _wilson(told: Totals, unseen: Array, tails: Array, low: float, high: float) -> Intervals:
    """Give Wilson's score intervals for rewards in a range.

    Scaled to [0, 1], a reward with the mean p is taken to have the variance phi p (1 - p), as in a quasi-binomial
    model. The dispersion phi is 1 for rewards of 0 or 1, and less for any others.
    """
    from scipy.special import ndtri

    span = high - low
    counts = np.where(told.counts > 0, told.counts, np.nan)
    rates = np.clip((told.means - low) / span, 0, 1)
    scatter = np.minimum(told.scatter / span**2, told.counts * rates * (1 - rates))
    # Rewards of 0 or 1 would have the scatter n p (1 - p). Taking the scatter off that allows for the estimated p.
    if_binary = told.freedom * rates * (1 - rates) + scatter / np.maximum(told.counts, 1)
    prior_scatter = (
        _POOLED_FREEDOM * (told.counts * rates + 1) * (told.counts * (1 - rates) + 1) / (told.counts + 2) ** 2
    )
    overall = (scatter.sum() + 1 / 4) / (if_binary.sum() + 1 / 4)  # Without any scatter, rewards may be 0 or 1.
    dispersions = np.minimum((scatter + overall * prior_scatter) / (if_binary + prior_scatter), 1)

    # The ends solve (rate - p)^2 = k p (1 - p).
    k = ndtri(tails) ** 2 * dispersions * unseen / counts
    centres = (rates + k / 2) / (1 + k)
    half_widths = np.sqrt(k * rates * (1 - rates) + k**2 / 4) / (1 + k)
    # A pool's mean moves in steps of 1 / N, which is (1 - unseen) / n. Near its end that is more than the deviation.
    half_widths = np.maximum(half_widths, dispersions * (1 - unseen) / counts * (unseen > 0))
    means = np.where(told.counts > 0, told.means, np.nan)
    return Intervals(means, low + span * (centres - half_widths), low + span * (centres + half_widths))


def limits_of_the_means(problem: Problem, known: Totals) -> tuple[Array, Array]:
    """Give the least and the largest value that each mean can have, by the range and by the known part of its pool."""
    ends = problem.reward_range or (-np.inf, np.inf)
    least, most = (np.full(known.counts.shape, end) for end in ends)
    if problem.num_items is not None:
        sizes = np.broadcast_to(problem.num_items[:, None], known.counts.shape)
        left = sizes - known.counts
        for limits, end in zip((least, most), ends, strict=True):
            limits[left == 0] = known.means[left == 0]
            limits[left > 0] = (known.sums[left > 0] + left[left > 0] * end) / sizes[left > 0]
    return least, most


def within(estimate: Intervals, least: Array, most: Array) -> Intervals:
    """Move each interval with its mean into the limits, and cut it there. Where those meet, the mean is known."""
    means = np.clip(estimate.means, least, most)
    shifts = means - estimate.means
    tables = (means, np.clip(estimate.lows + shifts, least, means), np.clip(estimate.highs + shifts, means, most))
    return Intervals(*(np.where(least == most, least, table) for table in tables))
