"""The accounts of the bets that an arm is not the best: Lemma 3 of docs/certified.md."""

import math

import numpy as np

from repbandit_gym.util.checks import Array

from ...common.state import Stateful
from .levels import look_level


class Accounts(Stateful):
    """Two accounts against each arm of each task, in logarithms.

    Args:
        num_tasks: M.
        num_arms: n.
        level: The probability with which one task's best arm may be beaten by a leader more than epsilon below it.
        epsilon: How far below the best arm an answer may be.

    Attributes:
        target: What an account must reach, by Ville's inequality.
        leaders: (M,) the candidate answers.
        plain: (M, n) the accounts that bet that the leader is better than the arm.
        credited: (M, n) the accounts of the same bets with epsilon added to the leader's side.
            They fall back to `plain` when the leader changes.
        beaten: (M, n) the arms whose credited account has reached the target under the present leader.
        rejected: (M, n) the arms whose plain account has ever reached the target.
    """

    STATE = ("plain", "credited", "beaten", "rejected", "leaders", "_capital", "_deposits")

    def __init__(self, num_tasks: int, num_arms: int, level: float, epsilon: float) -> None:
        shape = (num_tasks, num_arms)
        self.target = math.log(1 / level)
        self.epsilon = epsilon
        self.plain = np.full(shape, -np.inf)
        self.credited = np.full(shape, -np.inf)
        self.beaten = np.zeros(shape, dtype=bool)
        self.rejected = np.zeros(shape, dtype=bool)
        self.leaders = np.zeros(num_tasks, dtype=np.intp)
        self._capital = 0.0  # What the present stage pays into each account in all.
        self._deposits = np.zeros(num_tasks)  # How many deposits each task has had in the present stage.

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
        arms = np.arange(self.beaten.shape[1])
        return ~self.beaten[tasks] & (arms != self.leaders[tasks, None])

    def lead(self, tasks: Array, leaders: Array) -> None:
        """Give the (T,) tasks these (T,) leaders. A task whose leader changes loses its credit for epsilon."""
        changed = tasks[leaders != self.leaders[tasks]]
        self.leaders[tasks] = leaders
        self.credited[changed] = self.plain[changed]
        self.beaten[changed] = self.rejected[changed]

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
