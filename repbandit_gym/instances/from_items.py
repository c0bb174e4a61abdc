"""From a table's results on items to pools."""

import warnings

import numpy as np

from ..tables.records import Records
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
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
    notes = [note] if records.questions is None else [note, _who_lacks_items(records, rows)]
    kept = records.only(~dropped, notes=(*records.notes, *notes))
    has_items = np.bincount(kept.tasks, minlength=kept.shape[0]) > 0
    return kept.keep(has_items, np.ones(kept.shape[1], dtype=bool), "without any item that every arm has")


def _who_lacks_items(records: Records, rows: Array) -> str:
    """Say which arms lack the most items, from each record's number among all tasks' items."""
    _, first_of_each = np.unique(rows, return_index=True)
    sizes = np.bincount(records.tasks[first_of_each], minlength=records.shape[0])
    met = records.totals()
    lacking = np.where(met > 0, sizes[:, None] - met, 0).sum(axis=0)
    worst = np.argsort(-lacking, kind="stable")[: np.count_nonzero(lacking)]
    return checks.listing((f"{records.arm_names[arm]!r} lacks {lacking[arm]:,}" for arm in worst), 4)


def pools_of(records: Records, rewards: Array) -> Pools:
    """Each task's pool, from records with items and their rewards. An arm must have all of a task's items, or none."""
    _require_every_item(records)
    rows, tasks = _pool_rows(records)
    if len(tasks) == records.shape[0] > 1:
        warnings.warn(
            f"{records.source}: every task has a single item; check `task_column`, "
            "or set it to [] if a wide table's items are all of one task",
            stacklevel=2,
        )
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
