"""A forecast of what finishing a study will cost.

The forecast draws plausible leads, and works out for each arm the results that its closest call would take. Its two
factors were chosen on the tuning tables of `tests/benchmarks/questions.py`, which measures how often the range holds.
"""

import math
from typing import NamedTuple

import numpy as np

from ...interface.goals import Overall
from ...interface.problem import Problem
from ...util.checks import Array
from ..definition import Definition
from .intervals import NORMAL_QUANTILE
from .leads import Table
from .record import StatusRecord

_QUANTILES = (0.1, 0.9)
_NUMBERS_TO_DRAW = 2_000_000  # In all plausible tables together. More are steadier, and slow a status down.
_MOST_TABLES = 200
_LEAST_TABLES = 4
_ERRORS_TO_DRAW = 4000
_DRIFT_OF_PRICES = 1.25  # The mean price of the pulls to come may differ by this factor from that so far.


class Habits(NamedTuple):
    """How an agent's cost compares with the formula's.

    Attributes:
        factor: The typical ratio of the two.
        error: The standard deviation of that ratio's logarithm.
        has_a_floor: Whether the range's lower end holds. An agent that proves nothing often stops far earlier.
    """

    factor: float
    error: float
    has_a_floor: bool


HABITS = {"CertifiedRepBAI": Habits(1.5, 0.45, True), "BayesRepBAI": Habits(0.75, 0.45, False)}


class Costs(NamedTuple):
    """What further results would cost.

    Attributes:
        prices: (M, n) of one result, with the chance that it is not cached. They are 1 where calls are counted.
        is_open: (M,) the tasks that may take any more.
    """

    prices: Array
    is_open: Array


def forecast(
    definition: Definition, status: StatusRecord, bills: Array | None, cached: Array
) -> tuple[float, float] | None:
    """Give `Status.forecast`.

    Args:
        definition: The study's arguments.
        status: All else of the status.
        bills: The `BILL`s so far, or None without prices.
        cached: (M, n) the results in the cache that no pull has met.
    """
    if status.done or not status.counts.any():
        return None
    problem = definition.priced
    prices = np.ones(status.counts.shape) if bills is None else _real_prices(problem.prices, bills)
    most = min(
        math.inf if status.max_spend is None else max(status.max_spend - (status.spend or 0), 0),
        math.inf if status.budget_left is None else status.budget_left * np.average(prices, weights=status.counts),
    )
    if problem.item_limits is not None:
        items_left = problem.item_limits[:, None] - status.counts
        prices = prices * np.maximum(1 - cached / np.maximum(items_left, 1), 0)
        if items_left.min() >= 0:  # An agent that makes a second pass is not held to the pool.
            most = min(most, (prices * items_left)[status.available].sum())
    spends_it_all = status.guarantee == "heuristic" and definition.params.get("mode") != "fixed-confidence"
    if definition.is_limited and spends_it_all:
        is_certain = bills is None or status.budget_left is None
        return (most, most) if is_certain else (most / _DRIFT_OF_PRICES, most * _DRIFT_OF_PRICES)
    if definition.agent not in HABITS or definition.leans_on_features or not problem.goal.is_by_task:
        return None
    ends = _cost_to_finish(problem, status.deciding, Costs(prices, ~status.certified), HABITS[definition.agent])
    return ends and (min(ends[0], most), min(ends[1], most))


def _real_prices(prices: Array, bills: Array) -> Array:
    """Scale each arm's (M, n) prices by what its pulls have really cost."""
    with_a_cost = (bills["pulls"] - bills["priced"]) * prices[bills["task"], bills["arm"]]
    declared, real = (np.bincount(bills["arm"], values, prices.shape[1]) for values in (with_a_cost, bills["cost"]))
    return prices * np.divide(real, declared, out=np.ones(len(real)), where=declared > 0)


