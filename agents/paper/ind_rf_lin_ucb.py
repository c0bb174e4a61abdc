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
from .est_low_rep import est_low_rep, scaled_epsilon


class IndRFLinUCB(BPIAgent):
    """Run EstLowRep in the full dimension: B = I, and C-DouExpDes's N with d in the place of k.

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
        problem = self.problem
        sizes = self.schedule(problem)
        pulls = sizes["pulls"]
        self.planned_pulls = pulls
        limit = min(MAX_RULE_PULLS, most_pulls(problem))
        schedules.require_feasible("IndRFLinUCB", problem, pulls, work=pulls, limit=limit, what="sequential pulls")
        features = Features.spanned(problem) / problem.feature_bound
        yield from est_low_rep(self, features, sizes["N"], self.constants.gamma)

    def schedule(self, problem: Problem) -> dict[str, Any]:
        """The sizes of the whole run on `problem`.

        Returns:
            "N", the pulls of each task, and "pulls", those of all tasks.
        """
        epsilon = scaled_epsilon(problem, "IndRFLinUCB")
        bound = schedules.scaled_bound(problem)
        dim = Features.spanned(problem).size
        task_pulls = schedules.estimation_pulls(self.constants, problem, rank=dim, bound=bound, epsilon=epsilon)
        return {"N": task_pulls, "pulls": problem.num_tasks * task_pulls}
