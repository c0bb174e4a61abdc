"""Cells from an xlsx workbook."""

import io
import posixpath
import re
import warnings
import zipfile
from xml.etree import ElementTree

from ..util import checks
from ..util.errors import InputError
from . import sheets
from .sheets import Sheet, check_cells, pieces_of, sheet_of

_CELL_STARTS = (b"<c ", b"<c>", b":c ", b":c>")
_UNCALCULATED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


def read_workbook(source: str, data: bytes, name: str | None) -> Sheet:
    """The sheet of this name, or else the one visible sheet that holds a table."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 5 * sheets.MAX_BYTES:
                raise InputError(f"{source} unpacks past the limit of 500 MiB; store the instance as .npz instead")
            parts = _parts(archive)
            chosen = [key for key, (_, visible) in parts.items() if visible]
            if name is not None:
                chosen = [checks.one_of("sheet", str(name), parts)]
            uncalculated = {key: _scan(source, archive, parts[key][0]) for key in chosen}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles, which are not read.
            book, found = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True), {}
            for key in chosen:
                book[key].reset_dimensions()  # Some programs store a wrong size.
                pieces = pieces_of(book[key].iter_rows(values_only=True))
                found[key] = sheet_of(source, pieces, uncalculated=uncalculated[key])
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise.
        raise InputError(f"{source} is not a readable workbook ({error}); save it again as .xlsx or CSV") from None
    tables = {key: sheet for key, sheet in found.items() if name is not None or (sheet.widths > 1).sum() > 1}
    if len(tables) > 1:
        raise InputError(f"{source} has tables on the sheets {checks.listing(tables)}; choose one with `sheet`")
    return next(iter(tables.values()), sheet_of(source, []))


def _parts(archive: zipfile.ZipFile) -> dict[str, tuple[str, bool]]:
    """Each worksheet's file in the archive, and whether it is visible."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    files = {
        link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.attrib["Target"])).lstrip("/")
        for link in links
        if link.attrib["Type"].endswith("/worksheet")
    }
    return {
        entry.attrib["name"]: (files[link], entry.get("state", "visible") == "visible")
        for entry in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, link in entry.attrib.items()
        if key.endswith("}id") and link in files
    }


def _scan(source: str, archive: zipfile.ZipFile, part: str) -> bool:
    """Refuse too many cells without parsing them, and say whether a formula lacks its value."""
    count, uncalculated = 0, False
    with archive.open(part) as file:
        while chunk := file.read(2**22):
            count += next(filter(None, map(chunk.count, _CELL_STARTS)), 0)
            uncalculated = uncalculated or bool(_UNCALCULATED.search(chunk))
            check_cells(source, count)
    return uncalculated
