"""Cells from delimited text, however it was saved."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator

from ..util.errors import InputError
from . import sheets
from .arff import is_arff, read_arff
from .delimiters import find_delimiter, has_a_spaced_header
from .json_lines import is_json, read_json
from .options import TableOptions
from .quotes import check_spans, stray_quote_error
from .sheets import Sheet, check_cells, sheet_of
from .splitting import Progress, split_pieces

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHUNK = 2**21
# The delimiter is found from this many lines that are not empty, among the text's first `_HEAD_LINES`.
_DELIMITER_LINES = 200
_HEAD_LINES = 5000
# A title is sought among this many lines.
_TITLE_LINES = 100
# Stands for a line that is no row, so that the line is counted and later rows keep their numbers.
_COMMENT = "# \n"
_QUOTED = re.compile(r'"[^"\n]*"')


def read_text(source: str, data: bytes, options: TableOptions) -> Sheet:
    """Read delimited text, JSON or ARFF piece by piece, so that one past the limit is refused early."""
    encoding, errors = _encoding(source, data, options.encoding)

    def opened() -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(data), encoding, errors)

    beginning = opened().read(_CHUNK)
    if is_json(beginning):
        return read_json(source, opened(), beginning, options)
    if is_arff(beginning):
        return read_arff(source, opened())
    head = beginning.split("\n", _HEAD_LINES)[:_HEAD_LINES]
    stated_delimiter = _stated_delimiter(head[0])
    delimiter = stated_delimiter or find_delimiter([line for line in head if line.strip()][:_DELIMITER_LINES])
    check_cells(source, _count_cells(opened(), delimiter))
    lines: Iterator[str] = opened()
    if stated_delimiter:
        lines = itertools.chain([_COMMENT], itertools.islice(lines, 1, None))
    names_a_column = any(
        name in head[0].split() for name in (*(options.reward_column or ()), *(options.task_column or ()))
    )
    if delimiter == "\t" and has_a_spaced_header(head, "\t", if_in_doubt=names_a_column):
        lines = itertools.chain(["\t".join(next(lines).split()) + "\n"], lines)
    elif delimiter == "\t" and has_a_spaced_header(head, "\t", if_in_doubt=True):
        warnings.warn(f"{source}: row 1 is skipped as a title; if it is the header, put tabs into it", stacklevel=2)
    if delimiter == " ":
        lines = _without_comments(lines)
    prose = {number for number, line in enumerate(head[:_TITLE_LINES], 1) if ", " in line and '"' not in line}
    progress = Progress()
    try:
        sheet = sheet_of(source, split_pieces(lines, delimiter, progress), delimiter=delimiter, prose=prose)
    except csv.Error as error:
        problem = f"a cell is too long ({error}), as when a quote is never closed"
        raise stray_quote_error(source, progress.rows + 1, problem) from None
    check_spans(sheet, progress.spans)
    return sheet


def _stated_delimiter(first_line: str) -> str | None:
    """The delimiter that a first line such as `sep=;` states, as Excel reads it."""
    hint = first_line.strip('"')
    return hint[-1] if hint[:-1].lower() == "sep=" else None


def _encoding(source: str, data: bytes, stated: str | None) -> tuple[str, str]:
    """The encoding, and how to treat its errors."""
    evident = evident_encoding(data)
    encoding = evident or stated or "utf-8"
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
        while text.read(_CHUNK):
            pass
        return encoding, "strict"
    except (LookupError, TypeError):
        raise InputError(f"encoding={stated!r} is unknown; use a name such as 'cp1252'") from None
    except UnicodeError:
        if evident or stated or 0 in data:
            raise InputError(f"{source} is not {encoding} text; save it as UTF-8, or set `encoding`") from None
    message = f"{source} is not UTF-8 and is read as Windows-1252; if names look wrong, set `encoding`"
    warnings.warn(message, stacklevel=2)
    return "cp1252", "replace"


def evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero byte that UTF-16 puts beside each ASCII character."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) <= len(head) // 4:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def _count_cells(text: io.TextIOWrapper, delimiter: str) -> int:
    """About how many cells there are, up to a little past the limit."""
    count = 0
    while count <= sheets.MAX_CELLS:
        chunk = text.read(_CHUNK)
        if not chunk:
            break
        chunk = _QUOTED.sub("q", chunk + text.readline(_CHUNK))
        if delimiter == " ":
            count += max(len(chunk.split()), chunk.count("\n"))
        else:
            count += chunk.count(delimiter) + chunk.count("\n")
    return count


def _without_comments(lines: Iterable[str]) -> Iterator[str]:
    """Empty the `#` lines, but for a first one just above the data with a word a column: numpy.savetxt's header."""
    waiting = None
    started = False
    for line in lines:
        is_comment = line.startswith("#")
        if waiting is not None:
            is_header = not started and not is_comment and len(waiting.split()) == len(line.split())
            yield _spaced(waiting) if is_header else _COMMENT
        waiting = line.lstrip("#") if is_comment else None
        if not is_comment:
            started |= bool(line.strip())
            yield _spaced(line)
    if waiting is not None:
        yield _COMMENT


def _spaced(line: str) -> str:
    """The line with spaces for tabs, and none at its end."""
    return line.replace("\t", " ").rstrip() + "\n"
