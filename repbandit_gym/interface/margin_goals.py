"""The goals that ask whether arms are within a margin of another: of a baseline, or of the best.

An arm that is exactly `margin` behind counts as within it.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .set_goals import LARGEST_BAR, Pairs, SetGoal, checked_arms

_ROUNDING = 4e-15  # Means count as equal within this part of their size. It is less than a certificate allows.


class MarginGoal(SetGoal):
    """A goal with two kinds of pairs: a high arm is *within* the margin of a low one, or is *beyond* it and ahead."""

    margin: float

    def _check_margin(self) -> None:
        object.__setattr__(self, "margin", checks.real("margin", self.margin, 0, LARGEST_BAR) + 0.0)

    def in_units_of(self, unit: float) -> Self:
        """The same goal for rewards that are divided by `unit`."""
        return dataclasses.replace(self, margin=self.margin / unit)  # type: ignore[type-var]

    def _pairs_within(self, num_options: int) -> Pairs:
        """List the pairs whose high arm may have to be within the margin of their low one."""
        raise NotImplementedError

    def pairs(self, num_options: int) -> Pairs:
        """The pairs for being within the margin, and then their reverses for being beyond it."""
        highs, lows = self._pairs_within(num_options)
        return Pairs(np.concatenate([highs, lows]), np.concatenate([lows, highs]))

    def is_strict(self, num_options: int) -> Array:
        """The second half of the pairs."""
        return np.repeat([False, True], len(self._pairs_within(num_options).highs))

    def offsets(self, num_options: int) -> Array:
        """The margin, with the sign that each pair gives it."""
        return np.where(self.is_strict(num_options), -self.margin, self.margin)

    def _is_within(self, means: Array, standards: Array) -> Array:
        return means + self.margin >= standards - _ROUNDING * np.abs(standards)


@dataclass(frozen=True)
class Versus(MarginGoal):
    """For every task, the arms that are no more than `margin` below the arm `baseline`, which is one of them.

    Example:
        >>> Versus(baseline=0, margin=0.1).answers(np.array([[0.5, 0.45, 0.3, 0.9]])).tolist()
        [[True, True, False, True]]
    """

    baseline: int
    margin: float = 0.0
    name = "versus"
    kind = "versus"

    def __post_init__(self) -> None:
        object.__setattr__(self, "baseline", checks.whole("baseline", self.baseline, 0))
        self._check_margin()

    def restricted_to(self, tasks: Any, arms: Array | None) -> "Versus":
        """The goal on these arms, among which the baseline must be."""
        return self if arms is None else Versus(arms.tolist().index(self.baseline), self.margin)

    def _pairs_within(self, num_options: int) -> Pairs:
        others = np.delete(np.arange(num_options), self.baseline)
        return Pairs(others, np.full(len(others), self.baseline))

    def num_risks(self, num_options: Any) -> Any:
        """N - 1, since at most one of an arm's two pairs is false."""
        return num_options - 1

    def answers(self, means: Array, available: Any = True) -> Array:
        """The available arms that pass."""
        return self._is_within(means, means[..., self.baseline, None]) & available

    def needed(self, chosen: Array, available: Array) -> Array:
        """Each chosen arm is within the margin, and each other available arm is beyond it."""
        others = self._pairs_within(chosen.shape[-1]).highs
        return np.concatenate([chosen[..., others], (available & ~chosen)[..., others]], axis=-1)

    def opponents(self, means: Array, chosen: Array) -> Array:
        """The baseline, for all."""
        return np.full(means.shape, self.baseline)

    def margins(self, means: Array, chosen: Array) -> Array:
        """How far each arm is on the answer's side of the baseline's mean less the margin."""
        leads = super().margins(means, chosen)
        return leads + np.where(chosen, self.margin, -self.margin)

    def check(self, recommendation: Any, shape: tuple[int, ...]) -> Array:
        """The recommendation as a mask that has the baseline, whether the agent has put it in or not."""
        return super().check(recommendation, shape) | (np.arange(shape[-1]) == self.baseline)

    def promise(self, epsilon: float) -> str:
        """The promise about each arm. In a certified task, all are proven."""
        return (
            f"every arm that is proven to pass is at most {self.margin + epsilon:g} behind the baseline, and every one "
            f"that is proven to fail is at least {self.margin - epsilon:g} behind"
        )


