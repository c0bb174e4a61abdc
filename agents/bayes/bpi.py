"""BayesRepBPI. Its model is in docs/bayes.md, and its error rates in docs/performance.md."""

import copy

import numpy as np

from repbandit_gym.interface.batches import Batch, Pulls, RulePulls, Tally
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from ..common.contextual import BPIAgent
from .planning.allocation import evenly
from .planning.pace import Pace, check_mode, check_rounds
from .policies.kernels import most_telling, telling_states
from .policies.model import PolicyModel

# The contexts and the rays on which a task is judged: in a quick look, and in a thorough one, which may end the run.
_QUICK_CONTEXTS = 96
_QUICK_RAYS = 16
_THOROUGH_CONTEXTS = 512
_THOROUGH_RAYS = 48
# The first batch meets at least this many contexts, since the model's coordinates are fitted to them.
_FIRST_CONTEXTS = 100


class BayesRepBPI(BPIAgent):
    """Learn a prior from all tasks, and give each context to the task and action that it helps most. Heuristic.

    It needs no rank, no `theta_bound` and no noise level. With a budget it spends it; without, it stops at delta.
    Under the goal "mean-regret" it stops once the posterior is that sure of the mean regret.

    Args:
        share: False is the same rule with no prior learned across the tasks.
        rounds: The most batches in which to spend the budget; by default 16.
        mode: "fixed-confidence" makes a budget a mere cap, and "fixed-budget" insists on one.
    """

    needs_noise_std = False

    def __init__(self, share: bool = True, rounds: int | None = None, mode: str | None = None) -> None:
        self.share = checks.flag("share", share)
        self.rounds = check_rounds(rounds)
        self.mode = check_mode(mode)

    @property
    def weights(self) -> Array:
        """(M, d) the posterior means of the thetas."""
        model = self._model_on_all_data(rays=0)
        if model is None:
            return np.zeros((self.problem.num_tasks, self.problem.dim))
        return model.thetas @ model.features.transform.T * self.unit

    @property
    def confidences(self) -> Array:
        """(M,) each task's posterior probability that its policy is within epsilon."""
        model = self._model_on_all_data(_THOROUGH_RAYS)
        return np.zeros(self.problem.num_tasks) if model is None else 1 - model.risks

    def recommend(self) -> Array:
        """The greedy policies of the posterior means."""
        return self._plain.answers(self.weights / self.unit)

    def clear(self, problem: Problem) -> None:
        self._pace = Pace.of(problem, self.rounds, self.mode)
        self._model: PolicyModel | None = None
        self._has_judged_all = False
        self._totals = np.zeros((3, problem.num_tasks))  # Each task's sums of 1, of the reward and of its square.
        self._pulls = self._totals[0]
        super().clear(problem)

    def record(self, batch: Batch, tally: Tally) -> None:
        super().record(batch, tally)
        sums = tally.sums / self.unit
        squares = self.scatter_of(tally) + sums**2 / tally.counts
        for total, added in zip(self._totals, (tally.counts, sums, squares), strict=True):
            np.add.at(total, batch.tasks[tally.rows], added)

    def plan(self) -> Plan:
        """An even first batch, and then batches for the tasks that are most in doubt."""
        problem = self.problem
        if problem.num_arms == 1:
            return
        counts = evenly(self._first_batch_size(), np.ones((problem.num_tasks, problem.num_arms)), self.rng)
        for block in self.row_blocks(problem.num_tasks):
            yield Pulls(counts[block], np.arange(problem.num_tasks)[block], "first")
        model = self._new_model(self.rng)
        self._model = model
        if self._pace.rounds is None:
            yield from self._pull_until_sure(model)
        else:
            yield from self._spend_in_rounds(model, problem.budget or 0, self._pace.rounds)
        self._has_judged_all = True
        self.basis = model.directions()

    def _first_batch_size(self) -> int:
        problem = self.problem
        if problem.budget is None or self._pace.rounds is None:
            return max(2 * problem.dim * problem.num_tasks, _FIRST_CONTEXTS)
        return problem.budget // self._pace.rounds or problem.budget

    def _pull_until_sure(self, model: PolicyModel) -> Plan:
        """Pull the riskiest tasks, until a thorough look finds the risks small enough."""
        tasks = np.arange(self.problem.num_tasks)
        while not (self._is_sure(model, tasks, thorough=False) and self._is_sure(model, tasks, thorough=True)):
            tasks = self._pace.tasks_to_pull(model.risks, self._pulls)
            self.end_phase(open_tasks=len(tasks), risk=model.risk_of_failure)
            quotas = self._pace.batch_sizes(model.risks, self._pulls)
            for some in self._shuffled_blocks(tasks):
                yield self._batch_for(model, some, int(quotas[some].sum()), quotas[some])
        self.end_phase(open_tasks=0, risk=model.risk_of_failure)

    def _spend_in_rounds(self, model: PolicyModel, budget: int, rounds: int) -> Plan:
        """Spend equal rounds where the expected regret falls most."""
        tasks = np.arange(self.problem.num_tasks)
        may_stop = self._pace.stops_when_sure
        while int(self._pulls.sum()) < budget:
            self.end_phase()
            if self._is_sure(model, tasks, thorough=may_stop) and may_stop:
                return
            pulls_left = budget - int(self._pulls.sum())
            size = pulls_left // max(rounds - len(self.trace), 1) or pulls_left
            tasks_done = 0
            for some in self._shuffled_blocks(tasks):  # Each block gets its share of the round, in whole pulls.
                pulls_done = size * tasks_done // len(tasks)
                tasks_done += len(some)
                yield self._batch_for(model, some, size * tasks_done // len(tasks) - pulls_done, None)
        self._is_sure(model, tasks, thorough=True)
        self.end_phase()

    def _shuffled_blocks(self, tasks: Array) -> list[Array]:
        order = self.rng.permutation(tasks)
        return [order[block] for block in self.row_blocks(len(order))]

    def _is_sure(self, model: PolicyModel, tasks: Array, *, thorough: bool) -> bool:
        """Judge these tasks, or all if the prior is sampled again, and say whether the risks are small enough."""
        model.take(self._grams, self._moments, self._totals)
        if model.refresh(self._pulls.sum(), thorough=thorough, always=self._pace.rounds is not None):
            tasks = np.arange(self.problem.num_tasks)
        self._typical = self.contexts.typical(_THOROUGH_CONTEXTS if thorough else _QUICK_CONTEXTS, self.rng)
        rays = _THOROUGH_RAYS if thorough else _QUICK_RAYS
        model.judge(tasks, *self._typical, rays if self._pace.stops_when_sure else 0)
        return model.risk_of_failure <= self._pace.allowed_risk

    def _batch_for(self, model: PolicyModel, tasks: Array, count: int, quotas: Array | None) -> RulePulls:
        """`count` pulls, for which these tasks bid context by context.

        With (T,) quotas, a task bids by how much more a context tells it than a usual one does.
        """
        covariances = model.covariances[tasks]
        variances = model.variances[tasks, None, None]
        # A pull of the features x lowers the expected regret by about x' gains x.
        gains = covariances @ model.slopes[tasks] @ covariances / variances
        if quotas is None:
            quotas = np.full(len(tasks), np.inf)
        else:
            contexts, probabilities = self._typical
            table = model.features.of(contexts)
            usual_gains = np.array([np.vecdot(table @ own, table).max(axis=1) for own in gains]) @ probabilities
            gains = gains / (usual_gains[:, None, None] + 1e-300)
        states = telling_states(covariances / variances, gains, quotas)
        return RulePulls(most_telling, model.features.transform, states, count, tasks, "adaptive", chooses_row=True)

    def _new_model(self, rng: np.random.Generator) -> PolicyModel:
        return PolicyModel(self.problem, self.share, self._pace.stops_when_sure, rng, *self.contexts.met())

    def _model_on_all_data(self, rays: int) -> PolicyModel | None:
        """The model, with every task judged on all whole batches. That changes nothing in a run that goes on."""
        self.next_batch()  # Raises a clear error before `reset`.
        has_risks_if_needed = self._pace.stops_when_sure or not rays
        if (self._has_judged_all and has_risks_if_needed) or not self._pulls.any():
            return self._model
        rng = np.random.default_rng(0)
        model = copy.deepcopy(self._model) or self._new_model(rng)
        model.take(self._grams, self._moments, self._totals)
        if not model.ready:
            model.learn()
        model.judge(np.arange(self.problem.num_tasks), *self.contexts.typical(_THOROUGH_CONTEXTS, rng), rays)
        return model
