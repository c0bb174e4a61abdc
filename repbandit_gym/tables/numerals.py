"""Reading numbers whose decimal mark is not stated."""

import math
import re
from collections.abc import Callable

import numpy as np

from ..util import checks
from ..util.checks import Array
from .sheets import Cell, Sheet

_PATTERNS = {
    mark: re.compile(rf"[+-]?([1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+|\d*)([{mark}]\d*)?([eE][+-]?\d+)?")
    for mark, group in ((".", ","), (",", "."))
}
_TO_PLAIN = {mark: str.maketrans(mark, ".", group + " '\u2019") for mark, group in ((".", ","), (",", "."))}


def parse(cell: Cell, mark: str) -> float:
    """The cell's finite value with this decimal mark, or NaN."""
    if isinstance(cell, str):
        text = cell.replace("\u2212", "-")
        try:
            cell = float(text.translate(_TO_PLAIN[mark])) if _PATTERNS[mark].fullmatch(text) else math.nan
        except ValueError:
            return math.nan
    return cell if math.isfinite(cell) else math.nan


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number with either mark."""
    return any(not math.isnan(parse(cell, mark)) for mark in _PATTERNS)


def is_whole(cell: Cell) -> bool:
    """Whether the cell is written as a whole number."""
    return cell.lstrip("+-").isdigit() if isinstance(cell, str) else cell.is_integer()


def parse_all(sheet: Sheet, cells: list[Cell], place: Callable[[int], tuple[int, str]], decimal: str | None) -> Array:
    """The values of cells that share one decimal mark. `place` gives the row and column of a cell's index."""
    if decimal is not None:
        marks = [checks.one_of("decimal mark", decimal, _PATTERNS)]
    elif sheet.delimiter == ";" or any("," in cell for cell in cells if isinstance(cell, str)):
        marks = list(_PATTERNS)
    else:
        marks = ["."]
    readings = sorted(
        (np.array([parse(cell, mark) for cell in cells]) for mark in marks), key=lambda a: np.isnan(a).sum()
    )
    values = readings[0]
    if np.isnan(values).any():
        index = int(np.isnan(values).argmax())
        if cells[index] == "":
            formula = "" if sheet.delimiter else ", or a formula that was never calculated"
            raise sheet.error(f"the cell is empty{formula}; fill it in, or remove its row or column", *place(index))
        cause = "has another decimal mark than the rest" if is_number(cells[index]) else "is not a number"
        raise sheet.error(f"{cells[index]!r} {cause}; write a plain number", *place(index))
    if not np.isnan(readings[-1]).any() and (readings[-1] != values).any():
        index = int((readings[-1] != values).argmax())
        raise sheet.error(
            f"{cells[index]!r} could be {values[index]:g} or {readings[-1][index]:g}; set `decimal` to '.' or ','",
            *place(index),
        )
    return values
