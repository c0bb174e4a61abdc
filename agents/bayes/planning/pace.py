"""When a Bayesian agent stops, and how large its batches are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from repbandit_gym.interface.goals import Overall
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import InputError

from ..settings import SETTINGS

DEFAULT_ROUNDS = 16
"""The batches in which a budget is spent. More adapt better, and each is a round trip for the user."""


def check_rounds(rounds: Any) -> int | None:
    """The `rounds` argument of a Bayesian agent."""
    return None if rounds is None else checks.whole("rounds", rounds, 1, 10_000)


def check_mode(mode: Any) -> str:
    """The `mode` argument of a Bayesian agent."""
    return checks.one_of("mode", mode or "any", ("fixed-confidence", "fixed-budget", "any"))


@dataclass(frozen=True)
class Pace:
    """How a run proceeds. A task's *risk* is the posterior chance that its answer is wrong.

    Attributes:
        stops_when_sure: Whether the run ends at `allowed_risk`, and does not spend a budget regardless.
        allowed_risk: The sum of the tasks' risks at which it then ends.
        rounds: The number of batches that the budget is divided into, or None if batches follow the risks.
    """

    stops_when_sure: bool
    allowed_risk: float
    rounds: int | None

    @classmethod
    def of(cls, problem: Problem, rounds: int | None, mode: str) -> "Pace":
        """The pace on this problem of an agent with these arguments."""
        if rounds and not problem.is_limited:
            raise InputError("`rounds` divides a budget, but there is none; set `budget`, or leave out `rounds`")
        stops_when_sure = not problem.is_limited or mode == "fixed-confidence"
        num_answers = 1 if isinstance(problem.goal, Overall) else problem.num_tasks
        allowed_risk = problem.delta / SETTINGS.safety_factor * min(1, num_answers / SETTINGS.few_tasks)
        return cls(stops_when_sure, allowed_risk, rounds if stops_when_sure else rounds or DEFAULT_ROUNDS)

    def batch_sizes(self, risks: Array, pulls: Array) -> Array:
        """(M,) the next pulls of tasks with these risks and pulls so far."""
        is_far = risks * len(risks) > SETTINGS.far_from_the_goal * self.allowed_risk
        return np.ceil(np.where(is_far, SETTINGS.growth_far, SETTINGS.growth_near) * pulls + 0.5)

    def tasks_to_pull(self, risks: Array, pulls: Array) -> Array:
        """The tasks to pull next, so that the risks of the others stay within what is allowed."""
        return riskiest_tasks(risks, pulls, SETTINGS.risk_left_alone * self.allowed_risk)


def riskiest_tasks(risks: Array, pulls: Array, allowed: float) -> Array:
    """The tasks without which the (M,) risks sum to at most `allowed`. A task that has cost more may keep more risk."""
    order = np.argsort(risks / (pulls + 1), kind="stable")
    return np.sort(order[np.cumsum(risks[order]) > allowed])
