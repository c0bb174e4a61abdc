"""What the agents that know of items share."""

import dataclasses
import math
import warnings
from dataclasses import dataclass

import numpy as np

from repbandit_gym.interface.batches import Tally
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import AssumptionWarning, InputError

MOST_ITEMS = 10**7
"""A task that is still open after so many pulls on an endless supply is given up, since each reward is handled."""


def without_item_effects(problem: Problem) -> Problem:
    """The problem with the noise level that is left in a comparison on the same item."""
    if not problem.item_std or problem.reward_range is not None or not problem.given("noise_std"):
        return problem
    assert problem.noise_std is not None
    level = math.sqrt(max(problem.noise_std**2 - problem.item_std**2, 0))
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):  # It has been given once.
        return dataclasses.replace(problem, noise_std=level, item_std=0.0)


def pool_sizes(problem: Problem) -> Array:
    """(M, 1) the number of each task's items, which is infinite without a pool."""
    if problem.num_items is None:
        return np.full((problem.num_tasks, 1), np.inf)
    return problem.num_items[:, None].astype(float)


def item_limits(problem: Problem) -> Array:
    """(M, 1) the most items that an arm can meet in each task, which is infinite without a pool or a sample."""
    if problem.item_limits is None:
        return np.full((problem.num_tasks, 1), np.inf)
    return problem.item_limits[:, None].astype(float)


@dataclass(frozen=True, eq=False)
class ItemRewards:
    """The N single rewards of a batch.

    Attributes:
        rows: (N,) the batch's row of each.
        arms: (N,) its arm.
        places: (N,) its item's place in its task's order, from 0.
        values: (N,) the reward, in the agent's units.
        lost: (N,) the values that are only guesses at a lost result, or None if there are none.
    """

    rows: Array
    arms: Array
    places: Array
    values: Array
    lost: Array | None = None

    @classmethod
    def of(cls, tally: Tally, counts_before: Array, unit: float) -> "ItemRewards":
        """Those of a batch that has each task once, and whose cells had these (T, n) pulls before."""
        if tally.rewards is None and (tally.counts > 1).any():
            raise InputError("a batch on items needs each single reward; give the tally its `rewards`")
        counts = tally.counts.astype(np.intp)
        rows = np.repeat(tally.rows, counts)
        arms = np.repeat(tally.actions, counts)
        place_in_entry = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
        values = tally.sums if tally.rewards is None else tally.rewards
        places = counts_before[rows, arms].astype(np.intp) + place_in_entry
        return cls(rows, arms, places, values / unit, tally.lost)
