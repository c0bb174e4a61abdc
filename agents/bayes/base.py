"""The arguments and the pace that both Bayesian agents have."""

import numpy as np

from repbandit_gym.interface.problem import Problem
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import InputError

from ..common.base import LinearAgent

ROUNDS = 16
_MARGIN = 2  # It stops at delta over this, since the model is never quite right.
_FEW = 8  # Fewer tasks get no more of that each, or one of many looks would meet it by chance.
_GROWTH, _FAST_GROWTH = 0.12, 0.35  # A task's batch, as a part of its pulls so far: near its goal, and far from it.


class BayesAgent(LinearAgent):
    """Base for the two Bayesian agents.

    Attributes:
        allowed: The sum of the tasks' risks at which it stops.
        stopping: Whether it stops at that, and does not spend a budget regardless.
        in_rounds: Whether its batches are parts of the budget.
    """

    needs_noise_std = False

    def __init__(self, share: bool = True, rounds: int | None = None, mode: str | None = None) -> None:
        self.share = checks.flag("share", share)
        self.rounds = None if rounds is None else checks.whole("rounds", rounds, 1, 10_000)
        self.mode = checks.one_of("mode", mode or "any", ("fixed-confidence", "fixed-budget", "any"))

    def clear(self, problem: Problem) -> None:
        if self.rounds and problem.budget is None:
            raise InputError("`rounds` divides a budget, but there is none; set `budget`, or leave out `rounds`")
        self.allowed = problem.delta / _MARGIN * min(1, problem.num_tasks / _FEW)
        self.stopping = problem.budget is None or self.mode == "fixed-confidence"
        self.in_rounds = not self.stopping or bool(self.rounds)
        super().clear(problem)

    def batch_sizes(self, risks: Array, pulls: Array) -> Array:
        """(M,) the next pulls of tasks with these risks and pulls so far."""
        return np.ceil(np.where(risks * len(risks) > 300 * self.allowed, _FAST_GROWTH, _GROWTH) * pulls + 0.5)
