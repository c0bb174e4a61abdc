"""C-DouExpDes: Algorithms 4 to 6 of Du, Huang and Sun (ICML 2023)."""

from typing import Any

import numpy as np

from repbandit_gym.design import e_optimal
from repbandit_gym.design.linalg import blocks, gram
from repbandit_gym.envs.simulator import MAX_RULE_PULLS
from repbandit_gym.interface.batches import Pulls
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.interface.streams import contexts_kept, most_pulls
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from ..common.contexts import ContextLog, Features
from ..common.contextual import BPIAgent
from ..common.estimators import top_directions
from . import schedules
from .constants import PAPER_PRESETS, ConstantsLike, resolve
from .elimination import round_designs
from .est_low_rep import est_low_rep, scaled_epsilon
from .moments import cross_moment

_NAME = "CDouExpDes"


class CDouExpDes(BPIAgent):
    """Estimate the contexts, learn the shared subspace, then explore each task inside it.

    The guarantee is proven with `constants="proof"`, under the paper's assumptions; otherwise heuristic.

    Args:
        constants: "practical", "printed", "proof" or a `Constants`.
        nu: The least eigenvalue in the paper's Assumption 3. By default (longest feature vector)^2 / d.
    """

    presets = PAPER_PRESETS
    assumes = ("rank", "diversity", "theta_bound")

    def __init__(self, constants: ConstantsLike = "practical", nu: float | None = None) -> None:
        self.constants = resolve(constants)
        self.nu = None if nu is None else checks.real("nu", nu, strict=True)
        self.diversity = self.constants.c0
        self.guarantee = "proven" if self.constants.proven else "heuristic"

    def plan(self) -> Plan:
        """Algorithm 4."""
        problem = self.problem
        least_sizes = self.schedule(problem, support=1)  # The design is not known yet, and only p depends on it.
        self.planned_pulls = least_sizes["pulls"]
        self._require_feasible(least_sizes)
        span = Features.spanned(problem)
        features = span / problem.feature_bound

        action_moments = yield from self._estimate_contexts(features, least_sizes["T_0"])
        design = e_optimal(action_moments).weights
        sizes = self.schedule(problem, support=int(np.count_nonzero(design)))
        (batch,) = round_designs(self.constants, action_moments, design[None], [sizes["p"]])

        basis = yield from self._c_feat_recover(features, batch, sizes["T"])
        self.basis = span.transform @ basis
        self.end_phase(open_tasks=problem.num_tasks)

        yield from est_low_rep(self, features @ basis, sizes["N"], self.constants.gamma)

    def _estimate_contexts(self, features: Features, count: int) -> Plan:
        """Lines 3 to 6: make `count` random pulls, and return each action's (A, r, r) mean x x' over their contexts."""
        problem = self.problem
        tasks = np.arange(problem.num_tasks)
        num_cells = problem.num_tasks * problem.num_arms
        # A tally reports only so many continuous contexts, so those pulls are made in parts.
        part_size = contexts_kept(problem.num_arms, problem.dim) if problem.continuous else count
        action_moments = np.zeros(())
        for start in range(0, count, part_size):
            counts = self.rng.multinomial(min(part_size, count - start), np.full(num_cells, 1 / num_cells))
            counts = counts.reshape(problem.num_tasks, problem.num_arms)
            log = ContextLog(problem)
            for block in self.row_blocks(problem.num_tasks):
                tally = yield Pulls(counts[block], tasks[block], "contexts")
                log.add(tally)
            contexts, times_met = log.met()
            by_action = features.of(contexts).swapaxes(0, 1)  # (A, C, r)
            action_moments = action_moments + gram(by_action, times_met / count)
        self.end_phase(open_tasks=problem.num_tasks)
        return action_moments

    def _c_feat_recover(self, features: Features, batch: Array, rounds: int) -> Plan:
        """Algorithm 5: make the (A,) pulls `batch` twice in each task and round, and return the (r, k) basis."""
        problem = self.problem
        if self.constants.pooled:  # All T rounds become one.
            batch = batch.astype(object) * rounds
            rounds = 1
        num_rows = problem.num_tasks * rounds
        moment = np.zeros((features.size, features.size))
        for block in blocks(num_rows, problem.num_contexts * problem.num_arms + problem.dim**2):
            tasks = np.arange(block.start, block.stop) % problem.num_tasks
            pulls = Pulls(np.tile(batch, (len(tasks), 1)), tasks, "features")
            first = yield from self.regress(pulls, features)
            second = yield from self.regress(pulls, features)
            moment += cross_moment(first, second) * (len(tasks) / num_rows)
        return top_directions(moment, problem.rank, signed=False)

    def _require_feasible(self, sizes: dict[str, Any]) -> None:
        """Refuse a schedule of which any part would take too long to simulate."""
        problem = self.problem
        pulls = sizes["pulls"]
        rounds = 1 if self.constants.pooled else sizes["T"]
        estimates = 2 * problem.num_tasks * rounds
        sequential_pulls = problem.num_tasks * sizes["N"]
        schedules.require_feasible(_NAME, problem, pulls, pulls, most_pulls(problem), "pulls with contexts")
        schedules.require_feasible(_NAME, problem, pulls, estimates, schedules.MAX_ESTIMATES, "estimates")
        schedules.require_feasible(_NAME, problem, pulls, sequential_pulls, MAX_RULE_PULLS, "sequential pulls")

    def schedule(self, problem: Problem, support: int | None = None) -> dict[str, Any]:
        """The sizes of the whole run.

        Args:
            problem: The problem to run on.
            support: The number of actions that the E-optimal design uses. By default all.

        Returns:
            "T_0", the pulls that estimate the contexts; "p" and "T", C-FeatRecover's batch size and rounds;
            "N", EstLowRep's pulls of each task; and "pulls", the total.
        """
        constants = self.constants
        epsilon = scaled_epsilon(problem, _NAME)
        bound = schedules.scaled_bound(problem)
        dim = Features.spanned(problem).size
        rank = min(problem.rank, dim)
        nu = 1 / dim if self.nu is None else self.nu / problem.feature_bound**2

        context_pulls = schedules.context_pulls(constants, problem, nu)
        recovery = schedules.context_rounds(
            constants, problem, rank=rank, bound=bound, epsilon=epsilon, nu=nu, support=support or problem.num_arms
        )
        estimation_pulls = schedules.estimation_pulls(constants, problem, rank=rank, bound=bound, epsilon=epsilon)
        task_pulls = 2 * recovery.rounds * recovery.batch + estimation_pulls
        return {
            "T_0": context_pulls,
            "p": recovery.batch,
            "T": recovery.rounds,
            "N": estimation_pulls,
            "pulls": context_pulls + problem.num_tasks * task_pulls,
        }
