"""EstLowRep (Algorithm 6): reward-free exploration by uncertainty, and then ridge regression."""

import numpy as np

from repbandit_gym.interface.batches import RulePulls
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.errors import InputError

from ..common.contexts import Features
from ..common.contextual import BPIAgent
from ..common.uncertainty import fresh_states, most_uncertain

# The schedules grow as 1 / epsilon^2. Below this part of the noise, epsilon counts as 0.
_MIN_EPSILON = 1e-30


def scaled_epsilon(problem: Problem, agent: str) -> float:
    """Epsilon in units of the noise. One that is all but 0 raises an `InputError`, which names the `agent`."""
    if problem.epsilon < _MIN_EPSILON * problem.reward_unit:
        raise InputError(f"{agent}'s schedule is endless at epsilon={problem.epsilon:g}; use a larger `epsilon`")
    return problem.epsilon / problem.reward_unit


def est_low_rep(agent: BPIAgent, features: Features, count: int, gamma: float) -> Plan:
    """Run Algorithm 6 on every task, and settle each on its greedy policy.

    Args:
        agent: Makes the pulls, and holds the answers.
        features: The k features to work in.
        count: N, the pulls of each task.
        gamma: The regulariser.
    """
    all_tasks = np.arange(agent.problem.num_tasks)
    for block in agent.row_blocks(len(all_tasks)):
        tasks = all_tasks[block]
        states = fresh_states(len(tasks), features.size, gamma)
        batch = RulePulls(most_uncertain, features.transform, states, count, tasks, "estimation")
        grams, moments = yield from agent.regress(batch, features)
        estimates = np.linalg.solve(grams + gamma * np.eye(features.size), moments[..., None])[..., 0]
        agent.settle(tasks, features, estimates)
    agent.end_phase(open_tasks=0)
