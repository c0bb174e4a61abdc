"""Finding the cells of a worksheet whose formulas were saved without being calculated."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import IO
from xml.etree import ElementTree

from .sheets import check_cells


def asks_for_calculation(workbook: ElementTree.Element) -> bool:
    """Whether the root of a workbook's XML tells spreadsheets to calculate every formula on loading."""
    settings = workbook.find("{*}calcPr")
    return settings is not None and settings.get("fullCalcOnLoad") in ("1", "true")


def find_uncalculated(source: str, file: IO[bytes], awaits_calculation: bool) -> dict[int, set[int]]:
    """The cells that a formula should fill, but that hold no result.

    Args:
        source: What messages call the workbook.
        file: The worksheet's XML.
        awaits_calculation: What `asks_for_calculation` says. If so, a stored 0 is XlsxWriter's placeholder.

    Returns:
        For each row that has such cells, their columns. Both count from 1.
    """
    from openpyxl.utils import range_boundaries

    found: dict[int, set[int]] = defaultdict(set)
    total = 0
    for row, column, cell in _cells(file):
        formula = cell.find("{*}f")
        if formula is None or _has_result(cell, awaits_calculation):
            continue
        found[row].add(column)
        if formula.get("t") == "array":  # It is stored in the first cell of the range that it fills.
            left, top, right, bottom = range_boundaries(formula.attrib["ref"])
            total += (right - left + 1) * (bottom - top + 1)
            check_cells(source, total)
            for filled_row, filled_column in itertools.product(range(top, bottom + 1), range(left, right + 1)):
                found[filled_row].add(filled_column)
    return dict(found)


def _cells(file: IO[bytes]) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Each cell with its row and column. One that does not state its place follows the one before."""
    from openpyxl.utils import coordinate_to_tuple

    row = 0
    for _, element in ElementTree.iterparse(file):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row = int(float(element.get("r", row + 1)))
        column = 0
        for cell in element:
            address = cell.get("r")
            column = coordinate_to_tuple(address)[1] if address else column + 1
            yield row, column, cell
        element.clear()


def _has_result(cell: ElementTree.Element, awaits_calculation: bool) -> bool:
    """Whether the value that is stored with a formula is its result."""
    kind = cell.get("t")
    stored = cell.findtext("{*}v")
    if kind == "inlineStr":
        return True
    if stored is None:
        return False
    if stored == "":  # A formula such as =IF(A1="","",A1) has an empty text as its result.
        return kind == "str" and not awaits_calculation
    return not (awaits_calculation and stored in ("0", "0.0") and kind in (None, "n", "str"))
