"""The column of items: the questions, folds or seeds on which the arms were measured."""

import dataclasses
import math

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from . import doubts, vocabulary
from .columns import Columns
from .header import Header
from .names import factorise, key_of, natural_order
from .options import TableOptions
from .records import Records
from .sheets import Cell

NO_ITEM = ""
"""Among the names of the items, this is that of the rows without one."""


def with_a_column_named_item(header: Header, options: TableOptions) -> TableOptions:
    """Let a column named `item` give the items, unless the options name another, or give it another role."""
    other_roles = (options.task_column, options.arm_column, options.reward_column, options.drop_columns)
    taken = {key_of(part.strip()) for names in other_roles for name in names or () for part in str(name).split(",")}
    is_free = "item" in set(map(key_of, header.headings)) - taken
    return dataclasses.replace(options, item_column="item") if is_free and options.item_column is None else options


def claim_items(table: Columns) -> list[int]:
    """Claim the columns that name the items. There are none without `item_column`."""
    return table.claim("item_column", table.options.item_column or ())


def read_items(
    table: Columns, columns: list[int], other_roles: list[int], may_be_blank: bool = False
) -> tuple[Array | None, list[str]]:
    """Each row's item.

    Args:
        table: The table.
        columns: The columns that name the items, if any do.
        other_roles: The columns that hold tasks, arms or rewards.
        may_be_blank: Whether a row without an item gets `NO_ITEM`, instead of an error.

    Returns:
        The (R,) indices into the names, and the sorted names. Without columns, None and no names.
    """
    if not columns:
        return None, []
    for column in set(columns).intersection(other_roles):
        problem = "this column has another role too; set `item_column` to the column of questions, folds or seeds"
        raise table.sheet.error(problem, None, table.headings[column])
    if may_be_blank:
        codes, names = factorise([_name_or_blank(table, cells) for cells in table.cells(columns).tolist()])
    else:
        codes, names = table.names(columns)
    like_summaries = [name for name in names if name.casefold() in vocabulary.SUMMARIES]
    if like_summaries and not table.exact_names:  # Otherwise the caller knows the names.
        doubts.warn(table, f"{like_summaries[0]!r} is read as an item; if it sums up others, name it in `drop_rows`")
    order = sorted(range(len(names)), key=lambda item: (natural_order(names[item]), names[item]))
    return np.argsort(order)[codes], [names[item] for item in order]


def _name_or_blank(table: Columns, cells: list[Cell]) -> str:
    """Spell one row's item. Several columns are joined as those of tasks are."""
    is_blank = all(cell == "" or (isinstance(cell, float) and math.isnan(cell)) for cell in cells)
    return NO_ITEM if is_blank else "/".join(map(table.spell, cells))


def require_single_results(records: Records) -> None:
    """Refuse records with items unless each is the only result of its arm on its task's item."""
    if records.items is None:
        return
    if records.counts is not None and (records.counts != 1).any():
        raise InputError(
            f"{records.source}: a row with an item is one result, but some rows have counts above 1; "
            "give each item's own result, or leave out `item_column`"
        )
    order = np.lexsort((records.items, records.cells))
    is_repeat = (np.diff(records.cells[order]) == 0) & (np.diff(records.items[order]) == 0)
    if is_repeat.any():
        record = order[is_repeat.argmax()]
        task = records.task_names[records.tasks[record]]
        arm = records.arm_names[records.arms[record]]
        item = records.item_names[records.items[record]]
        raise InputError(
            f"{records.source}: arm {arm!r} has several results on item {item!r} of task {task!r} "
            f"({checks.counted(is_repeat.sum(), 'repeat')} in all); keep one or their mean, choose rows with `where`, "
            "or add the column that tells them apart to `item_column`"
        )
