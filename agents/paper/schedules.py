"""The sample sizes of Du, Huang and Sun (2023), as Python integers of any size.

Everything is in units where the noise and the longest arm are 1, so the paper's L_x and L_phi are 1, and
`bound` is its L_w and L_theta. Its diversity constant is a squared norm of theta too, so here it is c0 `bound`^2.
That cancels the L^4 of its formulas. They also take L to be at least the noise, which `_faintness` undoes.
"""

import math
from math import log

from repbandit_gym.design.rounding import ceil, least_pulls
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.errors import ScheduleError

from .constants import Constants

MAX_ESTIMATES = 10**8
"""The most per-round estimates in a phase. Each costs a random draw, whatever its number of pulls."""


def require_feasible(agent: str, problem: Problem, pulls: int, work: int, limit: int, what: str) -> None:
    """Refuse `pulls` pulls that take `work` sequential steps past `limit`, unless the budget ends them sooner."""
    if min(work, work * (problem.budget or pulls) // pulls) > limit:
        raise ScheduleError(
            f"{agent} cannot finish: its schedule has {pulls:.3g} pulls and {work:.3g} {what}, past the limit "
            f"of {limit:.0e} {what}; use constants='practical', a larger `epsilon`, or a `budget`"
        )


def rounding_floor(constants: Constants, dim: int, support: int) -> int:
    """The fewest pulls to round a design to: the paper's 180 d / zeta^2, or what apportionment needs."""
    if constants.formulas == "tight":
        return 20 * support
    needed = least_pulls(support, constants.zeta)
    if constants.formulas == "practical":
        return needed
    printed = ceil(180 * dim / constants.zeta**2)
    return printed if constants.rounding == "regret" else max(printed, needed)


def feature_batch(constants: Constants, dim: int, support: int) -> int:
    """FeatRecover's p. RAGE's floor belongs to elimination alone."""
    return least_pulls(support, constants.zeta) if constants.sparing else rounding_floor(constants, dim, support)


def _faintness(bound: float) -> float:
    """How many times the noise's variance exceeds the square of the largest mean, and at least 1."""
    return max(1.0, (bound or 1.0) ** -2)


def _spread(constants: Constants, bound: float) -> float:
    """The variance of Z, in units of the signal's. Products of two noises count only in per-round estimates."""
    return (bound > 0) * (1.0 if constants.pooled else _faintness(bound))


def phase_delta(delta: float, phase: int) -> float:
    """Algorithm 1's delta_t."""
    return delta / (2 * phase**2)


def feature_rounds(
    constants: Constants, problem: Problem, phase: int, *, rank: int, bound: float, rho: float, omega: float, batch: int
) -> int:
    """FeatRecover's T_t: line 6 of Algorithm 1, or its value in the appendix."""
    slack, accuracy = 1 + constants.zeta, max(2.0**phase, math.sqrt(_faintness(bound)) / omega)
    size = slack**3 * rho**2 * rank**4 * _spread(constants, bound) * accuracy**2 / problem.num_tasks
    if constants.formulas != "proof" or size == 0:
        return max(1, ceil(constants.c1 * size))
    delta = phase_delta(problem.delta, phase)
    first_log = log(16 * batch / delta)
    inner = 192 * 16 * 8 * slack**1.5 * rho * rank**2 * batch * _faintness(bound) / constants.c0
    second_log = log(inner * accuracy / delta * first_log)
    return max(1, ceil(68 * 192**2 * 8**2 * size / constants.c0**2 * first_log**2 * second_log**2))


def elimination_log(problem: Problem, phase: int) -> float:
    """The logarithm in line 3 of Algorithm 3."""
    return log(4 * problem.num_arms**2 * problem.num_tasks / phase_delta(problem.delta, phase))


def rage_log(constants: Constants, problem: Problem, phase: int) -> float:
    """RAGE's own logarithm at confidence delta / M, with delta_t = delta / t^2."""
    pairs = problem.num_arms**2 * (2 if constants.formulas == "tight" else 1)
    return log(pairs * problem.num_tasks * phase**2 / problem.delta)


def elimination_pulls(constants: Constants, phase: int, rho: float, logarithm: float) -> int:
    """N_m before its floor: line 3 of Algorithm 3, and RAGE's N_t."""
    return ceil(constants.elimination_factor * (1 + constants.zeta) * 4.0**phase * rho * logarithm)


def context_pulls(constants: Constants, problem: Problem, nu: float) -> int:
    """T_0: line 2 of Algorithm 4."""
    logarithm = log(20 * problem.dim * problem.num_arms / problem.delta)
    factor = logarithm if constants.formulas == "practical" else 32**2 * logarithm**2
    return ceil((1 + constants.zeta) ** 2 / nu**2 * factor)


def estimation_pulls(constants: Constants, problem: Problem, *, rank: int, bound: float, epsilon: float) -> int:
    """EstLowRep's N: line 11 of Algorithm 4, or its value in the appendix. Logarithms are at least 1."""
    gamma, delta = constants.gamma, problem.delta
    size = (rank**2 + gamma * rank * bound**2) / epsilon**2
    if constants.formulas == "proof":
        delta /= problem.num_tasks  # The appendix applies one task's bound to all tasks, without this union.
        logarithm = log(max(math.e, 240 * (rank + math.sqrt(rank * gamma) * bound) / (epsilon * delta)))
        return ceil(4**2 * 26**4 * 24**2 * 2 * size * logarithm**4)
    logarithm = log(max(math.e, gamma * rank * bound / (epsilon * delta)))
    return ceil(size * logarithm ** (1 if constants.formulas == "practical" else 4))


def context_rounds(
    constants: Constants, problem: Problem, *, rank: int, bound: float, epsilon: float, nu: float, support: int
) -> tuple[int, int]:
    """C-FeatRecover's rounds T and batch size p: lines 9 and 1 of Algorithm 4, or the appendix's values.

    In "practical" the formula for T counts pulls, so there is one round of that size.
    """
    slack, delta, dim = (1 + constants.zeta) ** 2, problem.delta, problem.dim
    size = slack * rank**4 * _spread(constants, bound) / (problem.num_tasks * nu**2 * epsilon**2)
    rounds, floor = max(1, ceil(constants.c3 * size)), rounding_floor(constants, dim, support)
    if constants.formulas == "practical":
        return 1, max(rounds, floor)
    if constants.formulas == "printed" or size == 0:
        return rounds, max(ceil(constants.c2 * slack / nu**2), floor)
    pulls = estimation_pulls(constants, problem, rank=rank, bound=bound, epsilon=epsilon)
    inner = 2048 * 135 * 96 * 50 * 5 * slack * (rank * dim) ** 2 * _faintness(bound) * pulls
    logarithm = log(inner / (constants.c0 * nu**2 * delta**3 * epsilon))
    rounds = max(1, ceil(68 * 2048**2 * 96**2 * size / constants.c0**2 * logarithm**6))
    batch = ceil(32**2 * slack / nu**2 * log(40 * dim * problem.num_tasks * rounds / delta) ** 2)
    return rounds, max(batch, floor)
