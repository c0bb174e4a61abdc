"""Lines of delimited text, split into raw cells."""

import csv
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from .sheets import Piece, pieces_of

_CHARACTERS = 2**16
_MOST_CHARACTERS = 2**22
_NEWLINE, _QUOTE = b'\n"'


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Each row's cells. A quoted one may hold delimiters, quotes and line ends."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def split_pieces(lines: Iterator[str], delimiter: str) -> Iterator[Piece]:
    """The cells of `split_rows` but for leading spaces, several times as fast until a quote needs its care."""
    count = 1
    while some := list(itertools.islice(lines, count)):
        text = "".join(some)
        if (piece := _split_plainly(text, delimiter)) is None:
            yield from pieces_of(split_rows(itertools.chain(some, lines), delimiter))
            return
        yield piece
        count = min(2 * count, 1 + count * _CHARACTERS // len(text))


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
    if quotes := text.count('"'):
        enclosed = (lengths > 1) & (codes[ends - lengths] == _QUOTE) & (codes[ends - 1] == _QUOTE)
        if quotes != 2 * enclosed.sum():
            return None
        text = text.replace('"', "")
    sizes = np.diff(np.flatnonzero(codes[ends] == _NEWLINE), prepend=-1)
    return text.replace("\n", delimiter).split(delimiter), sizes
