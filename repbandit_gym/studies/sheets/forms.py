"""A study's CSV sheets: pulls to make, their results, and the export."""

import csv
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...tables.columns import Columns
from ...tables.header import find_named, header_at
from ...tables.names import key_of, spelling_of
from ...tables.numerals import is_missing
from ...tables.options import TableOptions
from ...tables.sheets import Cell
from ...tables.sources import read_sheet
from ...util import checks
from ...util.checks import Array
from ...util.errors import InputError
from ...util.files import replacing
from ...util.spreadsheets import as_text
from ..batches.asking import named
from ..batches.cache import unused_cache
from ..definition import Definition
from ..records import Pull
from ..running.holders import SHEET
from ..store import Transaction
from .names import is_same, item_cell, name_cells
from .reading import notes_on_far_values, refuse_ambiguous_percentages, report_notes

_COLUMNS = ("id", "task", "arm", "reward")
_EXPORT_COLUMNS = (*_COLUMNS, "count")
_ITEM_COLUMN = "item"
_ITEM_EXPORT_COLUMNS = ("id", "task", "arm", _ITEM_COLUMN, "reward", "count")
_ATTEMPT_COLUMN = "attempt"
_STUDY_COLUMN = "study"
_WORDS_FOR_FAILED = ("failed", "fail")
_WORDS_FOR_LOST = ("lost", "abandon", "abandoned")
_WORDS_FOR_WITHDRAWN = ("withdraw", "withdrawn")
_MAX_ID_DIGITS = 17


def require_new(path: str | os.PathLike[str]) -> None:
    """Refuse to replace a file, which may hold results that were not told yet."""
    if Path(path).exists() or not Path(path).resolve().parent.is_dir():
        raise InputError(f"{path} exists already, or its folder does not; use another name")
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} would hold CSV text, which Excel refuses under that name; end the name in .csv")


def write_pulls(db: Transaction, definition: Definition, path: str | os.PathLike[str], pulls: Sequence[Pull]) -> None:
    """Write a sheet with an empty column for the rewards. If a pull has failed before, attempts are numbered."""
    failures = db.failures()
    columns: dict[str, Sequence[Any]] = {
        "id": [pull.id for pull in pulls],
        "task": [as_text(pull.task) for pull in pulls],
        "arm": [as_text(pull.arm) for pull in pulls],
    }
    if definition.order is not None:
        columns[_ITEM_COLUMN] = [item_cell(item) for item in _items_of(db, definition, [pull.id for pull in pulls])]
    columns["reward"] = [""] * len(pulls)
    if any(pull.id in failures for pull in pulls):
        columns[_ATTEMPT_COLUMN] = [failures.get(pull.id, 0) + 1 for pull in pulls]
    columns[_STUDY_COLUMN] = [db.identity()] * len(pulls)
    db.give(columns["id"], SHEET)
    _write(path, list(columns), zip(*columns.values(), strict=True))


def _items_of(db: Transaction, definition: Definition, ids: list[int]) -> list[Any]:
    """The item that the study has given each of these pulls."""
    asked = db.look_up(ids)
    for number in ids:
        if number not in asked:
            raise InputError(f"no pull has the id {number}; use one that `ask` gave")
    return [pull.item for pull in named(db, definition, [(number, *asked[number][:2]) for number in ids])]


def export(db: Transaction, definition: Definition, path: str | os.PathLike[str]) -> None:
    """Write a long table of all results. Earlier observations have no id, and each is the total of its `count`."""
    tasks = name_cells(definition.tasks)
    arms = name_cells(definition.arms)
    order = definition.order
    if order is None:
        observations = np.concatenate([db.earlier(), db.results()]).tolist()
        rows = (
            (number or "", tasks[task], arms[arm], total, int(count))
            for number, task, arm, total, count in observations
        )
        _write(path, _EXPORT_COLUMNS, rows)
        return
    without_items = [
        ("", tasks[task], arms[arm], "", total, int(count)) for _, task, arm, total, count in db.earlier().tolist()
    ]
    with_items = [
        (number or "", tasks[task], arms[arm], item_cell(order.id_of(task, item)), reward, 1)
        for number, task, arm, _, item, reward in np.concatenate([unused_cache(db), db.items.results()]).tolist()
    ]
    _write(path, _ITEM_EXPORT_COLUMNS, [*without_items, *with_items])


