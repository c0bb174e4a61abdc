"""Reading what is whole in a damaged file.

SQLite refuses a file that is shorter than its header says, so a copy is filled up. That is done twice, with different
bytes, and a row is whole if it reads the same both times.
"""

import contextlib
import math
import os
import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...util.checks import Array
from ...util.errors import InputError
from ..audit import dropped_values
from ..definition import Definition
from ..records import Refutation
from .blobs import unpack_progress
from .file import copied, existing, is_marked_as_study
from .transaction import OBSERVATION

_COLUMNS = {
    "study": "definition, progress",
    "origin": "definition",
    "pulls": "task, arm, reward, cause",
    "earlier": "task, arm, total, count",
    "refutations": "claim, evidence",
    "ledger": "observations",
}
_LEAST_ROW_BYTES = 10  # No table has more rows than the file's size over this.
_MAX_MISSING_BYTES = 2**30  # A header that claims more is itself damaged.
_EXACT_PROBES = 2000  # After so many unreadable rows on end, the search for the next whole one takes longer steps.

Rows = dict[int, tuple[Any, ...]]


@dataclass(frozen=True, eq=False)
class Remains:
    """What a damaged file still holds.

    Attributes:
        definition: The study's arguments.
        results: Its whole results, as `OBSERVATION`s.
        earlier: Its whole earlier observations.
        refutations: The claims that it had found false.
        refuted_by_agent: The claims that its agent had found false, if that can be read.
        stored: How many observations of both kinds it had, or None if that cannot be read.
    """

    definition: Definition
    results: Array
    earlier: Array
    refutations: list[Refutation]
    refuted_by_agent: list[str]
    stored: int | None


def read_remains(path: str | os.PathLike[str]) -> Remains:
    """Read a file without changing it."""
    file = existing(path)
    if not is_marked_as_study(file):
        raise InputError(f"{path} is not a study, or has lost its beginning; check the path, or use a backup")
    first = _read_filled_with(file, b"\x00")
    second = _read_filled_with(file, b"\x01")
    tables = {name: dict(sorted(first[name].items() & second[name].items())) for name in _COLUMNS}

    definition = _first_definition([*tables["study"].values(), *tables["origin"].values()])
    if definition is None:
        raise InputError(f"{path} has lost the names of its tasks and arms, so nothing can be rescued; use a backup")
    is_sound = _soundness_test(definition)
    results = [(number, *row[:3], 1) for number, row in tables["pulls"].items()]
    earlier = [(0, *row) for row in tables["earlier"].values()]
    causes = [row[3] for row in tables["pulls"].values() if isinstance(row[3], str)]
    refutations = [Refutation(str(claim), str(evidence)) for claim, evidence in tables["refutations"].values()]
    counts = [count for (count,) in tables["ledger"].values() if isinstance(count, int)]
    return Remains(
        definition,
        np.array(list(filter(is_sound, results)), OBSERVATION),
        np.array(list(filter(is_sound, earlier)), OBSERVATION),
        refutations + dropped_values(definition, causes),
        _refuted_by_agent(tables["study"]),
        counts[0] if counts else None,
    )


def _first_definition(rows: list[tuple[Any, ...]]) -> Definition | None:
    for text, *_ in rows:
        with contextlib.suppress(TypeError, ValueError):
            return Definition.from_json(text)
    return None


def _refuted_by_agent(study: Rows) -> list[str]:
    for _, progress in study.values():
        with contextlib.suppress(sqlite3.DatabaseError, KeyError):
            return unpack_progress(progress).refuted
    return []


def _soundness_test(definition: Definition) -> Callable[[tuple[Any, ...]], bool]:
    """A test of whether an observation's fields are of the right kinds, and name a cell of the study."""
    available = definition.problem().available

    def is_sound(observation: tuple[Any, ...]) -> bool:
        _, task, arm, total, count = observation
        if not (isinstance(task, int) and isinstance(arm, int)):
            return False
        if not (0 <= task < available.shape[0] and 0 <= arm < available.shape[1] and available[task, arm]):
            return False
        return isinstance(total, float) and math.isfinite(total) and isinstance(count, int | float) and count >= 1

    return is_sound


def _read_filled_with(path: Path, filler: bytes) -> dict[str, Rows]:
    with copied(path) as copy:
        with copy.open("r+b") as file:
            header = file.read(100)
            page_size = int.from_bytes(header[16:18])
            missing = page_size * int.from_bytes(header[28:32]) - file.seek(0, os.SEEK_END)
            file.write(filler * min(missing, _MAX_MISSING_BYTES))
            most_rows = file.tell() // _LEAST_ROW_BYTES
        with contextlib.closing(sqlite3.connect(copy)) as db:
            db.text_factory = lambda text: text.decode(errors="replace")
            return {table: _readable_rows(db, table, most_rows) for table in _COLUMNS}


def _readable_rows(db: sqlite3.Connection, table: str, most_rows: int) -> Rows:
    """A table's rows by their numbers. After an error it asks for single rows, until it is past the damage."""
    select = f"SELECT rowid, {_COLUMNS[table]} FROM {table}"
    rows: Rows = {}
    number = 1
    failures = 0
    while number <= most_rows:
        try:
            for row in db.execute(f"{select} WHERE rowid >= ? ORDER BY rowid", [number]):
                if number <= row[0] <= most_rows:
                    rows[row[0]] = row[1:]
                    number = row[0] + 1
                    failures = 0
            break
        except sqlite3.OperationalError:  # There is no such table.
            break
        except (sqlite3.DatabaseError, UnicodeDecodeError):
            with contextlib.suppress(sqlite3.DatabaseError, UnicodeDecodeError):
                rows.update({row[0]: row[1:] for row in db.execute(f"{select} WHERE rowid = ?", [number])})
            failures += 1
            number += 1 + failures // _EXACT_PROBES
    return rows
