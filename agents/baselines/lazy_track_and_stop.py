"""Lazy Track-and-Stop (Jedra and Proutiere, NeurIPS 2020)."""

import math

import numpy as np

from repbandit_gym.design.linalg import gram
from repbandit_gym.util.checks import Array

from .round import Round
from .sequential import SequentialAgent, designs_for, track

# The designs are solved again when the pulls have grown by this factor. A larger one is faster, and tracks older gaps.
_LAZINESS = 1.5
# A design is solved to within this part of its optimal value. A smaller one costs more of the solver's steps.
_DESIGN_TOLERANCE = 0.05


class LazyTrackAndStop(SequentialAgent):
    """Track the design that is optimal for the estimated gaps, solved again at geometric times.

    The guarantee is that of the `threshold`.
    """

    def start(self) -> None:
        """Start every task without a design."""
        arms = self.geometry.arms
        # (n, r) the arms in the basis of the spanning ones, which are those that forced exploration pulls.
        self._coordinates = arms @ np.linalg.inv(arms[self.geometry.spanning])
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
        if state.lone:
            from .lone_rules import lazy_tracking  # Late, since it loads numba.

            tables = (state.counts[0], self._designs[0], self._targets[0])
            spanning = self.geometry.spanning.astype(np.intp, copy=False)
            return np.array([lazy_tracking(self._coordinates, spanning, *tables, state.repeats, floor)])

        targets = self._targets.take(tasks, axis=0) + state.repeats * self._designs.take(tasks, axis=0)
        self._targets[tasks] = targets
        chosen = track(state.counts, targets)
        spanning_counts = state.counts.take(self.geometry.spanning, axis=1)
        if spanning_counts.min() >= floor:  # That eigenvalue is at least the least count of a spanning arm.
            return chosen
        forced = self.geometry.spanning[spanning_counts.argmin(axis=1)]
        return np.where(self._must_explore(state.counts, spanning_counts, floor), forced, chosen)

    def _solve_designs(self, state: Round) -> None:
        self._designs[state.tasks] = designs_for(self.geometry, state.comparisons, state.margins, _DESIGN_TOLERANCE)
        self._solved_at[state.tasks] = state.time

    def _must_explore(self, counts: Array, spanning_counts: Array, floor: float) -> Array:
        """(T,) whether that eigenvalue is below the floor. For independent arms it is the least count."""
        is_below = spanning_counts.min(axis=1) < floor
        if not self.geometry.independent:
            eigenvalues = np.linalg.eigvalsh(gram(self._coordinates, counts[is_below]))
            is_below[is_below] = eigenvalues[:, 0] < floor
        return is_below
