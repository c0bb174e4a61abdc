"""The tests by ranks that F-Race uses. A higher reward has a higher rank, and equal ones share their mean rank."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from repbandit_gym.util.checks import Array


def mean_ranks(values: Array) -> Array:
    """The (k,) ranks, from 1, of (k,) values."""
    ordered = np.sort(values)
    num_below = np.searchsorted(ordered, values, side="left")
    num_up_to = np.searchsorted(ordered, values, side="right")
    return (num_below + 1 + num_up_to) / 2  # Equal values hold the places from num_below + 1 to num_up_to.


@dataclass(frozen=True)
class Verdict:
    """A test's statistic, and the chance of one as extreme if the arms do not differ."""

    statistic: float
    p_value: float


class RankTotals:
    """All that Friedman's test needs of k arms' rewards, which are ranked within each item.

    Attributes:
        num_items: b, the items so far.
        sums: (k,) R, each arm's sum of ranks.
        squares: A, the sum of the squares of all ranks.
    """

    def __init__(self, num_arms: int) -> None:
        self.num_items = 0
        self.sums = np.zeros(num_arms)
        self.squares = 0.0

    def add(self, rewards: Array) -> None:
        """Take the (k,) rewards of one item."""
        ranks = mean_ranks(rewards)
        self.num_items += 1
        self.sums += ranks
        self.squares += float(ranks @ ranks)


def friedman_test(totals: RankTotals) -> Verdict:
    """Friedman's test that all arms are alike, corrected for ties. Its statistic is about chi-squared with k - 1."""
    num_arms = len(totals.sums)
    middle_rank = (num_arms + 1) / 2
    # The squared distances of all ranks from the middle one: A - b k (k + 1)^2 / 4.
    scatter = totals.squares - totals.num_items * num_arms * middle_rank**2
    if scatter == 0:  # All arms tie on every item.
        return Verdict(statistic=0.0, p_value=1.0)
    # T = (k - 1) sum_j (R_j - b (k + 1) / 2)^2 / scatter.
    deviations = totals.sums - totals.num_items * middle_rank
    statistic = (num_arms - 1) * float(deviations @ deviations) / scatter
    return Verdict(statistic, p_value=float(special.chdtrc(num_arms - 1, statistic)))


def critical_difference(totals: RankTotals, alpha: float) -> float:
    """The largest difference of two sums of ranks that Conover's post-hoc comparison puts down to chance."""
    degrees_of_freedom = (totals.num_items - 1) * (len(totals.sums) - 1)
    # The variance of a difference of two sums: 2 (b A - sum_j R_j^2) / ((b - 1) (k - 1)).
    variance = 2 * (totals.num_items * totals.squares - totals.sums @ totals.sums) / degrees_of_freedom
    student_quantile = special.stdtrit(degrees_of_freedom, 1 - alpha / 2)
    return float(student_quantile * np.sqrt(np.maximum(variance, 0)))


def wilcoxon_test(differences: Array) -> Verdict:
    """Wilcoxon's two-sided test that (b,) paired differences centre on 0. Its statistic is the sum of signed ranks.

    Zeros are left out. The p-value is the normal approximation, with corrections for ties and for continuity.
    """
    nonzero = differences[differences != 0]
    ranks = mean_ranks(np.abs(nonzero))
    statistic = float(np.sign(nonzero) @ ranks)
    if statistic == 0:
        return Verdict(statistic, p_value=1.0)
    # Under random signs, the variance is the sum of the squared ranks. The statistic moves in steps of 2, so the
    # correction for continuity is 1.
    z_score = (abs(statistic) - 1) / np.sqrt(ranks @ ranks)
    return Verdict(statistic, p_value=float(2 * special.ndtr(-z_score)))
