"""The variance of one reward, where no level is stated. Every estimate errs on the high side.

A cell's variance scatters about a typical one, which is the product of a level for its task and a factor for its arm.
It follows a scaled inverse chi-square, whose degrees of freedom say how alike cells are. Those are learned too. Where
they are few, rewards follow Student's heavy tails, and a cell's own results soon outweigh what is typical.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import Totals, without_rounding

from ..posterior.evidence import Evidence
from ..prior.spreads import relative
from ..settings import SETTINGS
from ..slots import Slots

# How alike cells may be, as the degrees of freedom that the typical variance counts for in each, with prior weights.
_ALIKENESS = np.array([1.0, 2, 4, 8, 20, 60])
_ALIKENESS_PRIOR = np.array([1.0, 2, 3, 4, 5, 5])
_FITTING_STEPS = 3
_ROUNDING = 1e-12  # The part of a sum of squares that a subtraction cannot resolve.

Range = tuple[float, float]


@dataclass(frozen=True, eq=False)
class CellNoise:
    """The variance of one reward in each cell.

    Attributes:
        variances: (M, w) the estimates to use.
        typical: (M, w) the variance of an ordinary cell of that task and arm, whatever the cell's own rewards show.
    """

    variances: Array
    typical: Array


def has_one_level(data: Totals) -> bool:
    """Whether the totals fit a variance of 1 in every cell. A stated level is only the largest, and may be wrong."""
    has_scatter = without_rounding(data.scatter, data.sums**2) > 0  # Without any, the rewards may be coarse.
    repeated = (data.freedom > 0) & has_scatter
    freedom = data.freedom[repeated]
    # By Wilson and Hilferty, the cube root of a chi-square over its freedom f has about the variance 2 / (9 f).
    variances = 2 / (9 * freedom)
    squared_scores = (np.cbrt(data.scatter[repeated] / freedom) - 1 + variances) ** 2 / variances
    return bool(
        squared_scores.sum()
        <= SETTINGS.max_misfit * len(freedom) + SETTINGS.misfit_by_chance * (np.sqrt(len(freedom)) + 2)
    )


def is_possible_in(data: Totals, ends: Range) -> bool:
    """Whether rewards within the range could have these totals."""
    return bool((_spare_scatter(data, ends) >= -1e-9 * data.counts).all())


def is_binary(data: Totals, ends: Range) -> bool:
    """Whether every reward lies at an end of the range."""
    return bool(_spare_scatter(data, ends).sum() < 1e-9 * data.counts.sum())


def dispersion(data: Totals, ends: Range) -> Array:
    """Give each task's (M, 1) scatter as a part of that of rewards at the two ends, as in a quasi-binomial model."""
    scatter = data.scatter.sum(axis=1, keepdims=True) / (ends[1] - ends[0]) ** 2
    return scatter / np.maximum(scatter + _spare_scatter(data, ends).sum(axis=1, keepdims=True), 1e-300)


def _spare_scatter(data: Totals, ends: Range) -> Array:
    """The scatter that rewards at the two ends would have, less the cell's own, in units of the range."""
    span = ends[1] - ends[0]
    rates = (data.means - ends[0]) / span
    return data.counts * rates * (1 - rates) - data.scatter / span**2


def binary_variances(counts: Array, means: Array, ends: Range) -> Array:
    """(M, w) the variances of rewards that lie at the ends of a range, from the best guesses of their means."""
    span = ends[1] - ends[0]
    rates = np.clip((means - ends[0]) / span, 0, 1)
    # Laplace's rule, where a guess counts for the cell's own pulls and an average cell's of its task.
    weights = counts + counts.mean(axis=1, keepdims=True)
    return span**2 * (weights * rates + 1) * (weights * (1 - rates) + 1) / (weights + 2) ** 2


def cell_noise(data: Totals, slots: Slots, ends: Range | None, share: bool, stopping: bool) -> CellNoise:
    """Estimate each cell's variance.

    Args:
        data: The (M, w) totals of the rewards.
        slots: Which arm each column holds.
        ends: The range of rewards, or None.
        share: Whether the tasks' variances may inform each other.
        stopping: Whether the run must become sure, and so guesses a larger noise before it has seen any.
    """
    scatter = data.scatter
    freedom = data.freedom
    largest = np.inf if ends is None else (ends[1] - ends[0]) ** 2 / 4
    if ends is None:  # Equal rewards may be a coarse scale's, such as 0 and 1, and do not show that there is no noise.
        freedom = freedom * (scatter > 1e-24 * data.counts * data.means**2)
    first_guess, guess_freedom = _guess_from_the_means(data, freedom.sum(), slots if share else None)
    first_guess *= SETTINGS.guessed_noise_share_when_stopping if stopping else SETTINGS.guessed_noise_share
    first_guess = min(first_guess or (1.0 if ends is None else largest), largest)

    # Iteratively reweighted least squares: a cell that is far noisier than is typical says little of what is typical.
    weights = np.ones(scatter.shape)
    arm_factors = np.ones((1, scatter.shape[1]))
    for _ in range(_FITTING_STEPS):
        weighted_scatter = weights * scatter
        weighted_freedom = weights * freedom
        overall, task_weight = _overall_variance(weighted_scatter / arm_factors, weighted_freedom, first_guess, share)
        task_scatter = (weighted_scatter / arm_factors).sum(axis=1, keepdims=True) + task_weight * overall
        levels = task_scatter / (weighted_freedom.sum(axis=1, keepdims=True) + task_weight)
        if share:
            arm_scatter = slots.arm_totals(weighted_scatter / levels) + SETTINGS.arm_weight
            arm_factors = arm_scatter / (slots.arm_totals(weighted_freedom) + SETTINGS.arm_weight)
        typical = levels * arm_factors
        alikeness = _learn_alikeness(scatter / typical, freedom, share)
        weights = alikeness / (alikeness + scatter / typical)

    # Student's tails. Where the first guess makes up a task's level, it brings its own degrees of freedom.
    task_freedom = freedom.sum(axis=1, keepdims=True) + task_weight
    share_of_the_guess = task_weight / task_freedom / (1 + freedom.sum() * share)
    margins = 1 + SETTINGS.student_margin_of_a_task / (task_freedom + share_of_the_guess**2 * guess_freedom)
    margins = margins + SETTINGS.student_margin_of_a_cell / (freedom + alikeness)
    variances = (scatter + alikeness * typical) / (freedom + alikeness)
    return CellNoise(np.minimum(margins * variances, largest), typical)


