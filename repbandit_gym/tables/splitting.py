"""Lines of delimited text, split into raw cells."""

import csv
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .sheets import Piece, pieces_of

# About this many characters are split at a time, which keeps the arrays in the processor's cache.
_CHARACTERS = 2**16
# Longer pieces are left to the csv module, since splitting them plainly would take much memory.
_MOST_CHARACTERS = 2**22
_NEWLINE = ord("\n")
_QUOTE = ord('"')


class Span(NamedTuple):
    """A row in which a quote is still open at the end of a line: its number from 1, its lines and its cells."""

    row: int
    lines: list[str]
    cells: list[str]


@dataclass
class Progress:
    """How many rows have been split so far, and those among them that did not end with their first line."""

    rows: int = 0
    spans: list[Span] = field(default_factory=list)


def split_rows(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Iterator[list[str]]:
    """Each row's cells. A quoted one may hold delimiters, quotes and line ends. `strict` refuses a stray quote."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def split_pieces(lines: Iterator[str], delimiter: str, progress: Progress | None = None) -> Iterator[Piece]:
    """The cells of `split_rows` but for leading spaces, several times as fast until a quote needs its care.

    Args:
        lines: The text's lines, with their line ends.
        delimiter: What separates the cells.
        progress: Is kept up to date, for a caller that checks the quotes.

    Yields:
        Some whole rows at a time.
    """
    progress = progress or Progress()
    count = 1
    while True:
        some = list(itertools.islice(lines, count))
        if not some:
            return
        text = "".join(some)
        piece = _split_plainly(text, delimiter)
        if piece is None:
            yield from pieces_of(_split_with_care(itertools.chain(some, lines), delimiter, progress))
            return
        progress.rows += len(some)
        yield piece
        count = min(2 * count, 1 + count * _CHARACTERS // len(text))


def _split_with_care(lines: Iterator[str], delimiter: str, progress: Progress) -> Iterator[list[str]]:
    """`split_rows`, which also records the rows that take more than their own line."""
    taken: list[str] = []

    def watched_lines() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line
        taken.append("")  # A row that asks for a line past the last one has an open quote.

    for cells in split_rows(watched_lines(), delimiter):
        progress.rows += 1
        if len(taken) > 1:
            progress.spans.append(Span(progress.rows, taken.copy(), cells))
        taken.clear()
        yield cells


def _split_plainly(text: str, delimiter: str) -> Piece | None:
    """Split at every delimiter and line end, or give None where `split_rows` might not."""
    if not "\0" < delimiter <= "~" or delimiter == " " or len(text) > _MOST_CHARACTERS:
        return None
    text = text.removesuffix("\n")
    codes = np.frombuffer(f"{text}\n".encode(errors="replace"), np.uint8)
    ends = np.flatnonzero((codes == ord(delimiter)) | (codes == _NEWLINE))
    lengths = np.diff(ends, prepend=-1) - 1
    if lengths.max() > csv.field_size_limit():
        return None
    quotes = text.count('"')
    if quotes:  # They can be dropped if each is at one end of a cell that has another at its other end.
        enclosed = (lengths > 1) & (codes[ends - lengths] == _QUOTE) & (codes[ends - 1] == _QUOTE)
        if quotes != 2 * enclosed.sum():
            return None
        text = text.replace('"', "")
    sizes = np.diff(np.flatnonzero(codes[ends] == _NEWLINE), prepend=-1)
    return text.replace("\n", delimiter).split(delimiter), sizes
