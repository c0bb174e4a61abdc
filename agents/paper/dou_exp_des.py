"""DouExpDes: Algorithms 1 to 3 of Du, Huang and Sun (ICML 2023)."""

import itertools
from typing import Any

import numpy as np

from repbandit_gym.design import e_optimal
from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.batches import INT64_SAFE
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from ..common.base import BAIAgent
from ..common.estimators import span_basis, top_directions
from ..common.geometry import geometry_of
from . import elimination, schedules
from .constants import PAPER_PRESETS, Constants, ConstantsLike, resolve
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
        if self.problem.num_arms == 1:
            return
        setup = _Setup(self.problem, self.constants, self.omega)
        (batch,) = elimination.round_designs(self.constants, setup.arms, setup.design.weights[None], [setup.batch_size])
        for phase in itertools.count(1):
            basis = yield from self._feat_recover(setup, batch, setup.rounds(phase))
            self.basis = setup.span @ basis
            projected_arms = geometry_of(setup.arms @ basis)
            logarithm = schedules.elimination_log(self.problem, phase)
            yield from elimination.eliminate(self, self.constants, projected_arms, phase, logarithm)
            if not elimination.end_phase(self):
                return

    def _feat_recover(self, setup: "_Setup", batch: Array, rounds: int) -> Plan:
        """Algorithm 2: make the (n,) pulls `batch` in each task and round, and return the subspace's (r, k) basis."""
        problem = self.problem
        pulls = problem.num_tasks * rounds * setup.batch_size
        self.planned_pulls = pulls
        if self.constants.pooled:  # All T rounds become one.
            batch = batch.astype(np.int64 if pulls < INT64_SAFE else object) * rounds
            rounds = 1
        num_estimates = problem.num_tasks * rounds
        schedules.require_feasible("DouExpDes", problem, pulls, num_estimates, schedules.MAX_ESTIMATES, "estimates")

        dim = setup.arms.shape[1]
        moment = np.zeros((dim, dim))
        for block in blocks(num_estimates, problem.num_arms):
            tasks = np.arange(block.start, block.stop) % problem.num_tasks
            sums = yield from self.pull(np.tile(batch, (len(tasks), 1)), tasks, "features")
            moment += second_moment(setup.arms, batch, sums) * (len(tasks) / num_estimates)
        return top_directions(moment, setup.rank, signed=self.constants.sparing)

    def schedule(self, problem: Problem) -> dict[str, Any]:
        """The sizes that are known before any pull on `problem`, which are those of FeatRecover in phase 1.

        Returns:
            "p", the pulls of a task in one round; "T_1", the rounds; and "pulls", those of all tasks and rounds.
        """
        setup = _Setup(problem, self.constants, self.omega)
        rounds = setup.rounds(phase=1)
        return {"p": setup.batch_size, "T_1": rounds, "pulls": problem.num_tasks * rounds * setup.batch_size}


class _Setup:
    """Lines 1 and 2 of Algorithm 1, in the span of the arms and with the longest arm scaled to 1.

    Attributes:
        span: (d, r) an orthonormal basis of the arms' span.
        arms: (n, r) the scaled arms in that basis.
        rank: k, or r if that is less.
        design: The E-optimal design.
        batch_size: p.
    """

    def __init__(self, problem: Problem, constants: Constants, omega: float | None) -> None:
        self.span = span_basis(problem.arms)
        self.arms = problem.arms @ self.span / problem.feature_bound
        dim = self.span.shape[1]
        self.rank = min(problem.rank, dim)
        self.design = e_optimal(self.arms)
        support = int(np.count_nonzero(self.design.weights))
        self.batch_size = schedules.feature_batch(constants, dim, support)
        self._problem = problem
        self._constants = constants
        self._omega = 1 / self.rank if omega is None else omega / problem.feature_bound**2

    def rounds(self, phase: int) -> int:
        """T_t, the rounds of FeatRecover in this phase."""
        return schedules.feature_rounds(
            self._constants,
            self._problem,
            phase,
            rank=self.rank,
            bound=schedules.scaled_bound(self._problem),
            rho=self.design.value,
            omega=self._omega,
            batch=self.batch_size,
        )
