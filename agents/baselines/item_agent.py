"""What the baselines that know of items share."""

import numpy as np

from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.base import BAIAgent


class ItemAgent(BAIAgent):
    """Base for the baselines that never pull an item twice. They ignore the features, and need no noise level.

    Attributes:
        priorities: (M, n) a random order of each task's arms. Among arms that tie, the highest priority wins, so
            that the order of a table's columns favours no arm.
    """

    supports_items = True
    needs_noise_std = False

    def _new_plan(self) -> Plan:
        self.priorities = self.rng.random(self.problem.available.shape)
        return self.plan()  # Groups of tasks would know nothing of items, so `plan` keeps to the available arms itself.

    def pool_sizes(self) -> Array:
        """(M,) the items of each task. Without a pool, they are infinitely many."""
        if self.problem.num_items is None:
            return np.full(self.problem.num_tasks, np.inf)
        return self.problem.num_items

    def estimate_means(self, counts: Array, sums: Array) -> Array:
        """Estimate the (M, n) means from these pulls and sums of rewards. An arm without pulls ranks last."""
        return np.where(counts > 0, sums / np.maximum(counts, 1), -np.inf)

    def best_guess(self) -> Array:
        """Each task's answer among its active arms, by the means so far."""
        counts = self.counts
        sums = self.sums
        in_mid_batch = self.unrecorded()
        if in_mid_batch:
            counts, sums = self.data.counts_and_sums_with(*in_mid_batch)
        means = self.estimate_means(counts, sums)
        if self.problem.goal.kind:
            return self.question.answers(np.maximum(means, -np.finfo(float).max / 2))
        return best_arms(means, self.active_arms, self.priorities)


def best_arms(scores: Array, allowed: Array, priorities: Array) -> Array:
    """(T,) each row's allowed arm with the highest score, and among those the highest priority. All are (T, n)."""
    best_scores = np.where(allowed, scores, -np.inf).max(axis=1, keepdims=True)
    is_best = allowed & (scores == best_scores)
    return np.where(is_best, priorities, -np.inf).argmax(axis=1)
