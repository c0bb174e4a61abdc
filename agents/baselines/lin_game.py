"""LinGame (Degenne, Menard, Shang and Valko, ICML 2020)."""

import math

import numpy as np

from repbandit_gym.util.checks import Array

from ..common.geometry import at
from .sequential import Round, SequentialAgent, track


class LinGame(SequentialAgent):
    """Play the lower bound's game: AdaHedge proposes a design, and nature the closest other answer.

    The guarantee is that of the `threshold`.
    """

    def start(self) -> None:
        """There is one learner for each task and leader, made when that arm first leads."""
        self._learners = np.full(self.counts.shape, -1)
        self._gains, self._mix_gaps = np.zeros((0, self.problem.num_arms)), np.zeros((0, 1))
        self._targets = self.counts * 0
        self._targets[:, self.geometry.spanning] = 1

    def choose(self, state: Round) -> Array:
        """One round of the game, then tracking of the sum of all proposals."""
        geometry, tasks, leaders = self.geometry, state.tasks, state.leaders
        learners = self._learners_of(tasks, leaders)
        totals, mix_gaps = self._gains[learners], self._mix_gaps[learners]
        weights, potential = _hedge(totals, mix_gaps)

        # Nature's best response moves the means by `shifts`, to put the closest rival in the lead.
        inverse = geometry.invert(weights + 1e-7)
        variances = geometry.variances(inverse, leaders)
        rivals = (state.margins**2 / variances).argmin(axis=1)
        covariances = geometry.covariances(inverse, leaders) - geometry.covariances(inverse, rivals)
        shifts = covariances * at(state.margins, rivals) / at(variances, rivals)

        optimism = math.log(state.time + 1)
        bonus = np.sqrt(2 * optimism * geometry.own_variances(state.inverse))
        gains = state.repeats * np.minimum((np.abs(shifts) + bonus) ** 2 / 2, optimism)
        mixed = _hedge(totals + gains, mix_gaps)[1] - potential
        self._gains[learners] = totals + gains
        self._mix_gaps[learners] += np.maximum(mixed - np.vecdot(weights, gains)[:, None], 0)
        self._targets[tasks] += state.repeats * weights
        return track(state.counts, self._targets[tasks])

    def _learners_of(self, tasks: Array, leaders: Array) -> Array:
        new = self._learners[tasks, leaders] < 0
        if count := int(new.sum()):
            self._learners[tasks[new], leaders[new]] = len(self._gains) + np.arange(count)
            self._gains = np.vstack([self._gains, np.zeros((count, self.problem.num_arms))])
            self._mix_gaps = np.vstack([self._mix_gaps, np.full((count, 1), 0.01)])
        return self._learners[tasks, leaders]


def _hedge(totals: Array, mix_gaps: Array) -> tuple[Array, Array]:
    """AdaHedge's (T, n) weights and (T, 1) potential, at the learning rate log(n) / (sum of mixability gaps)."""
    rate, best = math.log(totals.shape[1]) / mix_gaps, totals.max(axis=1, keepdims=True)
    weights = np.exp(rate * (totals - best))
    total = weights.sum(axis=1, keepdims=True)
    return weights / total, best + np.log(total) / rate
