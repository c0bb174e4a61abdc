"""BayesRepBPI. Its model and its measured error rates are in docs/bayes.md."""

import copy

import numpy as np

from repbandit_gym.interface.batches import Batch, Pulls, RulePulls, Tally
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.contextual import BPIAgent
from .allocation import evenly, holding_the_excess
from .base import ROUNDS, BayesAgent
from .policy_kernels import most_telling, telling_states
from .policy_model import PolicyModel

_USUAL, _CAREFUL = (96, 16), (512, 48)  # The contexts and the rays on which a task is judged.
_FIRST_CONTEXTS = 100


class BayesRepBPI(BayesAgent, BPIAgent):
    """Learn a prior from all tasks, and give each context to the task and action that it helps most. Heuristic.

    It needs no rank, no `theta_bound` and no noise level. With a budget it spends it; without, it stops at delta.

    Args:
        share: False is the same rule with no prior learned across the tasks.
        rounds: The most batches in which to spend the budget; by default 16.
        mode: "fixed-confidence" makes a budget a mere cap, and "fixed-budget" insists on one.
    """

    @property
    def weights(self) -> Array:
        """(M, d) the posterior means of the thetas."""
        model = self._current()
        return model.thetas @ model.features.transform.T * self.unit if model else 0 * self._moments

    @property
    def confidences(self) -> Array:
        """(M,) each task's posterior probability that its policy is within epsilon."""
        model = self._current(_CAREFUL[1])
        return 1 - model.risks if model else np.zeros(self.problem.num_tasks)

    @property
    def _pulls(self) -> Array:
        return self._totals[0]

    def recommend(self) -> Array:
        """The greedy policies of the posterior means."""
        return self._plain.answers(self.weights / self.unit)

    def record(self, batch: Batch, tally: Tally) -> None:
        super().record(batch, tally)
        sums = tally.sums / self.unit
        parts = tally.counts, sums, self.scatter_of(tally) + sums**2 / tally.counts
        for total, part in zip(self._totals, parts, strict=True):
            np.add.at(total, batch.tasks[tally.rows], part)

    def plan(self) -> Plan:
        """An even first batch, and then batches for the tasks that are most in doubt."""
        problem, self._judged = self.problem, False
        self._model: PolicyModel | None = None
        self._totals = np.zeros((3, problem.num_tasks))  # Of 1, the reward and its square.
        if problem.num_arms == 1:
            return
        first, rounds = max(2 * problem.dim * problem.num_tasks, _FIRST_CONTEXTS), self.rounds or ROUNDS
        if problem.budget is not None and self.in_rounds:
            first = problem.budget // rounds or problem.budget
        counts = evenly(first, np.ones((problem.num_tasks, problem.num_arms)), self.rng)
        for block in self.row_blocks(problem.num_tasks):
            yield Pulls(counts[block], np.arange(problem.num_tasks)[block], "first")
        model = self._model = self._new_model(self.rng)
        yield from self._spend(model, problem.budget or 0, rounds) if self.in_rounds else self._identify(model)
        self._judged, self.basis = True, model.directions()

    def _identify(self, model: PolicyModel) -> Plan:
        """Grow the tasks that hold the excess of risk, until a careful look finds none."""
        tasks = np.arange(self.problem.num_tasks)
        while self._look(model, tasks, False) > self.allowed or self._look(model, tasks, True) > self.allowed:
            tasks = holding_the_excess(model.risks, self._pulls, 0.8 * self.allowed)
            self.end_phase(open_tasks=len(tasks), risk=float(model.risks.sum()))
            sizes = self.batch_sizes(model.risks, self._pulls)
            for some in self._in_blocks(tasks):
                yield self._batch_for(model, some, int(sizes[some].sum()), sizes[some])
        self.end_phase(open_tasks=0, risk=float(model.risks.sum()))

    def _spend(self, model: PolicyModel, budget: int, rounds: int) -> Plan:
        """Spend equal rounds where the expected regret falls most."""
        tasks = np.arange(self.problem.num_tasks)
        while (left := budget - int(self._pulls.sum())) > 0:
            self.end_phase()
            if self._look(model, tasks, self.stopping) <= self.allowed and self.stopping:
                return
            size, made = left // max(rounds - len(self.trace), 1) or left, 0
            for some in self._in_blocks(tasks):
                count = size * (made + len(some)) // len(tasks) - size * made // len(tasks)
                yield self._batch_for(model, some, count, None)
                made += len(some)
        self._look(model, tasks, True)
        self.end_phase()

    def _in_blocks(self, tasks: Array) -> list[Array]:
        order = self.rng.permutation(tasks)
        return [order[block] for block in self.row_blocks(len(order))]

    def _look(self, model: PolicyModel, tasks: Array, careful: bool) -> float:
        """Judge these tasks, or all if the prior is sampled again, and give the sum of all risks."""
        model.take(self._grams, self._moments, self._totals)
        if model.refresh(self._pulls.sum(), careful=careful, always=self.in_rounds):
            tasks = np.arange(self.problem.num_tasks)
        contexts, rays = _CAREFUL if careful else _USUAL
        self._typical = self.contexts.typical(contexts, self.rng)
        model.judge(tasks, *self._typical, rays * self.stopping)
        return float(model.risks.sum())

    def _batch_for(self, model: PolicyModel, tasks: Array, count: int, quotas: Array | None) -> RulePulls:
        """With quotas, a task bids for a context by how much more that tells it than a usual one does."""
        covariances, variances = model.covariances[tasks], model.variances[tasks, None, None]
        gains = covariances @ model.slopes[tasks] @ covariances / variances
        if quotas is not None:
            table = model.features.of(self._typical[0])
            usual = np.array([np.vecdot(table @ own, table).max(axis=1) for own in gains]) @ self._typical[1]
            gains = gains / (usual[:, None, None] + 1e-300)
        states = telling_states(
            covariances / variances, gains, np.full(len(tasks), np.inf) if quotas is None else quotas
        )
        return RulePulls(most_telling, model.features.transform, states, count, tasks, "adaptive", chooses_row=True)

    def _new_model(self, rng: np.random.Generator) -> PolicyModel:
        return PolicyModel(self.problem, self.share, self.stopping, rng, *self.contexts.met())

    def _current(self, rays: int = 0) -> PolicyModel | None:
        """The model, with every task judged on all whole batches. That changes nothing in a run that goes on."""
        self.next_batch()  # Raises a clear error before `reset`.
        if (self._judged and (self.stopping or not rays)) or not self._pulls.any():
            return self._model
        rng = np.random.default_rng(0)
        model = copy.deepcopy(self._model) or self._new_model(rng)
        model.take(self._grams, self._moments, self._totals)
        if not model.ready:
            model.learn()
        model.judge(np.arange(self.problem.num_tasks), *self.contexts.typical(_CAREFUL[0], rng), rays)
        return model
