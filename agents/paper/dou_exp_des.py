"""DouExpDes: Algorithms 1 to 3 of Du, Huang and Sun (ICML 2023)."""

import itertools
from typing import Any

import numpy as np

from repbandit_gym.design import e_optimal
from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from ..common.base import BAIAgent
from ..common.estimators import span_basis, top_directions
from ..common.geometry import geometry_of
from . import elimination, schedules
from .constants import PAPER_PRESETS, ConstantsLike, resolve
from .moments import second_moment


class DouExpDes(BAIAgent):
    """Learn the shared subspace by an E-optimal design, and eliminate arms inside it, phase by phase.

    The guarantee is proven with `constants="proof"`, under the paper's assumptions; otherwise heuristic.

    Args:
        constants: "practical", "printed", "proof", "tight" to match `tight` RAGE, or a `Constants`.
        omega: The least eigenvalue in the paper's Assumption 2. By default (longest arm)^2 / k.
    """

    presets = (*PAPER_PRESETS, "tight")
    supports_unavailable = False
    assumes = ("rank", "diversity", "theta_bound", "one level")

    def __init__(self, constants: ConstantsLike = "practical", omega: float | None = None) -> None:
        self.constants = resolve(constants, tight=True)
        self.omega = None if omega is None else checks.real("omega", omega, strict=True)
        self.diversity = self.constants.c0
        self.guarantee = "proven" if self.constants.proven else "heuristic"

    def plan(self) -> Plan:
        """Algorithm 1."""
        problem, constants = self.problem, self.constants
        if problem.num_arms == 1:
            return
        setup = _Setup(self, problem)
        batch = elimination.round_designs(constants, setup.arms, setup.design.weights[None], [setup.batch])[0]
        for phase in itertools.count(1):
            basis = yield from self._feat_recover(setup, batch, setup.rounds(phase))
            self.basis = setup.span @ basis
            logarithm = schedules.elimination_log(problem, phase)
            yield from elimination.eliminate(self, constants, geometry_of(setup.arms @ basis), phase, logarithm)
            if not elimination.end_phase(self):
                return

    def _feat_recover(self, setup: "_Setup", batch: Array, rounds: int) -> Plan:
        """Algorithm 2. Pooling makes one round of all T."""
        problem, num_tasks = self.problem, self.problem.num_tasks
        self.planned_pulls = num_tasks * rounds * setup.batch
        if self.constants.pooled:
            batch, rounds = batch.astype(np.int64 if self.planned_pulls < 2**62 else object) * rounds, 1
        rows = num_tasks * rounds
        schedules.require_feasible("DouExpDes", problem, self.planned_pulls, rows, schedules.MAX_ESTIMATES, "estimates")
        moment = np.zeros((setup.arms.shape[1],) * 2)
        for block in blocks(rows, problem.num_arms):
            tasks = np.arange(block.start, block.stop) % num_tasks
            sums = yield from self.pull(np.tile(batch, (len(tasks), 1)), tasks, "features")
            moment += second_moment(setup.arms, batch, sums) * (len(tasks) / rows)
        return top_directions(moment, setup.rank, signed=self.constants.sparing)

    def schedule(self, problem: Problem) -> dict[str, Any]:
        """The sizes that are known before any pull: those of FeatRecover in phase 1."""
        setup = _Setup(self, problem)
        return {"p": setup.batch, "T_1": setup.rounds(1), "pulls": problem.num_tasks * setup.rounds(1) * setup.batch}


class _Setup:
    """Lines 1 and 2 of Algorithm 1, in the span of the arms and with the longest arm scaled to 1."""

    def __init__(self, agent: DouExpDes, problem: Problem) -> None:
        self.problem, self.constants, longest = problem, agent.constants, problem.feature_bound
        self.span = span_basis(problem.arms)
        self.arms = problem.arms @ self.span / longest
        self.rank = min(problem.rank, self.span.shape[1])
        self.bound = problem.theta_bound * longest / problem.reward_unit
        self.omega = 1 / self.rank if agent.omega is None else agent.omega / longest**2
        self.design = e_optimal(self.arms)
        support = int(np.count_nonzero(self.design.weights))
        self.batch = schedules.feature_batch(self.constants, self.span.shape[1], support)

    def rounds(self, phase: int) -> int:
        return schedules.feature_rounds(
            self.constants,
            self.problem,
            phase,
            rank=self.rank,
            bound=self.bound,
            rho=self.design.value,
            omega=self.omega,
            batch=self.batch,
        )