def _overall_variance(scatter: Array, freedom: Array, first_guess: float, share: bool) -> tuple[float, float]:
    """The variance that each task's own is shrunk to, and the degrees of freedom that it counts for."""
    if not share:
        return first_guess, 1
    return (scatter.sum() + first_guess) / (freedom.sum() + 1), min(SETTINGS.task_weight, 1 + freedom.sum())


def _learn_alikeness(ratios: Array, freedom: Array, share: bool) -> Array:
    """(1, 1), or alone (M, 1), the degrees of freedom of the cells' variances about the typical ones.

    Args:
        ratios: (M, w) each cell's scatter over its typical variance.
        freedom: (M, w) the degrees of freedom of that scatter.
        share: Whether all tasks have the same alikeness.
    """
    tasks, _ = repeated = np.nonzero(freedom > 0)
    ratios = ratios[repeated]
    distinct, places = np.unique(freedom[repeated], return_inverse=True)
    log_weights = np.tile(np.log(_ALIKENESS_PRIOR), (1 if share else len(freedom), 1))
    for index, alikeness in enumerate(_ALIKENESS):
        # The ratio over its freedom follows Fisher's F. Terms that are the same for every candidate are left out.
        total = (alikeness + distinct) / 2
        constants = gammaln(total) - gammaln(alikeness / 2) - distinct / 2 * np.log(alikeness)
        log_densities = constants[places] - total[places] * np.log1p(ratios / alikeness)
        log_weights[:, index] += log_densities.sum() if share else np.bincount(tasks, log_densities, len(freedom))
    weights = relative(log_weights)
    return (weights.sum(axis=1) / (weights @ (1 / _ALIKENESS)))[:, None]  # The harmonic mean leans to heavy tails.


def _guess_from_the_means(data: Totals, freedom: float, slots: Slots | None) -> tuple[float, float]:
    """Give the most that one reward's variance can be while no cell has repeated, and its degrees of freedom.

    Noise and signal then look alike, so this is all of the variance among a task's arms. Differences between
    tasks are no noise. Nor, if `slots` is given, is what an arm has in common in all tasks.
    """
    seen = data.counts > 0
    cells = seen.sum(axis=1, keepdims=True)
    task_means = data.means.sum(axis=1, keepdims=True) / np.maximum(cells, 1)
    squares = without_rounding(((data.means - task_means) ** 2 * seen).sum(), (data.means**2).sum())
    contrasts = np.maximum(cells - 1, 0).sum()
    variance = squares / max(contrasts, 1)
    if slots:
        about_tasks = (data.means - task_means) * seen
        tasks_an_arm = np.maximum(slots.arm_totals(1.0 * seen), 1)
        residuals = (about_tasks - slots.arm_totals(about_tasks) / tasks_an_arm) * seen
        residual_freedom = contrasts - (seen / tasks_an_arm).sum() + 1
        # One degree of freedom keeps the variance about the tasks alone, so that an exact fit shows no lack of noise.
        variance = ((residuals**2).sum() + variance) / (max(residual_freedom, 0) + 1) * (squares > 0)
    # A mean of many rewards varies less than one reward does. That matters until the noise has been seen directly.
    rewards_a_record = data.counts.sum() / (data.freedom + seen).sum()
    fading = max(0.0, 1 - freedom / SETTINGS.freedom_to_see_noise)
    return float(variance * rewards_a_record**fading), float(contrasts)


def task_variances(totals: Array, fits: Evidence, ends: Range | None, share: bool) -> Array:
    """(M,) the variance of one reward in each task of RepBPI, about its linear fit.

    Args:
        totals: (3, M) the pulls, the sums of their rewards, and the sums of their squares.
        fits: At unit noise.
        ends: The range of rewards, or None.
        share: Whether the tasks' variances may inform each other.
    """
    pulls, sums, squares = totals
    mean = sums.sum() / pulls.sum()
    mean_square = squares.sum() / pulls.sum()
    spread = max(mean_square - mean**2, _ROUNDING * mean_square)
    residuals = np.maximum(squares - np.vecdot(fits.precisions, fits.estimates**2), _ROUNDING * squares)
    if ends and (ends[1] - mean) * (mean - ends[0]) - spread < 1e-9 * (ends[1] - ends[0]) ** 2:
        residuals = residuals + 2 * (ends[1] - ends[0]) ** 2  # Every reward is at an end, and either may yet come.
    freedom = pulls - (fits.precisions > 0).sum(axis=1)
    overall, weight = _overall_variance(residuals, freedom, spread / 2 or 1.0, share)
    if share:  # Tasks that differ widely in noise are pooled less.
        weight = min(weight, _learn_alikeness(residuals[:, None] / overall, freedom[:, None], share).item())
    return (
        (residuals + weight * overall)
        / (freedom + weight)
        * (1 + SETTINGS.student_margin_of_a_task / (freedom + weight))
    )
