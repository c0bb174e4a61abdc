"""What a run may spend, and what its pulls cost."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..util.checks import Array
from .batches import Pulls
from .problem import Problem

SPEND_ROUNDING = 1e-12  # A sum of prices may pass the limit by this part of it.
_LEAST_PRICE = 1e-3  # In a plan, no pull counts for less than this part of the dearest. It still takes time.


@dataclass(frozen=True, eq=False)
class Budget:
    """What an agent is to save: the spend, or else the pulls where there are no prices or only the pulls are limited.

    Attributes:
        limit: The most that may be spent. It is infinite without a budget.
        prices: (M, n) what each pull costs, or None if each costs 1.
    """

    limit: float
    prices: Array | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Budget":
        """Read a problem's budget."""
        if problem.budget is not None and problem.max_spend is None:
            return cls(problem.budget)
        return cls(problem.max_spend or math.inf, problem.prices)

    @property
    def is_limited(self) -> bool:
        """Whether spending can end the run."""
        return self.limit < math.inf

    def costs(self, counts: Array, tasks: Any = slice(None)) -> Array:
        """Work out what each row of these tasks' (T, n) pulls costs."""
        return (counts if self.prices is None else counts * self.prices[tasks]).sum(axis=1)

    def left_after(self, counts: Array) -> float:
        """Work out what may still be spent after these (M, n) pulls."""
        return self.limit - float(self.costs(counts).sum())

    def relative_prices(self, tasks: Any = slice(None)) -> Array | None:
        """Give these tasks' (T, n) prices to plan with, which are positive and at most 1; or None."""
        if self.prices is None:
            return None
        return np.maximum(self.prices[tasks] / self.prices.max(), _LEAST_PRICE)


def can_pay(problem: Problem, spend: float) -> bool:
    """Say whether a pull may follow this spend. What is left must pay for the dearest, so no choice can overspend."""
    if problem.max_spend is None:
        return True
    return bool(spend + problem.dearest_price <= problem.max_spend * (1 + SPEND_ROUNDING))


def affordable_pulls(problem: Problem, batch: Pulls, spend: float, start: int = 0) -> int:
    """Count the pulls of a batch, from its beginning, that may be made if `spend` has paid for the first `start`."""
    if problem.max_spend is None:
        return batch.total
    prices = problem.prices[batch.tasks]
    before_the_batch = spend - float((batch.first(start) * prices).sum())
    allowed, most = start, batch.total
    while allowed < most:  # A bisection. The pull with the number `middle` follows `middle - 1` others.
        middle = (allowed + most + 1) // 2
        if can_pay(problem, before_the_batch + float((batch.first(middle - 1) * prices).sum())):
            allowed = middle
        else:
            most = middle - 1
    return allowed
