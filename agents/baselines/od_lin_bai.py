"""OD-LinBAI (Yang and Tan, NeurIPS 2022), on each task alone."""

import math

import numpy as np

from repbandit_gym.design.linalg import blocks, in_span
from repbandit_gym.design.rounding import apportion_spanning
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.base import BAIAgent
from ..common.geometry import g_optimal, geometry_of
from ..common.groups import task_budgets
from .fixed_budget import keep_best, require_budget


class ODLinBAI(BAIAgent):
    """In log2(d) phases, pull by the G-optimal design of the active arms, and keep d / 2, d / 4, ... of them.

    Heuristic: it promises no delta.
    """

    mode = "fixed-budget"
    needs_noise_std = False

    def plan(self) -> Plan:
        """Each phase estimates from its own pulls."""
        require_budget(self, self.problem, least_budget(self.problem.arms))
        yield from self.halve(self.problem.arms, task_budgets(self.problem))

    def halve(self, arms: Array, budgets: Array, earlier: tuple[Array, Array] | None = None) -> Plan:
        """The algorithm on these (n, r) arms. `earlier` counts and sums join each phase's own."""
        geometry = geometry_of(arms)
        phases = _phases(geometry.size)
        for phase in range(1, phases + 1):
            sets, copies = np.unique(self.active_arms, axis=0, return_inverse=True)
            weights = np.zeros(sets.shape)
            for row, active in zip(weights, sets, strict=True):
                row[active] = 1 / active.sum() if geometry.independent else g_optimal(geometry.arms[active])
            totals = budgets // (phases - phase + 1)
            counts = apportion_spanning(geometry.arms, weights[copies.ravel()], totals.tolist())
            budgets = budgets - totals
            sums = yield from self.pull(counts, None, "halving")
            if earlier:
                counts, sums = counts + earlier[0], sums + earlier[1]
            for block in blocks(len(counts), geometry.entries):
                means = geometry.means(geometry.pseudo_invert(counts[block].astype(float)), sums[block])
                keep = math.ceil(geometry.size / 2**phase)
                self.active_arms[block] = keep_best(means, self.active_arms[block], keep, self.rng)
            self.end_phase(arms_left=self.active_arms.sum(axis=1))


def _phases(dim: int) -> int:
    return max(1, math.ceil(math.log2(dim)))


def least_budget(arms: Array) -> int:
    """The pulls of one task that let every phase span its arms."""
    dim = in_span(arms).shape[1]
    return dim * _phases(dim)
