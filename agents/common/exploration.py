"""Exploration by uncertainty, which reads contexts but no rewards."""

from collections.abc import Generator

import numpy as np

from repbandit_gym.interface.batches import Batch, RulePulls, Tally
from repbandit_gym.util.checks import Array

from .base import BPIAgent
from .uncertainty import most_uncertain


def fresh_states(count: int, size: int, gamma: float) -> Array:
    """The states of `most_uncertain` for Sigma = gamma I."""
    return np.tile(np.eye(size + 1, size) / gamma, (count, 1, 1))


def explore(
    agent: BPIAgent, features: Array, states: Array, count: int, tasks: Array, stage: str, regressors: Array
) -> Generator[Batch, Tally, tuple[Array, Array]]:
    """Pull each task `count` times where `features` are most uncertain, updating `states` in place.

    Returns:
        Each task's Gram matrix and moment vector in the (S, A, r) `regressors`.
    """
    size = regressors.shape[2]
    grams, moments = np.empty((len(tasks), size, size)), np.empty((len(tasks), size))
    for block in agent.row_blocks(len(tasks)):
        batch = RulePulls(most_uncertain, features, states[block], count, tasks[block], stage)
        grams[block], moments[block] = yield from agent.regress(batch, regressors)
    return grams, moments
