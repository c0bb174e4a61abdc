"""Cells from an xlsx workbook."""

import io
import itertools
import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ..util import checks
from ..util.errors import InputError
from . import formulas, sheets
from .sheets import UNCALCULATED, Percentage, Sheet, check_cells, pieces_of, sheet_of

_CELL_STARTS = (b"<c ", b"<c>", b":c ", b":c>")
_FORMULA_STARTS = (b"<f ", b"<f>", b"<f/", b":f ", b":f>", b":f/")
_STYLES = "xl/styles.xml"
# The number formats 9 and 10 are the built-in percentages. Any other has a % sign in its code.
_PERCENT_STYLE = re.compile(rb"""%|numFmtId=["'](9|10)["']""")
# The parts of a number format that are shown as they are. A % sign among them does not scale the number.
_LITERAL_PARTS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


class _Part(NamedTuple):
    """A worksheet's file in the archive, and whether the worksheet is visible."""

    file: str
    is_visible: bool


def read_workbook(source: str, data: bytes, name: str | None) -> Sheet:
    """Read one sheet of a workbook.

    Args:
        source: What messages call the workbook.
        data: The file's content.
        name: The sheet's name, or None for the one visible sheet that holds a table.

    Returns:
        The sheet, with `UNCALCULATED` for a formula without its result, and a `Percentage` where one is shown.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            if not any(name.endswith(("workbook.xml", "[Content_Types].xml")) for name in archive.namelist()):
                raise InputError(
                    f"{source} is a zip archive, and no workbook; unpack it and give the folder, or save it as .xlsx"
                )
            found = _read_sheets(source, data, archive, name)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise.
        raise InputError(f"{source} is not a readable workbook ({error}); save it again as .xlsx or CSV") from None
    tables = {key: sheet for key, sheet in found.items() if name is not None or (sheet.widths > 1).sum() > 1}
    if len(tables) > 1:
        raise InputError(f"{source} has tables on the sheets {checks.listing(tables)}; choose one with `sheet`")
    return next(iter(tables.values()), sheet_of(source, []))


def _read_sheets(source: str, data: bytes, archive: zipfile.ZipFile, name: str | None) -> dict[str, Sheet]:
    """The sheet of this name, or else all visible ones."""
    import openpyxl

    if sum(member.file_size for member in archive.infolist()) > 5 * sheets.MAX_BYTES:
        raise InputError(f"{source} unpacks past the limit of 500 MiB; store the instance as .npz instead")
    parts = _parts(archive)
    chosen = [key for key, part in parts.items() if part.is_visible]
    if name is not None:
        chosen = [checks.one_of("sheet", str(name), parts)]
    uncalculated = {key: _uncalculated_cells(source, archive, parts[key].file) for key in chosen}
    has_percentages = _STYLES in archive.namelist() and bool(_PERCENT_STYLE.search(archive.read(_STYLES)))
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    found = {}
    for key in chosen:
        worksheet = book[key]
        worksheet.reset_dimensions()  # Some programs store a wrong size.
        rows = worksheet.iter_rows(values_only=not has_percentages)  # Values alone are quicker.
        if has_percentages:
            rows = ([_value_of(cell) for cell in row] for row in rows)
        pieces = pieces_of(_with_markers(rows, uncalculated[key]))
        found[key] = sheet_of(source, pieces, has_percentages=has_percentages)
    return found


def _value_of(cell: Any) -> Any:
    """The value of one of openpyxl's cells, as a `Percentage` if it is shown as one."""
    if type(cell.value) in (int, float) and _is_percent_format(cell.number_format):
        return Percentage(cell.value)
    return cell.value


def _is_percent_format(code: str) -> bool:
    return "%" in code and "%" in _LITERAL_PARTS.sub("", code)


def _with_markers(rows: Iterable[Sequence[Any]], uncalculated: dict[int, set[int]]) -> Iterator[Sequence[Any]]:
    """The rows, with `UNCALCULATED` in the columns that are given for their numbers."""
    numbers = range(max(uncalculated, default=0))  # An array formula may reach below the last stored row.
    for number, (row, _) in enumerate(itertools.zip_longest(rows, numbers, fillvalue=()), 1):
        if number not in uncalculated:
            yield row
            continue
        columns = uncalculated[number]
        cells = [*row, *[None] * (max(columns) - len(row))]
        for column in columns:
            cells[column - 1] = UNCALCULATED
        yield cells


def _parts(archive: zipfile.ZipFile) -> dict[str, _Part]:
    """The worksheets by name."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    files = {
        link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.attrib["Target"])).lstrip("/")
        for link in links
        if link.attrib["Type"].endswith("/worksheet")
    }
    parts = {}
    for entry in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        for attribute, link_id in entry.attrib.items():
            if attribute.endswith("}id") and link_id in files:  # The attribute's namespace varies.
                parts[entry.attrib["name"]] = _Part(files[link_id], entry.get("state", "visible") == "visible")
    return parts


def _uncalculated_cells(source: str, archive: zipfile.ZipFile, part: str) -> dict[int, set[int]]:
    """What `formulas.find_uncalculated` finds in this worksheet."""
    if not _scan(source, archive, part):
        return {}
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    with archive.open(part) as file:
        return formulas.find_uncalculated(source, file, formulas.asks_for_calculation(workbook))


def _scan(source: str, archive: zipfile.ZipFile, part: str) -> bool:
    """Refuse too many cells without parsing them, and say whether any may have a formula."""
    count = 0
    has_formulas = False
    tail = b""  # A tag may begin in one chunk and end in the next.
    with archive.open(part) as file:
        for chunk in iter(lambda: file.read(2**22), b""):
            # A file writes its cells' tags in one way, so the first way that occurs is counted.
            count += next(filter(None, map(chunk.count, _CELL_STARTS)), 0)
            check_cells(source, count)
            text = tail + chunk
            has_formulas = has_formulas or any(start in text for start in _FORMULA_STARTS)
            tail = chunk[-2:]
    return has_formulas
