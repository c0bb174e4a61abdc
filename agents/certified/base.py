"""The arguments and the trace that both certified agents have."""

from typing import Any

from repbandit_gym.design.linalg import in_span
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util import checks

from ..common.base import LinearAgent
from .certificate.subspace import Subspace
from .planner.looks import outlier_limit


def check_rank(rank: Any) -> int | str | None:
    """The `rank` argument of a certified agent."""
    if isinstance(rank, str):
        return checks.one_of("rank", rank, ["auto"])
    return None if rank is None else checks.whole("rank", rank)


class CertifiedAgent(LinearAgent):
    """Base for the two certified agents."""

    guarantee = "proven"

    def __init__(self, share: bool = True, rank: int | str | None = None) -> None:
        self.share, self.rank = checks.flag("share", share), check_rank(rank)
        self.assumes: tuple[str, ...] = ("gaussian",) if self.share or self.setting == "BPI" else ()
        if self.share:
            self.assumes += ("rank",)
        if self.share and self.rank == "auto":
            self.guarantee = "heuristic"

    def assumes_on(self, problem: Problem) -> set[str]:
        """Where sharing is ruled out before any pull, the proof needs no more than with `share=False`."""
        if self.share and self._why_not_share(problem, in_span(problem.features).shape[-1]):
            return {"gaussian"} if self.setting == "BPI" else set()
        return set(self.assumes)

    def rank_to_share(self, problem: Problem, dim: int) -> int | str | None:
        """The rank to look for in a span of dimension `dim`, or None, traced, if sharing cannot help."""
        if reason := self._why_not_share(problem, dim):
            self.end_phase(sharing=False, fallback=reason)
            return None
        return self.rank or problem.rank

    def _why_not_share(self, problem: Problem, dim: int) -> str:
        rank = self.rank or problem.rank
        least = 1 if isinstance(rank, str) else checks.rank_within(rank, problem.dim)
        reasons = {
            "share=False": not self.share,
            "some arms are unavailable": not (getattr(self, "whole", None) or problem).complete,
            "the rank is not below the dimension": least >= dim,
            "there are no more tasks than the rank": least >= problem.num_tasks,
        }
        return next((reason for reason, holds in reasons.items() if holds), "")

    def trace_subspace(self, subspace: Subspace | None, looks: int, sharing_tasks: int) -> None:
        """Record how the first stage ended, and why any fallback happened."""
        facts: dict[str, Any] = {"sharing": sharing_tasks > 0, "sharing_tasks": sharing_tasks, "looks": looks}
        if subspace is None:
            facts["fallback"] = "the contexts seen do not cover the features"
        else:
            facts |= {"rank": subspace.rank, "sine_bound": subspace.sine, "outlier_limit": outlier_limit(subspace)}
            if subspace.refuted:
                facts["fallback"] = f"the data refutes rank {subspace.rank}"
            elif subspace.sine == 1 and not sharing_tasks:
                facts["fallback"] = "the tasks are too few or too alike to certify the subspace"
            elif not sharing_tasks:
                facts["fallback"] = "sharing is not forecast to save pulls"
        self.end_phase(**facts)
