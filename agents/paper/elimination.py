"""The phase of design, rounding and least squares that EliLowRep and RAGE share."""

from collections.abc import Callable

import numpy as np

from repbandit_gym.design import round_regret
from repbandit_gym.design.linalg import blocks
from repbandit_gym.design.rounding import apportion
from repbandit_gym.design.xy import solve_pairs
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.base import BAIAgent
from ..common.geometry import Geometry
from ..common.precision import MAX_PHASES, warn_unseparated
from . import schedules
from .constants import Constants


def round_designs(constants: Constants, arms: Array, weights: Array, totals: list[int]) -> Array:
    """ROUND for (T, n) designs."""
    if constants.rounding == "efficient":
        return apportion(weights, totals)
    keys = [(row.tobytes(), total) for row, total in zip(weights, totals, strict=True)]
    rounded = {key: round_regret(arms, np.frombuffer(key[0]), key[1], zeta=constants.zeta) for key in set(keys)}
    return np.array([rounded[key] for key in keys])


def plan_pulls(constants: Constants, geometry: Geometry, active: Array, phase: int, logarithm: float) -> Array:
    """The (T, n) pulls of one phase, for tasks with these (T, n) active arms."""
    weights, values, _ = solve_pairs(geometry.arms, active)
    totals = [
        max(
            schedules.elimination_pulls(constants, phase, rho, logarithm),
            schedules.rounding_floor(constants, geometry.size, support),
        )
        for rho, support in zip(values.tolist(), (weights > 0).sum(axis=1).tolist(), strict=True)
    ]
    return round_designs(constants, geometry.arms, weights, totals)


def eliminate(
    agent: BAIAgent,
    constants: Constants,
    geometry: Geometry,
    phase: int,
    logarithm: float,
    drop: Callable[[Array, Array, Array], None] | None = None,
) -> Plan:
    """Pull each open task by the design for its active arms, then drop arms on that data alone.

    `drop(tasks, means, inverse)` replaces the paper's rule. Inactive arms have the mean -inf.
    """
    tasks = agent.open_tasks()
    counts = plan_pulls(constants, geometry, agent.active_arms[tasks], phase, logarithm)
    sums = yield from agent.pull(counts, tasks, "elimination")
    for block in blocks(len(tasks), geometry.entries):
        some, inverse = tasks[block], geometry.pseudo_invert(counts[block].astype(float))
        means = np.where(agent.active_arms[some], geometry.means(inverse, sums[block]), -np.inf)
        if drop:
            drop(some, means, inverse)
        elif 2.0**-phase <= agent.epsilon:  # The best arm survives, and its lead is estimated to within 2^-t.
            agent.settle(some, means.argmax(axis=1))
        else:
            agent.active_arms[some] = means.max(axis=1, keepdims=True) - means <= 2.0**-phase


def end_phase(agent: BAIAgent) -> bool:
    """Record the phase, and say whether another is due."""
    still_open = len(agent.open_tasks())
    agent.end_phase(arms_left=agent.active_arms.sum(axis=1), open_tasks=still_open)
    if still_open and len(agent.trace) == MAX_PHASES:
        warn_unseparated(agent, still_open)
    return still_open > 0 and len(agent.trace) < MAX_PHASES
