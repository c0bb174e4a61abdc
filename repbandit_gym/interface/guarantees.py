"""What an agent's proof assumes."""

from numbers import Integral
from typing import Any

from .problem import Problem

VOID = "proof void"


def assumptions_of(agent: Any, problem: Problem) -> set[str]:
    """What the proof needs on this problem: the agent's `assumes_on(problem)` if it has one, or else its `assumes`."""
    return set(agent.assumes_on(problem) if hasattr(agent, "assumes_on") else getattr(agent, "assumes", ()))


def trusted_rank(agent: Any, problem: Problem) -> int:
    """The agent's own `rank` if that is a whole number, or else the problem's."""
    rank = getattr(agent, "rank", None)
    return int(rank) if isinstance(rank, Integral) else problem.rank


def relabel(agent: Any, problem: Problem) -> None:
    """Void a proven agent's `guarantee` while its problem lacks a value that the proof leans on, and only then."""
    if agent.guarantee in ("proven", VOID):
        needed = assumptions_of(agent, problem) & {"theta_bound"}
        if getattr(agent, "needs_noise_std", True):
            needed.add("noise_std")
        agent.guarantee = "proven" if all(map(problem.given, needed)) else VOID
