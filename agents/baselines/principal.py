"""Learning the subspace once, by principal components, and then trusting it."""

import numpy as np

from repbandit_gym.design.linalg import gram, inverse_root
from repbandit_gym.design.rounding import apportion_spanning
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.base import BAIAgent
from ..common.estimators import top_directions
from ..common.geometry import g_optimal


def principal_arms(agent: BAIAgent, arms: Array, pulls: int) -> Plan:
    """Pull every task by the G-optimal design, and project the arms on the top k directions of the estimates.

    Args:
        agent: Makes the pulls, and receives the directions as its `basis`.
        arms: (n, r) the arms, in coordinates of their span.
        pulls: The pulls of each task, at least r.

    Returns:
        (n, k) the arms' coordinates in those directions.
    """
    problem = agent.problem
    (counts,) = apportion_spanning(arms, g_optimal(arms)[None], [pulls])
    sums = yield from agent.pull(np.tile(counts, (problem.num_tasks, 1)), None, "features")

    # Where the Gram matrix is I, the estimates' noise is alike in every direction, and so favours none.
    white_arms = arms @ inverse_root(gram(arms, counts.astype(float)))
    estimates = sums @ white_arms  # (M, r)
    projected_arms = white_arms @ top_directions(estimates.T @ estimates, problem.rank, signed=True)

    directions = np.linalg.lstsq(problem.arms, projected_arms)[0]  # (d, k), in the problem's coordinates.
    agent.basis = np.linalg.qr(directions).Q
    agent.end_phase()
    return projected_arms
