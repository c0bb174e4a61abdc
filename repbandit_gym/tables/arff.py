"""Cells from an ARFF file, as Weka, OpenML and ASlib write it. Its attributes are the headings."""

import io
import itertools
import re
from collections.abc import Iterator
from typing import TextIO

from ..util.errors import InputError
from .sheets import Sheet, pieces_of, sheet_of

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)", re.IGNORECASE)
# A value, and then a comma or a tab, or else the end of the line with any comment.
_VALUE = re.compile(rf"""[ ]*({_QUOTED}|[^,\t'"%{{]*?)[ ]*(?:([,\t])|(?:%.*)?$)""")


def is_arff(head: str) -> bool:
    """Whether a text that starts like this is ARFF."""
    first = next((line for line in map(str.strip, io.StringIO(head)) if line and not line.startswith("%")), "")
    return first.lower().startswith("@relation")


def read_arff(source: str, file: TextIO) -> Sheet:
    """Read the attributes' names and the data. Rows are numbered as the lines are."""
    headings: list[str] = []
    lines = enumerate(map(str.strip, file), 1)
    for data_line, line in lines:  # noqa: B007
        attribute = _ATTRIBUTE.match(line)
        if attribute:
            headings.append(_unquoted(attribute[1]))
        elif line.lower().startswith("@data"):
            break
    else:
        raise InputError(f"{source} is an ARFF file without a line @DATA; add that line above its rows")
    rows = (_cells_of(f"{source}, row {number}", line, len(headings)) for number, line in lines)
    sheet = sheet_of(source, pieces_of(itertools.chain([headings], rows)), typed=True)
    sheet.numbers += data_line - 1
    return sheet


def _cells_of(place: str, line: str, width: int) -> list[str]:
    if not line or line.startswith("%"):
        return ["#"] if line else []
    cells = list(_values_in(place, line))
    if len(cells) != width:
        raise InputError(f"{place}: {len(cells)} values for {width} attributes; write ? for one that is missing")
    return cells


def _values_in(place: str, line: str) -> Iterator[str]:
    position = 0
    while True:
        value = _VALUE.match(line, position)
        if value is None:
            raise InputError(f"{place}: a quote is not closed, or the row is sparse or weighted; save the file as CSV")
        yield _unquoted(value[1])
        if not value[2]:
            return
        position = value.end()


def _unquoted(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if text.startswith(("'", '"')) else text
