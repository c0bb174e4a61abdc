"""Bases for the built-in agents. They keep all data in units of the noise, for a best guess at any time."""

import copy
import warnings
from collections.abc import Generator
from typing import Any, Self

import numpy as np

from repbandit_gym.design.linalg import blocks, gram
from repbandit_gym.interface.batches import Batch, Pulls, Tally
from repbandit_gym.interface.goals import restricted
from repbandit_gym.interface.guarantees import PROVEN, UNFINISHED, VOID, relabel, weaker
from repbandit_gym.interface.margin_goals import MarginGoal
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import BatchedAgent, Plan
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import AssumptionWarning

from .comparisons import Question
from .data import CellData, scatter_of
from .groups import Groups


class LinearAgent(BatchedAgent):
    """An agent that works with unit noise, so that scaling rewards, noise and epsilon changes no decision.

    Attributes:
        trace: One dictionary for each phase that has ended.
        basis: The (d, k) orthonormal basis that was learned last, or None.
    """

    takes_cut_batch = False  # Bounds hold for whole batches only. `record` keeps the rest for a best guess.

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything and start on `problem`."""
        self.unit = problem.reward_unit
        self.epsilon = problem.epsilon / self.unit
        self.theta_bound = problem.theta_bound / self.unit
        self.trace: list[dict[str, Any]] = []
        self.basis: Array | None = None
        self._traced: dict[str, int] = {}
        self.clear(problem)
        relabel(self, problem)
        super().reset(problem, rng)

    def clear(self, problem: Problem) -> None:
        """Set up empty statistics."""

    def observe_batch(self, tally: Tally) -> None:
        """Take the answer to `next_batch()`. A reward outside the problem's range voids any proof."""
        super().observe_batch(tally)
        if tally.strays and self.guarantee in (PROVEN, UNFINISHED):
            self.guarantee = VOID
            warnings.warn(
                f"{type(self).__name__}: some rewards lie outside reward_range={self.problem.reward_range}, so its "
                "proof is void. Correct `reward_range`",
                AssumptionWarning,
                stacklevel=2,
            )

    def end_phase(self, **facts: Any) -> None:
        """Add to the trace the pulls of each stage since the last entry, and `facts`."""
        since = {stage: total - self._traced.get(stage, 0) for stage, total in self.stage_pulls.items()}
        pulls = {stage: count for stage, count in since.items() if count}
        self._traced = dict(self.stage_pulls)
        self.trace.append({"phase": len(self.trace) + 1, "pulls": pulls, **facts})

    def _forget_trace(self) -> None:
        """Start the trace again. Its next entry has all the pulls so far."""
        self.trace.clear()
        self._traced = {}

    def scatter_of(self, tally: Tally) -> Array:
        """The tally's (C,) scatter in this agent's units."""
        return scatter_of(tally, self.problem, type(self).__name__)


def ridge_estimates(grams: Array, moments: Array, problem: Problem) -> Array:
    """Posterior means of (T, d) thetas at unit noise, under a Gaussian prior as wide as the bound on their norm."""
    size = moments.shape[1]
    # A hidden level reads as the largest mean. That much shrinking would carry means across a threshold or a margin.
    has_a_scale = problem.goal.as_sets.has_threshold or isinstance(problem.goal, MarginGoal)
    would_mislead = has_a_scale and problem.noise_std is None
    shrinks = problem.given("theta_bound") and not would_mislead
    bound = (problem.theta_bound / problem.reward_unit or 1.0) if shrinks else 1e30
    traces = np.einsum("tii->t", grams)[:, None, None]
    # The prior's precision is d / bound^2, but never so small beside the data that the solution loses all accuracy.
    prior = np.maximum(size / bound**2, 1e-14 * traces) * np.eye(size)
    return np.linalg.solve(grams + prior, moments[..., None])[..., 0]


