"""A made-up table of scores with the traits that real ones have and tidy models lack."""

import numpy as np
from numpy.random import Generator

from ..util import checks
from ..util.checks import Array
from .arms import BAIInstance
from .limits import check_sizes
from .replicates import Replicates

_RUNS = 20  # The runs of each cell, from which pulls are drawn.
_COLLAPSED_RUNS = 4  # In a cell that collapses, this many of them score half.
_SPECIALISTS = 2
_SPECIALISTS_LEAD = 1.2  # In logits.
_TYPICAL_NOISE = 0.02


def untidy(
    rng: Generator,
    *,
    num_tasks: int = 60,
    num_arms: int = 12,
    clusters: int = 3,
    arm_spread: float = 0.3,
    specialists: float = 0.15,
    collapses: float = 0.05,
    noise_spread: float = 0.6,
    missing_share: float = 0.1,
) -> BAIInstance:
    """Scores from 0 to 1, with clusters of tasks, ceilings, specialists, unlike noise, collapses and missing cells.

    Give the env `reward_range=(0, 1)` to replay the runs, or also `noise="bernoulli"` for 0/1 rewards.

    Args:
        rng: Draws the table.
        num_tasks: M.
        num_arms: n.
        clusters: The groups of tasks in which arms rank alike.
        arm_spread: How much arms differ, as a standard deviation in logits.
        specialists: The share of tasks in which two arms, which are ordinary elsewhere, are far ahead.
        collapses: The share of cells in which one run in five collapses. Some arms are much more prone to it.
        noise_spread: How much the logarithm of the noise level varies with the task, the arm and the cell, each.
        missing_share: The share of cells that are unavailable.
    """
    check_sizes(num_tasks, 1, checks.whole("num_arms", num_arms, _SPECIALISTS), num_arms)
    shape = (num_tasks, num_arms)
    checks.size_within("tasks x arms x runs", *shape, _RUNS)
    scores = _scores(
        rng,
        shape,
        checks.whole("clusters", clusters, 1, 1000),
        checks.real("arm_spread", arm_spread, 0, 10),
        checks.real("specialists", specialists, 0, 1),
    )
    runs = _runs(
        rng, scores, checks.real("noise_spread", noise_spread, 0, 10), checks.real("collapses", collapses, 0, 1)
    )

    available = rng.random(shape) >= checks.real("missing_share", missing_share, 0, 1)
    available[np.arange(num_tasks), rng.integers(num_arms, size=num_tasks)] = True
    means = runs.mean(axis=2)
    replicates = Replicates(_RUNS * available, (runs - means[..., None])[available].ravel())
    return BAIInstance(np.eye(num_arms), means, replicates=replicates, available=available)


def _scores(rng: Generator, shape: tuple[int, int], clusters: int, arm_spread: float, specialists: float) -> Array:
    """(M, n) the score of a sound run without noise. It may pass 0 or 1 a little, which makes ceilings."""
    num_tasks, num_arms = shape
    arm_effects = rng.normal(0, 1, num_arms)
    cluster_effects = rng.normal(0, 0.7, (clusters, num_arms))[rng.integers(clusters, size=num_tasks)]
    own_effects = 0.3 * rng.standard_t(3, shape)
    task_scales = np.exp(rng.normal(0, 0.6, (num_tasks, 1)))
    logits = rng.normal(0.7, 1.2, (num_tasks, 1)) + arm_spread * task_scales * (
        arm_effects + cluster_effects + own_effects
    )
    special_tasks = rng.random(num_tasks) < specialists
    logits[np.ix_(special_tasks, rng.choice(num_arms, _SPECIALISTS, replace=False))] += _SPECIALISTS_LEAD
    return 0.5 + 0.55 * np.tanh(logits / 2)


def _runs(rng: Generator, scores: Array, noise_spread: float, collapses: float) -> Array:
    """(M, n, runs) the score of every run."""
    num_tasks, num_arms = scores.shape
    log_levels = rng.normal(size=(num_tasks, 1)) + rng.normal(size=num_arms) + rng.normal(size=scores.shape)
    levels = _TYPICAL_NOISE * np.exp(noise_spread * log_levels)
    runs = np.clip(scores[..., None] + levels[..., None] * rng.normal(size=(*scores.shape, _RUNS)), 0, 1)
    proneness = rng.gamma(0.5, 2, num_arms)  # Its mean is 1.
    runs[rng.random(scores.shape) < collapses * proneness, :_COLLAPSED_RUNS] /= 2
    return runs