@dataclass(frozen=True, eq=False)
class Cheapest(MarginGoal):
    """For every task, the cheapest arm that is within `margin` of the best. `prices` is (n,), or (M, n) by cell.

    Where prices differ between tasks, the tasks are on the first axis of every table.

    Example:
        >>> Cheapest(margin=0.1, prices=[1, 5, 40]).answers(np.array([[0.5, 0.85, 0.9]]))
        array([1])
    """

    margin: float
    prices: Any
    name = "cheapest"
    kind = "cheapest"
    has_masks = False

    def __post_init__(self) -> None:
        self._check_margin()
        object.__setattr__(self, "prices", checked_prices(self.prices))

    def restricted_to(self, tasks: Any, arms: Array | None) -> "Cheapest":
        """The goal with the prices of these tasks and arms."""
        prices = self.prices if self.prices.ndim == 1 else self.prices[tasks]
        return Cheapest(self.margin, prices if arms is None else prices[..., arms]) if prices.size else self

    def _prices_for(self, table: Array) -> Array:
        """Give the prices in the shape of a table."""
        prices = self.prices if table.size else np.zeros(1)
        if prices.ndim == 2:
            prices = prices.reshape(len(prices), *[1] * (table.ndim - 2), -1)
        return np.broadcast_to(prices, table.shape)

    def cheaper(self, chosen: Array) -> Array:
        """Find the arms that cost less than the chosen one."""
        prices = self._prices_for(chosen)
        return prices < (prices * chosen).sum(axis=-1, keepdims=True)

    def _pairs_within(self, num_options: int) -> Pairs:
        return Pairs(*np.nonzero(~np.eye(num_options, dtype=bool)))

    def num_risks(self, num_options: Any) -> Any:
        """N - 1 for each of the two ways to be wrong, by Lemma 16 of docs/proofs/goals.md."""
        return 2 * (num_options - 1)

    def answers(self, means: Array, available: Any = True) -> Array:
        """The cheapest available arm within the margin, and among equal prices the best."""
        means = np.where(available, means, -np.inf)
        will_do = self._is_within(means, means.max(axis=-1, keepdims=True))
        prices = np.where(will_do, self._prices_for(means), np.inf)
        return np.where(prices == prices.min(axis=-1, keepdims=True), means, -np.inf).argmax(axis=-1)

    def needed(self, chosen: Array, available: Array) -> Array:
        """The answer is within the margin of every arm. Of the strict pairs over a cheaper arm, any one will do."""
        highs, lows = self._pairs_within(chosen.shape[-1])
        is_possible = available[..., highs] & available[..., lows]
        return np.concatenate([chosen[..., highs] & is_possible, self.cheaper(chosen)[..., highs] & is_possible], -1)

    def still_open(self, needed: Array, is_proven: Array, witnesses: Array) -> Array:
        """A cheaper arm is out once any arm is proven beyond it. Until then, its open pair is with its witness."""
        num_tasks, num_arms = witnesses.shape
        arms, others = self._pairs_within(num_arms)
        within, beyond = np.split(needed, 2, axis=1)
        is_proven_within, is_proven_beyond = np.split(is_proven, 2, axis=1)

        by_arm = (num_tasks, num_arms, num_arms - 1)
        is_out = (beyond & is_proven_beyond).reshape(by_arm).any(axis=2, keepdims=True)
        # A witness that is no other available arm must not leave its arm without an open pair.
        ranks = np.where(beyond, 1 + (others == witnesses[:, arms]), 0).reshape(by_arm)
        is_next = np.arange(num_arms - 1) == ranks.argmax(axis=2, keepdims=True) if num_arms > 1 else ranks > 0
        return np.hstack([within & ~is_proven_within, beyond & (is_next & ~is_out).reshape(beyond.shape)])

    def opponents(self, means: Array, chosen: Array) -> Array:
        """The best arm for those that are cheaper than the answer, and else the answer."""
        return np.where(self.cheaper(chosen), means.argmax(axis=-1, keepdims=True), chosen.argmax(-1, keepdims=True))

    def margins(self, means: Array, chosen: Array) -> Array:
        """How far the answer is within the margin of each other arm, or a cheaper arm beyond it, if that is less."""
        of_the_answer = np.where(chosen, means, 0).sum(axis=-1, keepdims=True)
        within = np.where(chosen, np.inf, of_the_answer + self.margin - means)
        within = np.where(chosen, within.min(axis=-1, keepdims=True), within)
        beyond = np.where(self.cheaper(chosen), means.max(axis=-1, keepdims=True) - self.margin - means, np.inf)
        return np.minimum(within, beyond)

    def regrets(self, means: Array, answers: Array) -> Array:
        """The most by which the answer is too far behind, or a cheaper arm would have done."""
        return super().regrets(means, self.chosen(answers, means.shape[-1]))

    def chosen(self, answers: Array, num_options: int) -> Array:
        """A mask with one arm for each answer."""
        return np.arange(num_options) == answers[..., None]

    def check(self, recommendation: Any, shape: tuple[int, ...]) -> Array:
        """The recommendation as indices of arms."""
        return checked_arms(recommendation, shape)

    def named(self, answer: Any, arm_names: Sequence[str]) -> Any:
        """The arm's name."""
        return arm_names[answer]

    def promise(self, epsilon: float) -> str:
        """The promise about each task."""
        within = f"every certified answer is at most {self.margin + epsilon:g} behind the best"
        if epsilon > self.margin:
            return within
        return f"{within}, and every cheaper arm is at least {self.margin - epsilon:g} behind the best"


def checked_prices(prices: Any) -> Array:
    """Check for (n,) or (M, n) prices, of which none is negative and some are positive."""
    table = checks.array("prices", prices, "(n,)", "(M, n)")
    if table.min() < 0 or table.max() > LARGEST_BAR:
        raise InputError(f"prices run from {table.min():g} to {table.max():g}; give numbers from 0 to {LARGEST_BAR:g}")
    return table
