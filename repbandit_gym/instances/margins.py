"""How near an instance is to having another right answer, under any goal."""

import math
from collections.abc import Iterator

import numpy as np

from ..design.hardness import margin_designs
from ..interface.goals import Goal, Overall, restricted
from ..interface.registry import GOALS_WITH_TERMS
from ..interface.set_goals import with_bar
from ..util.checks import Array
from ..util.spans import coefficients_of
from .base import Instance

_TOLERANCE = 1e-4  # The gap to which designs are solved.


def gaps_of(instance: Instance, goal: Goal) -> Array:
    """(M,) the least by which each task's right answer is right."""
    if not (goal.has_masks or goal.kind in GOALS_WITH_TERMS):
        return instance.options.gaps
    return np.concatenate([margins.min(axis=(1, 2)) for _, margins in _margins_by_block(instance.options, goal)])


def tied_tasks(instance: Instance, goal: Goal, epsilon: float = 0.0) -> Array:
    """The tasks in which neither `epsilon` nor some option's margin exceeds rounding error."""
    options = instance.options
    if not (goal.has_masks or goal.kind in GOALS_WITH_TERMS):
        return options.tied_tasks(epsilon)
    tied = np.zeros(instance.num_tasks, dtype=bool)
    for tasks, margins in _margins_by_block(options, goal):
        tied[tasks] = (np.maximum(margins, epsilon) <= 2 * options.rounding_table(tasks)).any(axis=(1, 2))
    return np.flatnonzero(tied)


def _margins_by_block(options: Instance, goal: Goal) -> Iterator[tuple[slice, Array]]:
    """Yield blocks of tasks, with how far each option is on its side of the right answer."""
    blocks = (
        [(slice(None), goal.weighted(options.mean_table()))] if isinstance(goal, Overall) else options.mean_blocks()
    )
    for tasks, means in blocks:
        own = restricted(goal, tasks)
        yield tasks, own.as_sets.margins(means, own.chosen(own.answers(means), means.shape[-1]))


def set_bound(
    instance: Instance, tasks: Array, arms: Array, whitened: Array, goal: Goal, delta: float, epsilon: float
) -> float:
    """The lower bound at unit noise for a set of arms, or for candidates.

    Args:
        instance: The truth.
        tasks: The tasks to bound, which all have the same arms.
        arms: (n,) those arms.
        whitened: (n, r) their coordinates, in the space in which an alternative may differ from the truth.
        goal: What the tasks must find.
        delta: The allowed error probability.
        epsilon: The allowed regret.
    """
    means = instance.options.mean_table()[tasks, 0]
    if instance.candidates is None:
        means = means[:, arms]
        options = whitened
    else:
        options = coefficients_of(instance.candidates, instance.features[0]) @ whitened
    if delta >= 0.5:
        return 0.0
    means, repeats = np.unique(means, axis=0, return_counts=True)
    sets = goal.as_sets
    chosen = sets.answers(means)
    highs, lows = sets.pairs(len(options))
    options = np.vstack([options, np.zeros(options.shape[1])])
    directions = options[highs] - options[lows]
    leads = with_bar(means, sets.bar)[:, highs] - with_bar(means, sets.bar)[:, lows]
    tolerance = instance.options.tolerance
    is_tied = sets.needed(chosen, np.ones_like(chosen)) & (leads <= tolerance)
    if not epsilon and (is_tied & (np.abs(directions).max(axis=1) > 1e-9)).any():
        return math.inf  # Different options are tied, and no number of pulls can show it.

    # Every right answer has an option on the same side if its margin passes epsilon. Only pairs of those are used.
    is_sure = sets.margins(means, chosen) > epsilon + tolerance
    matters = sets.needed(chosen & is_sure, is_sure)
    margins = np.where(matters, leads + epsilon, np.inf)
    if not matters.any():
        return 0.0
    hardness = margin_designs(whitened, directions, margins, _TOLERANCE).hardness
    evidence = (1 - 2 * delta) * math.log((1 - delta) / delta)  # kl(1 - delta, delta)
    return float(2 * evidence * repeats @ hardness)
