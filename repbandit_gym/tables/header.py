"""Finding a table's header among the rows of a sheet."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .names import NAME_HEADINGS, key_of, name_of
from .numerals import is_missing, is_number, is_whole
from .options import TableOptions
from .sheets import Cell, Sheet

_SEARCH = 100


class Header(NamedTuple):
    """The header's row in the sheet, or None for a bare matrix; a heading for each column; and the first data row."""

    row: int | None
    headings: list[Cell]
    body: int


def find_named(sheet: Sheet, roles: Sequence[Sequence[Any]]) -> tuple[int, int]:
    """The first row that holds the columns of the most `roles`, and of how many."""
    wanted = [{key_of(name) for name in names} for names in roles]
    parts = [{key_of(part.strip()) for name in names for part in str(name).split(",")} for names in roles]
    best = (0, 0)
    for index in range(min(len(sheet), _SEARCH)):
        keys = {key_of(cell) for cell in sheet.row(index) if index < 10 or isinstance(cell, str)}
        found = sum(whole <= keys or split <= keys for whole, split in zip(wanted, parts, strict=True))
        if found > best[1]:
            best = (index, found)
        if found == len(roles) or sheet.typed or (index >= 10 and len(keys) > 1000):
            break
    return best


def header_at(sheet: Sheet, row: int) -> Header:
    """The header in this row. One that is a cell short, as R writes it, gets an empty first heading."""
    headings = sheet.row(row)
    return Header(row, ["", *headings] if _is_one_short(sheet, row) else headings, row + 1)


def find_header(sheet: Sheet, options: TableOptions) -> Header:
    """The header of a wide table whose columns are not known: the first row of the usual width."""
    if sheet.typed:
        return Header(0, sheet.row(0), 1)
    tally = np.bincount(sheet.widths[sheet.widths > 1])
    usual = len(tally) - 1 - int(tally[::-1].argmax())
    start = int((sheet.widths >= usual).argmax())
    first = sheet.row(start)
    values = [cell for cell in first[1:] if not is_missing(cell, options)]
    like_data = 2 * sum(map(is_number, values)) >= len(values)
    adjacent = start > 0 and sheet.numbers[start - 1] + 1 == sheet.numbers[start]
    if adjacent and like_data and key_of(first[0]) not in NAME_HEADINGS and _is_one_short(sheet, start - 1):
        is_title = sheet.numbers[start - 1] in sheet.prose or sheet.widths[start - 1] == 1
        if not is_title:
            return header_at(sheet, start - 1)
    if like_data and all(_is_data(cell, options) for row in range(start + 1) for cell in sheet.row(row)):
        numbers = [cell for row in range(start + 1) for cell in sheet.row(row) if not is_missing(cell, options)]
        if not all(map(is_whole, numbers)) or (first[0] != "" and len(numbers) < len(first)):
            return Header(None, [str(column) for column in range(sheet.widths.max())], 0)
    margin = next(column for column in itertools.count() if _holds_anything(sheet, start, column))
    corner, names = first[min(margin, len(first) - 1)], first[margin + 1 :]
    names = [cell for cell in names if key_of(cell) not in ("", "na", "nan", "n/a")]
    if key_of(corner) not in NAME_HEADINGS and names and all(map(is_number, names)):
        # Taking a row of data for names would silently lose a task.
        rest = (cell for row in range(start + 1, len(sheet)) for cell in sheet.row(row)[margin + 1 :])
        if not all(map(is_whole, names)) or all(is_whole(cell) or is_missing(cell, options) for cell in rest):
            raise sheet.error(
                "this could be a header or data; start the table with a header whose first cell is 'task'", start
            )
    if key_of(corner).startswith("#") and len(key_of(corner)) > 1:  # As numpy.savetxt writes a header.
        first[margin] = name_of(corner).lstrip("# ")
    return Header(start, first, start + 1)


def _is_data(cell: Cell, options: TableOptions) -> bool:
    return is_missing(cell, options) or is_number(cell)


def _holds_anything(sheet: Sheet, start: int, column: int) -> bool:
    return bool((sheet.block(np.arange(start, len(sheet)), [column]) != "").any())


def _is_one_short(sheet: Sheet, row: int) -> bool:
    """Whether the rows below are one cell longer, and start with distinct names."""
    below, first = np.arange(row + 1, len(sheet)), sheet.row(row)[0]
    if not len(below) or sheet.typed or first == "" or (sheet.widths[below] == sheet.widths[row] + 1).mean() <= 0.5:
        return False
    names = sheet.block(below, [0])[:, 0].tolist()
    return len(set(names)) == len(names) and (key_of(first) not in NAME_HEADINGS or all(map(is_whole, names)))
