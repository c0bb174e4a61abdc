"""The sample sizes of Du, Huang and Sun (2023), as Python integers of any size.

Everything is in units where the noise and the longest arm are 1. So the paper's L_x and L_phi are 1, and `bound` is
its L_w and L_theta. Its diversity constant is a squared norm of theta too, and here is c0 `bound`^2, which cancels the
L^4 of its formulas. Those formulas also take L to be at least the noise, and `_noise_to_signal` lifts that assumption.

The long products of numbers are the appendix's constants, factored as it prints them. The arguments are:

    rank: k, the dimension of the shared subspace.
    bound: The bound on the norm of theta.
    epsilon: The regret allowed.
    omega: The least eigenvalue in Assumption 2.
    nu: The least eigenvalue in Assumption 3.
    support: The number of arms to which a design gives weight.
"""

import math
from math import log
from typing import NamedTuple

from repbandit_gym.design.rounding import ceil, least_pulls
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.errors import ScheduleError

from .constants import Constants

MAX_ESTIMATES = 10**8
"""The most per-round estimates in a phase. Each costs a random draw, whatever its number of pulls."""

# RAGE's authors round a design to at least this many pulls for each arm of its support.
_RAGE_PULLS_PER_ARM = 20


def require_feasible(agent: str, problem: Problem, pulls: int, work: int, limit: int, what: str) -> None:
    """Raise a `ScheduleError` if a schedule would take too long to simulate, even when the budget cuts it short.

    Args:
        agent: The agent's name.
        problem: Gives the budget.
        pulls: The pulls of the schedule.
        work: The steps that simulating those pulls takes.
        limit: The most steps allowed.
        what: The steps' name in the plural.
    """
    work_within_budget = work * (problem.budget or pulls) // pulls
    if min(work, work_within_budget) > limit:
        raise ScheduleError(
            f"{agent} cannot finish: its schedule has {pulls:.3g} pulls and {work:.3g} {what}, past the limit "
            f"of {limit:.0e} {what}; use constants='practical', a larger `epsilon`, or a `budget`"
        )


def scaled_bound(problem: Problem) -> float:
    """The problem's bound on the norm of theta, in the units of this module."""
    return problem.theta_bound * problem.feature_bound / problem.reward_unit


def rounding_floor(constants: Constants, dim: int, support: int) -> int:
    """The fewest pulls to round a design to: the paper's 180 d / zeta^2, or what apportionment needs."""
    if constants.formulas == "tight":
        return _RAGE_PULLS_PER_ARM * support
    for_apportionment = least_pulls(support, constants.zeta)
    if constants.formulas == "practical":
        return for_apportionment
    printed = ceil(180 * dim / constants.zeta**2)
    if constants.rounding == "regret":
        return printed
    return max(printed, for_apportionment)


def feature_batch(constants: Constants, dim: int, support: int) -> int:
    """FeatRecover's batch size p. With "tight", RAGE's floor applies to elimination alone."""
    if constants.sparing:
        return least_pulls(support, constants.zeta)
    return rounding_floor(constants, dim, support)


def _noise_to_signal(bound: float) -> float:
    """How many times the noise's variance exceeds the square of the largest mean, and at least 1."""
    if not bound:
        return 1.0
    return max(1.0, bound**-2)


def _moment_variance(constants: Constants, bound: float) -> float:
    """The variance of Z, in units of the signal's. Products of two noises count only in per-round estimates."""
    if bound == 0:  # Every theta is 0, so there is no subspace to learn.
        return 0.0
    return 1.0 if constants.pooled else _noise_to_signal(bound)


def phase_delta(delta: float, phase: int) -> float:
    """Algorithm 1's delta_t."""
    return delta / (2 * phase**2)


def feature_rounds(
    constants: Constants, problem: Problem, phase: int, *, rank: int, bound: float, rho: float, omega: float, batch: int
) -> int:
    """FeatRecover's T_t: line 6 of Algorithm 1, or its value in the appendix.

    `rho` is the value of the E-optimal design, and `batch` is p.
    """
    slack = 1 + constants.zeta
    precision = max(2.0**phase, math.sqrt(_noise_to_signal(bound)) / omega)
    main_term = slack**3 * rho**2 * rank**4 * _moment_variance(constants, bound) * precision**2 / problem.num_tasks
    if constants.formulas != "proof" or main_term == 0:
        return max(1, ceil(constants.c1 * main_term))

    delta = phase_delta(problem.delta, phase)
    first_log = log(16 * batch / delta)
    inside_log = 192 * 16 * 8 * slack**1.5 * rho * rank**2 * batch * _noise_to_signal(bound) / constants.c0
    second_log = log(inside_log * precision / delta * first_log)
    return max(1, ceil(68 * 192**2 * 8**2 * main_term / constants.c0**2 * first_log**2 * second_log**2))