def write_columns(path: str | os.PathLike[str], columns: Mapping[str, Sequence[Any]]) -> None:
    """Write a table to a new CSV file, in which every text stays text."""
    rows = zip(*columns.values(), strict=True)
    cells = ([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    _write(path, [as_text(name) for name in columns], cells)


def _write(path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    require_new(path)
    with replacing(Path(path)) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")  # Excel needs the mark to read UTF-8.
        csv.writer(text).writerow(header)
        csv.writer(text).writerows(rows)
        text.detach()


@dataclass(frozen=True, eq=False)
class Filled:
    """What a sheet that came back tells.

    Attributes:
        ids: The pulls that have a result.
        rewards: Those results.
        failed: The pulls that it says have failed, and whose failure is news.
        lost: The pulls that it gives up.
        withdrawn: The pulls whose results it withdraws.
        notes: By pull and by heading, what stands in the user's own columns.
    """

    ids: Array
    rewards: Array
    failed: list[int]
    lost: list[int]
    withdrawn: list[int]
    notes: dict[int, dict[str, str]]


def open_sheet(path: str | os.PathLike[str], options: TableOptions) -> Columns:
    """A sheet that came back, as a table of its rows that say anything."""
    sheet = read_sheet(path, options)
    row, found = find_named(sheet, [[name] for name in _COLUMNS])
    if found < len(_COLUMNS):
        raise sheet.error(f"the columns {', '.join(_COLUMNS)} were not all found; use a sheet that `study ask` wrote")
    return Columns(sheet, header_at(sheet, row), options)


def read_filled(db: Transaction, definition: Definition, table: Columns) -> Filled:
    """Read a sheet's results and failures, if they are all this study's."""
    id_column, task_column, arm_column, reward_column = (table.claim_one(name, [name]) for name in _COLUMNS)
    _require_own_sheet(db, table)
    _skip_rows_without_a_result(table, reward_column)
    ids = _read_ids(db, definition, table, [id_column, task_column, arm_column])
    if definition.order is not None:
        _require_own_items(table, _items_of(db, definition, ids.tolist()))
    words = [key_of(cell) for cell in table.cells([reward_column])[:, 0]]
    failed, lost, withdrawn = (
        np.array([word in meant for word in words], dtype=bool)
        for meant in (_WORDS_FOR_FAILED, _WORDS_FOR_LOST, _WORDS_FOR_WITHDRAWN)
    )
    new_failures = _new_failures(db, table, ids, failed)
    notes = _own_columns(table, ids)
    has_a_number = ~(failed | lost | withdrawn)
    table.rows = table.rows[has_a_number]
    rewards = _read_rewards(definition, table, reward_column)
    report_notes([*table.notes, *notes_on_far_values(ids[has_a_number], rewards)])
    return Filled(ids[has_a_number], rewards, new_failures, ids[lost].tolist(), ids[withdrawn].tolist(), notes)


def _own_columns(table: Columns, ids: Array) -> dict[int, dict[str, str]]:
    """The cells of the columns that the user has added, by pull and by heading, where they are not empty."""
    known = (*_ITEM_EXPORT_COLUMNS, _ATTEMPT_COLUMN, _STUDY_COLUMN)
    notes: dict[int, dict[str, str]] = {}
    for column in table.free:
        heading = table.headings[column] or f"column {column + 1}"
        if table.keys[column] not in known:
            for number, cell in zip(ids.tolist(), table.cells([column])[:, 0], strict=True):
                if cell != "":
                    notes.setdefault(number, {})[heading] = spelling_of(cell)
    return notes


def _require_own_sheet(db: Transaction, table: Columns) -> None:
    """Refuse another study's sheet. Those of release 0.2 do not say whose they are."""
    for column in [column for column, key in enumerate(table.keys) if key == _STUDY_COLUMN]:
        for row, cell in enumerate(table.cells([column])[:, 0]):
            if key_of(cell).startswith("study-") and key_of(cell) != db.identity():
                problem = f"the row belongs to {cell}, and this is {db.identity()}; tell it to the study that asked"
                raise table.error(problem, row, column)


def _require_own_items(table: Columns, items: list[Any]) -> None:
    """Refuse a row that was measured on another item than its pull's."""
    if _ITEM_COLUMN not in table.keys:
        raise table.sheet.error(f"the column {_ITEM_COLUMN} is missing; keep it as `study ask` wrote it")
    column = table.claim_one(_ITEM_COLUMN, [_ITEM_COLUMN])
    for row, (cell, item) in enumerate(zip(table.cells([column])[:, 0], items, strict=True)):
        if not is_same(cell, str(item)):
            problem = f"this pull is on the item {item!r}, not {cell!r}; measure that item, and keep rows whole"
            raise table.error(problem, row, column)


def _skip_rows_without_a_result(table: Columns, reward_column: int) -> None:
    """Those pulls stay pending. NaN is not skipped: it comes from a calculation that went wrong."""
    cells = table.cells([reward_column])[:, 0]
    has_none = np.array([is_missing(cell) and "nan" not in key_of(cell) for cell in cells], dtype=bool)
    marked = has_none & (cells != "")
    if marked.any():
        marks = checks.listing(map(repr, dict.fromkeys(cells[marked])))
        table.notes.append(f"Skipped {checks.counted(marked.sum(), 'row')} with {marks} for a reward")
    table.rows = table.rows[~has_none]


def _read_ids(db: Transaction, definition: Definition, table: Columns, columns: list[int]) -> Array:
    """Each row's id, if the study has asked for that pull of that arm in that task."""
    rows = table.cells(columns).tolist()
    ids = [_as_id(number) for number, _, _ in rows]
    asked = db.look_up(ids)
    is_an_export = tuple(table.keys) in (_EXPORT_COLUMNS, _ITEM_EXPORT_COLUMNS)
    for index, (number, task_name, arm_name) in enumerate(rows):
        task, arm, told = asked.get(ids[index], (None, None, None))
        if is_an_export and told is None:
            raise table.sheet.error("this is a study's export, and no sheet of pulls; take it in with `study add`")
        if (
            task is None
            or arm is None
            or not is_same(task_name, definition.tasks[task])
            or not is_same(arm_name, definition.arms[arm])
        ):
            problem = (
                f"this study has no pull {number} of {arm_name!r} in {task_name!r}; "
                "check that the sheet is its own, and that rows were kept whole"
            )
            raise table.error(problem, index, columns[0])
    return np.array(ids, dtype=np.int64)


def _as_id(cell: Cell) -> int:
    """The id in a cell, or 0, which no pull has."""
    digits = key_of(cell)
    return int(digits) if digits.isdecimal() and len(digits) <= _MAX_ID_DIGITS else 0


def _read_rewards(definition: Definition, table: Columns, column: int) -> Array:
    if not len(table.rows):
        return np.zeros(0)
    numerals = table.numerals([column])
    if not numerals.numeric.all():
        problem = "this is not a number; give one, write 'failed' or 'lost', or leave the cell empty"
        raise table.error(problem, int(numerals.numeric.argmin()), column)
    rewards = table.values([column], numerals)[:, 0]
    refuse_ambiguous_percentages(rewards[numerals.percentages[:, 0]], definition)
    return rewards


def _new_failures(db: Transaction, table: Columns, ids: Array, failed: Array) -> list[int]:
    """A sheet that is told again must not release a pull that a later sheet holds."""
    attempts = np.ones(len(ids))
    if _ATTEMPT_COLUMN in table.keys and failed.any():
        attempts = np.nan_to_num(table.values([table.keys.index(_ATTEMPT_COLUMN)])[:, 0], nan=1)
    failures = db.failures()
    pairs = zip(ids[failed].tolist(), attempts[failed], strict=True)
    return [number for number, attempt in pairs if attempt > failures.get(number, 0)]
