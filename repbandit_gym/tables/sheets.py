"""Reading the cells of a CSV, TSV or xlsx file, however it was saved."""

import codecs
import csv
import io
import itertools
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..util import checks
from ..util.errors import InputError

MAX_BYTES = 100 * 2**20
MAX_CELLS = 5_000_000
_DELIMITERS = "\t;|,"  # In order of preference: commas also serve as decimal marks.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))

Cell = str | float


class Row(NamedTuple):
    """A row that is not empty: its number in the file, and its cells without trailing empty ones."""

    number: int
    cells: list[Cell]


@dataclass(frozen=True)
class Sheet:
    """A file's rows. Text is trimmed; only a workbook's numbers are floats already."""

    path: Path
    rows: list[Row]
    delimiter: str = ""

    def error(self, problem: str, row: int | None = None, column: str | None = None) -> InputError:
        """An error that names its place."""
        place = (f", row {row}" if row else "") + (f", column {column!r}" if column else "")
        return InputError(f"{self.path}{place}: {problem}")


def read_sheet(path: Path, encoding: str | None = None, sheet: str | None = None) -> Sheet:
    """Read a file. Its kind is told from its content, not from its name."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than the limit of 100 MiB; store the instance as .npz instead")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if data.startswith(b"PK\x03\x04"):
        return Sheet(path, _read_workbook(path, data, sheet))
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise InputError(f"{path} is an old Excel file, a PDF or compressed; save it as .xlsx or CSV")
    text = _decode(path, data, encoding)
    lines = list(io.StringIO(text, newline=None))
    try:
        if lines and len(hint := lines[0].rstrip("\n").strip('"')) == 5 and hint.lower().startswith("sep="):
            delimiter, lines[0] = hint[4], "\n"
        else:
            sample = list(itertools.islice((line for line in lines if line.strip()), 200))
            delimiter = max(_DELIMITERS, key=lambda candidate: _regular_rows(sample, candidate))
        return Sheet(path, _tidy(path, csv.reader(lines, delimiter=delimiter, skipinitialspace=True)), delimiter)
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}); check for a quote that is never closed") from None


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if not marked and head.count(0) > len(head) // 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(marked or encoding or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f"encoding={encoding!r} is unknown; use a name such as 'cp1252'") from None
    except UnicodeDecodeError as error:
        if marked or encoding or 0 in data:
            raise InputError(f"{path} is not {error.encoding} text; save it as UTF-8, or set `encoding`") from None
    warnings.warn(f"{path} is not UTF-8 and is read as Windows-1252; if names look wrong, set `encoding`", stacklevel=2)
    return data.decode("cp1252", errors="replace")


def _regular_rows(lines: list[str], delimiter: str) -> int:
    """How many lines this delimiter splits into the same number of cells, two or more."""
    widths = Counter(len(cells) for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    return max((count for width, count in widths.items() if width > 1), default=0)


def _tidy(path: Path, table: Iterable[Iterable[Any]]) -> list[Row]:
    rows, total = [], 0
    for number, raw in enumerate(table, 1):
        cells = [_tidy_cell(cell) for cell in raw]
        total += max(1, len(cells))
        if total > MAX_CELLS:
            raise InputError(f"{path} passes the limit of {MAX_CELLS:,} cells; store the instance as .npz instead")
        while cells and cells[-1] == "":
            cells.pop()
        is_comment = len(cells) == 1 and str(cells[0]).startswith("#")
        if cells and not is_comment:
            rows.append(Row(number, cells))
    used = sorted({index for row in rows for index, cell in enumerate(row.cells) if cell != ""})
    if used and used[-1] >= len(used):  # Drop the columns that are empty throughout.
        rows = [Row(row.number, [row.cells[i] for i in used if i < len(row.cells)]) for row in rows]
    return rows


def _tidy_cell(cell: Any) -> Cell:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    text = "" if cell is None else str(cell)
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def _read_workbook(path: Path, data: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 5 * MAX_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of 500 MiB; store the instance as .npz instead")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            if sheet is not None:
                return _tidy(path, _values(pages[checks.one_of("sheet", str(sheet), pages)]))
            visible = {name: page for name, page in pages.items() if page.sheet_state == "visible"}
            contents = {name: _tidy(path, _values(page)) for name, page in visible.items()}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise.
        raise InputError(f"{path} is not a readable workbook ({error}); save it again as .xlsx or CSV") from None
    tables = {name: rows for name, rows in contents.items() if sum(len(row.cells) > 1 for row in rows) > 1}
    if len(tables) > 1:
        raise InputError(f"{path} has tables on the sheets {checks.listing(tables)}; choose one with `sheet`")
    return next(iter(tables.values()), [])


def _values(page: Any) -> Iterator[tuple[Any, ...]]:
    page.reset_dimensions()  # Some programs store a wrong size.
    return page.iter_rows(values_only=True)
