"""The comparisons that settle a RepBAI answer, for every goal.

A comparison's *lead* is the mean of one option less that of another, or of the threshold. The answer is right if no
lead that it needs is below minus epsilon. There are T tasks with n arms and P comparisons each. Means are those of
the arms, in the agent's units, and `inverse` is as in `geometry`.
"""

import functools
from typing import NamedTuple

import numpy as np

from repbandit_gym.design.linalg import gram, in_span, quadratic
from repbandit_gym.design.stacks import mask_of, rows_of
from repbandit_gym.interface.goals import restricted
from repbandit_gym.interface.margin_goals import Versus
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.set_goals import with_bar
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array
from repbandit_gym.util.spans import coefficients_of

from .geometry import MIN_VARIANCE, VARIANCE_ROUNDING, Contrasts, Geometry, at, geometry_of

# A pool's sums and a threshold are in different units, so they count as equal within this part of their size.
_SUM_ROUNDING = 1e-14


class WithLeaders:
    """Each task's leader against every arm, so P = n. It serves the goal of one best arm.

    Attributes:
        leaders: (T,) the leaders.
        offsets: What the threshold adds to each lead, which here is nothing.
        rounding: The part of a sum by which a comparison of sums may be off.
        is_strict: The comparisons that an exact tie does not satisfy, which here are none.
    """

    offsets = np.zeros(1)
    rounding = 0.0
    is_strict = np.zeros(1, dtype=bool)

    def __init__(self, leaders: Array, num_arms: int) -> None:
        self.leaders = leaders
        self._num_arms = num_arms

    def __getitem__(self, rows: Array | slice) -> "WithLeaders":
        return WithLeaders(self.leaders[rows], self._num_arms)

    @property
    def num_risks(self) -> int:
        """The size of a fixed set of false comparisons, of which every wrong answer needs one."""
        return self._num_arms - 1

    @property
    def is_idle(self) -> Array:
        """(T, P) the comparisons of an arm with itself."""
        return mask_of(self.leaders, self._num_arms)

    def sides(self, of_highs: Array, of_lows: Array | None = None) -> tuple[Array, Array]:
        """Each comparison's entries for its two sides, from a (T, n, ...) table, or from one for each side."""
        highs = of_highs[np.arange(len(of_highs)), self.leaders, None]
        return highs, of_highs if of_lows is None else of_lows

    def leads(self, means: Array) -> Array:
        """(T, P) the leads at these (T, n) means."""
        return at(means, self.leaders) - means

    def directions(self, vectors: Array) -> Array:
        """(T, P, r) the leads of (n, r) vectors that stand for the arms."""
        return rows_of(vectors, self.leaders)[:, None] - vectors

    def totals(self, table: Array) -> Array:
        """(T, P) the sum of a (T, n) table over the arms that each lead depends on."""
        return at(table, self.leaders) + table

    def arms_in(self, comparisons: Array) -> Array:
        """(T, n) the arms that the leads in a (T, P) mask depend on."""
        return comparisons | self.is_idle

    def arms_ahead_in(self, comparisons: Array) -> Array:
        """(T, n) the arms whose rewards count in favour of the leads in a (T, P) mask."""
        return self.is_idle

    def least_by_arm(self, values: Array) -> Array:
        """(T, n) for each arm, the least of the (T, P) values that concern it, or of all if none is finite."""
        return np.where(np.isfinite(values), values, values.min(axis=1, keepdims=True))

    def variances(self, geometry: Geometry, inverse: Array) -> Array:
        """(T, P) the variances of the estimated leads, rounded up to be positive."""
        return geometry.variances(inverse, self.leaders)

    def gains(self, geometry: Geometry, inverse: Array, mixture: Array) -> Array:
        """(T, n) how fast pulling each arm lowers the sum of the leads' variances with these (T, P) weights."""
        return geometry.gains(inverse, self.leaders, mixture)

    def contrasts(self, geometry: Geometry, counts: Array, precisions: Array) -> Contrasts:
        """Each lead's estimate by weighted least squares, as a weighted sum of the rewards."""
        return geometry.contrasts(counts, precisions, self.leaders)