def _cost_to_finish(problem: Problem, table: Table, costs: Costs, habits: Habits) -> tuple[float, float] | None:
    """Give a range that holds the further cost in about 80% of runs, or None while the results say too little."""
    is_known = np.isfinite(table.leads.lows) & np.isfinite(table.variances)
    eligible = problem.eligible[: len(is_known)]
    prices = costs.prices * eligible
    sizes = np.full((problem.num_tasks, 1), np.inf) if problem.item_limits is None else problem.item_limits[:, None]
    is_open = costs.is_open
    if isinstance(problem.goal, Overall):
        prices = problem.goal.shares(problem.num_tasks)[None] @ prices
        sizes = sizes.sum(keepdims=True)
        is_open = is_open[:1]
    if not is_known[eligible].mean() > 0.5:
        return None

    rng = np.random.default_rng(0)
    num_tables = int(np.clip(_NUMBERS_TO_DRAW // is_known.size, _LEAST_TABLES, _MOST_TABLES))
    needed = _results_needed(problem, table, is_known, habits.factor, num_tables, rng)  # (R, K, n)
    # Without replacement, n results tell as much as 1 / (1 / n - 1 / N) with it.
    sizes = sizes[..., None]
    needed = np.minimum(needed if problem.num_items is None else needed / (1 + needed / sizes), sizes)
    counts = table.counts[:, None]
    totals = (np.maximum(needed * is_open[:, None, None], counts) * prices[:, None]).sum(axis=(0, 2))
    so_far = (table.counts * prices).sum()

    # The formula errs by a factor. A run that is still open must cost more than it has.
    errors = np.exp(habits.error * rng.standard_normal(_ERRORS_TO_DRAW))
    rests = np.resize(totals, len(errors)) * errors - so_far
    low, high = np.quantile(rests[rests > 0], _QUANTILES) if (rests > 0).any() else (0, 0)
    return (float(low) * habits.has_a_floor, float(high)) if math.isfinite(high) else None


def _results_needed(
    problem: Problem, table: Table, is_known: Array, factor: float, num_tables: int, rng: np.random.Generator
) -> Array:
    """Draw K plausible tables of means, and give the (R, K, n) results that each arm would need in them."""
    sets = problem.goal.as_sets
    eligible = problem.eligible[: len(is_known), None]
    deviations = (table.leads.highs - table.leads.lows) / (2 * NORMAL_QUANTILE)
    deviations, variances = (
        np.where(is_known, values, values[is_known].max())[:, None] for values in (deviations, table.variances)
    )
    centres = table.cells.means if sets.has_threshold else -table.leads.means
    centres = np.where(is_known, centres, centres[is_known].mean())[:, None]
    if not sets.has_threshold:  # Noisy leads spread more than true ones, so they are drawn towards their task's mean.
        level = centres.mean(axis=2, keepdims=True, where=eligible)
        spread = ((centres - level) ** 2).mean(axis=2, keepdims=True, where=eligible) + 1e-300
        trust = spread / (spread + deviations**2)
        centres = level + trust * (centres - level)
        deviations = deviations * np.sqrt(trust)
    means = centres + deviations * rng.standard_normal((len(centres), num_tables, centres.shape[2]))
    means = np.where(eligible, means, -np.inf)

    chosen = sets.chosen(sets.answers(means, eligible), means.shape[2])
    edges = np.maximum(sets.margins(means, chosen) + problem.epsilon, 1e-150)
    num_risks = 1 if problem.asks_for_one_arm else max(int(sets.num_risks(problem.num_arms)), 1)
    evidence = math.log(len(centres) * num_risks / problem.delta) + 1
    # Kelly's bet gains edge^2 / (2 variance) with each result, and at most the edge over the range.
    span = 0 if problem.reward_range is None else problem.reward_range[1] - problem.reward_range[0]
    needed = factor * evidence * np.maximum(2 * variances / edges**2, span / edges)
    # An arm is graded for as long as any that it is compared with.
    opponents = sets.opponents(means, chosen)
    with_the_bar = np.concatenate([needed, needed[..., :1]], axis=2)
    np.maximum.at(with_the_bar, (*np.indices(means.shape)[:2], opponents), needed)
    return with_the_bar[..., :-1]
