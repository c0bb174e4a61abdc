"""The variance of one reward, where no level is stated. Every estimate errs on the high side."""

import numpy as np

from repbandit_gym.util.checks import Array

from .evidence import Evidence

_ARM_WEIGHT = 6  # The pulls that count for an arm being as noisy as any other.
_TASK_WEIGHT, _CELL_WEIGHT = 6, 20  # The pulls that the variance of all tasks, and of one, count as in the next.
_ROUNDING = 1e-12  # The part of a sum of squares that a subtraction cannot resolve.


def _prior(scatter: Array, freedom: Array, vague: float, share: bool) -> tuple[float, float]:
    """The variance that each task's own is shrunk to, and the pulls that it counts as. Alone, that is `vague`."""
    if not share:
        return vague, 1
    return (scatter.sum() + vague) / (freedom.sum() + 1), min(_TASK_WEIGHT, 1 + freedom.sum())


def reward_variances(
    counts: Array, sums: Array, scatter: Array, ends: tuple[float, float] | None, guesses: Array | None, share: bool
) -> Array:
    """(M, n) the variance of one reward in each cell.

    Args:
        counts: (M, n) pulls.
        sums: (M, n) the sums of their rewards.
        scatter: (M, n) their scatter about each cell's mean.
        ends: The range of rewards, or None.
        guesses: (M, n) the last posterior means, or None.
        share: Whether the tasks' variances may inform each other.
    """
    freedom, total = np.maximum(counts - 1, 0), counts.sum(axis=1, keepdims=True)
    means = sums / np.maximum(counts, 1)
    if ends:
        span = ends[1] - ends[0]
        rates = (means - ends[0]) / span
        if (counts * rates * (1 - rates) - scatter / span**2).sum() < 1e-9 * total.sum():  # Every reward is at an end.
            rates = np.clip(rates if guesses is None else (guesses - ends[0]) / span, 0, 1)
            weights = counts + total / counts.shape[1]
            return span**2 * (weights * rates + 1) * (weights * (1 - rates) + 1) / (weights + 2) ** 2
    if not ends:  # Equal rewards may be a coarse scale's, such as 0 and 1, and do not show that there is no noise.
        freedom = freedom * (scatter > 1e-24 * counts * means**2)
    between = (counts * (means - sums.sum() / total.sum()) ** 2).sum() / total.sum()
    vague = between / 2 or (span**2 / 4 if ends else 1.0)  # Until cells repeat, noise and signal look alike.
    pooled, weight = _prior(scatter, freedom, vague, share)
    own_freedom = freedom.sum(axis=1, keepdims=True) + weight
    factors = np.ones(counts.shape[1])  # An arm may be noisier than the others in every task.
    for _ in range(3):
        own = ((scatter / factors).sum(axis=1, keepdims=True) + weight * pooled) / own_freedom
        if share:
            factors = ((scatter / own).sum(axis=0) + _ARM_WEIGHT) / (freedom.sum(axis=0) + _ARM_WEIGHT)
    variances = (scatter + _CELL_WEIGHT * own * factors) / (freedom + _CELL_WEIGHT)
    variances *= 1 + 6 / own_freedom  # Student's tails.
    return np.minimum(variances, span**2 / 4) if ends else variances


def task_variances(totals: Array, fits: Evidence, ends: tuple[float, float] | None, share: bool) -> Array:
    """(M,) the variance of one reward in each task, about its linear fit.

    Args:
        totals: (3, M) the pulls, the sums of their rewards, and the sums of their squares.
        fits: At unit noise.
        ends: The range of rewards, or None.
        share: Whether the tasks' variances may inform each other.
    """
    _, mean, power = totals.sum(axis=1) / totals[0].sum()
    residuals = np.maximum(totals[2] - np.vecdot(fits.precisions, fits.estimates**2), _ROUNDING * totals[2])
    spread = max(power - mean**2, _ROUNDING * power)
    if ends and (ends[1] - mean) * (mean - ends[0]) - spread < 1e-9 * (ends[1] - ends[0]) ** 2:
        residuals = residuals + 2 * (ends[1] - ends[0]) ** 2  # Every reward is at an end, and either may yet come.
    freedom = totals[0] - (fits.precisions > 0).sum(axis=1)
    pooled, weight = _prior(residuals, freedom, spread / 2 or 1.0, share)
    return (residuals + weight * pooled) / (freedom + weight) * (1 + 6 / (freedom + weight))
