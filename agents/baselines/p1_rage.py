"""P1-RAGE (Xiong, Camilleri, Fazel, Jain and Jamieson, AISTATS 2024), on each task alone."""

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from ..common.geometry import g_optimal
from ..common.groups import task_budgets
from .peace import PairDesignAgent


class P1RAGE(PairDesignAgent):
    """Draw pulls at random: half by the G-optimal design, and half by the designs that RAGE would use on the estimates.

    It estimates by inverse propensities, which keeps it sound if the means drift, and costs accuracy if they do not.
    As in its authors' code, the design changes only between log2(rho) epochs. Heuristic: it promises no delta.

    Args:
        phases: The most phases of the imagined run of RAGE. Phase i keeps the gaps up to 2^-i noise levels.
    """

    def __init__(self, phases: int = 15) -> None:
        self.phases = checks.whole("phases", phases, 1, 100)

    def plan(self) -> Plan:
        """A first pull by the G-optimal design, and then the epochs."""
        self._means = np.zeros(self.counts.shape)
        num_epochs = self._count_epochs()
        self._require_pulls(1)
        geometry = self._geometry
        common = np.full(geometry.size, 1 / geometry.size) if geometry.independent else g_optimal(geometry.arms)
        budgets = task_budgets(self.problem).astype(np.int64)
        ends = np.minimum(1 + budgets // num_epochs * np.arange(num_epochs + 1)[:, None], budgets)
        ends[-1] = budgets
        designs = np.tile(common, (len(budgets), 1))
        weighted_sums = np.zeros(self.counts.shape)
        for epoch, sizes in enumerate(np.diff(ends, axis=0, prepend=0)):
            if epoch:
                designs = (common + self._rage_designs(self.question.option_means(self._means))) / 2
            counts = self.rng.multinomial(sizes, designs / designs.sum(axis=1, keepdims=True))
            sums = yield from self.pull(counts, None, "pulls")
            for block in blocks(len(sums), geometry.entries):  # Each pull counts by the design, not by the counts.
                weighted_sums[block] += geometry.means(geometry.invert(designs[block]), sums[block])
            self._means = weighted_sums / ends[epoch, :, None]
            self.end_phase()
        self.settle(np.arange(len(budgets)), self.question.answers(self._means))

    def _rage_designs(self, means: Array) -> Array:
        """(M, n) the average of the designs of RAGE's phases, if these (M, N) means were true."""
        gaps = means.max(axis=1, keepdims=True) - means
        active = np.ones(means.shape, dtype=bool)
        total = np.zeros(self.counts.shape)
        for phase in range(1, self.phases + 1):
            running = (active.sum(axis=1) > 1) | (phase == 1)
            if not running.any():
                break
            total[running] += self._designs_for(active[running]).weights
            active &= gaps <= 2.0**-phase
        return total / total.sum(axis=1, keepdims=True)
