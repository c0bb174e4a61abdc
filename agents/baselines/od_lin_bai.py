"""OD-LinBAI (Yang and Tan, NeurIPS 2022), on each task alone."""

import math

import numpy as np

from repbandit_gym.design.linalg import blocks, in_span
from repbandit_gym.design.rounding import apportion_spanning
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.geometry import Geometry, g_optimal, geometry_of
from ..common.groups import task_budgets
from .fixed_budget import FixedBudgetAgent, keep_best


class ODLinBAI(FixedBudgetAgent):
    """In log2(d) phases, pull by the G-optimal design of the active arms, and keep d / 2, d / 4, ... of them.

    Heuristic: it promises no delta. Unlike the paper, it rounds so as to spend the whole budget.
    """

    def plan(self) -> Plan:
        """Halve the arms, with each phase's estimates from its own pulls alone."""
        dim = in_span(self.problem.arms).shape[1]
        self._require_pulls(dim * _num_phases(dim))  # Every phase must be able to span its arms.
        yield from self.halve(self.problem.arms, task_budgets(self.problem))

    def halve(self, arms: Array, budgets: Array, earlier: tuple[Array, Array] | None = None) -> Plan:
        """Run the algorithm's phases.

        Args:
            arms: (n, r) the arms' features to work with.
            budgets: (M,) the pulls that each task is to make.
            earlier: (M, n) counts and (M, n) sums of rewards, which join each phase's own.
        """
        geometry = geometry_of(arms)
        num_phases = _num_phases(geometry.size)
        for phase in range(1, num_phases + 1):
            phase_budgets = budgets // (num_phases - phase + 1)
            budgets = budgets - phase_budgets
            counts = apportion_spanning(geometry.arms, _designs(geometry, self.active_arms), phase_budgets.tolist())
            sums = yield from self.pull(counts, None, "halving")
            if earlier:
                earlier_counts, earlier_sums = earlier
                counts = counts + earlier_counts
                sums = sums + earlier_sums

            num_kept = math.ceil(geometry.size / 2**phase)
            for block in blocks(len(counts), geometry.entries):
                inverse = geometry.pseudo_invert(counts[block].astype(float))
                means = geometry.means(inverse, sums[block])
                self.active_arms[block] = keep_best(means, self.active_arms[block], num_kept, self.rng)
            self.end_phase(arms_left=self.active_arms.sum(axis=1))


def _num_phases(dim: int) -> int:
    return max(1, math.ceil(math.log2(dim)))


def _designs(geometry: Geometry, active_arms: Array) -> Array:
    """(M, n) the G-optimal design on each task's active arms. Each distinct set of arms is solved once."""
    arm_sets, set_of_task = np.unique(active_arms, axis=0, return_inverse=True)
    designs = np.zeros(arm_sets.shape)
    for design, active in zip(designs, arm_sets, strict=True):
        design[active] = 1 / active.sum() if geometry.independent else g_optimal(geometry.arms[active])
    return designs[set_of_task.ravel()]
