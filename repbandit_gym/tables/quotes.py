"""Telling a quoted cell of several lines from a stray quote, which swallows the rows that follow it."""

import csv
from collections.abc import Sequence

import numpy as np

from ..util import checks
from ..util.errors import InputError
from .numerals import is_missing, is_number
from .sheets import Sheet, tidy_text
from .splitting import Span, split_rows

# The rows, spread over the table, that show which columns hold words.
_SAMPLE_ROWS = 200
# Columns beyond these are not examined, and may hold numbers.
_SAMPLE_COLUMNS = 200


def stray_quote_error(source: str, row: int, problem: str) -> InputError:
    """The error for a quote that opens a cell in this row."""
    return InputError(f"{source}, row {row}: {problem}; remove the quote, or close it on the same line")


def check_spans(sheet: Sheet, spans: Sequence[Span]) -> None:
    """Refuse the rows whose quotes seem to swallow other rows, and count the rest in the sheet's notes.

    Args:
        sheet: The text's cells.
        spans: The rows in which a quote is still open at the end of a line.
    """
    if not spans:
        return
    word_columns = _word_columns(sheet)
    other_columns = set(sheet.used.tolist()) - word_columns
    for span in spans:
        if not _is_well_quoted(span, sheet.delimiter):
            problem = "a quote opens a cell and is never closed at a cell's end, so later rows would be lost"
            raise stray_quote_error(sheet.source, span.row, problem)
        hidden = _hidden_row(span, sheet.delimiter, word_columns, other_columns)
        if hidden is not None:
            problem = f"a quote opens a cell of several lines, in which {hidden[:60]!r} looks like a row of the table"
            raise stray_quote_error(sheet.source, span.row, problem)
    further_lines = sum(len(span.lines) - 1 for span in spans)
    rows = checks.listing([span.row for span in spans], 4)
    place = f"row {rows}" if len(spans) == 1 else f"rows {rows}"
    sheet.notes.append(f"Joined {checks.counted(further_lines, 'line')} to the quoted cells of {place}")


def _is_well_quoted(span: Span, delimiter: str) -> bool:
    """Whether each quote that opens a cell is closed at that cell's end, as every CSV writer does it."""
    lines = [line.rstrip(" \n") + "\n" for line in span.lines]
    try:
        list(split_rows(lines, delimiter, strict=True))
    except csv.Error:
        return False
    return True


def _word_columns(sheet: Sheet) -> set[int]:
    """The source's columns that hold mostly words, and no number."""
    count = min(len(sheet), _SAMPLE_ROWS)
    rows = np.linspace(0, len(sheet) - 1, count).astype(np.intp)
    places = sheet.used[:_SAMPLE_COLUMNS].tolist()
    sample = sheet.block(rows, range(len(places)))
    found = set()
    for place, cells in zip(places, sample.T, strict=True):
        filled = [cell for cell in cells if not is_missing(cell)]
        if 2 * len(filled) > count and not any(map(is_number, filled)):
            found.add(place)
    return found


def _hidden_row(span: Span, delimiter: str, word_columns: set[int], other_columns: set[int]) -> str | None:
    """A line within a quoted cell that has a number where a row of the table may have one, if there is such a line."""
    after_first_delimiter = span.lines[0].partition(delimiter)[2]
    table_is_spaced = after_first_delimiter.startswith(" ")
    for column, cell in enumerate(span.cells):
        if "\n" not in cell:
            continue
        for index, line in enumerate(cell.split("\n")):
            is_sentence = line.count(delimiter) == line.count(f"{delimiter} ") and not table_is_spaced
            if is_sentence or delimiter not in line:
                continue
            parts = line.split() if delimiter == " " else line.split(delimiter)
            placed = enumerate(parts, column if index == 0 else 0)
            numbers = {place for place, part in placed if is_number(tidy_text(part))}
            is_list_of_numbers = len(numbers) == len(parts) and bool(numbers & word_columns)
            # A quote may open a column of numbers too. Such a cell is refused later, if its number is needed.
            if not is_list_of_numbers and (numbers & other_columns) - {column}:
                return line
    return None
