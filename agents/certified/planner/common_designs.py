"""Designing the pulls that all tasks make together with each open task's own, for bets on the dependence."""

from typing import NamedTuple

import numpy as np

from repbandit_gym.design.linalg import gram, quadratic
from repbandit_gym.util.checks import Array

from .settings import SETTINGS

_LARGEST_STEP = 4  # The most by which one update changes a rival's multiplier.
_LEAST_SHARE = 1e-4  # Of the common pulls, for each arm of a spanning set. It keeps inverses accurate.
_LEAST_OWN = 1e-3  # An arm's own pulls stay at this part of the task's mean, so that they can grow again.
_NEARLY_ZERO = 1e-100


class Wanted(NamedTuple):
    """What T open tasks ask of a batch.

    Attributes:
        leads: (T, P, d) the directions of their leads.
        demands: (T, P) the precision that each lead needs, or 0.
        gains: (T,) the most evidence that any of a task's bets is to win.
        leverages: (T,) each task's |c|^2, or infinity if it leans on no other.
    """

    leads: Array
    demands: Array
    gains: Array
    leverages: Array

    def without_idle_leads(self) -> "Wanted":
        """Keep no more leads than some task has demands for."""
        kept = np.argsort(-self.demands, axis=1, kind="stable")[:, : np.count_nonzero(self.demands, axis=1).max()]
        leads = np.take_along_axis(self.leads, kept[..., None], axis=1)
        return self._replace(leads=leads, demands=np.take_along_axis(self.demands, kept, axis=1))


class CommonDesign(NamedTuple):
    """Pulls before they are rounded.

    Attributes:
        common: (n,) those of every task.
        own: (T, n) each open task's further ones.
        doubts: (T,) the variance at which the others' measurement counts, as a multiple of a common pull's.
    """

    common: Array
    own: Array
    doubts: Array


def design_together(arms: Array, spanning: Array, sums: Array, wanted: Wanted, payers: float) -> CommonDesign:
    """Meet the demands with the fewest pulls in all, by multiplicative updates of the pulls and of their multipliers.

    Args:
        arms: (n, d) the arms.
        spanning: (n,) the mask of arms that span, which every task must pull.
        sums: (d, k) the forecast of A.
        wanted: The demands.
        payers: The tasks that make the common pulls, for these T.
    """
    leads, demands, gains, leverages = wanted
    # Start as if all arms were pulled alike, with half of that in common for the mean task.
    even_variances = np.vecdot(leads @ np.linalg.inv(arms.T @ arms / len(arms)), leads)
    pulls = (demands * even_variances).max(axis=1, keepdims=True)
    own = np.repeat(pulls / (2 * len(arms)), len(arms), axis=1)
    common = np.maximum(own.sum(axis=0) / payers, spanning)
    multipliers = demands**2 * even_variances / (2 * np.count_nonzero(demands, axis=1, keepdims=True))

    for step in range(SETTINGS.common_design_steps + 1):
        common_gram = gram(arms, common)
        weaknesses = np.linalg.inv(sums.T @ common_gram @ sums)
        off_the_span = np.eye(len(sums)) - sums @ weaknesses @ sums.T @ common_gram
        outside = common_gram @ off_the_span
        # A wrong g must lose more than the stake gains, and that is harder the less the common pulls show of A.
        surcharges = SETTINGS.hedge_surcharge * gains
        doubts = leverages + surcharges * np.trace(weaknesses)
        solved = leads @ np.linalg.inv(gram(arms, own + common) + outside / doubts[:, None, None])
        shortfalls = demands * np.vecdot(solved, leads)
        if step == SETTINGS.common_design_steps:
            break
        multipliers *= np.clip(shortfalls, 1 / _LARGEST_STEP, _LARGEST_STEP)

        # Each arm grows by the root of how fast its pulls lower the weighted variances, for what they cost.
        weighted = solved.mT @ (multipliers[..., None] * solved)  # (T, d, d)
        own_worth = np.maximum(quadratic(arms, weighted), 0)
        as_a_measurement = quadratic(arms @ off_the_span, np.tensordot(1 / doubts, weighted, 1))
        cost_of_weakness = (surcharges / doubts**2) @ np.tensordot(weighted, outside, 2)
        as_a_hedge = cost_of_weakness * ((arms @ sums @ weaknesses) ** 2).sum(axis=1)
        common_worth = np.maximum(own_worth.sum(axis=0) + as_a_measurement + as_a_hedge, 0) / payers
        own = own * np.sqrt(own_worth)
        own += _LEAST_OWN * own.mean(axis=1, keepdims=True) + _NEARLY_ZERO
        common = common * np.sqrt(common_worth)
        common = np.maximum(common, spanning * max(_LEAST_SHARE * common.sum(), 1))
    # What is still lacking, or too much, is made up by the task's own pulls.
    return CommonDesign(common, own * shortfalls.max(axis=1, keepdims=True), doubts)
