"""Finding a table's header among the rows of a sheet."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .names import NAME_HEADINGS, key_of, name_of
from .numerals import is_missing, is_number, is_whole
from .options import TableOptions
from .sheets import Cell, Sheet

# A header with known headings is sought in this many rows.
_ROWS_SEARCHED = 100
# Below these rows the search is cheaper: numbers are not taken for headings, and a very wide row ends it.
_TOP_ROWS = 10
_VERY_WIDE = 1000


class Header(NamedTuple):
    """The header's row in the sheet, or None for a bare matrix; a heading for each column; and the first data row."""

    row: int | None
    headings: list[Cell]
    body: int


def find_named(sheet: Sheet, roles: Sequence[Sequence[Any]]) -> tuple[int, int]:
    """Find a header by its headings.

    Args:
        sheet: The table's cells.
        roles: For each role, such as the tasks, the names of all its columns. A text with commas may list several.

    Returns:
        The first row that holds the columns of the most roles, and the number of those roles.
    """
    whole_keys = [{key_of(name) for name in names} for names in roles]
    split_keys = [{key_of(part.strip()) for name in names for part in str(name).split(",")} for names in roles]
    best_row = 0
    most_found = 0
    for row in range(min(len(sheet), _ROWS_SEARCHED)):
        is_near_top = row < _TOP_ROWS
        keys = {key_of(cell) for cell in sheet.row(row) if is_near_top or isinstance(cell, str)}
        found = sum(whole <= keys or split <= keys for whole, split in zip(whole_keys, split_keys, strict=True))
        if found > most_found:
            best_row = row
            most_found = found
        if found == len(roles) or sheet.typed or (not is_near_top and len(keys) > _VERY_WIDE):
            break
    return best_row, most_found


def header_at(sheet: Sheet, row: int) -> Header:
    """The header in this row. One that is a cell short, as R writes it, gets an empty first heading."""
    headings = sheet.row(row)
    return Header(row, ["", *headings] if _is_one_short(sheet, row) else headings, row + 1)


def find_header(sheet: Sheet, options: TableOptions) -> Header:
    """The header of a wide table whose columns are not known: the first row of the usual width."""
    if sheet.typed:
        return Header(0, sheet.row(0), 1)
    start = _first_full_row(sheet)
    cells = sheet.row(start)
    filled = [cell for cell in cells[1:] if not is_missing(cell, options)]
    looks_like_data = 2 * sum(map(is_number, filled)) >= len(filled)
    if looks_like_data and _follows_short_header(sheet, start):
        return header_at(sheet, start - 1)
    if looks_like_data and _is_bare_matrix(sheet, start, options):
        return Header(None, [str(column) for column in range(sheet.widths.max())], 0)

    # A title above the table may fill columns to the left of it.
    margin = next(column for column in itertools.count() if _holds_anything(sheet, start, column))
    corner = cells[min(margin, len(cells) - 1)]
    if key_of(corner) not in NAME_HEADINGS and _could_be_data(sheet, start, margin, options):
        # Taking a row of data for names would silently lose a task.
        raise sheet.error(
            "this could be a header or data; start the table with a header whose first cell is 'task'", start
        )
    if key_of(corner).startswith("#") and len(key_of(corner)) > 1:  # As numpy.savetxt writes a header.
        cells[margin] = name_of(corner).lstrip("# ")
    return Header(start, cells, start + 1)


def _first_full_row(sheet: Sheet) -> int:
    """The first row that has at least the commonest width. Of equally common widths, the largest counts."""
    rows_by_width = np.bincount(sheet.widths[sheet.widths > 1])
    usual_width = np.flatnonzero(rows_by_width == rows_by_width.max())[-1]
    return int((sheet.widths >= usual_width).argmax())


def _follows_short_header(sheet: Sheet, row: int) -> bool:
    """Whether the line just above this row is a header that is a cell short, and no title."""
    above = row - 1
    is_adjacent = row > 0 and sheet.numbers[above] + 1 == sheet.numbers[row]
    if not is_adjacent or key_of(sheet.row(row)[0]) in NAME_HEADINGS or not _is_one_short(sheet, above):
        return False
    is_title = sheet.numbers[above] in sheet.prose or sheet.widths[above] == 1
    return not is_title


def _is_bare_matrix(sheet: Sheet, start: int, options: TableOptions) -> bool:
    """Whether the rows up to and including `start` hold only numbers, which cannot be a header of numbered arms."""
    filled = []
    for row in range(start + 1):
        own = [cell for cell in sheet.row(row) if not is_missing(cell, options)]
        if not all(map(is_number, own)):
            return False
        filled += own
    cells = sheet.row(start)
    has_gaps = cells[0] != "" and len(filled) < len(cells)  # A header may lack only its first cell.
    return has_gaps or not all(map(is_whole, filled))


def _could_be_data(sheet: Sheet, row: int, margin: int, options: TableOptions) -> bool:
    """Whether the row's cells after its corner are numbers, and not whole ones that stand out above fractions."""
    names = [cell for cell in sheet.row(row)[margin + 1 :] if key_of(cell) not in ("", "na", "nan", "n/a")]
    if not names or not all(map(is_number, names)):
        return False
    if not all(map(is_whole, names)):
        return True
    cells_below = (cell for below in range(row + 1, len(sheet)) for cell in sheet.row(below)[margin + 1 :])
    return all(is_whole(cell) or is_missing(cell, options) for cell in cells_below)


def _holds_anything(sheet: Sheet, start: int, column: int) -> bool:
    return bool((sheet.block(np.arange(start, len(sheet)), [column]) != "").any())


def _is_one_short(sheet: Sheet, row: int) -> bool:
    """Whether most rows below are one cell longer, and all start with distinct names."""
    below = np.arange(row + 1, len(sheet))
    first = sheet.row(row)[0]
    if not len(below) or sheet.typed or first == "":
        return False
    is_one_longer = sheet.widths[below] == sheet.widths[row] + 1
    if is_one_longer.mean() <= 0.5:
        return False
    names = sheet.block(below, [0])[:, 0].tolist()
    return len(set(names)) == len(names) and (key_of(first) not in NAME_HEADINGS or all(map(is_whole, names)))
