"""Handing out a batch's pulls."""

from collections.abc import Sequence

import numpy as np

from ...interface.batches import PullsByArm
from ...util.checks import Array
from ..definition import Definition
from ..item_order import ItemOrder
from ..records import Pull
from ..store import MEETING, SET_ASIDE, Transaction
from ..store.transaction import PullRow
from .budget import fit_last_batch, is_far_from_max_spend
from .cache import cached_rewards, tell_from_cache


def hand_out(db: Transaction, definition: Definition, count: int, holder: str, *, by_arm: bool) -> list[Pull]:
    """Give the holder up to `count` pulls: first those that were released, and then new ones of the last batch.

    With `by_arm`, a new batch comes arm by arm, unless a limit may cut it short, and so must cut all arms alike.
    """
    span = db.batches.last()
    if by_arm and 1 < span.size == db.count_unasked():
        plan = db.batches.plan(span.number)
        if span.size == plan.total and is_far_from_max_spend(db, definition, plan):
            db.batches.order_last_by_arm()
    pulls = db.take_released(count, holder)
    look_ahead = count - len(pulls)
    while len(pulls) < count and db.count_unasked():
        pulls += _issue(db, definition, look_ahead, count - len(pulls), holder)
        look_ahead *= 2  # A long run of cached results takes few steps.
    return named(db, definition, pulls)


def _issue(db: Transaction, definition: Definition, look_ahead: int, count: int, holder: str) -> list[PullRow]:
    """Store up to `look_ahead` further pulls, until `count` of them need measuring, and give those.

    The others are told from the cache, or set aside because their cell was retired after the batch was planned.
    """
    order = definition.order
    in_passes = order is not None or bool(definition.idle_cells)
    pulls, rows = _next_pulls(db, look_ahead, in_passes=in_passes)
    is_idle = np.array([(task, arm) in definition.idle_cells for _, task, arm in pulls])
    rewards = np.full(len(pulls), np.nan)
    if order is not None:
        meetings = _meetings(db, order, pulls)
        rewards = cached_rewards(db, definition, meetings)
    is_unknown = np.isnan(rewards)
    taken = int(((is_unknown & ~is_idle).cumsum() <= count).sum())
    db.add_pulls(pulls[:taken], rows[:taken], holder)
    if order is not None:
        db.items.add_meetings(meetings[:taken])
        tell_from_cache(db, definition, meetings[:taken], rewards[:taken])
    if is_idle[:taken].any():
        db.give([pulls[index][0] for index in np.flatnonzero(is_idle[:taken])], SET_ASIDE)
        fit_last_batch(db, definition)
    return [pulls[index] for index in np.flatnonzero((is_unknown & ~is_idle)[:taken])]


def named(db: Transaction, definition: Definition, rows: Sequence[PullRow]) -> list[Pull]:
    """These stored pulls, with the user's names for their tasks, arms and items."""
    order = definition.order
    if order is None:
        return [Pull(number, definition.tasks[task], definition.arms[arm]) for number, task, arm in rows]
    items = db.items.numbers_of([number for number, _, _ in rows])
    return [
        Pull(number, definition.tasks[task], definition.arms[arm], order.id_of(task, item))
        for (number, task, arm), item in zip(rows, items, strict=True)
    ]


def _next_pulls(db: Transaction, count: int, *, in_passes: bool) -> tuple[list[PullRow], list[int]]:
    """Up to `count` further pulls of the last batch, and their rows in its plan. Its cells take turns, or its arms.

    With `in_passes`, they come in just the order that `Pulls` defines, however many are taken at a time.
    """
    span = db.batches.last()
    start = db.count_asked() + 1 - span.first_pull
    end = min(span.size, start + count)
    plan = db.batches.plan(span.number)
    made = plan.first(start)
    counts = (plan.first(end) - made).astype(np.int64)
    cells = np.repeat(np.arange(counts.size), counts.ravel())
    turns = np.arange(len(cells)) - np.searchsorted(cells, cells)  # 0 for each cell's first pull, 1 for its second.
    if in_passes:
        turns += made.astype(np.int64).ravel()[cells]
    if isinstance(plan, PullsByArm):
        turns = cells % counts.shape[1]
    rows, arms = np.divmod(cells[np.argsort(turns, kind="stable")], counts.shape[1])
    ids = range(span.first_pull + start, span.first_pull + end)
    return list(zip(ids, plan.tasks[rows].tolist(), arms.tolist(), strict=True)), rows.tolist()


def _meetings(db: Transaction, order: ItemOrder, pulls: Sequence[PullRow]) -> Array:
    """The place and the item that each of the next pulls will have, as `MEETING`s."""
    cells = {(task, arm) for _, task, arm in pulls}
    next_places = {cell: db.items.next_place(*cell) for cell in cells}
    meetings = []
    for number, task, arm in pulls:
        place = next_places[task, arm]
        next_places[task, arm] += 1
        meetings.append((number, task, arm, place, order.number_at(task, place)))
    return np.array(meetings, MEETING)
