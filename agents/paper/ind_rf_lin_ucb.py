"""Reward-free LinUCB (Zanette, Dong, Lee and Brunskill, NeurIPS 2021), on each task alone."""

from typing import Any

from repbandit_gym.envs.simulator import MAX_RULE_PULLS
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.interface.streams import most_pulls

from ..common.contexts import Features
from ..common.contextual import BPIAgent
from . import schedules
from .constants import PAPER_PRESETS, ConstantsLike, resolve
from .est_low_rep import est_low_rep, scaled_goal


class IndRFLinUCB(BPIAgent):
    """EstLowRep with B = I, and C-DouExpDes's N with d for k.

    The guarantee is proven with `constants="proof"`, by the paper's analysis; otherwise heuristic.

    Args:
        constants: "practical", "printed", "proof" or a `Constants`.
    """

    presets = PAPER_PRESETS
    assumes = ("theta_bound",)

    def __init__(self, constants: ConstantsLike = "practical") -> None:
        self.constants = resolve(constants)
        self.guarantee = "proven" if self.constants.proven else "heuristic"

    def plan(self) -> Plan:
        """Algorithm 6 in the span of the features."""
        problem, sizes = self.problem, self.schedule(self.problem)
        self.planned_pulls = pulls = sizes["pulls"]
        schedules.require_feasible(
            "IndRFLinUCB", problem, pulls, pulls, min(MAX_RULE_PULLS, most_pulls(problem)), "sequential pulls"
        )
        features = Features.spanned(problem) / problem.feature_bound
        yield from est_low_rep(self, features, sizes["N"], self.constants.gamma)

    def schedule(self, problem: Problem) -> dict[str, Any]:
        """The sizes of the whole run."""
        bound, epsilon = scaled_goal(problem, "IndRFLinUCB")
        dim = Features.spanned(problem).size
        each = schedules.estimation_pulls(self.constants, problem, rank=dim, bound=bound, epsilon=epsilon)
        return {"N": each, "pulls": problem.num_tasks * each}
