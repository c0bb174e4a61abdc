"""The wide layout: names for the rows, and a column for each arm."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..util.checks import Array
from . import doubts, layouts, summaries
from .columns import Columns
from .items import claim_items, read_items
from .names import NAME_HEADINGS, name_rows
from .numerals import Numerals, is_missing, is_number, is_whole
from .records import Records
from .sheets import UNCALCULATED, UNCALCULATED_PROBLEM

_LONG_HINT = "for a table of observations, name its columns with task_column, arm_column and reward_column"
_SAMPLE = 200  # The rows by which a column is first taken for text or for numbers.
# Reading the numbers of more cells than this takes long, so the table's shape is guessed and checked first.
_MANY_CELLS = 10**6
# How a number with a unit or a qualifier begins, such as "<5", "$3" or "12 kg".
_NEARLY_A_NUMBER = re.compile(r"[<>~$€£]? ?-?\d")


@dataclass(frozen=True, eq=False)
class Wide:
    """A matrix whose rows may repeat a name.

    Attributes:
        values: (R, c) with NaN where one is missing.
        columns: The table's columns that the values come from.
        codes: (R,) each row's index into `row_names`.
        row_names: The distinct names, or the rows' numbers in a table without any.
        naming: The columns that give the names.
        texts: The columns of text that were skipped.
        percentages: Whether any value was written as a percentage.
    """

    values: Array
    columns: list[int]
    codes: Array
    row_names: list[str]
    naming: list[int]
    texts: list[int]
    percentages: bool


def read_wide(table: Columns, role: str, stated: Sequence[Any] | None, item_columns: Sequence[int] = ()) -> Wide:
    """Read a table whose rows are a `role`, "task" or "arm". The `stated` columns name them, if any are."""
    naming = _find_names(table, role) if stated is None else table.claim(f"{role}_column", stated)
    table.drop_named_rows([naming, item_columns])
    free = table.free
    numerals = table.survey(free)
    is_text = _text_columns(numerals)
    if is_text.all():
        raise table.sheet.error(f"no column holds numbers; write plain ones, set `reward_words`, or, {_LONG_HINT}")
    texts = [free[index] for index in np.flatnonzero(is_text)]
    _note_skipped_texts(table, texts)
    if naming:
        codes, row_names = table.names(naming)
    elif item_columns:  # The rows are the items of a single task.
        codes = np.zeros(len(table.rows), dtype=np.intp)
        row_names = ["0"]
    else:
        codes = np.arange(len(table.rows))
        row_names = [str(row) for row in range(len(table.rows))]

    chosen = np.flatnonzero(~is_text)
    columns = [free[index] for index in chosen]
    _check_headings(table, columns)
    values = table.values(free, numerals, chosen)
    counters = [
        column
        for column, own_values in zip(columns, values.T, strict=True)
        if doubts.numbers_replicates(table.keys[column], codes, own_values)
    ]
    if 0 < len(counters) < len(columns):
        table.note_skipped(counters, "of replicates' numbers")
        values = values[:, ~np.isin(columns, counters)]
        columns = [column for column in columns if column not in counters]
    percentages = bool(numerals.percentages[:, chosen].any())
    return Wide(values, columns, codes, row_names, naming, texts, percentages)


def _text_columns(numerals: Numerals) -> Array:
    """The (c,) mask of the columns in which at most a fifth of the filled cells are numbers."""
    numbers = (numerals.numeric | numerals.uncalculated).sum(axis=0)
    filled = (~numerals.missing).sum(axis=0)
    return (filled > 0) & (5 * numbers <= filled)


def _note_skipped_texts(table: Columns, texts: list[int]) -> None:
    """Say that these columns of text are left out, and warn of any that seem meant as numbers."""
    if texts:
        table.note_skipped(texts, "of text")
    for column in texts:
        sample = table.cells([column])[:_SAMPLE, 0]
        if all(_NEARLY_A_NUMBER.match(str(cell)) for cell in sample if cell != ""):
            doubts.warn(
                table,
                f"the column {table.headings[column]!r} is skipped as text; "
                "write plain numbers, or name it in `drop_columns`",
            )


def _check_headings(table: Columns, columns: list[int]) -> None:
    """Refuse a column that has no name of its own."""
    seen = set()
    for column in columns:
        name = table.headings[column]
        if not name:
            raise table.sheet.error("a column has no name; give it one", table.header.row)
        if name == UNCALCULATED:
            raise table.sheet.error(UNCALCULATED_PROBLEM, table.header.row)
        if name in seen:
            raise table.sheet.error(f"the column name {name!r} appears twice; rename one", table.header.row)
        seen.add(name)


def wide_records(table: Columns, check_shape: Callable[[int, int], None]) -> Records:
    """The records of a wide table, whose rows are arms if `transpose` or `arm_column` says so."""
    options = table.options
    if options.count_column:  # It is claimed before the names are sought, and read after rows are dropped.
        table.claim_one("count_column", options.count_column)
    item_columns = claim_items(table)
    transposed = options.transpose or options.arm_column is not None
    stated = options.task_column if options.arm_column is None else options.arm_column
    if options.task is not None:
        if transposed:
            raise table.sheet.error(
                f"`task` names a table's one task, but each column is a task here; or, {_LONG_HINT}"
            )
        if any(table.keys[column] == "task" for column in table.free):
            raise table.sheet.error("`task` and the column 'task' both name the tasks; name it in `drop_columns`")
        stated = ()
    if len(table.rows) * len(table.free) > _MANY_CELLS:
        least_rows, least_columns = _least_shape(table, stated)
        if transposed:
            check_shape(least_columns, least_rows)
        else:
            check_shape(least_rows, least_columns)
    wide = read_wide(table, "arm" if transposed else "task", stated, item_columns)
    if options.task is not None:
        wide = replace(wide, codes=np.zeros_like(wide.codes), row_names=[options.task])
    counts = table.counts(options.count_column)
    items, item_names = read_items(table, item_columns, wide.naming)
    if (item_columns or len(wide.row_names) < len(wide.codes)) and not table.exact_names:
        doubts.warn_of_like_names(table.sheet.source, wide.row_names)
    layouts.check_not_long(table, wide.naming, wide.texts, wide.columns, wide.values)
    if len(wide.columns) == 1 and len(wide.texts + wide.naming) > 1:
        raise table.sheet.error(f"there is one column of numbers beside several of names; {_LONG_HINT}")
    headings = [table.headings[column] for column in wide.columns]
    summaries.check_wide(table, headings, wide.row_names if wide.naming else [], wide.codes, wide.values)
    doubts.warn_of_unlike_columns(table, wide.columns, wide.values)
    if items is None and len(wide.row_names) < len(wide.codes):
        doubts.warn_of_splitting_columns(table, wide.texts, wide.codes, wide.values[:, 0])
        table.notes.append("Rows that repeat a name are pooled as its observations")
    rows, columns = np.divmod(np.arange(wide.values.size), len(headings))
    if counts is not None:
        doubts.warn_of_rates(table, wide.values.ravel(), counts[rows])
    headings_are_places = table.header.row is None and wide.columns == list(range(len(headings)))
    records = Records(
        source=table.sheet.source,
        tasks=wide.codes[rows],
        arms=columns,
        values=wide.values.ravel(),
        counts=None if counts is None else counts[rows],
        task_names=wide.row_names,
        arm_names=headings,
        has_task_names=bool(wide.naming or options.task),
        has_arm_names=not headings_are_places,
        percentages=wide.percentages,
        items=None if items is None else items[rows],
        item_names=item_names,
    )
    return records.transposed() if transposed else records


def _least_shape(table: Columns, stated: Sequence[Any] | None) -> tuple[int, int]:
    """A quick count, from below, of the distinct rows' names and of the columns of numbers."""
    first_row = table.sheet.block(table.rows[:1], table.free)[0]
    starts_with_names = stated is None and not is_number(first_row[0])
    least_rows = table.least_names(table.free[:1]) if starts_with_names else 1
    # The first column and the stated ones may hold names that look like numbers.
    least_columns = sum(map(is_number, first_row)) - 1 - len(stated or ())
    return least_rows, max(1, least_columns)


