"""Bets that an arm is not the best: Lemma 3 of docs/certified.md."""

import math

import numpy as np

from repbandit_gym.util.checks import Array

from ...common.state import Stateful
from .levels import look_level


class Accounts(Stateful):
    """Two accounts against each arm of each task, in logarithms.

    `plain` bets that the leader is better than the arm. `credited` makes the same bets with epsilon added
    to the leader's side, and falls back to `plain` when the leader changes.

    Attributes:
        target: What an account must reach.
        leaders: (M,) the candidate answers.
        beaten: (M, n) the arms whose credited account has reached the target under the present leader.
        rejected: (M, n) the arms whose plain account has ever reached it.
    """

    STATE = ("plain", "credited", "beaten", "rejected", "leaders", "_capital", "_deposits")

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

    def rivals(self, tasks: Array | slice) -> Array:
        """(T, n) the arms that the leaders have still to beat."""
        return ~self.beaten[tasks] & (np.arange(self.beaten.shape[1]) != self.leaders[tasks, None])

    def lead(self, tasks: Array, leaders: Array) -> None:
        """Make these arms the leaders. Where one is new, the credit for epsilon is lost."""
        changed = tasks[leaders != self.leaders[tasks]]
        self.leaders[tasks] = leaders
        self.credited[changed], self.beaten[changed] = self.plain[changed], self.rejected[changed]

    def settle(self, tasks: Array, stakes: Array, returns: Array) -> None:
        """Settle one batch's bets.

        Args:
            tasks: (T,) distinct tasks.
            stakes: (T, n) non-negative, chosen before the batch's rewards were seen.
            returns: (T, n) logarithms of factors whose mean is at most exp(stake * the leader's true lead).
        """
        self.plain[tasks] += returns
        self.credited[tasks] += returns + stakes * self.epsilon
        self.rejected[tasks] |= self.plain[tasks] >= self.target
        self.beaten[tasks] |= self.credited[tasks] >= self.target
        self._deposit(tasks)


def gaussian_returns(stakes: Array, leads: Array, variances: Array) -> Array:
    """The returns on estimates of the leads that are sub-Gaussian with these variances, and not biased upwards."""
    return stakes * leads - stakes**2 * variances / 2
