"""How every arm stands against its task's answer, and each answer's closest call."""

from typing import Any, NamedTuple

import numpy as np

from ...interface.margin_goals import Cheapest, Versus
from ...util.checks import Array
from .leads import THRESHOLD, Table
from .record import StatusRecord

OVERALL = "(overall)"
"""The name of the row for all tasks together."""
ANSWER, BEATEN, TIED, OPEN = "answer", "beaten", "tied", "open"


class Standing(NamedTuple):
    """The closest call of one answer.

    Attributes:
        leader: The chosen arm with the worst mean, or None if no arm is chosen.
        runner_up: The arm that comes nearest to changing the answer, or None.
        lead: The lead over that arm, or NaN if it is unknown.
        low: The lower end of its 95% interval, or NaN.
        high: The upper end.
    """

    leader: int | None
    runner_up: int | None = None
    lead: float = np.nan
    low: float = np.nan
    high: float = np.nan


def rewards_of(status: StatusRecord) -> Array:
    """(M, n) the means in the sign in which more is better, with minus infinity where there is none."""
    means = -status.means if status.minimize else status.means
    return np.where(status.available & np.isfinite(means), means, -np.inf)


def closest_calls(status: StatusRecord, table: Table) -> list[Standing]:
    """Find the closest call in each row of one of the status's tables."""
    goal = status.question
    leads = table.leads
    rows = slice(len(table.references))
    chosen = status.chosen[rows]
    is_rival = status.available[rows] & (np.arange(chosen.shape[1]) != table.references[:, None])
    distances = leads.means
    if isinstance(goal, Versus):
        distances = np.abs(leads.means - goal.margin)
    elif not goal.as_sets.has_threshold:
        is_rival &= ~chosen
        # An arm with a result or two may well seem close. Half of its doubt counts against that.
        distances = leads.means + np.nan_to_num(leads.highs - leads.means) / 2
    distances = np.where(is_rival & np.isfinite(distances) & status.informed[rows, None], distances, np.inf)
    leaders = np.where(chosen, np.nan_to_num(table.cells.means, nan=-np.inf), np.inf).argmin(axis=1)

    standings = []
    for row, arm in enumerate(distances.argmin(axis=1).tolist()):
        standing = Standing(int(leaders[row]) if chosen[row].any() else None)
        if np.isfinite(distances[row, arm]):
            standing = Standing(standing.leader, arm, *(float(values[row, arm]) for values in leads))
        standings.append(standing)
    return standings


def verdicts(status: StatusRecord, table: Table) -> tuple[Array, Array]:
    """Give the (R, n) verdicts of one of the status's tables, and the mask of those that are proven."""
    goal = status.question
    epsilon = status.epsilon
    _, lows, highs = table.leads
    rows = slice(len(lows))
    chosen = status.chosen[rows] & status.informed[rows, None]
    # Under "overall", nothing is proven of a single task.
    certified = status.certified[rows, None] & (status.overall is None or table is status.overall)
    is_other = np.arange(lows.shape[1]) != table.references[:, None]
    is_exact = (lows == highs) & is_other & status.has_pools
    is_behind = lows > 0
    is_proven = np.where(chosen, certified, is_exact & (lows >= -epsilon))
    if isinstance(goal, Versus) or goal.as_sets.has_threshold:
        is_proven = status.decided[rows]
        margin = goal.margin if isinstance(goal, Versus) else 0
        is_behind = is_proven | (lows > margin - epsilon)
        if isinstance(goal, Versus):
            chosen = chosen & (is_proven | (highs <= margin + epsilon))
        return np.select([chosen, is_behind & ~status.chosen[rows]], [ANSWER, BEATEN], OPEN), is_proven

    is_tied = (lows >= -epsilon) & (highs <= epsilon) & is_other
    if isinstance(goal, Cheapest):
        prices = np.broadcast_to(goal.prices, chosen.shape)
        extra_prices = prices - np.take_along_axis(prices, table.references[:, None], axis=1)
        # A cheaper arm loses to the best one, and a dearer one on its price while the answer will do.
        is_too_weak = lows - np.fmin.reduce(highs, axis=1, keepdims=True) > goal.margin - epsilon
        has_lost = certified | np.where(extra_prices < 0, is_too_weak, lows >= -goal.margin - epsilon)
        is_behind = np.where(extra_prices == 0, is_behind, has_lost)
        is_tied &= extra_prices == 0
        # The promise says nothing of a cheaper arm if epsilon passes the margin.
        is_proven = np.where(extra_prices == 0, is_proven, certified & ((extra_prices > 0) | (epsilon <= goal.margin)))
    return np.select([chosen, is_tied, is_behind], [ANSWER, TIED, BEATEN], OPEN), is_proven


