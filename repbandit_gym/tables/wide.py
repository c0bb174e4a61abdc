"""The wide layout: names for the rows, and a column for each arm."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..util.checks import Array
from . import doubts, layouts, summaries
from .columns import Columns
from .names import NAME_HEADINGS, name_rows
from .numerals import is_missing, is_number, is_whole
from .records import Records
from .sheets import UNCALCULATED, UNCALCULATED_PROBLEM

_LONG_HINT = "for a table of observations, name its columns with task_column, arm_column and reward_column"
_SAMPLE = 200  # The rows by which a column is first taken for text or for numbers.


@dataclass(frozen=True, eq=False)
class Wide:
    """A matrix whose rows may repeat a name.

    Attributes:
        values: (R, c) with NaN where one is missing.
        columns: The table's columns that they come from.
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


def read_wide(table: Columns, role: str, stated: Sequence[Any] | None) -> Wide:
    """Read a table whose rows are a `role`, "task" or "arm". The `stated` columns name them, if any are."""
    naming = _find_names(table, role) if stated is None else table.claim(f"{role}_column", stated)
    table.drop_named_rows([naming])
    free = table.free
    numerals = table.survey(free)
    numbers = (numerals.numeric | numerals.uncalculated).sum(axis=0)
    filled = (~numerals.missing).sum(axis=0)
    is_text = (filled > 0) & (5 * numbers <= filled)
    texts, chosen = [free[index] for index in np.flatnonzero(is_text)], np.flatnonzero(~is_text)
    if not len(chosen):
        raise table.sheet.error(f"no column holds numbers; write plain ones, or, {_LONG_HINT}")
    if texts:
        table.note_skipped(texts, "of text")
    for column in texts:
        if all(re.match(r"[<>~$€£]? ?-?\d", str(cell)) for cell in table.cells([column])[:_SAMPLE, 0] if cell != ""):
            doubts.warn(
                table,
                f"the column {table.headings[column]!r} is skipped as text; "
                "write plain numbers, or name it in `drop_columns`",
            )
    codes, names = (
        table.names(naming) if naming else (np.arange(len(table.rows)), [str(row) for row in range(len(table.rows))])
    )
    columns, seen = [free[index] for index in chosen], set()
    for column in columns:
        if not (name := table.headings[column]):
            raise table.sheet.error("a column has no name; give it one", table.header.row)
        if name == UNCALCULATED:
            raise table.sheet.error(UNCALCULATED_PROBLEM, table.header.row)
        if name in seen:
            raise table.sheet.error(f"the column name {name!r} appears twice; rename one", table.header.row)
        seen.add(name)
    values = table.values(free, numerals, chosen)
    counters = [
        column
        for column, own in zip(columns, values.T, strict=True)
        if doubts.numbers_replicates(table.keys[column], codes, own)
    ]
    if 0 < len(counters) < len(columns):
        table.note_skipped(counters, "of replicates' numbers")
        values, columns = values[:, ~np.isin(columns, counters)], [c for c in columns if c not in counters]
    percentages = bool(numerals.percentages[:, chosen].any())
    return Wide(values, columns, codes, names, naming, texts, percentages)


def wide_records(table: Columns, check_shape: Callable[[int, int], None]) -> Records:
    """The records of a wide table, whose rows are arms if `transpose` or `arm_column` says so."""
    options = table.options
    if options.count_column:  # It is claimed before the names are sought, and read after rows are dropped.
        table.claim_one("count_column", options.count_column)
    transposed = options.transpose or options.arm_column is not None
    stated = options.task_column if options.arm_column is None else options.arm_column
    if len(table.rows) * len(table.free) > 10**6:  # Reading the numbers would take long, so guess the shape first.
        sample = table.sheet.block(table.rows[:1], table.free)[0]
        named = stated is None and not is_number(sample[0])
        shape = (
            table.least_names(table.free[:1]) if named else 1,
            max(1, sum(map(is_number, sample)) - 1 - len(stated or ())),
        )
        check_shape(*(shape[::-1] if transposed else shape))
    wide = read_wide(table, "arm" if transposed else "task", stated)
    counts = table.counts(options.count_column)
    layouts.check_not_long(table, wide.naming, wide.texts, wide.columns, wide.values)
    if len(wide.columns) == 1 and len(wide.texts + wide.naming) > 1:
        raise table.sheet.error(f"there is one column of numbers beside several of names; {_LONG_HINT}")
    headings = [table.headings[column] for column in wide.columns]
    summaries.check_wide(table, headings, wide.row_names if wide.naming else [], wide.codes, wide.values)
    doubts.warn_of_unlike_columns(table, wide.columns, wide.values)
    doubts.warn_of_splitting_columns(table, wide.texts, wide.codes, wide.values[:, 0])
    if len(wide.row_names) < len(wide.codes):
        table.notes.append("Rows that repeat a name are pooled as its observations")
    rows, columns = np.divmod(np.arange(wide.values.size), len(headings))
    if counts is not None:
        doubts.warn_of_rates(table, wide.values.ravel(), counts[rows])
    numbered = table.header.row is None and wide.columns == list(range(len(headings)))
    records = Records(
        table.sheet.source,
        wide.codes[rows],
        columns,
        wide.values.ravel(),
        None if counts is None else counts[rows],
        wide.row_names,
        headings,
        (bool(wide.naming), not numbered),
        percentages=wide.percentages,
    )
    return records.transposed() if transposed else records


def _find_names(table: Columns, role: str) -> list[int]:
    """Claim the column headed `role`, or the first, with as many further ones of text as tell the rows apart."""
    if table.header.row is None or not table.free:
        return []
    first, keys = table.free[0], table.keys
    headed = [column for column in table.free if keys[column] == role]
    if headed:
        if headed[0] != first and keys[first] in NAME_HEADINGS:
            table.note_skipped([first], "of row numbers")
        table.free = [c for c in table.free if c != headed[0] and (c != first or keys[c] not in NAME_HEADINGS)]
        return headed[:1]
    labels = table.cells([first])[:, 0].tolist()
    sample = table.sheet.block(table.rows[:_SAMPLE], table.free[1:]).T
    texts = [c for c, cells in zip(table.free[1:], sample, strict=True) if _is_text(cells, table)]
    numeric = table.survey([first])
    naming = [first]
    if keys[first] in ("", "index") and texts and all(map(is_whole, labels)):
        table.note_skipped([first], "of row numbers")
        table.free, naming = table.free[1:], [texts.pop(0)]
    elif keys[first] not in NAME_HEADINGS and 2 * numeric.numeric.sum() > (~numeric.missing).sum():
        cure = f"name the column of names in `{role}_column`, or set that to [] if there is none"
        if all(map(is_whole, labels)) and not (table.sheet.typed and set(labels) <= {0, 1}):
            raise table.sheet.error(
                f"this column could hold names or numbers; {cure}; or, {_LONG_HINT}", None, table.headings[first]
            )
        if not texts and not table.sheet.typed:
            doubts.warn(table, f"the column {table.headings[first]!r} is read as numbers; {cure}")
        naming = [texts.pop(0)] if texts else []
    for more in range(len(texts) + 1 if naming else 0):
        if len(name_rows(table.cells(naming + texts[:more]), table.spell)[1]) == len(labels):
            naming += texts[:more]
            break
    if len(naming) > 1:
        table.notes.append(f"The {role}s are named by {' and '.join(repr(table.headings[c]) for c in naming)}")
    table.free = [column for column in table.free if column not in naming]
    return naming


def _is_text(cells: Array, table: Columns) -> bool:
    return not any(map(is_number, cells)) and not all(is_missing(cell, table.options) for cell in cells)
