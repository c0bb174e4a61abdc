"""EstLowRep (Algorithm 6): reward-free exploration by uncertainty, then ridge regression."""

import numpy as np

from repbandit_gym.interface.batches import RulePulls
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.errors import InputError

from ..common.contexts import Features
from ..common.contextual import BPIAgent
from ..common.uncertainty import fresh_states, most_uncertain


def scaled_goal(problem: Problem, agent: str) -> tuple[float, float]:
    """The bound on theta and epsilon, where the noise and the longest feature vector are 1."""
    if problem.epsilon < 1e-30 * problem.reward_unit:
        raise InputError(f"{agent}'s schedule is endless at epsilon={problem.epsilon:g}; use a larger `epsilon`")
    return (problem.theta_bound * problem.feature_bound / problem.reward_unit, problem.epsilon / problem.reward_unit)


def est_low_rep(agent: BPIAgent, features: Features, count: int, gamma: float) -> Plan:
    """Algorithm 6 in these k features, which ends with every task's greedy policy."""
    tasks, size = np.arange(agent.problem.num_tasks), features.size
    for block in agent.row_blocks(len(tasks)):
        some = tasks[block]
        batch = RulePulls(
            most_uncertain, features.transform, fresh_states(len(some), size, gamma), count, some, "estimation"
        )
        grams, moments = yield from agent.regress(batch, features)
        agent.settle(some, features, np.linalg.solve(grams + gamma * np.eye(size), moments[..., None])[..., 0])
    agent.end_phase(open_tasks=0)