class BAIAgent(LinearAgent):
    """Base for RepBAI agents whose `plan` takes every arm to be available.

    Where some are not, the tasks that have the same arms form a group, and a copy of the agent works on each.

    Attributes:
        data: The rewards so far.
        question: The goal in the agent's units, and the comparisons that settle it.
        active_arms: (M, N) the options that may still be recommended. In a settled task they are the answer.
        groups: Those groups, or None.
        cells: In such a copy, the index of its own tasks and arms in an (M, n) table.
        whole_problem: In such a copy, the problem that its group is a part of.
    """

    setting = "BAI"
    supports_unavailable = True
    keeps_scatter = False
    groups: Groups | None = None
    cells: Any = ...
    whole_problem: Problem | None = None

    @property
    def counts(self) -> Array:
        """(M, n) the pulls so far."""
        return self.data.counts

    @property
    def sums(self) -> Array:
        """(M, n) the sums of their rewards."""
        return self.data.sums

    def clear(self, problem: Problem) -> None:
        self.data = CellData(problem, self.keeps_scatter)
        self.question = Question(problem)
        self.active_arms = problem.eligible.copy()
        self._is_settled = ~self.question.has_a_choice
        self.groups = None

    def _new_plan(self) -> Plan:
        if self.problem.complete:
            return self.plan()
        self.groups = Groups(self.problem, self._start_group, splits_budget=self.mode == "fixed-budget")
        return self._plan_in_groups(self.groups)

    def _copy_for(self, cells: Any) -> Self:
        """A copy with this agent's settings, for one group. It is not started."""
        member = copy.copy(self)
        member.cells = cells
        member.whole_problem = self.problem
        return member

    def _start_group(self, number: int, problem: Problem, cells: Any) -> Self:
        member = self._copy_for(cells)
        member.reset(problem, self.rng.spawn(1)[0])
        return member

    def _plan_in_groups(self, groups: Groups) -> Plan:
        yield from groups.plan()
        for group in groups.members:
            self.active_arms[group.cells] = group.agent.active_arms
            self._is_settled[group.tasks] = group.agent._is_settled
            self.guarantee = weaker(self.guarantee, group.agent.guarantee)
        self.end_phase(open_tasks=len(self.open_tasks()))

    def pull(self, counts: Array, tasks: Array | None, stage: str) -> Generator[Batch, Tally, Array]:
        """Make (R, n) pulls, and return the (R, n) sums of their rewards."""
        tally = yield Pulls(counts, tasks, stage)
        return tally.table(counts.shape) / self.unit

    def record(self, batch: Batch, tally: Tally) -> None:
        self.data.add(batch, tally, self.scatter_of(tally) if self.keeps_scatter else None)
        if self.groups:
            self.groups.record(tally)

    def open_tasks(self) -> Array:
        """The tasks that have no final answer. Where that is one option, a task has it when no other is active."""
        if self.problem.goal.has_masks:
            return np.flatnonzero(~self._is_settled)
        return np.flatnonzero(self.active_arms.sum(axis=1) > 1)

    def settle(self, tasks: Array, answers: Array) -> None:
        """Make these the final answers of `tasks`."""
        self.active_arms[tasks] = self.problem.goal.chosen(answers, self.active_arms.shape[1])
        self._is_settled[tasks] = True

    def guessing_arms(self) -> Array:
        """The (n, r) arms in which open tasks are estimated when the run is cut short."""
        return self.problem.arms

    def recommend(self) -> Array:
        """Each task's answer, or its `best_guess`."""
        self.next_batch()  # Raises a clear error before `reset`.
        return self.groups.recommend() if self.groups else self.best_guess()

    def best_guess(self) -> Array:
        """Each task's answer or, while it is open, the active options that are best by all its data."""
        in_mid_batch = self.unrecorded()
        counts, sums = self.data.counts_and_sums_with(*in_mid_batch) if in_mid_batch else (self.counts, self.sums)
        arms = self.guessing_arms()
        answers = self.active_arms.copy() if self.problem.goal.has_masks else self.active_arms.argmax(axis=1)
        open_tasks = self.open_tasks()
        means = np.zeros((len(open_tasks), self.active_arms.shape[1]))
        for block in blocks(len(open_tasks), arms.size + arms.shape[1] ** 2):
            tasks = open_tasks[block]
            thetas = ridge_estimates(gram(arms, counts[tasks]), sums[tasks] @ arms, self.problem)
            means[block] = self.question.option_means(thetas @ arms.T)
        if len(open_tasks):
            goal = restricted(self.question.goal, open_tasks)
            answers[open_tasks] = goal.answers(means, self.active_arms[open_tasks])
        return answers
