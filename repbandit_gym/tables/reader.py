"""From a source to records, by either layout."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .blocks import complete_block
from .columns import Columns
from .header import Header, find_header, find_named, header_at
from .long import long_records
from .names import key_of
from .options import TableOptions
from .records import Records
from .sheets import Sheet
from .sources import read_sheet
from .wide import read_wide, wide_records


def read_records(
    source: Any,
    options: TableOptions,
    check_shape: Callable[[int, int], None] = lambda *_: None,
    *,
    exact_names: bool = False,
) -> Records:
    """Read a wide or a long table.

    Args:
        source: A file, or a pandas or polars frame.
        options: How to read it.
        check_shape: Is told early how many tasks and arms there are at least, and may refuse them.
        exact_names: Whether to keep apart every spelling of a task or arm, such as `A` and `a`, or `1` and `1.0`.

    Returns:
        The observations. Their `notes` count every row that gave none.
    """
    sheet = _open(source, options)
    header, is_long = _find_layout(sheet, options)
    table = Columns(sheet, header, options, exact_names=exact_names)
    records = _without_missing(table, (long_records if is_long else wide_records)(table, check_shape))
    if options.missing == "complete":
        return records.keep(*complete_block(records.totals() > 0), "outside the complete block")
    if options.missing == "error" and not (seen := records.totals()).all():
        task, arm = divmod(int(seen.argmin()), records.shape[1])
        raise sheet.error(
            f"task {records.task_names[task]!r} has no observation of arm {records.arm_names[arm]!r} "
            f"({np.sum(seen == 0):,} such cells); add one, or set `missing` to 'unavailable' or 'complete'"
        )
    return records


def read_features(source: Any, arm_names: Sequence[str] | None, options: TableOptions) -> tuple[Array, list[str]]:
    """The (n, d) features of these arms, from a wide table with an arm a row; and notes on what was skipped."""
    options = TableOptions(encoding=options.encoding, decimal=options.decimal)
    sheet = _open(source, options)
    table = Columns(sheet, find_header(sheet, options), options)
    wide = read_wide(table, "arm", None)
    if arm_names is None or not wide.naming:
        raise InputError(f"{sheet.source} is matched to the arms by name; name the arms in both tables")
    if len(wide.row_names) < len(wide.codes):
        raise sheet.error(f"the row name {wide.row_names[np.bincount(wide.codes).argmax()]!r} appears twice; keep one")
    rows = {key_of(name): row for row, name in enumerate(wide.row_names)} | {
        name: row for row, name in enumerate(wide.row_names)
    }
    if absent := [name for name in arm_names if name not in rows and key_of(name) not in rows]:
        raise sheet.error(f"there is no row for the arms {checks.listing(absent)}; add one for each")
    chosen = [rows[name if name in rows else key_of(name)] for name in arm_names]
    for row, column in np.argwhere(np.isnan(wide.values[chosen]))[:1]:
        raise table.error("the feature is missing; fill it in, or remove its column", chosen[row], wide.columns[column])
    return wide.values[chosen], [f"In the features: {note[0].lower()}{note[1:]}" for note in table.notes]


def _open(source: Any, options: TableOptions) -> Sheet:
    sheet = read_sheet(source, options.encoding, options.sheet)
    if not (sheet.widths > 1).any():
        raise sheet.error(
            "no table with two or more columns was found; separate cells by commas, semicolons, tabs or spaces"
        )
    return sheet


def _find_layout(sheet: Sheet, options: TableOptions) -> tuple[Header, bool]:
    """The header, and whether the table is long: the options say so, or two of its three columns are found."""
    tasks, arms, reward = options.task_column, options.arm_column, options.reward_column
    row, found = find_named(sheet, [tasks or ["task"], arms or ["arm"], reward or ["reward"]])
    is_long = bool(found >= 2 or reward or (tasks and arms))
    if is_long and found:
        return header_at(sheet, row), True
    if names := [name for name in tasks or arms or () if not str(name).isdigit()]:
        row, found = find_named(sheet, [names])
        if found:
            return header_at(sheet, row), is_long
    return find_header(sheet, options), is_long


def _without_missing(table: Columns, records: Records) -> Records:
    """Leave out the records without a value or a trial, and then any task or arm without records."""
    values, counts = records.values, records.counts
    kept = ~np.isnan(values)
    if counts is not None:
        if (kept & (counts == 0) & (values != 0)).any():
            raise table.sheet.error("a row has a reward but no count; fill in its count, or remove it")
        kept &= counts > 0
    if not kept.any():
        raise table.sheet.error("every value is missing; check the options and the file")
    if not kept.all():
        table.notes.append(f"Skipped {checks.counted((~kept).sum(), 'missing value')}")
    parts = {
        key: part[kept] for key in ("tasks", "arms", "values", "counts") if (part := getattr(records, key)) is not None
    }
    records = dataclasses.replace(records, notes=tuple(table.notes), **parts)
    tasks, arms = (
        np.bincount(codes, minlength=size) > 0
        for codes, size in zip((records.tasks, records.arms), records.shape, strict=True)
    )
    return records.keep(tasks, arms, "without any value")
