"""The cells of a table, whatever they came from."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..util.checks import Array
from ..util.errors import InputError

MAX_BYTES = 100 * 2**20
MAX_CELLS = 5_000_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_UNTIDY = re.compile(r"[^\x00!-~]")  # Spaces, control characters, and all that is not ASCII.
_CHUNK = 2**14
_NARROW = 20

Cell = str | int | float


def check_cells(source: str, count: int) -> None:
    """Refuse a source with too many cells."""
    if count > MAX_CELLS:
        raise InputError(f"{source} passes the limit of {MAX_CELLS:,} cells; store the instance as .npz instead")


@dataclass(eq=False)
class Sheet:
    """The rows that are not empty, without the columns that are. Text is trimmed, and an empty cell is "".

    Attributes:
        source: What messages call it.
        cells: (N,) all cells, row after row, and last an empty one.
        starts: (R,) where each row begins in `cells`.
        lengths: (R,) how many cells it has there.
        widths: (R,) its used columns, up to its last cell that is not empty.
        numbers: (R,) its number in the source.
        used: The source's columns that hold anything.
        delimiter: A text's delimiter.
        prose: The numbers of early rows whose commas read as those of a sentence.
        typed: Whether it is a frame, whose first row is surely its header.
        uncalculated: Whether a workbook has formulas that were saved without their values.
    """

    source: str
    cells: Array
    starts: Array
    lengths: Array
    widths: Array
    numbers: Array
    used: Array
    delimiter: str = ""
    prose: set[int] = field(default_factory=set)
    typed: bool = False
    uncalculated: bool = False

    def __len__(self) -> int:
        return len(self.starts)

    def row(self, index: int) -> list[Cell]:
        """One row's cells."""
        return self.cells[self.starts[index] + self.used[: self.widths[index]]].tolist()

    def block(self, rows: Array, columns: Sequence[int] | Array) -> Array:
        """The (rows, columns) cells."""
        check_cells(self.source, len(rows) * len(columns) // 4)  # Ragged rows are padded.
        places = self.used[np.asarray(columns, dtype=np.intp)]
        return self.cells[np.where(places < self.lengths[rows, None], self.starts[rows, None] + places, -1)]

    def error(self, problem: str, row: int | None = None, column: str | None = None) -> InputError:
        """An error that names its place. `row` is an index into this sheet."""
        place = ("" if row is None else f", row {self.numbers[row]}") + (f", column {column!r}" if column else "")
        return InputError(f"{self.source}{place}: {problem}")


def sheet_of(source: str, rows: Iterable[Sequence[Any]], **facts: Any) -> Sheet:
    """Tidy raw rows."""
    parts, sizes, total = [], [], 0
    chunk: list[Any] = []
    for raw in rows:
        raw = raw or ("",)
        chunk += raw
        sizes.append(len(raw))
        if len(chunk) > _CHUNK:
            check_cells(source, total := total + len(chunk))
            parts.append(_tidy(chunk, repetitive=len(raw) < _NARROW))
            chunk = []
    check_cells(source, total + len(chunk))
    cells = np.concatenate([*parts, _tidy([*chunk, ""], repetitive=False)])
    del parts
    lengths = np.array(sizes, dtype=np.int32)
    starts = np.cumsum(lengths, dtype=np.int32) - lengths
    places = np.arange(1, len(cells), dtype=np.int32) - np.repeat(starts, lengths)
    places[cells[:-1] == ""] = 0
    ends = np.maximum.reduceat(places, starts) if sizes else lengths
    single = np.flatnonzero(ends == 1)
    comments = (
        single[[type(cell) is str and cell[0] == "#" for cell in cells[starts[single]]]] if len(single) else single
    )
    ends[comments] = places[starts[comments]] = 0
    used, kept = np.flatnonzero(np.bincount(places)[1:]), np.flatnonzero(ends)
    return Sheet(source, cells, starts[kept], lengths[kept], np.searchsorted(used, ends[kept]), kept + 1, used, **facts)


def _tidy(cells: list[Any], repetitive: bool) -> Array:
    """Trim the texts. Equal ones become one object if they are likely to be many, as a long table's names are."""
    try:
        is_tidy = not _UNTIDY.search("\0".join(cells))
    except TypeError:  # Not all are text.
        is_tidy = False
    if not is_tidy:
        cells = [cell if type(cell) in (int, float) else tidy_text("" if cell is None else str(cell)) for cell in cells]
    known: dict[Cell, Cell] = {}
    return np.fromiter(map(known.setdefault, cells, cells) if repetitive else cells, object, len(cells))


def tidy_text(text: str) -> str:
    """The text without invisible characters and stray spaces."""
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())
