"""A study's CSV sheets: pulls to make, their results, and the export."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..tables.columns import Columns
from ..tables.header import find_named, header_at
from ..tables.names import key_of
from ..tables.options import TableOptions
from ..tables.sources import read_sheet
from ..util.checks import Array
from ..util.errors import InputError
from ..util.files import replacing
from ..util.spreadsheets import as_text
from .names import is_same
from .study import Pull, Study

_COLUMNS = ("id", "task", "arm", "reward")
_FAILED, _ATTEMPT = ("failed", "fail"), "attempt"


def require_new(path: str | os.PathLike[str]) -> None:
    """Refuse to replace a file, which may hold results that were not told yet."""
    if Path(path).exists() or not Path(path).resolve().parent.is_dir():
        raise InputError(f"{path} exists already, or its folder does not; use another name")
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} would hold CSV text, which Excel refuses under that name; end the name in .csv")


def write_pulls(study: Study, path: str | os.PathLike[str], pulls: Sequence[Pull]) -> None:
    """A sheet with an empty column for the rewards. If a pull has failed before, a last column numbers the attempts."""
    failures = _failures(study)
    again = any(pull.id in failures for pull in pulls)
    rows = (
        (pull.id, as_text(pull.task), as_text(pull.arm), "", *[failures.get(pull.id, 0) + 1] * again) for pull in pulls
    )
    _write(path, (*_COLUMNS, *[_ATTEMPT] * again), rows)


def tell_sheet(study: Study, path: str | os.PathLike[str], options: TableOptions) -> tuple[int, int]:
    """Tell all of a sheet's results or none. Return how many were new, and how many failures were."""
    sheet = read_sheet(path, options.encoding, options.sheet)
    row, found = find_named(sheet, [[name] for name in _COLUMNS])
    if found < len(_COLUMNS):
        raise sheet.error(f"the columns {', '.join(_COLUMNS)} were not all found; use a sheet that `study ask` wrote")
    table = Columns(sheet, header_at(sheet, row), options)
    columns = [table.claim_one(name, [name]) for name in _COLUMNS]
    table.rows = table.rows[table.cells(columns[3:])[:, 0] != ""]
    definition, ids = study._definition, []
    with study._store.transaction(write=False) as db:
        for index, (number, task, arm) in enumerate(table.cells(columns[:3]).tolist()):
            valid = key_of(number).isdecimal() and len(key_of(number)) < 18
            ids.append(int(key_of(number)) if valid else 0)
            asked = db.execute("SELECT task, arm FROM pulls WHERE id = ?", ids[-1:]).fetchone()
            if not (asked and is_same(task, definition.tasks[asked[0]]) and is_same(arm, definition.arms[asked[1]])):
                problem = (
                    f"this study has no pull {number} of {arm!r} in {task!r}; "
                    "check that the sheet is its own, and that rows were kept whole"
                )
                raise table.error(problem, index, columns[0])
    failed = np.array([key_of(cell) in _FAILED for cell in table.cells(columns[3:])[:, 0]], dtype=bool)
    numbers = np.array(ids, dtype=np.int64)
    causes = dict.fromkeys(_new_failures(study, table, numbers, failed), "failed")
    table.rows = table.rows[~failed]
    rewards = _rewards(table, columns[3]) if len(table.rows) else np.zeros(0)
    return study.tell(numbers[~failed], rewards, failed=causes), len(causes)


def _rewards(table: Columns, column: int) -> Array:
    numerals = table.numerals([column])
    if not numerals.numeric.all():
        problem = "this is not a number; give one, write 'failed', or leave the cell empty"
        raise table.error(problem, int(numerals.numeric.argmin()), column)
    return table.values([column], numerals)[:, 0]


def _new_failures(study: Study, table: Columns, ids: Array, failed: Array) -> list[int]:
    """A sheet that is told again must not release a pull that a later sheet holds."""
    attempts = np.ones(len(ids))
    if _ATTEMPT in table.keys and failed.any():
        attempts = np.nan_to_num(table.values([table.keys.index(_ATTEMPT)])[:, 0], nan=1)
    failures = _failures(study)
    pairs = zip(ids[failed].tolist(), attempts[failed], strict=True)
    return [number for number, attempt in pairs if attempt > failures.get(number, 0)]


def _failures(study: Study) -> dict[int, int]:
    with study._store.transaction(write=False) as db:
        return dict(db.execute("SELECT id, failures FROM pulls WHERE failures"))


def export(study: Study, path: str | os.PathLike[str]) -> None:
    """A long table of all results. Earlier observations have no id, and each is the total of its `count`."""
    tasks, arms = ([as_text(name) for name in names] for names in (study._definition.tasks, study._definition.arms))
    query = (
        "SELECT '', task, arm, total, CAST(count AS INTEGER) FROM earlier UNION ALL SELECT id, task, arm, reward, 1 "
        "FROM pulls WHERE reward IS NOT NULL"
    )
    with study._store.transaction(write=False) as db:
        rows = ((number, tasks[task], arms[arm], *rest) for number, task, arm, *rest in db.execute(query))
        _write(path, (*_COLUMNS, "count"), rows)


def _write(path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    require_new(path)
    with replacing(Path(path)) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")  # Excel needs the mark to read UTF-8.
        csv.writer(text).writerow(header)
        csv.writer(text).writerows(rows)
        text.detach()
