"""Learning the subspace once, by principal components, and then trusting it."""

import numpy as np

from repbandit_gym.design.linalg import gram, inverse_root
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.base import BAIAgent
from ..common.estimators import top_directions


def principal_arms(agent: BAIAgent, arms: Array, common: Array) -> Plan:
    """Make the (n,) `common` pulls in every task, and return the arms' parts in the top k directions."""
    problem = agent.problem
    sums = yield from agent.pull(np.tile(common, (problem.num_tasks, 1)), None, "features")
    white = arms @ inverse_root(gram(arms, common.astype(float)))
    estimates = sums @ white
    inside = white @ top_directions(estimates.T @ estimates, problem.rank, signed=True)
    agent.basis = np.linalg.qr(np.linalg.lstsq(problem.arms, inside)[0])[0]
    agent.end_phase()
    return inside
