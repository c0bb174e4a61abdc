"""Cells as names."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ..util.checks import Array
from .sheets import Cell

NAME_HEADINGS = {"", "task", "tasks", "arm", "arms", "name", "id", "index"}
"""Headings that mark a first column as one of names, whatever it holds."""
_SPREADSHEET_WHOLE = re.compile(r"(\d+)[.,]0+")
_GROUPED_DIGITS = re.compile(r"[1-9]\d{0,2}([ ,.]\d{3})+")


def name_of(cell: Cell) -> str:
    """A cell as a name. Spreadsheets turn the name 1478 into 1478.0, which is undone."""
    if isinstance(cell, str):
        match = _SPREADSHEET_WHOLE.fullmatch(cell)
        return match[1] if match else cell
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e20 else f"{cell:.15g}"
    return str(cell)


def spelling_of(cell: Cell) -> str:
    """A cell as a name, just as it is written: 1.0 stays apart from 1."""
    if isinstance(cell, str):
        return cell
    is_whole_float = isinstance(cell, float) and name_of(cell).lstrip("-").isdigit()
    return f"{name_of(cell)}.0" if is_whole_float and float(cell).is_integer() else name_of(cell)


def key_of(cell: Cell) -> str:
    """What names are matched by: no letter case, and no thousands separators that a spreadsheet may have added."""
    key = name_of(cell).casefold()
    return re.sub(r"\D", "", key) if _GROUPED_DIGITS.fullmatch(key) else key


def natural_order(name: str) -> list[int | str]:
    """A sort key by which 9 comes before 10."""
    parts = re.split(r"(\d{1,18})", name)  # The runs of digits are at the odd places.
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def factorise(values: Sequence[object]) -> tuple[Array, list]:
    """Each value's index among the distinct ones, and those in the order of their first appearance."""
    index = {value: number for number, value in enumerate(dict.fromkeys(values))}
    return np.fromiter(map(index.__getitem__, values), np.intp, len(values)), list(index)


def name_rows(cells: Array, spell: Callable[[Cell], str] = name_of) -> tuple[Array, list[tuple[str, ...]]]:
    """`factorise` for the names in the rows of (R, c) cells, as `name_of` or `spelling_of` gives them."""
    if spell is not name_of:  # The numbers 1 and 1.0 are equal, so they are spelled before they are compared.
        cells = np.fromiter(map(spell, cells.flat), object, cells.size).reshape(cells.shape)
    # Only the distinct rows are spelled. One column is far quicker to compare without a tuple for each row.
    if cells.shape[1] == 1:
        codes, distinct_cells = factorise(cells[:, 0].tolist())
        spelled: list[tuple[str, ...]] = [(spell(cell),) for cell in distinct_cells]
    else:
        codes, distinct_rows = factorise(list(map(tuple, cells.tolist())))
        spelled = [tuple(map(spell, row)) for row in distinct_rows]
    merged, names = factorise(spelled)
    return merged[codes], names
