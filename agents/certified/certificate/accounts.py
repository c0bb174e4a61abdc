"""Bets that an arm is not the best: Lemma 3 of docs/certified.md."""

import math

import numpy as np

from repbandit_gym.util.checks import Array

from ...common.geometry import at
from .subspace import look_level


class Bets:
    """Two accounts against each arm of each task, in logarithms.

    `plain` bets that the leader is better than the arm. `credited` makes the same bets with epsilon added
    to the leader's side, and falls back to `plain` when the leader changes.

    Attributes:
        leaders: (M,) the candidate answers.
        beaten: (M, n) the arms whose credited account has reached the target under the present leader.
        rejected: (M, n) the arms whose plain account has ever reached it.
    """

    def __init__(self, num_tasks: int, num_arms: int, level: float, epsilon: float) -> None:
        self.target, self.epsilon = math.log(1 / level), epsilon
        self.plain, self.credited = np.full((2, num_tasks, num_arms), -np.inf)
        self.beaten, self.rejected = np.zeros((2, num_tasks, num_arms), dtype=bool)
        self.leaders = np.zeros(num_tasks, dtype=np.intp)
        self._capital, self._deposits = 0.0, np.zeros(num_tasks)

    def fund(self, capital: float) -> None:
        """Start a stage that pays `capital` into each account, in shrinking deposits, one before each bet.

        The deposits limit what early losses can cost. The capital of all stages must sum to at most 1.
        """
        self._capital = capital
        self._deposits[:] = 0
        self._deposit(np.arange(len(self.leaders)))

    def _deposit(self, tasks: Array) -> None:
        self._deposits[tasks] += 1
        deposit = np.log(look_level(self._capital, self._deposits[tasks, None]))
        self.plain[tasks] = np.logaddexp(self.plain[tasks], deposit)
        self.credited[tasks] = np.logaddexp(self.credited[tasks], deposit)

    def rivals(self, tasks: Array) -> Array:
        """(T, n) the arms that the leaders have still to beat."""
        return ~self.beaten[tasks] & (np.arange(self.beaten.shape[1]) != self.leaders[tasks, None])

    def needs(self, tasks: Array) -> Array:
        """(T, n) what each rival's account lacks, and 0 for the other arms."""
        return np.where(self.rivals(tasks), np.maximum(self.target - self.credited[tasks], 0.1), 0)

    def follow(self, tasks: Array, means: Array) -> Array:
        """Hand the lead to a rival with a better mean, unless the credit lost would cost more than it saves."""
        leaders, needs = self.leaders[tasks], self.needs(tasks)
        challengers = np.where(needs > 0, means, -np.inf).argmax(axis=1)
        lead = at(means, challengers) - at(means, leaders)
        to_keep = at(needs, challengers) * (self.epsilon + lead) ** 2
        to_change = (self.target - at(self.plain[tasks], leaders)) * np.maximum(self.epsilon - lead, 0) ** 2
        change = ((lead > 0) & (at(needs, challengers) > 0) & (to_keep > to_change))[:, 0]
        changed = tasks[change]
        self.leaders[changed] = challengers[change]
        self.credited[changed], self.beaten[changed] = self.plain[changed], self.rejected[changed]
        return self.leaders[tasks]

    def settle(self, tasks: Array, stakes: Array, leads: Array, variances: Array) -> None:
        """Settle one batch's bets.

        Args:
            tasks: (T,) distinct tasks.
            stakes: (T, n) non-negative, chosen before the batch's rewards were seen.
            leads: (T, n) the batch's estimates of the leader's lead over each arm, less the bias bound.
            variances: (T, n) their variances.
        """
        returns = stakes * leads - stakes**2 * variances / 2
        self.plain[tasks] += returns
        self.credited[tasks] += returns + stakes * self.epsilon
        self.rejected[tasks] |= self.plain[tasks] >= self.target
        self.beaten[tasks] |= self.credited[tasks] >= self.target
        self._deposit(tasks)


def stakes_for(margins: Array, uncertainties: Array, variances: Array) -> Array:
    """The stakes of fastest growth if the margins were true, shrunk while they are uncertain."""
    margins = np.maximum(margins, 0)
    return margins**3 / (margins**2 + uncertainties) / variances
