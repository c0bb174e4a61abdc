"""What the posterior says of an answer that is a set of arms, or a candidate.

Such an answer rests on pairs of *points*. The points are the w arms, then any N candidates, and last the threshold.
"""

from dataclasses import dataclass

import numpy as np

from repbandit_gym.interface.goals import Goal, restricted
from repbandit_gym.util.checks import Array

from .mixture import Mixture, Verdict, lead_variances, risks_of


@dataclass(frozen=True, eq=False)
class PairVerdict(Verdict):
    """A verdict whose `leaders` are the answers, and whose margins, widths and doubts are (T, G, P), by pair.

    Attributes:
        highs: (T, P) the point that each pair needs to be ahead.
        lows: (T, P) the other point.
        is_needed: (T, P) False for the pairs that only fill up a row.
        covariances: (T, G, Q, Q) those of the points.
    """

    highs: Array
    lows: Array
    is_needed: Array
    covariances: Array


@dataclass(frozen=True, eq=False)
class PairJudge:
    """Gives the verdicts on such answers.

    Attributes:
        goal: The goal, in the model's units.
        coefficients: (N, w) each candidate's mean as a combination of the arms' means, or None without candidates.
    """

    goal: Goal
    coefficients: Array | None

    def option_means(self, means: Array) -> Array:
        """(..., N) the options' means, from the (..., w) means of the arms."""
        return means if self.coefficients is None else means @ self.coefficients.T

    def _of_points(self, table: Array) -> Array:
        """A table with the arms on its last axis, extended to all points. The threshold's entries are 0."""
        of_candidates = [] if self.coefficients is None else [self.option_means(table)]
        return np.concatenate([table, *of_candidates, np.zeros((*table.shape[:-1], 1))], axis=-1)

    def verdict(
        self, block: Array, mixture: Mixture, centres: Array, available: Array, slacks: Array, level_variances: Array
    ) -> PairVerdict:
        """Answer by the posterior means, and find the chance that each answer is wrong.

        Args:
            block: (T,) the tasks.
            mixture: Their posteriors.
            centres: (T, 1) what the model has taken off each task's means.
            available: (T, w) the arms that each task has.
            slacks: (T, 1) how far a needed lead may be below zero.
            level_variances: (T,) a further doubt about all of a task's means together. Only a threshold sees it.
        """
        goal = restricted(self.goal, block)
        sets = goal.as_sets
        means = (mixture.weights[:, None] @ mixture.means)[:, 0]
        option_means = self.option_means(means + centres)
        eligible = available if self.coefficients is None else np.ones(option_means.shape, dtype=bool)
        answers = goal.answers(option_means, eligible)
        needed = sets.needed(goal.chosen(answers, eligible.shape[1]), eligible)
        best = np.where(eligible, option_means, -np.inf).argmax(axis=1, keepdims=True)
        needed = sets.still_open(needed, np.zeros_like(needed), witnesses=np.broadcast_to(best, eligible.shape))
        pairs = np.argsort(~needed, axis=1, kind="stable")[:, : max(needed.sum(axis=1).max(), 1)]
        first_option = 0 if self.coefficients is None else available.shape[1]
        highs, lows = (first_option + side[pairs] for side in sets.pairs(eligible.shape[1]))

        point_means = self._of_points(mixture.means + centres[:, None])
        point_means[..., -1] = sets.bar
        covariances = self._of_points(self._of_points(mixture.all_covariances()).mT)
        covariances[..., -1, -1] = level_variances[:, None]

        tasks = np.arange(len(means))[:, None]
        offsets = np.broadcast_to(sets.offsets(eligible.shape[1]), needed.shape[1:])[pairs]
        margins = (point_means[tasks, :, highs] - point_means[tasks, :, lows]).mT + offsets[:, None]
        sums = covariances[tasks, :, highs, highs] + covariances[tasks, :, lows, lows]
        widths = np.sqrt(lead_variances(sums, covariances[tasks, :, highs, lows])).mT
        is_needed = np.take_along_axis(needed, pairs, axis=1)
        doubts, risks = risks_of(mixture, (margins + slacks[..., None]) / widths, is_needed)
        deviations = mixture.deviations(means, np.einsum("tgii->tgi", covariances)[..., : available.shape[1]])
        return PairVerdict(
            means, deviations, answers, margins, widths, doubts, risks, highs, lows, is_needed, covariances
        )