def _find_names(table: Columns, role: str) -> list[int]:
    """Claim the column headed `role`, or the first, with as many further ones of text as tell the rows apart."""
    if table.header.row is None or not table.free:
        return []
    headed = [column for column in table.free if table.keys[column] == role]
    if headed:
        first = table.free[0]
        if first != headed[0] and table.keys[first] in NAME_HEADINGS:
            _skip_row_numbers(table)
        naming = headed[:1]
    else:
        sample = table.sheet.block(table.rows[:_SAMPLE], table.free[1:]).T
        texts = [column for column, cells in zip(table.free[1:], sample, strict=True) if _is_text(cells, table)]
        main = _main_column_of_names(table, role, texts)
        if main is None:
            return []
        # With items the rows need no names of their own, and a column of text may well hold the questions.
        others = [] if table.options.item_column else [column for column in texts if column != main]
        naming = _telling_rows_apart(table, main, others)
    if len(naming) > 1:
        headings = " and ".join(repr(table.headings[column]) for column in naming)
        table.notes.append(f"The {role}s are named by {headings}")
    table.free = [column for column in table.free if column not in naming]
    return naming


def _main_column_of_names(table: Columns, role: str, texts: list[int]) -> int | None:
    """The first free column, unless it holds row numbers or values. Then it is the first of the `texts`, if any."""
    first = table.free[0]
    cells = table.cells([first])[:, 0].tolist()
    numerals = table.survey([first])
    if table.keys[first] in ("", "index") and texts and all(map(is_whole, cells)):
        _skip_row_numbers(table)
        return texts[0]
    is_mostly_numbers = 2 * numerals.numeric.sum() > (~numerals.missing).sum()
    if table.keys[first] in NAME_HEADINGS or not is_mostly_numbers:
        return first
    heading = table.headings[first]
    cure = f"name the column of names in `{role}_column`, or set that to [] if there is none"
    holds_outcomes = table.sheet.typed and set(cells) <= {0, 1}
    if all(map(is_whole, cells)) and not holds_outcomes:
        raise table.sheet.error(f"this column could hold names or numbers; {cure}; or, {_LONG_HINT}", None, heading)
    if texts:
        return texts[0]
    if not table.sheet.typed:
        doubts.warn(table, f"the column {heading!r} is read as numbers; {cure}")
    return None


def _telling_rows_apart(table: Columns, main: int, texts: list[int]) -> list[int]:
    """The main column with the fewest of the first `texts` that give each row its own name; alone, if none do."""
    for count in range(len(texts) + 1):
        columns = [main, *texts[:count]]
        _, names = name_rows(table.cells(columns), table.spell)
        if len(names) == len(table.rows):
            return columns
    return [main]


def _skip_row_numbers(table: Columns) -> None:
    """Leave out the first free column."""
    table.note_skipped(table.free[:1], "of row numbers")
    table.free = table.free[1:]


def _is_text(cells: Array, table: Columns) -> bool:
    if any(cell in table.options.reward_words for cell in cells):
        return False
    return not any(map(is_number, cells)) and not all(is_missing(cell, table.options) for cell in cells)
