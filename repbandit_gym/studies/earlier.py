"""Observations from before a study: reading them, and storing each once."""

import hashlib
import sqlite3
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..tables.options import TableOptions
from ..tables.reader import read_records
from ..util import checks
from ..util.checks import Array
from ..util.errors import ConflictError, InputError
from .definition import Definition
from .names import index_of
from .store import pack, unpack

_HELD = (
    "SELECT task, arm, total, count FROM earlier "
    "UNION ALL SELECT task, arm, reward, 1 FROM pulls WHERE reward IS NOT NULL"
)


def read_earlier(table: Any, options: Mapping[str, Any], definition: Definition) -> Array:
    """A table's (R, 4) tasks, arms, totals and counts, if the study allows them all."""
    for key in options:
        checks.one_of("table option", key, checks.parameter_names(TableOptions))
    records = read_records(table, TableOptions(**options))
    tasks = index_of("task", records.task_names, definition.tasks)[records.tasks]
    arms = index_of("arm", records.arm_names, definition.arms)[records.arms]
    counts = np.ones(len(tasks)) if records.counts is None else records.counts

    def place(index: int) -> str:
        return f"arm {definition.arms[arms[index]]!r} in task {definition.tasks[tasks[index]]!r}"

    definition.check_rewards(records.values / counts, place)
    if not (allowed := definition.problem().available[tasks, arms]).all():
        raise InputError(f"{place(int(allowed.argmin()))} is unavailable in this study; remove its rows")
    return np.column_stack([tasks, arms, records.values, counts])


def store_earlier(db: sqlite3.Connection, rows: Array, repeats: str | None) -> int:
    """Store these rows as `Study.add` says, and give how many were new."""
    digest = hashlib.sha256(rows[np.lexsort(rows.T)].tobytes()).hexdigest()[:16]
    new = Counter(map(tuple, rows.tolist()))
    if repeats != "keep":
        if db.execute("SELECT 1 FROM earlier WHERE digest = ?", [digest]).fetchone():
            return 0
        held = Counter(db.execute(_HELD))
        repeated = (new & held).total()
        if repeats == "skip":
            new -= held
        elif repeated and 2 * repeated >= min(len(rows), held.total()):
            raise ConflictError(
                f"{repeated:,} of the {len(rows):,} rows equal observations that the study holds. Set `repeats` to "
                '"skip" if they are the same ones, or to "keep" if they are new. Nothing was stored'
            )
    db.executemany("INSERT INTO earlier VALUES (?, ?, ?, ?, ?)", ([digest, *row] for row in new.elements()))
    if new:
        progress = unpack(db.execute("SELECT progress FROM study").fetchone()[0])
        db.execute("UPDATE study SET progress = ?", [pack(progress | {"stale": np.array(True)})])
    return new.total()


def earlier_totals(db: sqlite3.Connection, definition: Definition) -> Array | None:
    """The (3, M, n) counts, sums and scatter of the earlier observations, in the sign that agents maximise."""
    if not (rows := db.execute("SELECT task, arm, total, count FROM earlier").fetchall()):
        return None
    return cell_totals(definition, *np.array(rows).T)


def cell_totals(definition: Definition, tasks: Array, arms: Array, totals: Array, counts: Array) -> Array:
    """The same for any records. A total of several trials is taken for successes if it can be."""
    shape = (len(definition.tasks), len(definition.arms))
    cells, size = (tasks * shape[1] + arms).astype(np.intp), shape[0] * shape[1]
    pulls, sums = np.bincount(cells, counts, size), np.bincount(cells, totals, size)
    within = np.where((totals % 1 == 0) & (totals >= 0) & (totals <= counts), totals * (counts - totals) / counts, 0)
    scatter = np.bincount(cells, within + counts * (totals / counts - (sums / np.maximum(pulls, 1))[cells]) ** 2, size)
    return np.stack([pulls, definition.signed(sums), scatter]).reshape(3, *shape).astype(float)
