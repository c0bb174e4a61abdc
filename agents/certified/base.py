"""The arguments and the trace that both certified agents have."""

import warnings
from typing import Any

import numpy as np

from repbandit_gym.interface.guarantees import VOID, weaker
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.errors import AssumptionWarning

from ..common.base import LinearAgent
from ..common.contexts import Features
from .certificate.claims import Claims, Refuted
from .certificate.subspace import Subspace
from .planner.looks import outlier_limit

_START_AGAIN = "all certificates are withdrawn, and the run starts again"
_CERTIFY_NOTHING = "the run goes on to a best guess, and certifies nothing"
_CONSEQUENCES = {
    "reward_range": f"{_CERTIFY_NOTHING}. Correct `reward_range`",
    "gaussian": f"{_CERTIFY_NOTHING}. For a proof, give a `reward_range`",
    "noise_std": f"{_START_AGAIN} with the level taken from the data. Correct `noise_std`",
    "one level": f"{_START_AGAIN} with separate levels, and without sharing",
    "theta_bound": f"{_START_AGAIN} without that bound. Correct `theta_bound`",
}


def check_rank(rank: Any) -> int | str | None:
    """The `rank` argument of a certified agent."""
    if isinstance(rank, str):
        return checks.one_of("rank", rank, ["auto"])
    return None if rank is None else checks.whole("rank", rank)


class CertifiedAgent(LinearAgent):
    """Base for the two certified agents.

    Attributes:
        claims: What the problem says of its rewards, less what has been refuted.
        refuted: The names of the claims that the data has refuted.
    """

    guarantee = "proven"
    needs_noise_std = False
    takes_cut_batch = True  # To test the claims on it.

    def __init__(self, share: bool = True, rank: int | str | None = None) -> None:
        self.share, self.rank = checks.flag("share", share), check_rank(rank)
        self.assumes: tuple[str, ...] = ("gaussian",) if self.share or self.setting == "BPI" else ()
        if self.share:
            self.assumes += ("one level", "rank")
        if self.share and self.rank == "auto":
            self.guarantee = "heuristic"

    def assumes_on(self, problem: Problem) -> set[str]:
        """What the proof needs, after any refutations of the last run. Without sharing, it needs no rank."""
        claims = Claims(problem)
        claims.drop(getattr(self, "refuted", ()))
        if not self._why_not_share(claims, Features.whitened(problem)[0].size):
            return set(self.assumes)
        assumed = set() if self.share else {"rank"} & set(self.assumes)  # The oracle's.
        if claims.unknown_noise and claims.one_level:
            return assumed | {"gaussian", "one level"}
        if claims.unknown_noise:
            return assumed | ({"gaussian", "one level a task"} if self.setting == "BPI" else {"gaussian"})
        return assumed | ({"gaussian"} if self.setting == "BPI" and not claims.bounded else set())

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything and start on `problem`."""
        self.claims, self.refuted = Claims(problem), list[str]()
        super().reset(problem, rng)

    def plan(self) -> Plan:
        """`certify`, begun anew without any claim that the data refutes."""
        while True:
            try:
                return (yield from self.certify())
            except Refuted as refutation:
                self.trace.clear()
                self._traced = {}
                self.report(refutation, _CONSEQUENCES[refutation.claim])

    def certify(self) -> Plan:
        """The run, with a new certificate."""
        raise NotImplementedError

    def report(self, refutation: Refuted, consequence: str) -> None:
        """Warn of a refuted claim, and keep its name in `refuted`."""
        for agent in (self, getattr(self, "parent", None) or self):
            if refutation.claim not in agent.refuted:
                agent.refuted.append(refutation.claim)
            if not agent.can_certify:
                agent.guarantee = weaker(agent.guarantee, VOID)
        warnings.warn(f"{type(self).__name__}: {refutation}; {consequence}", AssumptionWarning, stacklevel=2)

    @property
    def can_certify(self) -> bool:
        """False once the range is refuted, or noise of an unknown level is not Gaussian: nothing is then known."""
        return not {"reward_range", "gaussian"} & set(self.refuted)

    def rank_to_share(self, problem: Problem, dim: int) -> int | str | None:
        """The rank to look for in a span of dimension `dim`, or None, traced, if sharing cannot help."""
        if reason := self._why_not_share(self.claims, dim):
            self.end_phase(sharing=False, fallback=reason)
            return None
        return self.rank or problem.rank

    def _why_not_share(self, claims: Claims, dim: int) -> str:
        problem, rank = claims.problem, self.rank or claims.problem.rank
        least = 1 if isinstance(rank, str) else checks.rank_within(rank, problem.dim)
        reasons = {
            "share=False": not self.share,
            "some arms are unavailable": not problem.complete or getattr(self, "parent", None) is not None,
            "rewards in a range are not Gaussian": claims.bounded,
            "the noise levels differ": not claims.one_level,
            "the noise level is unknown": claims.unknown_noise and self.setting == "BPI",
            "there is no noise to equalise": problem.noise_std == 0 and self.setting == "BPI",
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
