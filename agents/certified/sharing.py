"""When a certified agent can share a subspace between tasks, and what its proof then assumes."""

from collections.abc import Collection
from typing import Any

from repbandit_gym.interface.problem import Problem
from repbandit_gym.util import checks

from ..common.contexts import Features
from .certificate.assumptions import Assumptions

Rank = int | str | None
"""A rank to trust, "auto" to take it from the data, or None for the problem's."""


def check_rank(rank: Any) -> Rank:
    """The `rank` argument of a certified agent."""
    if isinstance(rank, str):
        return checks.one_of("rank", rank, ["auto"])
    return None if rank is None else checks.whole("rank", rank)


def declared_assumptions(setting: str, share: bool) -> tuple[str, ...]:
    """The most that the proof may need, before the problem is known."""
    if share:
        return ("gaussian", "one level", "rank")
    return ("gaussian",) if setting == "BPI" else ()


def obstacle_to_sharing(share: bool, rank: Rank, assumptions: Assumptions, dim: int) -> str:
    """Why sharing cannot help in a span of dimension `dim`, or "" if it may."""
    problem = assumptions.problem
    rank = rank or problem.rank
    least_rank = 1 if isinstance(rank, str) else checks.rank_within(rank, problem.dim)
    has_contexts = problem.setting == "BPI"
    obstacles = {
        "share=False": not share,
        "the goal is the mean regret": not (has_contexts or problem.goal.is_by_task),
        "the goal is one arm overall": problem.goal.kind == "overall",
        "the pulls are paired by item": problem.paired,
        "some arms are unavailable": not problem.complete,
        "rewards in a range are not Gaussian": assumptions.bounded,
        "the noise levels differ": not assumptions.one_level,
        "the noise level is unknown": assumptions.unknown_noise and has_contexts,
        "there is no noise to equalise": problem.noise_std == 0 and has_contexts,
        "the rank is not below the dimension": least_rank >= dim,
        "there are no more tasks than the rank": least_rank >= problem.num_tasks,
    }
    return next((obstacle for obstacle, applies in obstacles.items() if applies), "")


def assumptions_on(problem: Problem, share: bool, rank: Rank, refuted: Collection[str]) -> set[str]:
    """What the proof needs on this problem, once these assumptions are refuted. Without sharing, it needs no rank."""
    assumptions = Assumptions(problem)
    assumptions.drop(refuted)
    if problem.paired and (problem.num_items is not None or not assumptions.unknown_noise):
        return set()
    span = Features.whitened(problem)[0].size
    if not obstacle_to_sharing(share, rank, assumptions, span):
        return set(declared_assumptions(problem.setting, share))
    has_contexts = problem.setting == "BPI"
    if assumptions.unknown_noise and assumptions.one_level:
        return {"gaussian", "one level"}
    if assumptions.unknown_noise:
        return {"gaussian", "one level a task"} if has_contexts else {"gaussian"}
    return {"gaussian"} if has_contexts and not assumptions.bounded else set()