class AllPairs:
    """Every pair that any answer of a set of arms, or of a candidate, may need. They are the same in all tasks.

    Its methods are those of `WithLeaders`. Each lead is a fixed combination of the arms' means, plus an offset.

    Attributes:
        coefficients: (N, n) each option's mean as a combination of the arms' means.
        weights: (P, n) the same for each lead.
        highs: (P,) the option that should be ahead in each, where N stands for the threshold. `lows` has the other.
    """

    rounding = _SUM_ROUNDING

    def __init__(self, problem: Problem) -> None:
        goal = problem.goal.in_units_of(problem.reward_unit).as_sets
        num_options = len(problem.options)
        num_pairs = 2 * num_options if goal.has_threshold or isinstance(goal, Versus) else num_options**2
        checks.size_within("pairs to compare x tasks or arms", num_pairs, max(problem.num_tasks, problem.num_arms))
        self.coefficients = option_coefficients(problem)
        self.num_risks = max(int(goal.num_risks(num_options)), 1)
        self.highs, self.lows = goal.pairs(num_options)
        with_a_row_for_the_bar = with_bar(self.coefficients.T, 0).T
        self.weights = with_a_row_for_the_bar[self.highs] - with_a_row_for_the_bar[self.lows]
        bars = with_bar(np.zeros(num_options), goal.bar)
        self.offsets = bars[self.highs] - bars[self.lows] + goal.offsets(num_options)
        self.is_strict = goal.is_strict(num_options)
        self.is_idle = np.zeros(len(self.weights), dtype=bool)

    def __getitem__(self, rows: Array | slice) -> "AllPairs":
        return self

    def sides(self, of_highs: Array, of_lows: Array | None = None) -> tuple[Array, Array]:
        """The threshold's entries are 0. The options must be the arms."""

        def entries(table: Array, options: Array) -> Array:
            return np.concatenate([table, np.zeros_like(table[:, :1])], axis=1)[:, options]

        return entries(of_highs, self.highs), entries(of_highs if of_lows is None else of_lows, self.lows)

    def leads(self, means: Array) -> Array:
        return means @ self.weights.T + self.offsets

    def directions(self, vectors: Array) -> Array:
        """They are the same in all tasks, so the shape is (1, P, r)."""
        return (self.weights @ vectors)[None]

    def totals(self, table: Array) -> Array:
        return table @ self._involves.T

    def arms_in(self, comparisons: Array) -> Array:
        return comparisons @ self._involves > 0

    def arms_ahead_in(self, comparisons: Array) -> Array:
        return comparisons @ self.weights > 0

    def least_by_arm(self, values: Array) -> Array:
        """For speed, every arm gets the least of all."""
        return values.min(axis=1, keepdims=True)

    def variances(self, geometry: Geometry, inverse: Array) -> Array:
        if geometry.independent:
            return inverse @ (self.weights**2).T + MIN_VARIANCE
        directions = self.weights @ geometry.arms
        largest = np.einsum("tii->t", inverse)[:, None] * np.vecdot(directions, directions)
        return np.maximum(quadratic(directions, inverse), 0) + VARIANCE_ROUNDING * np.abs(largest) + MIN_VARIANCE

    def gains(self, geometry: Geometry, inverse: Array, mixture: Array) -> Array:
        if geometry.independent:
            return inverse**2 * (mixture @ self.weights**2)
        lead_gram = gram(self.weights @ geometry.arms, mixture)
        return np.maximum(quadratic(geometry.arms, inverse @ lead_gram @ inverse), 0)

    def contrasts(self, geometry: Geometry, counts: Array, precisions: Array) -> Contrasts:
        if not geometry.independent:
            return geometry.contrasts_of(counts, precisions, self.directions(geometry.arms))
        # (P, K) the few arms that each lead depends on, filled up with arms of weight 0.
        most_arms = max(int(self._involves.sum(axis=1).max(initial=0)), 1)
        arms = np.argsort(-self._involves, axis=1, kind="stable")[:, :most_arms]
        weights = np.take_along_axis(self.weights, arms, axis=1)
        pulls = counts[:, arms]
        return Contrasts(weights / np.maximum(pulls, 1), arms, estimable=((pulls > 0) | (weights == 0)).all(axis=2))

    @functools.cached_property
    def _involves(self) -> Array:
        """(P, n) 1 where a lead depends on an arm, and else 0."""
        return (self.weights != 0).astype(float)


