"""The base of the built-in RepBPI agents, for a table of contexts and for continuous ones."""

from collections.abc import Generator

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.batches import Batch, Tally
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array

from .base import LinearAgent
from .contexts import ContextLog, Features


class BPIAgent(LinearAgent):
    """Base for RepBPI agents.

    Attributes:
        contexts: Those that it has met.
        policies: The final answer of each task that is `settled`: (M, S) actions, or (M, d) weights.
        settled: (M,) the tasks that have one.
    """

    setting = "BPI"

    def clear(self, problem: Problem) -> None:
        tasks, dim = problem.num_tasks, problem.dim
        self._grams, self._moments = np.zeros((tasks, dim, dim)), np.zeros((tasks, dim))
        self._plain, self.contexts = Features(problem), ContextLog(problem)
        self.policies, self.settled = no_answers(problem), np.zeros(tasks, dtype=bool)

    def regress(self, batch: Batch, features: Features) -> Generator[Batch, Tally, tuple[Array, Array]]:
        """Make a batch's pulls, and return each row's Gram matrix and moment vector in `features`."""
        tally = yield batch
        grams, moments = features.normal_equations(tally, len(batch.tasks))
        return grams, moments / self.unit

    def normal_equations_of(self, tasks: Array) -> tuple[Array, Array]:
        """The Gram matrices and moment vectors of all these tasks' pulls, in the problem's features."""
        return self._grams[tasks], self._moments[tasks]

    def row_blocks(self, rows: int) -> list[slice]:
        """Slices of `rows` rows, each small enough for one batch however many contexts there are."""
        problem = self.problem
        return list(blocks(rows, problem.num_contexts * problem.num_arms + problem.dim**2))

    def record(self, batch: Batch, tally: Tally) -> None:
        self.contexts.add(tally)
        self._add(self._grams, self._moments, batch, tally)

    def _add(self, grams: Array, moments: Array, batch: Batch, tally: Tally) -> None:
        new_grams, new_moments = self._plain.normal_equations(tally, len(batch.tasks))
        np.add.at(grams, batch.tasks, new_grams)
        np.add.at(moments, batch.tasks, new_moments / self.unit)

    def settle(self, tasks: Array, features: Features, estimates: Array) -> None:
        """Make the greedy policies of (T, r) estimates in `features` the answers of `tasks`."""
        self.policies[tasks], self.settled[tasks] = features.answers(estimates), True

    def recommend(self) -> Array:
        """Each task's answer or, while it is open, the greedy policy by all its data."""
        self.next_batch()  # Raises a clear error before `reset`.
        grams, moments, rest = self._grams.copy(), self._moments.copy(), ~self.settled
        if unrecorded := self.unrecorded():
            self._add(grams, moments, *unrecorded)
        policies = self.policies.copy()
        policies[rest] = self._plain.answers(self.ridge(grams[rest], moments[rest]))
        return policies


def no_answers(problem: Problem) -> Array:
    """A recommendation of zeros."""
    tasks = problem.num_tasks
    return np.zeros((tasks, problem.dim)) if problem.continuous else np.zeros((tasks, problem.num_contexts), np.int64)
