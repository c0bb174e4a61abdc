"""The two layouts of a table: wide, with a number for each row and column, and long, with one a row."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..util import checks
from ..util.checks import Array
from .numerals import is_number, is_whole, parse_all
from .sheets import Cell, Row, Sheet

_NAME_HEADINGS = {"", "task", "tasks", "arm", "arms", "name", "id", "index"}
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "avg", "median", "std", "all"}
_LONG_HINT = " or, for a table of observations, name its columns with task_column, arm_column and reward_column"
_HEADER_SEARCH = 100


def name_of(cell: Cell) -> str:
    """A cell as a name. Spreadsheets turn the name 1478 into 1478.0, which is undone."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell) if isinstance(cell, str) else f"{cell:.15g}"


def key_of(cell: Cell) -> str:
    """What names are matched by: no letter case, and no thousands separators that a spreadsheet may have added."""
    key = name_of(cell).casefold()
    return re.sub(r"\D", "", key) if re.fullmatch(r"[1-9]\d{0,2}([ ,.]\d{3})+", key) else key


def _cell(row: Row, index: int) -> Cell:
    return row.cells[index] if index < len(row.cells) else ""


def _require_no_more(sheet: Sheet, rows: list[Row], width: int) -> None:
    if not rows:
        raise sheet.error("there is a header but no data; add a row below it")
    for row in rows:
        if len(row.cells) > width:
            raise sheet.error(
                f"{len(row.cells)} cells where the table has {width}; quote any cell that holds the delimiter",
                row.number,
            )


@dataclass(frozen=True, eq=False)
class Wide:
    """A matrix with the names of its rows and columns, where the file gives them."""

    values: Array
    row_names: list[str] | None
    column_names: list[str] | None


