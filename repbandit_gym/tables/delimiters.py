"""Finding what separates the cells of a text."""

import contextlib
import csv
import operator
import re
from collections import Counter

from . import vocabulary
from .names import NAME_HEADINGS, key_of
from .numerals import is_missing, is_number
from .splitting import split_rows

_DELIMITERS = "\t;|,"  # In order of preference: commas also serve as decimal marks.
_LINES_BELOW_A_HEADER = 50


def find_delimiter(lines: list[str]) -> str:
    """The delimiter that gives the most regular table.

    Args:
        lines: The text's first lines that are not empty, without their line ends.

    Returns:
        The delimiter. It is a space only where nothing else gives a table, or where the commas are decimal marks.
    """
    data = [line for line in lines if not line.startswith("#")]
    scores = {delimiter: _regular_rows(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if best == "\t" and has_a_spaced_header(lines, None) and not has_a_spaced_header(lines, "\t"):
        return " "
    if best == ",":
        # In rows of uneven length, decimal commas may be more regular than the delimiter. But the header has none.
        for other in _DELIMITERS.replace(",", ""):
            if all(_width(line, other) > 1 for line in data) and any("," not in line for line in data):
                return other
    spaced_rows = _regular_rows([line.strip() for line in data], " ")
    only_spaces_work = scores[best] < 2 and spaced_rows >= max(2 * scores[best], len(data) / 2, 1)
    nearly_all_are_spaced = spaced_rows >= max(len(data) - 1, 1)
    if only_spaces_work or (best == "," and nearly_all_are_spaced and _has_decimal_commas(data)):
        return " "
    return best


def has_a_spaced_header(lines: list[str], separator: str | None, *, if_in_doubt: bool = False) -> bool:
    """Whether the first line has no tab, but a word for each cell of the rows below it, which have tabs.

    Args:
        lines: The text's first lines.
        separator: What splits those rows: a tab, or with None any blank.
        if_in_doubt: The answer for a line that could as well be a title, since no word of it is a known heading.
    """
    first, *rows = lines[:_LINES_BELOW_A_HEADER] or [""]
    rows = [row for row in rows if row.strip()]
    if "\t" in first or first.startswith("#") or not rows or not all("\t" in row for row in rows):
        return False
    cells = [row.split(separator) for row in rows]
    if any(len(row) != len(first.split()) for row in cells):
        return False
    # Otherwise the first line is a title, above a header that is unlike the rows below it, or starts like a header.
    kinds = [[is_number(cell) or is_missing(cell) for cell in row] for row in cells]
    starts_with_data = any(kinds[0]) and all(own == kinds[0] for own in kinds) and not _is_a_role(cells[0][0])
    has_spaces_between_cells = len(cells[0]) > len(rows[0].split("\t"))
    return starts_with_data and (if_in_doubt or has_spaces_between_cells or any(map(_is_a_role, first.split())))


def _is_a_role(word: str) -> bool:
    return key_of(word) in NAME_HEADINGS or vocabulary.is_task(word) or vocabulary.is_arm(word)


def _has_decimal_commas(lines: list[str]) -> bool:
    """Whether at least half of the first lines' first words are like 1,5."""
    words = [word for line in lines[:20] for word in line.split(None, 100)[:100]]
    decimals = [word for word in words if re.fullmatch(r"-?\d+,\d+", word)]
    return 2 * len(decimals) >= len(words)


def _regular_rows(lines: list[str], delimiter: str) -> int:
    """How many lines belong to rows that this delimiter splits into the same number of cells, two or more."""
    # Each line is tried alone, or a stray quote would hide the delimiter.
    alone = Counter(_width(line, delimiter) for line in lines)
    together = _lines_by_width(lines, delimiter) if any('"' in line for line in lines) else Counter()
    return max((count for width, count in (alone | together).items() if width > 1), default=0)


def _lines_by_width(lines: list[str], delimiter: str) -> Counter[int]:
    """For each width that several well-quoted rows have, the lines of those rows. A quoted cell may take several."""
    rows: Counter[int] = Counter()
    taken: Counter[int] = Counter()
    remaining = iter(lines)
    with contextlib.suppress(csv.Error):
        for cells in split_rows(remaining, delimiter, strict=True):
            rows[len(cells)] += 1
            taken[len(cells)] += len(lines) - operator.length_hint(remaining) - taken.total()
    return Counter({width: count for width, count in taken.items() if rows[width] > 1})


def _width(line: str, delimiter: str) -> int:
    """How many cells a line has, if a quote that it leaves open is taken for a plain character."""
    if delimiter != " " and '"' not in line:
        return line.count(delimiter) + 1
    try:
        cells = next(split_rows([line + "\n"], delimiter))
    except csv.Error:  # The wrong delimiter leaves a long line in one piece.
        return line.count(delimiter) + 1
    is_open = bool(cells) and cells[-1].endswith("\n")
    return len(cells) + (cells[-1].count(delimiter) if is_open else 0)