Comparisons = WithLeaders | AllPairs


def option_coefficients(problem: Problem) -> Array:
    """(N, n) each option's mean as a combination of the arms' means."""
    if problem.candidates is None:
        return np.eye(problem.num_arms)
    return coefficients_of(problem.candidates, problem.arms)


class Standing(NamedTuple):
    """The answers of T tasks, their comparisons, and the (T, P) mask of those that the answers need."""

    answers: Array
    comparisons: Comparisons
    needed: Array


class Question:
    """What a RepBAI problem asks, in the agent's units.

    Attributes:
        goal: The problem's.
        has_a_choice: (M,) the tasks in which some answer could be wrong.
        is_for_the_mean: Whether to aim at the mean regret. Among candidates, agents settle every task instead.
    """

    def __init__(self, problem: Problem) -> None:
        self.goal = problem.goal.in_units_of(problem.reward_unit)
        self.has_a_choice = self.goal.as_sets.num_risks(problem.eligible.sum(axis=1)) > 0
        self.is_for_the_mean = problem.asks_for_one_arm and not problem.goal.is_by_task
        self._problem = problem

    @functools.cached_property
    def pairs(self) -> AllPairs | None:
        """The comparisons of all answers, or None where the answer is one arm."""
        return None if self._problem.asks_for_one_arm else AllPairs(self._problem)

    @property
    def num_comparisons(self) -> int:
        """P."""
        return len(self.pairs.weights) if self.pairs else self._problem.num_arms

    @functools.cached_property
    def _coefficients(self) -> Array:
        return option_coefficients(self._problem)

    def option_means(self, means: Array) -> Array:
        """(..., N) the options' means, from the (..., n) means of the arms."""
        return means if self._problem.candidates is None else means @ self._coefficients.T

    def answers(self, means: Array, tasks: Array | slice = slice(None)) -> Array:
        """The answers that are right at these tasks' (T, n) means."""
        return restricted(self.goal, tasks).answers(self.option_means(means), self._problem.eligible[tasks])

    def comparisons(self, answers: Array) -> Comparisons:
        """The comparisons among which are all that these answers need."""
        return self.pairs or WithLeaders(answers, self._problem.num_arms)

    def needed(self, answers: Array, tasks: Array | slice) -> Array:
        """(T, P) the comparisons that these tasks' answers need."""
        eligible = self._problem.eligible[tasks]
        chosen = self.goal.chosen(answers, eligible.shape[1])
        return restricted(self.goal, tasks).as_sets.needed(chosen, eligible) if self.pairs else eligible & ~chosen

    def standing(self, means: Array, tasks: Array | slice) -> Standing:
        """All three, at these tasks' (T, n) means."""
        answers = self.answers(means, tasks)
        return Standing(answers, self.comparisons(answers), self.needed(answers, tasks))


def geometries_of(problem: Problem) -> tuple[Geometry, Geometry]:
    """The geometry of the arms, and in its coordinates that of the options, for agents that eliminate options."""
    if problem.candidates is None:
        geometry = geometry_of(problem.arms)
        return geometry, geometry
    geometry = Geometry(in_span(problem.arms))  # Independent arms would keep no whole inverse.
    return geometry, geometry.of_combinations(option_coefficients(problem))
