"""Reading numbers as people write them, with a decimal mark that is not stated."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..util.checks import Array
from ..util.errors import InputError
from .names import name_of
from .options import TableOptions
from .sheets import UNCALCULATED, UNCALCULATED_PROBLEM, Cell, Percentage, Sheet

# For each decimal mark, a number whose thousands may be grouped by the other mark, a space or an apostrophe.
_PATTERNS = {
    mark: re.compile(rf"[+-]?([1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+|\d*)([{mark}]\d*)?([eE][+-]?\d+)?")
    for mark, group in ((".", ","), (",", "."))
}
_TO_PLAIN = {mark: str.maketrans(mark, ".", group + " '\u2019") for mark, group in ((".", ","), (",", "."))}
# A mean with its spread, such as "61.2 ± 1.1%" or "61.2 (1.1)". The groups are the mean, and any % after a ± spread.
_WITH_SPREAD = re.compile(r"(.+?) ?(?:(?:±|\+/?-) ?[\d.,]+(?:[eE][+-]?\d+)? ?(%?)|\(±? ?[\d.,]+ ?%?\))")
_TRUTH = {"true": 1.0, "false": 0.0}
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "?", ".", "-", "--", "\u2013", "\u2014"}
_CHUNK = 1024


def parse(cell: Cell, mark: str) -> float:
    """The cell's finite value with this decimal mark, or NaN."""
    if not isinstance(cell, str):
        return float(cell) if abs(cell) < 1e308 else math.nan
    text = cell.replace("\u2212", "-")
    if _PATTERNS[mark].fullmatch(text):
        try:
            return parse(float(text.translate(_TO_PLAIN[mark])), mark)
        except ValueError:
            return math.nan
    with_spread = _WITH_SPREAD.fullmatch(text) if len(text) < 100 else None
    if with_spread:
        mean, percent_sign = with_spread.groups()
        return parse(mean.removesuffix("%") + "%" if percent_sign else mean, mark)
    if text.endswith("%") and text.count("%") == 1:
        return float(f"{parse(text[:-1].rstrip(), mark) / 100:.15g}")
    return _TRUTH.get(text.casefold(), math.nan)


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number with either mark."""
    return any(not math.isnan(parse(cell, mark)) for mark in _PATTERNS)


def is_percentage(cell: Cell) -> bool:
    """Whether the cell is a number that is written as a percentage, and so read as a fraction."""
    if not isinstance(cell, str):
        return isinstance(cell, Percentage)
    if "%" not in cell or not is_number(cell):
        return False
    with_spread = _WITH_SPREAD.fullmatch(cell)
    if with_spread:  # In "61.2 (1.1%)", only the spread is a percentage.
        return bool(with_spread[2]) or is_percentage(with_spread[1])
    return True


def is_whole(cell: Cell) -> bool:
    """Whether the cell is written as a whole number."""
    return cell.lstrip("+-").isdigit() if isinstance(cell, str) else isinstance(cell, int) or cell.is_integer()


def is_missing(cell: Cell, options: TableOptions | None = None) -> bool:
    """Whether a cell means "no value".

    Args:
        cell: A cell of a sheet.
        options: Their `missing_values` give further texts that mean no value.

    Returns:
        True for an empty cell, `n/a`, a dash, NaN and the like.
    """
    if not isinstance(cell, str):
        return cell != cell
    text = cell.casefold()
    if text in _MISSING:
        return True
    return options is not None and any(text == str(value).casefold() for value in options.missing_values or ())


class Numerals:
    """A block of cells, read with each decimal mark that is in question.

    Attributes:
        numeric: (R, c) the cells that are numbers with some mark.
        missing: (R, c) the cells that give no value.
        uncalculated: (R, c) the cells whose formulas were never calculated.
        percentages: (R, c) the cells that are written as percentages, whose values are fractions.
    """

    def __init__(self, sheet: Sheet, cells: Array, options: TableOptions) -> None:
        if options.reward_words:
            numbers = _each(functools.partial(_with_words_as_numbers, words=options.reward_words), cells.ravel())
            cells = np.array(numbers, object).reshape(cells.shape)
        self._cells = cells
        self._options = options
        self._readings = {}
        flat = cells.T.ravel()
        plain, unusual = _plain_values(flat)
        texts = flat[unusual].tolist()
        self._unusual = unusual.reshape(cells.shape[::-1]).T
        commas = sheet.delimiter == ";" or any(isinstance(cell, str) and "," in cell for cell in texts)
        possible_marks = ".," if commas else "."
        for mark in options.decimal or possible_marks:
            values = plain.copy()
            unread = unusual if mark == "." else slice(None)  # The plain values hold only for a decimal point.
            values[unread] = _each(functools.partial(parse, mark=mark), flat[unread])
            self._readings[mark] = values.reshape(cells.shape[::-1]).T
        self.numeric = np.logical_or.reduce([~np.isnan(reading) for reading in self._readings.values()])
        self.missing = self._where(self._unusual, lambda cell: is_missing(cell, options))
        filled = self._unusual & ~self.missing
        self.uncalculated = self._where(filled, lambda cell: cell == UNCALCULATED)
        self.percentages = self._where(filled, is_percentage)
        if sheet.has_percentages:
            formatted = np.fromiter((isinstance(cell, Percentage) for cell in cells.flat), bool, cells.size)
            self.percentages |= formatted.reshape(cells.shape)

    def _where(self, candidates: Array, test: Callable[[Cell], bool]) -> Array:
        """The (R, c) mask of the candidates that pass the test."""
        passed = np.zeros(self._cells.shape, dtype=bool)
        passed[candidates] = _each(test, self._cells[candidates])
        return passed

    def values(self, columns: Array, fault: Callable[[str, int, int], InputError], notes: list[str]) -> Array:
        """The values of these columns, which share one decimal mark. A missing one is NaN.

        `fault(problem, row, column)` makes an error. `notes` is told of any cell that is more than a plain number.
        """
        cells = self._cells[:, columns]
        missing = self.missing[:, columns]
        readings = [np.where(missing, np.nan, reading[:, columns]) for reading in self._readings.values()]
        # The mark that reads the most cells wins. `other` is the other mark's reading, if two are in question.
        readings.sort(key=lambda reading: np.isnan(reading).sum())
        values = readings[0]
        other = readings[-1]

        def refuse(mask: Array, problem: Callable[[tuple[int, int]], str]) -> None:
            if mask.any():
                row, column = divmod(int(mask.argmax()), mask.shape[1])
                raise fault(problem((row, column)), row, columns[column])

        refuse(self.uncalculated[:, columns], lambda _: UNCALCULATED_PROBLEM)
        unread = np.isnan(values) & ~missing
        refuse(
            unread & ~self.numeric[:, columns],
            lambda at: (
                f"{cells[at]!r} is not a number; "
                "write a plain number, give its value in `reward_words`, or use `missing_values`, `drop_columns` or "
                "`drop_rows`"
            ),
        )
        refuse(unread, lambda at: f"{cells[at]!r} has another decimal mark than the rest; write a plain number")
        if not (np.isnan(other) & ~missing).any():
            refuse(
                (other != values) & ~missing,
                lambda at: f"{cells[at]!r} could be {values[at]:g} or {other[at]:g}; set `decimal` to '.' or ','",
            )
        stated = [parse(value, self._options.decimal or ".") for value in self._options.missing_values or ()]
        values[np.isin(values, stated)] = np.nan
        percent = self.percentages[:, columns]
        if percent.any():
            refuse(
                ~percent & (np.abs(values) > 1), lambda at: f"{cells[at]!r} stands among percentages; add its % sign"
            )
            _note_once(notes, "Percentages are read as fractions, so 40% is 0.4")
        unusual = self._unusual[:, columns] & ~missing
        if any(_WITH_SPREAD.fullmatch(str(cell)) for cell in set(cells[unusual].tolist())):
            _note_once(notes, "Skipped the spreads that follow the means")
        return values


def _with_words_as_numbers(cell: Cell, words: Mapping[str, float]) -> Cell:
    """Replace a word by its number. Letter case counts only where it tells two of the words apart."""
    if name_of(cell) in words:
        return words[name_of(cell)]
    numbers = {number for word, number in words.items() if word.casefold() == str(cell).casefold()}
    return numbers.pop() if len(numbers) == 1 else cell


def _note_once(notes: list[str], note: str) -> None:
    if note not in notes:
        notes.append(note)


def _each(function: Callable[[Cell], object], cells: Array) -> list[object]:
    """The function's value for each cell, computed once for equal ones."""
    items = cells.tolist()
    known = {cell: function(cell) for cell in set(items)}
    return [known[cell] for cell in items]


def _plain_values(cells: Array) -> tuple[Array, Array]:
    """What Python reads in (N,) cells with a decimal point, and the mask of those that need a closer look."""
    values = np.full(len(cells), np.nan)
    filled = np.flatnonzero(cells != "")
    for start in range(0, len(filled), _CHUNK):
        places = filled[start : start + _CHUNK]
        chunk = cells[places]
        try:
            read = chunk.astype(float)
        except (ValueError, OverflowError):
            read = np.array([_plain(cell) for cell in chunk.tolist()])
        if not _has_underscore(chunk.tolist()):
            values[places] = read
    return values, ~np.isfinite(values)


def _has_underscore(cells: list[Any]) -> bool:
    """Whether any is a text like 1_0, which Python alone takes for a number."""
    try:
        return "_" in "".join(cells)
    except TypeError:  # Not all are texts.
        return any("_" in cell for cell in cells if isinstance(cell, str))


def _plain(cell: Cell) -> float:
    try:
        return float(cell)
    except (ValueError, OverflowError):
        return math.nan