def read_wide(sheet: Sheet, decimal: str | None, names_heading: str) -> Wide:
    """Read a matrix below any title. Names of rows and columns are optional where their absence is plain.

    The rows' names are in the first column, or in the one headed `names_heading`.
    """
    widths = Counter(len(row.cells) for row in sheet.rows if len(row.cells) > 1)
    if not widths:
        raise sheet.error("no table with two or more columns was found; separate cells by commas, semicolons or tabs")
    usual = max(widths, key=lambda width: (widths[width], width))
    start = next(index for index, row in enumerate(sheet.rows) if len(row.cells) >= usual)
    margin = min(next(i for i, cell in enumerate(row.cells) if cell != "") for row in sheet.rows[start:])
    header, *rows = (Row(row.number, row.cells[margin:]) for row in sheet.rows[start:])
    keys = [key_of(cell) for cell in header.cells]
    if keys[0].startswith("#") and len(keys[0]) > 1:  # As numpy.savetxt writes a header.
        header.cells[0] = name_of(header.cells[0]).lstrip("# ")
    if names_heading in keys[1:]:
        skip = int(keys[0] in _NAME_HEADINGS)  # A row index, as pandas writes it.
        header, *rows = (_moved_to_front(row, keys.index(names_heading), skip) for row in (header, *rows))
    width, corner = len(header.cells), header.cells[0]

    if all(map(is_number, header.cells)) and not all(map(is_whole, header.cells)) and start == 0:
        header, rows, first = Row(0, [str(number + 1) for number in range(width)]), sheet.rows, 0
    else:
        _require_header(sheet, header, rows)
        labels = [row.cells[0] for row in rows]
        first = int(key_of(corner) in _NAME_HEADINGS or 2 * sum(map(is_number, labels)) <= len(labels))
        if not first:
            cure = f"head a column of names {names_heading!r}"
            if all(map(is_whole, labels)):
                raise sheet.error(f"this column could hold names or numbers; {cure}{_LONG_HINT}", None, name_of(corner))
            warnings.warn(f"{sheet.path}: the column {name_of(corner)!r} is read as numbers; {cure}", stacklevel=2)
    _require_no_more(sheet, rows, width)

    columns = [name_of(cell) for cell in header.cells[first:]]
    row_names = [name_of(row.cells[0]) for row in rows] if first else None
    summaries = _SUMMARIES if names_heading == "task" else set()  # A feature may well be a mean.
    _require_names(sheet, "column", columns, [header.number] * len(columns), summaries)
    _require_names(sheet, "row", row_names or [], [row.number for row in rows], summaries)
    cells = [_cell(row, index) for row in rows for index in range(first, width)]
    values = parse_all(sheet, cells, lambda i: (rows[i // len(columns)].number, columns[i % len(columns)]), decimal)
    return Wide(values.reshape(len(rows), -1), row_names, columns if header.number else None)


def _moved_to_front(row: Row, index: int, skip: int) -> Row:
    return Row(row.number, [_cell(row, index), *row.cells[skip:index], *row.cells[index + 1 :]])


def _require_header(sheet: Sheet, header: Row, rows: list[Row]) -> None:
    """Refuse a first row that looks like data, since taking it for names would silently lose a task."""
    names = header.cells[1:]
    if key_of(header.cells[0]) in _NAME_HEADINGS or not all(map(is_number, names)):
        return
    if not all(map(is_whole, names)) or all(is_whole(cell) for row in rows for cell in row.cells[1:]):
        raise sheet.error(
            "this could be a header or data; start the table with a header whose first cell is 'task'", header.number
        )


def _require_names(sheet: Sheet, kind: str, names: list[str], numbers: list[int], summaries: set[str]) -> None:
    seen = set()
    for name, number in zip(names, numbers, strict=False):
        if not name:
            raise sheet.error(f"a {kind} has no name; give it one", number)
        if name in seen:
            raise sheet.error(f"the {kind} name {name!r} appears twice; rename one{_LONG_HINT}", number)
        if name.casefold().rstrip(":.") in summaries:
            raise sheet.error(f"the {kind} {name!r} looks like a summary; remove or rename it", number)
        seen.add(name)


@dataclass(frozen=True, eq=False)
class Long:
    """Observations: (N,) indices into the sorted names, and (N,) rewards."""

    tasks: Array
    arms: Array
    rewards: Array
    task_names: list[str]
    arm_names: list[str]


def find_long_header(sheet: Sheet, columns: list[str], least: int) -> int | None:
    """The index of the first row that holds most of these column names, if that is at least `least`."""
    wanted = {key_of(column) for column in columns}
    found = [len(wanted & set(map(key_of, row.cells))) for row in sheet.rows[:_HEADER_SEARCH]]
    return found.index(max(found)) if found and max(found) >= least else None


def read_long(sheet: Sheet, start: int, columns: list[str], decimal: str | None) -> Long:
    """Read the task, arm and reward `columns` below the header at index `start`."""
    header, rows = sheet.rows[start], sheet.rows[start + 1 :]
    keys = [key_of(cell) for cell in header.cells]
    for role, column in zip(("task", "arm", "reward"), columns, strict=True):
        if keys.count(key_of(column)) != 1:
            raise sheet.error(
                f"{keys.count(key_of(column))} columns are named {column!r}; set `{role}_column` to one of "
                f"{checks.listing(map(name_of, header.cells))}",
                header.number,
            )
    _require_no_more(sheet, rows, len(keys))
    task_cells, arm_cells, reward_cells = (
        [_cell(row, index) for row in rows] for index in (keys.index(key_of(c)) for c in columns)
    )
    for column, cells in zip(columns, (task_cells, arm_cells), strict=False):
        if "" in cells:
            raise sheet.error("the cell is empty; fill it in, or remove its row", rows[cells.index("")].number, column)
    rewards = parse_all(sheet, reward_cells, lambda index: (rows[index].number, columns[2]), decimal)
    (tasks, task_names), (arms, arm_names) = (
        _number(sheet, task_cells, arm_cells),
        _number(sheet, arm_cells, task_cells),
    )
    return Long(tasks, arms, rewards, task_names, arm_names)


def _number(sheet: Sheet, cells: list[Cell], partners: list[Cell]) -> tuple[Array, list[str]]:
    """Each cell's index among the sorted names. Spellings that differ only in case are one name."""
    names = {cell: name_of(cell) for cell in {*cells, *partners}}
    spellings: dict[str, list[str]] = {}
    for name, _ in Counter(names[cell] for cell in cells).most_common():
        spellings.setdefault(name.casefold(), []).append(name)
    pairs = {(names[cell], names[partner].casefold()) for cell, partner in zip(cells, partners, strict=True)}
    covered, everyone = Counter(name for name, _ in pairs), len({partner for _, partner in pairs})
    for variants in spellings.values():
        if len(complete := [name for name in variants if covered[name] == everyone]) > 1:
            raise sheet.error(
                f"{complete[0]!r} and {complete[1]!r} could be one name or two; spell them alike, or apart"
            )
    order = sorted(
        spellings, key=lambda key: [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d{1,18})", key))]
    )
    index = {key: number for number, key in enumerate(order)}
    return np.array([index[names[cell].casefold()] for cell in cells]), [spellings[key][0] for key in order]
