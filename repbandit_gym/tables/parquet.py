"""Cells from a Parquet file. Needs the extra `parquet`."""

import io
import itertools
from typing import Any

from ..util.errors import InputError, import_extra
from . import sheets
from .sheets import Sheet, check_cells, pieces_of, sheet_of

_MAGIC = b"PAR1"
# How pandas begins the name of the column that stores an index without a name.
_UNNAMED_INDEX = "__index_level_"


def is_parquet(data: bytes) -> bool:
    """Whether this is a Parquet file, whole or cut off, and not a text whose first heading begins with PAR1."""
    return data.startswith(_MAGIC) and 0 in data


def read_parquet(source: str, data: bytes) -> Sheet:
    """Read a Parquet file as the frame that it stores.

    Args:
        source: What messages call the file.
        data: The file's content.

    Returns:
        The sheet. A pandas index comes first, unless it is the default. Rows are numbered from 1, below the header.
    """
    parquet = import_extra("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        _check_size(source, file.metadata)
        columns = _columns(file.read(use_threads=False))
    except InputError:
        raise
    except Exception as error:  # pyarrow has no one class for the faults of a damaged file.
        raise InputError(f"{source} is not a readable Parquet file ({error}); copy or write it again") from None
    header = [heading for heading, _ in columns]
    rows = zip(*(cells for _, cells in columns), strict=True)
    sheet = sheet_of(source, pieces_of(itertools.chain([header], rows)), typed=True)
    sheet.numbers -= 1
    return sheet


def _check_size(source: str, metadata: Any) -> None:
    """Refuse a file that passes a limit, from its footer alone."""
    check_cells(source, (metadata.num_rows + 1) * metadata.num_columns)
    unpacked = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
    if unpacked > sheets.MAX_BYTES:
        raise InputError(f"{source} unpacks to more than the limit of 100 MiB; save only the columns that are needed")


def _columns(table: Any) -> list[tuple[str, list[Any]]]:
    """The headings and cells of a pyarrow table. The fields of a struct become columns, with names joined by dots."""
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    while table.flatten().column_names != table.column_names:
        table = table.flatten()
    names: list[tuple[str, list[Any]]] = []
    others = []
    for level in index:
        if isinstance(level, dict):  # pandas stores a range of whole numbers as its bounds.
            numbers = range(level["start"], level["stop"], level["step"])
            is_default = level["name"] is None and numbers == range(len(table))
            if len(numbers) == len(table) and not is_default:
                names.append((level["name"] or "", list(numbers)))
    for heading, column in zip(table.column_names, table.columns, strict=True):
        cells = [cell if cell == cell else None for cell in column.to_pylist()]  # NaN is no name and no number.
        if heading.startswith(_UNNAMED_INDEX):
            names.append(("", cells))
        elif heading in index:
            names.append((heading, cells))
        else:
            others.append((heading, cells))
    return names + others
