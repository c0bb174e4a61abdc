"""Bases for the built-in agents. They keep all data in units of the noise, for a best guess at any time."""

import warnings
from collections.abc import Generator
from typing import Any

import numpy as np

from repbandit_gym.design.linalg import blocks, gram
from repbandit_gym.interface.batches import Batch, Pulls, Tally
from repbandit_gym.interface.guarantees import PROVEN, UNFINISHED, VOID, relabel
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import BatchedAgent, Plan
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import AssumptionWarning, InputError
from repbandit_gym.util.totals import scatter_between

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
        pulls = {stage: total - self._traced.get(stage, 0) for stage, total in self.stage_pulls.items()}
        self._traced = dict(self.stage_pulls)
        self.trace.append({"phase": len(self.trace) + 1, "pulls": {s: n for s, n in pulls.items() if n}, **facts})

    def scatter_of(self, tally: Tally) -> Array:
        """The tally's (C,) scatter in this agent's units. A hand-made one may lack it if the noise level is known."""
        if tally.scatter is not None:
            return tally.scatter / self.unit**2
        if (self.problem.reward_range or not self.problem.given("noise_std")) and (tally.counts > 1).any():
            raise InputError(f"{type(self).__name__} must see how the rewards vary; give the tally its `squares`")
        return np.zeros(len(tally.rows))

    def ridge(self, grams: Array, moments: Array) -> Array:
        """Posterior means of (T, d) thetas, under a Gaussian prior as wide as the bound on their norm."""
        size = moments.shape[1]
        scale = np.einsum("tii->t", grams)[:, None, None]
        bound = (self.theta_bound or 1.0) if self.problem.given("theta_bound") else 1e30
        prior = np.maximum(size / bound**2, 1e-14 * scale) * np.eye(size)
        return np.linalg.solve(grams + prior, moments[..., None])[..., 0]


class BAIAgent(LinearAgent):
    """Base for RepBAI agents.

    Attributes:
        counts: (M, n) pulls so far.
        sums: (M, n) the sums of their rewards.
        scatter: (M, n) their squared distances from their cell's mean, summed, if the agent `keeps_scatter`.
        active_arms: (M, n) the arms that may still be recommended.
        groups: The copies that do the work where some arms are unavailable, or None.
        parent: In such a copy, the agent that it works for.
        cells: There, the index of its own tasks and arms in an (M, n) table.
    """

    setting = "BAI"
    supports_unavailable = True
    keeps_scatter = False
    groups: Groups | None = None
    parent: "BAIAgent | None" = None
    cells: Any = ...

    def clear(self, problem: Problem) -> None:
        shape = (problem.num_tasks, problem.num_arms)
        self.counts, self.sums = np.zeros(shape), np.zeros(shape)
        self.scatter = np.zeros(shape if self.keeps_scatter else 0)
        self.active_arms, self.groups = problem.available.copy(), None

    def _new_plan(self) -> Plan:
        if self.problem.complete:
            return self.plan()
        self.groups = Groups(self)
        return self.groups.plan(self)

    def start_member(self, index: int, member: "BAIAgent", problem: Problem, rng: np.random.Generator) -> None:
        """Start the copy that works on one group of tasks."""
        member.reset(problem, rng)

    def pull(self, counts: Array, tasks: Array | None, stage: str) -> Generator[Batch, Tally, Array]:
        """Make (R, n) pulls, and return the (R, n) sums of their rewards."""
        tally = yield Pulls(counts, tasks, stage)
        return tally.table(counts.shape) / self.unit

    def record(self, batch: Batch, tally: Tally) -> None:
        if self.keeps_scatter:
            self._add_scatter(batch, tally)
        self._add(self.counts, self.sums, batch, tally)
        if self.groups:
            self.groups.record(tally)

    def _add(self, counts: Array, sums: Array, batch: Batch, tally: Tally) -> None:
        cells = batch.tasks[tally.rows] * counts.shape[1] + tally.actions
        np.add.at(counts.ravel(), cells, tally.counts.astype(float))
        np.add.at(sums.ravel(), cells, tally.sums / self.unit)

    def _add_scatter(self, batch: Batch, tally: Tally) -> None:
        """For a batch that has each task once."""
        cells, counts = (batch.tasks[tally.rows], tally.actions), tally.counts.astype(float)
        between = scatter_between(self.counts[cells], self.sums[cells], counts, tally.sums / self.unit)
        self.scatter[cells] += self.scatter_of(tally) + between

    def open_tasks(self) -> Array:
        """The tasks that have more than one active arm."""
        return np.flatnonzero(self.active_arms.sum(axis=1) > 1)

    def settle(self, tasks: Array, arms: Array) -> None:
        """Make `arms` the final answers of `tasks`."""
        self.active_arms[tasks] = False
        self.active_arms[tasks, arms] = True

    def guessing_arms(self) -> Array:
        """The (n, r) arms in which open tasks are estimated when the run is cut short."""
        return self.problem.arms

    def recommend(self) -> Array:
        """Each task's answer, or its `best_guess`."""
        self.next_batch()  # Raises a clear error before `reset`.
        return self.groups.recommend() if self.groups else self.best_guess()

    def best_guess(self) -> Array:
        """Each task's answer or, while it is open, the active arm that is best by all its data."""
        answers, tasks = self.active_arms.argmax(axis=1), self.open_tasks()
        counts, sums, arms = self.counts, self.sums, self.guessing_arms()
        if rest := self.unrecorded():
            counts, sums = counts.copy(), sums.copy()
            self._add(counts, sums, *rest)
        for block in blocks(len(tasks), arms.size + arms.shape[1] ** 2):
            some = tasks[block]
            means = self.ridge(gram(arms, counts[some]), sums[some] @ arms) @ arms.T
            answers[some] = np.where(self.active_arms[some], means, -np.inf).argmax(axis=1)
        return answers
