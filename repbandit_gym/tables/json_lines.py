"""Cells from JSON Lines, or from a list of objects, which may lie in an object. Each of them is a row."""

import io
import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

from ..util import checks
from ..util.errors import InputError
from .options import TableOptions
from .sheets import Sheet, check_cells, pieces_of, sheet_of

# How lines begin that people put between the objects: comments, and the fences of Markdown.
_COMMENT_STARTS = ("#", "//", "```")
_START = re.compile(r'\s*(\[\s*)?\{\s*["}]')
# An object whose first line ends where more must follow.
_SPREAD = re.compile(r"\s*\{([^\n]*[,\[{])?[ \t]*\n")
_FILLED = re.compile(r"[^\s\x1a]")
# What a comment's line is taken to hold. It becomes a row that the sheet counts as a comment.
_COMMENT = object()
_CURE = 'write one object on each line, such as {"task": "north", "arm": "rye", "reward": 4.1}'


def is_json(head: str) -> bool:
    """Whether a text that starts like this is JSON."""
    lines = itertools.dropwhile(_is_comment_or_empty, io.StringIO(head))
    return bool(_START.match("".join(itertools.islice(lines, 3))))


def _is_comment_or_empty(line: str) -> bool:
    return not line.strip() or line.lstrip().startswith(_COMMENT_STARTS)


def read_json(source: str, file: TextIO, head: str, options: TableOptions) -> Sheet:
    """Read JSON whose objects are rows.

    Args:
        source: What messages call the file.
        file: The text.
        head: Its beginning.
        options: Their `sheet` chooses among an object's lists.

    Returns:
        The sheet. Its rows are numbered as the lines are, or as the objects of a list. The header is in no row.
    """
    objects, notes = _objects_of(source, file, head, options)
    columns: dict[str, int] = {}
    rows: list[list[Any]] = []
    total = 0
    for number, entry in enumerate(objects, 1):
        if entry is _COMMENT:
            rows.append(["#"])
            continue
        if not isinstance(entry, dict):
            raise InputError(f"{source}, row {number}: this is not a JSON object; {_CURE}")
        row: list[Any] = [None] * len(columns)
        for key, cell in _flattened(entry):
            if key not in columns:
                columns[key] = len(columns)
                row.append(None)
            if row[columns[key]] is not None:
                raise InputError(f"{source}, row {number}: the key {key!r} appears twice; rename one")
            row[columns[key]] = cell
        total += len(row)
        check_cells(source, total)
        rows.append(row)
        if number == 1 and entry and all(isinstance(value, dict) for value in entry.values()):
            raise InputError(f"{source}, row 1: the object holds only further objects; {_CURE}")
    sheet = sheet_of(source, pieces_of(itertools.chain([list(columns)], rows)), typed=True)
    sheet.numbers -= 1
    sheet.notes += notes
    return sheet


def _objects_of(source: str, file: TextIO, head: str, options: TableOptions) -> tuple[Iterable[Any], list[str]]:
    """Give the objects that are rows, and a note on where they were found if that is not evident."""
    if head.lstrip().startswith("["):
        return _listed_objects(source, file.read()), []
    objects = _spread_objects(source, file.read()) if _SPREAD.match(head) else _line_objects(source, file)
    objects, preview = itertools.tee(objects)
    first_two = list(itertools.islice((entry for entry in preview if entry and entry is not _COMMENT), 2))
    is_one_object = len(first_two) == 1 and isinstance(first_two[0], dict)
    reward = str((options.reward_column or ["reward"])[0]).partition(".")[0]
    if is_one_object and reward not in first_two[0]:  # With a reward of its own, it is a row.
        lists = dict(_lists_of_objects(first_two[0]))
        if len(lists) > 1 and options.sheet is None:
            raise InputError(f"{source} has rows in the lists {checks.listing(lists)}; choose one with `sheet`")
        if lists:
            name = checks.one_of("list", options.sheet or next(iter(lists)), lists)
            names = {key: first_two[0][key] for key in ("task", "arm") if isinstance(first_two[0].get(key), str)}
            if reward in lists[name][0] or "task" not in names or options.sheet:  # Otherwise it is a wide table's row.
                rows = (names | row if isinstance(row, dict) else row for row in lists[name])
                return rows, [f"Skipped all but {checks.listing([*map(repr, names), f'the list {name!r}'])}"]
    return objects, []


def _lists_of_objects(entry: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for key, value in entry.items():
        if isinstance(value, dict):
            yield from _lists_of_objects(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield prefix + key, value


def _spread_objects(source: str, text: str) -> Iterator[Any]:
    """Give the objects of a text in which each takes several lines."""
    _check_keys(source, text)
    end = 0
    while start := _FILLED.search(text, end):
        try:
            entry, end = _DECODER.raw_decode(text, start.start())
        except (ValueError, RecursionError) as error:
            raise InputError(f"{source} is not valid JSON ({error}); {_CURE}") from None
        yield entry


def _check_keys(source: str, text: str) -> None:
    """Refuse a text with too many cells, by counting its keys before any object is built."""
    check_cells(source, text.count('":') - text.count('\\":'))


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """An object from its keys and values. Python's own reader would keep the last of two values in silence."""
    entry = dict(pairs)
    if len(entry) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"the key {repeated!r} appears twice")
    return entry


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeated_keys)


def _line_objects(source: str, lines: Iterable[str]) -> Iterator[Any]:
    """What each line holds. An empty line gives an empty object."""
    for number, line in enumerate(lines, 1):
        text = line.strip().strip("\ufeff\x1a")
        if text.startswith(_COMMENT_STARTS):
            yield _COMMENT
            continue
        try:
            yield _DECODER.decode(text) if text else {}
        except (ValueError, RecursionError) as error:
            cause = error.msg if isinstance(error, json.JSONDecodeError) else error
            raise InputError(f"{source}, row {number}: this is not valid JSON ({cause}); {_CURE}") from None


def _listed_objects(source: str, text: str) -> list[Any]:
    """The entries of a JSON list. They are counted by their keys first, as the whole list is built at once."""
    _check_keys(source, text)
    try:
        return _DECODER.decode(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid JSON ({error}); {_CURE}") from None


def _flattened(entry: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """An object's headings and cells. The keys of inner objects are joined by dots, and a list becomes text."""
    for key, value in entry.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            yield prefix + key, json.dumps(value, ensure_ascii=False)
        elif isinstance(value, float) and math.isnan(value):
            yield prefix + key, None
        else:
            yield prefix + key, value
