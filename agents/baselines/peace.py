"""Peace at a fixed budget (Katz-Samuels, Jain, Karnin and Jamieson, NeurIPS 2020), on each task alone."""

import math

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.design.result import Designs
from repbandit_gym.design.rounding import apportion_spanning
from repbandit_gym.design.xy import solve_pairs
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.comparisons import geometries_of
from ..common.groups import task_budgets
from .fixed_budget import FixedBudgetAgent

# Two values of rho count as equal within this factor, since each is solved to 1% and symmetric arms give exact ties.
_TIE_FACTOR = 1.02


class PairDesignAgent(FixedBudgetAgent):
    """Base for agents that work in log2(rho) epochs, where rho is the value of the design for all pairs of options."""

    goals = ("candidates",)

    def _count_epochs(self) -> int:
        """Set up the geometries, and give the number of epochs."""
        self._geometry, self._of_options = geometries_of(self.problem)
        (rho,) = self._designs_for(self.active_arms[:1]).values
        return max(1, math.ceil(math.log2(max(rho / _TIE_FACTOR, 1))))

    def _designs_for(self, active: Array) -> Designs:
        """The optimal designs for the pairs within each of (T, N) masks of options, and their values rho."""
        candidates = None if self.problem.candidates is None else self._of_options.arms
        return solve_pairs(self._geometry.arms, active, points=candidates)


class Peace(PairDesignAgent):
    """In each epoch, pull by the design for the active arms' pairs, and keep the best arms whose rho is half as large.

    It measures a set by rho, as Xiong and others (2024) do, where the paper has a Gaussian width. Heuristic.
    """

    def plan(self) -> Plan:
        """The epochs, each with its estimates from its own pulls alone."""
        num_epochs = self._count_epochs()
        geometry = self._geometry
        self._require_pulls(geometry.size * num_epochs)  # Every epoch must be able to span its arms.
        budgets = task_budgets(self.problem)
        for epochs_left in range(num_epochs, 0, -1):
            tasks = self.open_tasks()
            if not len(tasks):
                return
            sizes = budgets[tasks] // epochs_left
            budgets[tasks] -= sizes
            designs = self._designs_for(self.active_arms[tasks])
            counts = apportion_spanning(geometry.arms, designs.weights, sizes.tolist())
            sums = yield from self.pull(counts, tasks, "halving")
            for block in blocks(len(tasks), geometry.entries):
                means = geometry.means(geometry.pseudo_invert(counts[block].astype(float)), sums[block])
                ranks = self._ranks(self.question.option_means(means), self.active_arms[tasks[block]])
                num_kept = 1 if epochs_left == 1 else self._most_within(ranks, tasks[block], designs.values[block] / 2)
                self.active_arms[tasks[block]] = ranks < num_kept
            self.end_phase(arms_left=self.active_arms.sum(axis=1))

    def _ranks(self, means: Array, active: Array) -> Array:
        """(T, N) each option's place by its mean, with the inactive ones last. Ties are broken at random."""
        return np.lexsort((self.rng.random(means.shape), np.where(active, -means, np.inf))).argsort(axis=1)

    def _most_within(self, ranks: Array, tasks: Array, limits: Array) -> Array:
        """(T, 1) the most options from the top whose rho is within the (T,) limits. It is fewer than are active."""
        low = np.ones(len(tasks), dtype=int)
        high = self.active_arms[tasks].sum(axis=1)
        while (high - low > 1).any():
            middle = (low + high) // 2
            fits = self._designs_for(ranks < middle[:, None]).values <= _TIE_FACTOR * limits
            low = np.where(fits, middle, low)
            high = np.where(fits, high, middle)
        return low[:, None]
