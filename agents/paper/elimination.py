"""The phase of design, rounding and least squares that EliLowRep (Algorithm 3) and RAGE share."""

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

DropRule = Callable[[Array, Array, Array], None]
"""Deactivates arms, given (T,) tasks, their (T, n) estimated means, and their inverse Gram matrices."""


def round_designs(constants: Constants, arms: Array, weights: Array, totals: list[int]) -> Array:
    """The paper's ROUND: (T, n) whole pulls, from (T, n) designs on (n, r) arms and each design's total."""
    if constants.rounding == "efficient":
        return apportion(weights, totals)
    # Rounding by regret is slow, and many tasks have one design, so each distinct case is rounded once.
    rounded: dict[tuple[bytes, int], Array] = {}
    counts = []
    for design, total in zip(weights, totals, strict=True):
        case = (design.tobytes(), total)
        if case not in rounded:
            rounded[case] = round_regret(arms, design, total, zeta=constants.zeta)
        counts.append(rounded[case])
    return np.array(counts)


def plan_pulls(
    constants: Constants,
    geometry: Geometry,
    active: Array,
    phase: int,
    logarithm: float,
    candidates: Array | None = None,
) -> Array:
    """The (T, n) pulls of one phase: each task's optimal design for the pairs of its active options, rounded.

    The (T, N) `active` options are the arms, or else the (N, r) `candidates`.
    """
    weights, design_values, _ = solve_pairs(geometry.arms, active, points=candidates)
    supports = (weights > 0).sum(axis=1)
    totals = []
    for rho, support in zip(design_values.tolist(), supports.tolist(), strict=True):
        for_accuracy = schedules.elimination_pulls(constants, phase, rho, logarithm)
        for_rounding = schedules.rounding_floor(constants, geometry.size, support)
        totals.append(max(for_accuracy, for_rounding))
    return round_designs(constants, geometry.arms, weights, totals)


def eliminate(
    agent: BAIAgent,
    constants: Constants,
    geometry: Geometry,
    phase: int,
    logarithm: float,
    drop: DropRule | None = None,
) -> Plan:
    """Pull each open task by the design for its active arms, and then drop arms on that data alone.

    Args:
        agent: Makes the pulls, and holds the active arms.
        constants: The agent's constants.
        geometry: The arms, in the space in which the means are estimated.
        phase: t, from 1. The phase estimates every lead to within 2^-t.
        logarithm: The logarithm of the union bound.
        drop: Replaces the paper's rule. It is given a mean of minus infinity for each inactive arm.
    """
    open_tasks = agent.open_tasks()
    candidates = None if agent.problem.candidates is None else agent.question.option_means(geometry.arms.T).T
    counts = plan_pulls(constants, geometry, agent.active_arms[open_tasks], phase, logarithm, candidates)
    sums = yield from agent.pull(counts, open_tasks, "elimination")
    accuracy = 2.0**-phase
    for block in blocks(len(open_tasks), geometry.entries):
        tasks = open_tasks[block]
        inverse = geometry.pseudo_invert(counts[block].astype(float))
        means = agent.question.option_means(geometry.means(inverse, sums[block]))
        means = np.where(agent.active_arms[tasks], means, -np.inf)
        if drop:
            drop(tasks, means, inverse)
        elif accuracy <= agent.epsilon:  # The best arm is still active, so the leader is within 2^-t of it.
            agent.settle(tasks, means.argmax(axis=1))
        else:
            gaps = means.max(axis=1, keepdims=True) - means
            agent.active_arms[tasks] = gaps <= accuracy


def end_phase(agent: BAIAgent) -> bool:
    """Record the phase in the agent's trace, and say whether another phase is due."""
    num_open = len(agent.open_tasks())
    agent.end_phase(arms_left=agent.active_arms.sum(axis=1), open_tasks=num_open)
    if not num_open:
        return False
    if len(agent.trace) == MAX_PHASES:
        warn_unseparated(agent, num_open)
    return len(agent.trace) < MAX_PHASES
