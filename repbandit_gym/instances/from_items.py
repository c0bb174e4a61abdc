"""From results on items to pools, and from arrays of such results to records."""

from typing import Any

import numpy as np

from ..tables.records import Records
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.masks import availability
from .pools import Pools


def _pool_rows(records: Records) -> tuple[Array, Array]:
    """Number the distinct (task, item) pairs, task after task. Returns each record's number, and each pair's task."""
    assert records.items is not None
    num_names = len(records.item_names)
    pairs, rows = np.unique(records.tasks * num_names + records.items, return_inverse=True)
    return rows, pairs // num_names


def _on_incomplete_items(records: Records) -> Array:
    """The mask of the records whose item lacks a result of some arm that the task has."""
    rows, _ = _pool_rows(records)
    arms_of_task = (records.totals() > 0).sum(axis=1)
    return np.bincount(rows)[rows] < arms_of_task[records.tasks]


def without_incomplete_items(records: Records) -> Records:
    """The records of the items that every arm of their task has, with a note on the others."""
    dropped = _on_incomplete_items(records)
    if not dropped.any():
        return records
    if dropped.all():
        raise InputError(f"{records.source}: no item has a result of every arm; check `item_column`, or drop some arms")
    rows, _ = _pool_rows(records)
    lost_items = checks.counted(len(np.unique(rows[dropped])), "item")
    note = f"Skipped {lost_items} that some arm lacks, with {checks.counted(dropped.sum(), 'value')}"
    kept = records.only(~dropped, notes=(*records.notes, note))
    has_items = kept.totals().any(axis=1)
    return kept.keep(has_items, np.ones(kept.shape[1], dtype=bool), "without any item that every arm has")


def pools_of(records: Records, rewards: Array) -> Pools:
    """Each task's pool, from records with items and their rewards. An arm must have all of a task's items, or none."""
    _require_every_item(records)
    rows, tasks = _pool_rows(records)
    checks.size_within(f"{records.source}: items x arms", len(tasks), records.shape[1])
    table = np.zeros((len(tasks), records.shape[1]))
    table[rows, records.arms] = rewards
    return Pools(np.bincount(tasks), table)


def _require_every_item(records: Records) -> None:
    assert records.items is not None
    incomplete = _on_incomplete_items(records)
    if not incomplete.any():
        return
    task = records.tasks[incomplete.argmax()]
    item = records.items[incomplete.argmax()]
    in_task = records.tasks == task
    arm = np.setdiff1d(records.arms[in_task], records.arms[in_task & (records.items == item)])[0]
    rows, _ = _pool_rows(records)
    raise InputError(
        f"{records.source}: arm {records.arm_names[arm]!r} has no result on item {records.item_names[item]!r} of task "
        f"{records.task_names[task]!r} ({checks.counted(len(np.unique(rows[incomplete])), 'item')} with gaps); "
        "add the results, or set `missing` to 'complete' to drop such items"
    )


def records_of_arrays(pools: Any, available: Any) -> Records:
    """The records of one (items, n) array for each of M tasks, less the cells that are not in the (M, n) mask."""
    tables = _as_tables(pools)
    num_arms = tables[0].shape[1]
    is_available = availability(available, len(tables), num_arms)
    sizes = [len(table) for table in tables]
    task_of_row = np.repeat(np.arange(len(tables)), sizes)
    item_of_row = np.concatenate([np.arange(size) for size in sizes])
    rows, arms = np.nonzero(is_available[task_of_row])
    values = np.concatenate(tables)[rows, arms]
    if not np.isfinite(values).all():
        first = np.isfinite(values).argmin()
        place = f"pools[{task_of_row[rows[first]]}][{item_of_row[rows[first]]}, {arms[first]}]"
        raise InputError(f"{place} is {values[first]}; give the result, drop the item, or mark the arm in `available`")
    return Records(
        source="the pools",
        tasks=task_of_row[rows],
        arms=arms,
        values=values,
        counts=None,
        task_names=[str(task) for task in range(len(tables))],
        arm_names=[str(arm) for arm in range(num_arms)],
        has_task_names=False,
        has_arm_names=False,
        items=item_of_row[rows],
        item_names=[str(item) for item in range(max(sizes))],
    )


def _as_tables(pools: Any) -> list[Array]:
    """The pools as arrays of floats, each with at least one item, and all with the same arms."""
    cure = "pass a list with an (items, arms) array for each task"
    try:
        tables = [np.asarray(pool, dtype=float) for pool in pools]
    except (TypeError, ValueError):
        raise InputError(f"pools does not hold arrays of numbers; {cure}") from None
    if not tables:
        raise InputError(f"pools is empty; {cure}")
    for task, table in enumerate(tables):
        if table.ndim != 2 or not table.size:
            raise InputError(f"pools[{task}] has shape {table.shape}; {cure}")
        if table.shape[1] != tables[0].shape[1]:
            raise InputError(
                f"pools[{task}] has {table.shape[1]} arms, but pools[0] has {tables[0].shape[1]}; "
                "give every pool a column for every arm, and mark those that a task lacks in `available`"
            )
    return tables
