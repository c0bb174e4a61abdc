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
from .est_low_rep import est_low_rep, scaled_goal
from .moments import cross_moment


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
        problem, constants = self.problem, self.constants
        sizes = self.schedule(problem, support=1)
        self._require_feasible(sizes)
        span = Features.spanned(problem)
        features = span / problem.feature_bound

        matrices = yield from self._estimate_contexts(features, sizes["T_0"])
        weights = e_optimal(matrices).weights
        sizes = self.schedule(problem, support=int(np.count_nonzero(weights)))
        batch = round_designs(constants, matrices, weights[None], [sizes["p"]])[0]
        moment = yield from self._c_feat_recover(features, batch, sizes["T"])
        basis = top_directions(moment, problem.rank, signed=False)
        self.basis = span.transform @ basis
        self.end_phase(open_tasks=problem.num_tasks)
        yield from est_low_rep(self, features @ basis, sizes["N"], constants.gamma)

    def _estimate_contexts(self, features: Features, count: int) -> Plan:
        """Lines 3 to 6: random pulls, whose contexts give each action's (A, d, d) mean outer product."""
        problem, matrices = self.problem, np.zeros(())
        num_tasks, cells = problem.num_tasks, problem.num_tasks * problem.num_arms
        most = contexts_kept(problem.num_arms, problem.dim) if problem.continuous else count
        for start in range(0, count, most):
            log, counts = ContextLog(problem), self.rng.multinomial(min(most, count - start), np.full(cells, 1 / cells))
            for block in self.row_blocks(num_tasks):
                log.add((yield Pulls(counts.reshape(num_tasks, -1)[block], np.arange(num_tasks)[block], "contexts")))
            contexts, times = log.met()
            matrices = matrices + gram(features.of(contexts).swapaxes(0, 1), times / count)
        self.end_phase(open_tasks=num_tasks)
        return matrices

    def _c_feat_recover(self, features: Features, batch: Array, rounds: int) -> Plan:
        """Algorithm 5, up to Z. Pooling makes one round of all T."""
        problem = self.problem
        if self.constants.pooled:
            batch, rounds = batch.astype(object) * rounds, 1
        rows, moment = problem.num_tasks * rounds, np.zeros((features.size,) * 2)
        for block in blocks(rows, problem.num_contexts * problem.num_arms + problem.dim**2):
            tasks = np.arange(block.start, block.stop) % problem.num_tasks
            pulls = Pulls(np.tile(batch, (len(tasks), 1)), tasks, "features")
            first = yield from self.regress(pulls, features)
            second = yield from self.regress(pulls, features)
            moment += cross_moment(first, second) * (len(tasks) / rows)
        return moment

    def _require_feasible(self, sizes: dict[str, Any]) -> None:
        problem, pulls = self.problem, sizes["pulls"]
        self.planned_pulls = pulls
        estimates = 2 * problem.num_tasks * (1 if self.constants.pooled else sizes["T"])
        for work, limit, what in (
            (pulls, most_pulls(problem), "pulls with contexts"),
            (estimates, schedules.MAX_ESTIMATES, "estimates"),
            (problem.num_tasks * sizes["N"], MAX_RULE_PULLS, "sequential pulls"),
        ):
            schedules.require_feasible("CDouExpDes", problem, pulls, work, limit, what)

    def schedule(self, problem: Problem, support: int | None = None) -> dict[str, Any]:
        """The sizes of the whole run, if the E-optimal design uses `support` actions: by default all."""
        constants, (bound, epsilon) = self.constants, scaled_goal(problem, "CDouExpDes")
        dim = Features.spanned(problem).size
        rank = min(problem.rank, dim)
        nu = 1 / dim if self.nu is None else self.nu / problem.feature_bound**2
        contexts = schedules.context_pulls(constants, problem, nu)
        rounds, batch = schedules.context_rounds(
            constants, problem, rank=rank, bound=bound, epsilon=epsilon, nu=nu, support=support or problem.num_arms
        )
        each = schedules.estimation_pulls(constants, problem, rank=rank, bound=bound, epsilon=epsilon)
        pulls = contexts + problem.num_tasks * (2 * rounds * batch + each)
        return {"T_0": contexts, "p": batch, "T": rounds, "N": each, "pulls": pulls}
