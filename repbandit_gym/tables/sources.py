"""What a table may come from: a file of any kind, or a frame."""

import gzip
import io
import itertools
import os
import zlib
from pathlib import Path
from typing import Any

from ..util.errors import InputError
from . import sheets
from .options import TableOptions
from .parquet import is_parquet, read_parquet
from .sheets import Sheet, check_cells, pieces_of, sheet_of
from .text import read_text
from .workbooks import read_workbook

# The bytes with which files begin. An xlsx workbook is a zip file.
_ZIP = b"PK\x03\x04"
GZIP = b"\x1f\x8b"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_PDF = b"%PDF"
_XZ = b"\xfd7zXZ"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def read_sheet(source: Any, options: TableOptions | None = None) -> Sheet:
    """The cells of a file or a frame. A file's kind is told from its content, not from its name.

    Args:
        source: A path, or a pandas or polars frame.
        options: They may give a text's encoding, and choose a workbook's sheet or a list in JSON.

    Returns:
        The cells. Nothing after this step depends on the source's format.
    """
    if not isinstance(source, str | os.PathLike):
        return _read_frame(source)
    options = options or TableOptions()
    name = str(source)
    data = read_bytes(Path(source))
    if data.startswith(_ZIP):
        return read_workbook(name, data, options.sheet)
    if is_parquet(data):
        return read_parquet(name, data)
    if data.startswith((_OLD_EXCEL, _PDF, GZIP, _XZ, _ZSTANDARD)):
        raise InputError(f"{name} is an old Excel file, a PDF or compressed; save it as .xlsx or CSV, or pass a frame")
    return read_text(name, data, options)


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked once if it is gzip."""
    try:
        with path.open("rb") as file:
            data = file.read(sheets.MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    packed = data.startswith(GZIP) and len(data) <= sheets.MAX_BYTES
    if packed:
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(sheets.MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file ({error}); copy or pack it again") from None
    if len(data) > sheets.MAX_BYTES:
        verb = "unpacks to more" if packed else "is larger"
        raise InputError(f"{path} {verb} than the limit of 100 MiB; store the instance as .npz instead")
    return data


def _read_frame(source: Any) -> Sheet:
    """A frame's cells as its CSV would have them. A pandas index counts as columns, unless it is the default."""
    import narwhals

    try:
        frame = narwhals.from_native(source)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"a {type(source).__name__} is no table ({error}); pass a path, or a pandas or polars frame"
        ) from None
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    check_cells("the frame", (len(frame) + 1) * len(frame.columns))
    header = ["/".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns]
    columns = [_cells_of(column) for column in frame.iter_columns()]
    index = narwhals.maybe_get_index(frame)
    if index is not None and (any(index.names) or index.tolist() != list(range(len(frame)))):
        header = [*index.names, *header]
        columns = [index.get_level_values(level).tolist() for level in range(index.nlevels)] + columns
    rows = itertools.chain([header], zip(*columns, strict=True))
    return sheet_of("the frame", pieces_of(rows), typed=True)


def _cells_of(column: Any) -> list[Any]:
    """The values of a frame's column, with None for each of its library's kinds of missing value."""
    is_null = column.is_null().to_list()
    return [None if absent else cell for cell, absent in zip(column.to_list(), is_null, strict=True)]
