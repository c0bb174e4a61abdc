"""The cells of a table, whatever they came from."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError

MAX_BYTES = 100 * 2**20
MAX_CELLS = 5_000_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_PRINTABLE = bytes([0, *range(32, 127)])
_CHUNK = 2**14
# In a table of fewer columns than this, equal cells share one object. That costs time, and saves memory.
_NARROW = 20
# The rows that show whether a column repeats itself enough for such sharing.
_SAMPLE = 200

Cell = str | int | float
Piece = tuple[list[Any], Array]
"""Some whole rows: their raw cells in one list, and how many each row has, which is at least one."""
UNCALCULATED = "<formula never calculated>"
"""The cell that stands for a workbook's formula which was saved without its result."""
UNCALCULATED_PROBLEM = (
    "the cell's formula was never calculated; open the workbook in a spreadsheet, recalculate it "
    "(Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice) and save it"
)


class Percentage(float):
    """A workbook's number that is shown as a percentage. Its value is the fraction: 0.4 for 40%."""


_NUMBER_TYPES = (int, float, Percentage)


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
        numbers: (R,) its number in the source, from 1. A header that is no row of the source, as in JSON, has 0.
        used: The source's columns that hold anything.
        delimiter: A text's delimiter.
        prose: The numbers of early rows whose commas read as those of a sentence.
        typed: Whether its first row is surely its header, as in a frame, JSON or Parquet.
        has_percentages: Whether any cell may be a `Percentage`.
        notes: What was skipped or joined on the way from the source, as sentences.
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
    has_percentages: bool = False
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.starts)

    def row(self, index: int) -> list[Cell]:
        """One row's cells."""
        return self.cells[self.starts[index] + self.used[: self.widths[index]]].tolist()

    def block(self, rows: Array, columns: Sequence[int] | Array) -> Array:
        """The (rows, columns) cells."""
        check_cells(self.source, len(rows) * len(columns) // 4)  # Ragged rows are padded.
        places = self.used[np.asarray(columns, dtype=np.intp)]
        is_stored = places < self.lengths[rows, None]
        return self.cells[np.where(is_stored, self.starts[rows, None] + places, -1)]  # The last cell is empty.

    def error(self, problem: str, row: int | None = None, column: str | None = None) -> InputError:
        """An error that names its place. `row` is an index into this sheet."""
        number = 0 if row is None else self.numbers[row]
        place = self.source
        if number:
            place += f", row {number}"
        if column:
            place += f", column {column!r}"
        return InputError(f"{place}: {problem}")


def pieces_of(rows: Iterable[Sequence[Any]]) -> Iterator[Piece]:
    """Gather raw rows, a few thousand cells at a time."""
    cells: list[Any] = []
    sizes: list[int] = []
    for row in rows:
        cells += row or ("",)
        sizes.append(len(row) or 1)
        if len(cells) > _CHUNK:
            yield cells, np.array(sizes)
            cells = []
            sizes = []
    if sizes:
        yield cells, np.array(sizes)


def sheet_of(source: str, pieces: Iterable[Piece], **facts: Any) -> Sheet:
    """Tidy the raw cells. Comments and empty rows are left out, and counted in the notes.

    Args:
        source: What messages call the sheet.
        pieces: All of the source's rows, in order.
        **facts: Further attributes of the sheet.

    Returns:
        The sheet.
    """
    parts = []
    rows = [np.zeros((2, 0), np.int32)]
    filled = np.zeros(0, bool)
    total = 0
    comments = 0
    for raw, sizes in pieces:
        total += len(raw)
        check_cells(source, total)
        parts.append(_tidy(raw, int(sizes[-1])))
        ends, columns, own_comments = _extent(parts[-1], sizes)
        comments += own_comments
        rows.append(np.array([sizes, ends], np.int32))
        if len(columns) > len(filled):
            filled = np.pad(filled, (0, len(columns) - len(filled)))
        filled[: len(columns)] |= columns
    cells = np.concatenate([*parts, np.array([""], object)])
    lengths, ends = np.hstack(rows)
    del parts, rows
    starts = np.cumsum(lengths, dtype=np.int32) - lengths
    used = np.flatnonzero(filled)
    kept = np.flatnonzero(ends).astype(np.int32)
    widths = np.cumsum(filled, dtype=np.int32)[ends[kept] - 1]
    skipped = {"comment": comments, "empty row": len(ends) - len(kept) - comments}
    notes = [f"Skipped {checks.counted(count, noun)}" for noun, count in skipped.items() if count]
    return Sheet(source, cells, starts[kept], lengths[kept], widths, kept + 1, used, notes=notes, **facts)


def _extent(cells: Array, sizes: Array) -> tuple[Array, Array, int]:
    """Where each row's last filled cell is, counting from 1; which columns have one; and how many rows are comments.

    A comment counts as empty.
    """
    starts = np.cumsum(sizes) - sizes
    places = np.arange(1, len(cells) + 1) - np.repeat(starts, sizes)
    places[cells == ""] = 0
    ends = np.maximum.reduceat(places, starts)
    single = np.flatnonzero(ends == 1)
    comments = single[np.array([type(cell) is str and cell[0] == "#" for cell in cells[starts[single]]], bool)]
    ends[comments] = 0
    places[starts[comments]] = 0
    return ends, np.bincount(places)[1:] > 0, len(comments)


def _tidy(cells: list[Any], width: int) -> Array:
    """Trim the texts. Equal ones in a column that repeats itself, as a long table's names do, become one object."""
    only_texts = _is_tidy(cells)
    if not only_texts:
        cells = [cell if type(cell) in _NUMBER_TYPES else tidy_text(_text_of(cell)) for cell in cells]
    for column in range(width if width < _NARROW else 0):
        if 2 * len(set(cells[column : _SAMPLE * width : width])) > _SAMPLE:
            continue
        own = cells[column::width]
        # Equal numbers may be written differently, as 1 and 1.0 or 0.4 and 40%, so kinds must not mix.
        if only_texts or len(set(map(type, own)) - {str}) < 2:
            cells[column::width] = map({}.setdefault, own, own)
    return np.fromiter(cells, object, len(cells))


def _text_of(cell: Any) -> str:
    if isinstance(cell, bytes):  # Parquet files and frames may hold names as bytes.
        return cell.decode(errors="backslashreplace")
    return "" if cell is None else str(cell)


def _is_tidy(cells: list[Any]) -> bool:
    """Whether all are printable and composed text, with spaces only between words."""
    try:
        text = "\0{}\0".format("\0".join(cells))
        encoded = text.encode()
    except (TypeError, UnicodeError):
        return False
    codes = np.frombuffer(encoded, np.uint8)
    if (np.maximum(codes[:-1], codes[1:]) == ord(" ")).any():  # A space beside another, or at a cell's edge.
        return False
    return encoded.translate(None, _PRINTABLE).decode().isprintable() and unicodedata.is_normalized("NFC", text)


def tidy_text(text: str) -> str:
    """The text without invisible characters and stray spaces."""
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())