def standings_table(status: StatusRecord) -> dict[str, list[Any]]:
    """Give the columns of `Study.standings`."""
    columns = _columns_of(status, status.leads, status.tasks, status.available)
    if status.overall is not None:
        is_in_all_tasks = np.atleast_2d(status.available.all(axis=0))
        of_all_tasks = _columns_of(status, status.overall, [OVERALL], is_in_all_tasks)
        columns = {name: of_all_tasks[name] + values for name, values in columns.items()}
    return columns


def _columns_of(status: StatusRecord, table: Table, names: list[str], available: Array) -> dict[str, list[Any]]:
    rows, arms = cells = np.nonzero(available)
    means, lows, highs = table.cells
    if status.minimize:
        means, lows, highs = 0.0 - means, 0.0 - highs, 0.0 - lows
    numbers = dict(zip(("lead", "lead_low", "lead_high"), table.leads, strict=True))
    words, is_proven = verdicts(status, table)
    return {
        "task": [names[row] for row in rows],
        "arm": [status.arms[arm] for arm in arms],
        "pulls": table.counts[cells].astype(int).tolist(),
        **{
            name: [None if np.isnan(value) else value for value in values[cells].tolist()]
            for name, values in ({"mean": means, "low": lows, "high": highs} | numbers).items()
        },
        "verdict": words[cells].tolist(),
        "proven": is_proven[cells].tolist(),
        "lead_of": [None if arm == THRESHOLD else status.arms[arm] for arm in table.references[rows]],
    }


def notes_on_leads(status: StatusRecord) -> list[str]:
    """Explain each way in which a certified answer's leads could seem to contradict its promise."""
    goal = status.question
    table = status.deciding
    rows = slice(len(table.references))
    chosen = status.chosen[rows]
    leads = np.where(status.decided[rows] & status.available[rows], table.leads.means, np.nan)
    if isinstance(goal, Versus):
        leads = np.where(chosen, goal.margin - leads, leads - goal.margin)
    elif not goal.as_sets.has_threshold:
        leads = np.where(chosen, np.nan, leads + (goal.margin if isinstance(goal, Cheapest) else 0))
    notes = []
    if isinstance(goal, Cheapest):
        notes.append(
            f"The cheapest arm that will do may be {goal.margin:g} behind the best, so a lead may be negative."
        )
    if isinstance(goal, Versus):
        notes.append(f"A lead is the baseline's, over that arm. The arm passes if it is at most {goal.margin:g}.")
    if status.overall is not None:
        notes.append("The answer is for all tasks together. In a single task, another arm may be ahead of it.")
    rounding = 1e-12 * np.nanmax(np.abs(status.means), initial=0)
    if (leads < -status.epsilon - rounding).any():
        notes.append(
            "A lead here is further on the wrong side than the promise allows. It is an estimate from the results "
            "that two arms have in common, which may be few, while the proof has weighed all that it bet on."
        )
    elif (leads < -rounding).any():
        notes.append("A certified answer may have a lead on the wrong side, since it need only be within epsilon.")
    return notes