def elimination_log(problem: Problem, phase: int) -> float:
    """The logarithm in line 3 of Algorithm 3."""
    return log(4 * problem.num_arms**2 * problem.num_tasks / phase_delta(problem.delta, phase))


def rage_log(constants: Constants, problem: Problem, phase: int) -> float:
    """RAGE's own logarithm at confidence delta / M, with delta_t = delta / t^2."""
    comparisons = len(problem.options) ** 2
    if constants.formulas == "tight":
        comparisons *= 2
    return log(comparisons * problem.num_tasks * phase**2 / problem.delta)


def elimination_pulls(constants: Constants, phase: int, rho: float, logarithm: float) -> int:
    """N_m before its floor, for a design of value `rho`: line 3 of Algorithm 3, and RAGE's N_t."""
    return ceil(constants.elimination_factor * (1 + constants.zeta) * 4.0**phase * rho * logarithm)


def context_pulls(constants: Constants, problem: Problem, nu: float) -> int:
    """T_0: line 2 of Algorithm 4."""
    logarithm = log(20 * problem.dim * problem.num_arms / problem.delta)
    factor = logarithm if constants.formulas == "practical" else 32**2 * logarithm**2
    return ceil((1 + constants.zeta) ** 2 / nu**2 * factor)


def estimation_pulls(constants: Constants, problem: Problem, *, rank: int, bound: float, epsilon: float) -> int:
    """EstLowRep's N: line 11 of Algorithm 4, or its value in the appendix. Each logarithm is at least 1."""
    gamma = constants.gamma
    main_term = (rank**2 + gamma * rank * bound**2) / epsilon**2
    if constants.formulas == "proof":
        # The appendix applies one task's bound to all tasks, without this union.
        task_delta = problem.delta / problem.num_tasks
        logarithm = log(max(math.e, 240 * (rank + math.sqrt(rank * gamma) * bound) / (epsilon * task_delta)))
        return ceil(4**2 * 26**4 * 24**2 * 2 * main_term * logarithm**4)

    logarithm = log(max(math.e, gamma * rank * bound / (epsilon * problem.delta)))
    power = 1 if constants.formulas == "practical" else 4
    return ceil(main_term * logarithm**power)


class ContextRounds(NamedTuple):
    """The size of C-FeatRecover: T `rounds`, in each of which every task makes two batches of p = `batch` pulls."""

    rounds: int
    batch: int


def context_rounds(
    constants: Constants, problem: Problem, *, rank: int, bound: float, epsilon: float, nu: float, support: int
) -> ContextRounds:
    """C-FeatRecover's T and p: lines 9 and 1 of Algorithm 4, or their values in the appendix."""
    slack = (1 + constants.zeta) ** 2
    main_term = slack * rank**4 * _moment_variance(constants, bound) / (problem.num_tasks * nu**2 * epsilon**2)
    printed_rounds = max(1, ceil(constants.c3 * main_term))
    floor = rounding_floor(constants, problem.dim, support)
    if constants.formulas == "practical":  # The formula for T counts pulls, so there is one round of that size.
        return ContextRounds(rounds=1, batch=max(printed_rounds, floor))
    if constants.formulas == "printed" or main_term == 0:
        printed_batch = ceil(constants.c2 * slack / nu**2)
        return ContextRounds(printed_rounds, max(printed_batch, floor))

    pulls = estimation_pulls(constants, problem, rank=rank, bound=bound, epsilon=epsilon)
    inside_log = 2048 * 135 * 96 * 50 * 5 * slack * (rank * problem.dim) ** 2 * _noise_to_signal(bound) * pulls
    logarithm = log(inside_log / (constants.c0 * nu**2 * problem.delta**3 * epsilon))
    rounds = max(1, ceil(68 * 2048**2 * 96**2 * main_term / constants.c0**2 * logarithm**6))
    batch = ceil(32**2 * slack / nu**2 * log(40 * problem.dim * problem.num_tasks * rounds / problem.delta) ** 2)
    return ContextRounds(rounds, max(batch, floor))
