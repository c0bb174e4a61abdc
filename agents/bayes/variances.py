"""The variance of one reward, where no level is stated. Every estimate errs on the high side."""

import numpy as np

from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import Totals, without_rounding

from .evidence import Evidence

_ARM_WEIGHT = 6  # The pulls that count for an arm being as noisy as any other.
_TASK_WEIGHT, _CELL_WEIGHT = 6, 20  # The pulls that the variance of all tasks, and of one, count as in the next.
_FREEDOM_TO_SEE_NOISE = 10  # The degrees of freedom from which repeated rewards outweigh a guess from totals.
_ROUNDING = 1e-12  # The part of a sum of squares that a subtraction cannot resolve.


def _prior(scatter: Array, freedom: Array, vague: float, share: bool) -> tuple[float, float]:
    """The variance that each task's own is shrunk to, and the pulls that it counts as. Alone, that is `vague`."""
    if not share:
        return vague, 1
    return (scatter.sum() + vague) / (freedom.sum() + 1), min(_TASK_WEIGHT, 1 + freedom.sum())


def reward_variances(data: Totals, ends: tuple[float, float] | None, guesses: Array | None, share: bool) -> Array:
    """(M, n) the variance of one reward in each cell.

    Args:
        data: The (M, n) totals of the rewards.
        ends: The range of rewards, or None.
        guesses: (M, n) the last posterior means, or None.
        share: Whether the tasks' variances may inform each other.
    """
    counts, scatter, freedom = data.counts, data.scatter, data.freedom
    total = counts.sum(axis=1, keepdims=True)
    if ends:
        span = ends[1] - ends[0]
        rates = (data.means - ends[0]) / span
        room = counts * rates * (1 - rates) - scatter / span**2  # The scatter that the range would allow besides.
        if (room < -1e-9 * counts).any():  # Some rewards lie outside the range, so it says nothing.
            ends = None
        elif room.sum() < 1e-9 * total.sum():  # Every reward is at an end.
            rates = np.clip(rates if guesses is None else (guesses - ends[0]) / span, 0, 1)
            weights = counts + total / counts.shape[1]
            return span**2 * (weights * rates + 1) * (weights * (1 - rates) + 1) / (weights + 2) ** 2
    if not ends:  # Equal rewards may be a coarse scale's, such as 0 and 1, and do not show that there is no noise.
        freedom = freedom * (scatter > 1e-24 * counts * data.means**2)
    first_guess, guess_freedom = _guess_from_the_means(data, freedom.sum())
    first_guess = first_guess or (span**2 / 4 if ends else 1.0)
    pooled, weight = _prior(scatter, freedom, min(first_guess, span**2 / 4) if ends else first_guess, share)
    own_freedom = freedom.sum(axis=1, keepdims=True) + weight
    factors = np.ones(counts.shape[1])  # An arm may be noisier than the others in every task.
    for _ in range(3):
        own = ((scatter / factors).sum(axis=1, keepdims=True) + weight * pooled) / own_freedom
        if share:
            factors = ((scatter / own).sum(axis=0) + _ARM_WEIGHT) / (freedom.sum(axis=0) + _ARM_WEIGHT)
    variances = (scatter + _CELL_WEIGHT * own * factors) / (freedom + _CELL_WEIGHT)
    # Student's tails. Where the first guess makes up the estimate, it brings its own degrees of freedom.
    share_of_the_guess = weight / own_freedom / (1 + freedom.sum() * share)
    variances *= 1 + 6 / (own_freedom + share_of_the_guess**2 * guess_freedom)
    return np.minimum(variances, span**2 / 4) if ends else variances


def _guess_from_the_means(data: Totals, freedom: float) -> tuple[float, float]:
    """A variance of one reward for when no cell has repeated, and the degrees of freedom of that guess.

    Noise and signal then look alike, so each gets half of the variance among a task's arms. Differences between
    tasks are neither.
    """
    seen = data.counts > 0
    cells = seen.sum(axis=1, keepdims=True)
    task_means = data.means.sum(axis=1, keepdims=True) / np.maximum(cells, 1)
    squares = without_rounding(((data.means - task_means) ** 2 * seen).sum(), (data.means**2).sum())
    contrasts = np.maximum(cells - 1, 0).sum()
    # A mean of many rewards varies less than one reward does. That matters until the noise has been seen directly.
    rewards_a_record = data.counts.sum() / (data.freedom + seen).sum()
    fading = max(0.0, 1 - freedom / _FREEDOM_TO_SEE_NOISE)
    return float(squares / max(contrasts, 1) / 2 * rewards_a_record**fading), float(contrasts)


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
