"""Taking a table into a study: as earlier observations, or where its rows name their items, into the cache."""

import warnings

import numpy as np

from ...interface.abilities import LearnsFromEarlier, Resumable
from ...tables.items import NO_ITEM
from ...tables.options import TableOptions
from ...tables.reader import Use, read_records
from ...tables.records import Records
from ...util import checks
from ...util.checks import Array
from ...util.errors import InputError
from ..batches.cache import store_in_cache
from ..definition import Definition
from ..earlier import as_observations, store_earlier
from ..item_order import ItemOrder
from ..open_file import OpenFile
from ..store import ITEM_RESULT
from .names import item_numbers
from .reading import report_notes


def add_table(file: OpenFile, table: object, options: TableOptions, repeats: str | None) -> int:
    """Store all of a table's rows or none, as `Study.add` says, and give how many were new."""
    if repeats is not None:
        checks.one_of("repeats", repeats, ("skip", "keep"))
    with file.transaction(write=False):
        definition = file.definition
    earlier, on_items = _read(table, options, definition)
    agent = definition.new_agent()
    if len(earlier) and not (isinstance(agent, LearnsFromEarlier) and isinstance(agent, Resumable)):
        message = f"{definition.agent} makes no use of earlier observations, though the study keeps them"
        warnings.warn(message, stacklevel=3)
    with file.transaction() as db:
        return store_earlier(db, earlier, repeats) + store_in_cache(db, file.definition, on_items)


def _read(table: object, options: TableOptions, definition: Definition) -> tuple[Array, Array]:
    """The rows without an item as `OBSERVATION`s, and the others as `ITEM_RESULT`s."""
    order = definition.order
    use = Use(exact_names=True, finds_items=order is not None, minimize=definition.minimize)
    records = read_records(table, options, use)
    _require_the_same_questions(records, definition)
    observations = as_observations(records, definition)
    if order is None or records.items is None:
        return observations, np.zeros(0, ITEM_RESULT)
    has_item = np.array([name != NO_ITEM for name in records.item_names])[records.items]
    if not has_item.all():
        report_notes([f"Took {checks.counted((~has_item).sum(), 'row')} without an item for earlier observations"])
    if (observations["count"][has_item] != 1).any():
        raise InputError(
            f"{records.source}: a row with an item is one result, but some have counts above 1; "
            "give each item's own result, or name the column of items in `drop_columns`"
        )
    on_items = np.zeros(has_item.sum(), ITEM_RESULT)
    for field in ("task", "arm", "total"):
        on_items[field] = observations[field][has_item]
    on_items["item"] = _numbers(records.items[has_item], records.item_names, on_items["task"], order, definition)
    return observations[~has_item], on_items


def _require_the_same_questions(records: Records, definition: Definition) -> None:
    """Refuse logs with another metric than the study's harness has, or with another question under an id."""
    if definition.harness is None:
        return
    for task, metric in records.metrics.items():
        own = definition.harness["metrics"].get(task, metric)
        if own != metric:
            raise InputError(
                f"{records.source}: task {task!r} is scored by {metric.rstrip(',')!r}, and in this study by "
                f"{own.rstrip(',')!r}; choose that with `where`, or grade again. Nothing was stored"
            )
    for (task, item), question in (records.questions or {}).items():
        if definition.harness["questions"].get(task, {}).get(item, question) != question:
            raise InputError(
                f"{records.source}: the id {item!r} of task {task!r} is another question than in this study; "
                "the data set has changed or was shuffled, so grade again. Nothing was stored"
            )


def _numbers(items: Array, names: list[str], tasks: Array, order: ItemOrder, definition: Definition) -> Array:
    """(N,) the study's number for each row's item, from its (N,) index into `names` and its (N,) task."""
    has_own_pools = isinstance(definition.items, dict)
    pool_of_each = tasks if has_own_pools else np.zeros_like(tasks)
    numbers = np.zeros(len(items), dtype=np.int64)
    for task in np.unique(pool_of_each).tolist():
        rows = pool_of_each == task
        distinct, index = np.unique(items[rows], return_inverse=True)
        pool = None if order.pools is None else order.pools[task]
        try:
            numbers[rows] = item_numbers([names[item] for item in distinct], pool)[index]
        except InputError as error:
            if not has_own_pools:
                raise
            raise InputError(f"in task {definition.tasks[task]!r}, {error}") from None
    return numbers
