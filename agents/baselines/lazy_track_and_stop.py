"""Lazy Track-and-Stop (Jedra and Proutiere, NeurIPS 2020)."""

import math

import numpy as np

from repbandit_gym.util.checks import Array

from .round import Round
from .sequential import SequentialAgent, designs_for

# The designs are solved again when the pulls have grown by this factor. A larger one is faster, and tracks older gaps.
_LAZINESS = 1.5
# A design is solved to within this part of its optimal value. A smaller one costs more of the solver's steps.
_DESIGN_TOLERANCE = 0.05


class LazyTrackAndStop(SequentialAgent):
    """Track the design that is optimal for the estimated gaps, solved again at geometric times.

    The guarantee is that of the `threshold`.

    It solves the design again each time that the pulls have grown by half.
    """

    def start(self) -> None:
        """Start every task without a design."""
        arms = self.geometry.arms
        # (n, r) the arms in the basis of the spanning ones, which are those that forced exploration pulls.
        self._spanning = self.geometry.spanning.astype(np.intp)
        is_independent = self.geometry.independent
        self._coordinates = np.zeros((len(arms), 0)) if is_independent else arms @ np.linalg.inv(arms[self._spanning])
        self._designs = np.zeros(self.counts.shape)
        self._targets = np.zeros(self.counts.shape)  # The sum of the designs over all pulls so far.
        self._solved_at = np.zeros(self.problem.num_tasks)

    def choose(self, state: Round) -> Array:
        """The arm furthest behind its target, or the least pulled spanning arm in a task that must explore."""
        tasks = state.tasks
        if state.time >= _LAZINESS * self._solved_at[tasks[0]]:
            self._solve_designs(state)
        # A task must explore while the least eigenvalue of its Gram matrix, in the spanning basis, is below a floor.
        floor = math.sqrt(state.time / self.geometry.size)
        tables = (self.counts, self._designs, self._targets)
        state.rules.track_lazily(
            self._coordinates, self._spanning, tasks, *tables, float(state.repeats), floor, state.chosen
        )
        return state.chosen

    def _solve_designs(self, state: Round) -> None:
        comparisons = self.question.comparisons(state.answers)
        self._designs[state.tasks] = designs_for(self.geometry, comparisons, state.margins, _DESIGN_TOLERANCE)
        self._solved_at[state.tasks] = state.time
