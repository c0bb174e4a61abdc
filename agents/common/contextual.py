"""The base of the built-in RepBPI agents, for a table of contexts and for continuous ones."""

from collections.abc import Generator

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.batches import Batch, Tally
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array

from .base import LinearAgent, ridge_estimates
from .contexts import ContextLog, Features


class BPIAgent(LinearAgent):
    """Base for RepBPI agents. It keeps each task's normal equations, for a best guess at any time.

    Attributes:
        contexts: The contexts that the agent has met.
        policies: The final answer of each task that is `settled`: (M, S) actions, or (M, d) weights.
        settled: (M,) whether each task has its final answer.
    """

    setting = "BPI"

    def clear(self, problem: Problem) -> None:
        self._plain = Features(problem)  # The problem's own coordinates, in which the normal equations are kept.
        self._grams = np.zeros((problem.num_tasks, problem.dim, problem.dim))
        self._moments = np.zeros((problem.num_tasks, problem.dim))
        self.contexts = ContextLog(problem)
        self.policies = no_answers(problem)
        self.settled = np.zeros(problem.num_tasks, dtype=bool)

    def regress(self, batch: Batch, features: Features) -> Generator[Batch, Tally, tuple[Array, Array]]:
        """Make a batch's pulls, and return its rows' (R, r, r) Gram matrices and (R, r) moments in `features`."""
        tally = yield batch
        grams, moments = features.normal_equations(tally, len(batch.tasks))
        return grams, moments / self.unit

    def normal_equations_of(self, tasks: Array) -> tuple[Array, Array]:
        """The (T, d, d) Gram matrices and (T, d) moments of all these tasks' pulls, in the problem's features."""
        return self._grams[tasks], self._moments[tasks]

    def row_blocks(self, rows: int) -> list[slice]:
        """Slices that divide `rows` rows into batches whose tallies fit in memory, however many contexts there are."""
        problem = self.problem
        entries_a_row = problem.num_contexts * problem.num_arms + problem.dim**2
        return list(blocks(rows, entries_a_row))

    def record(self, batch: Batch, tally: Tally) -> None:
        self.contexts.add(tally)
        self._add(self._grams, self._moments, batch, tally)

    def _add(self, grams: Array, moments: Array, batch: Batch, tally: Tally) -> None:
        """Add a batch's normal equations to those of all M tasks, in place."""
        new_grams, new_moments = self._plain.normal_equations(tally, len(batch.tasks))
        np.add.at(grams, batch.tasks, new_grams)
        np.add.at(moments, batch.tasks, new_moments / self.unit)

    def settle(self, tasks: Array, features: Features, estimates: Array) -> None:
        """Make greedy policies the final answers of `tasks`, for (T, r) estimates in the coordinates of `features`."""
        self.policies[tasks] = features.answers(estimates)
        self.settled[tasks] = True

    def recommend(self) -> Array:
        """Each task's final answer or, while the task is open, the greedy policy by all its data."""
        self.next_batch()  # Raises a clear error before `reset`.
        grams = self._grams.copy()
        moments = self._moments.copy()
        unrecorded = self.unrecorded()
        if unrecorded:
            self._add(grams, moments, *unrecorded)
        is_open = ~self.settled
        policies = self.policies.copy()
        policies[is_open] = self._plain.answers(ridge_estimates(grams[is_open], moments[is_open], self.problem))
        return policies


def no_answers(problem: Problem) -> Array:
    """A recommendation of zeros: (M, d) weights for continuous contexts, or else (M, S) actions."""
    if problem.continuous:
        return np.zeros((problem.num_tasks, problem.dim))
    return np.zeros((problem.num_tasks, problem.num_contexts), dtype=np.int64)
