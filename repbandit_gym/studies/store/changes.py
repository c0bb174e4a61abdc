"""What the file holds of a user's changes, and of each pull besides its result."""

import json
import sqlite3
import time
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

# A pull without a result that will never be asked for again has one of these for its holder.
ABANDONED = "abandoned"
WITHDRAWN = "withdrawn"
IS_PENDING = f"reward IS NULL AND holder IS NOT '{ABANDONED}' AND holder IS NOT '{WITHDRAWN}'"
"""The condition on a row of `pulls` that its result is still to come."""


class Change(NamedTuple):
    """One change on record.

    Attributes:
        time: When it was made, in seconds since 1970.
        kind: "abandon", "correct" or "update".
        pull: The pull that it concerns, or None.
        old: That pull's result before, or None.
        words: Its cause, or what was updated.
    """

    time: float
    kind: str
    pull: int | None
    old: float | None
    words: str


class PullDetails(NamedTuple):
    """All that is stored of a pull. Its `item` is a number, and its `notes` are JSON."""

    id: int
    task: int
    arm: int
    item: int | None
    reward: float | None
    holder: str | None
    time: float | None
    failures: int
    cause: str | None
    notes: str | None


class ChangeTables:
    """The part of a transaction that concerns changes."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def revision(self) -> int:
        """A number that grows with every change."""
        return self._db.execute("SELECT max(rowid) FROM changes").fetchone()[0] or 0

    def record(self, kind: str, pull: int | None = None, old: float | None = None, words: str = "") -> None:
        """Put a change on record."""
        self._db.execute("INSERT INTO changes VALUES (?, ?, ?, ?, ?)", [time.time(), kind, pull, old, words])

    def all(self) -> list[Change]:
        """Every change, the oldest first."""
        return [Change(*row) for row in self._db.execute("SELECT * FROM changes ORDER BY rowid")]

    def count(self, kind: str) -> int:
        """The pulls that have had a change of this kind."""
        return self._db.execute("SELECT count(DISTINCT pull) FROM changes WHERE kind = ?", [kind]).fetchone()[0]

    def count_given_up(self, how: str, before: int | None = None) -> int:
        """The pulls that are `ABANDONED` or `WITHDRAWN`, of all or of those before an id."""
        query = "SELECT count(*) FROM pulls WHERE reward IS NULL AND holder = ? AND (? IS NULL OR id < ?)"
        return self._db.execute(query, [how, before, before]).fetchone()[0]

    def given_up(self, ids: Iterable[int]) -> dict[int, str]:
        """How each of these pulls was given up, if it was."""
        query = "SELECT id, holder FROM pulls WHERE reward IS NULL AND holder IN (?, ?)"
        found = dict(self._db.execute(query, [ABANDONED, WITHDRAWN]))
        return {number: found[number] for number in ids if number in found} if found else {}

    def save_definition(self, text: str) -> None:
        """Replace the study's arguments, and their spare copy."""
        self._db.execute("UPDATE study SET definition = ?", [text])
        self._db.execute("UPDATE origin SET definition = ?", [text])

    def resize_batch(self, number: int, size: int) -> None:
        """Let the last batch have so many pulls. Those that were asked for must stay."""
        self._db.execute("UPDATE batches SET size = ? WHERE id = ?", [str(size), number])

    def first_pulls_of_batches(self, since: int = 1) -> list[int]:
        """The first id in each batch that has any pulls, from the batch with this number on."""
        query = "SELECT first_pull FROM batches WHERE id >= ? AND size != '0' ORDER BY id"
        return [first for (first,) in self._db.execute(query, [since])]

    def add_notes(self, notes: Mapping[int, Mapping[str, Any]]) -> None:
        """Give these pulls notes by name. A name that a pull has already gets the new value."""
        for number, own in notes.items():
            (text,) = self._db.execute("SELECT notes FROM pulls WHERE id = ?", [number]).fetchone()
            merged = json.loads(text or "{}") | dict(own)
            self._db.execute("UPDATE pulls SET notes = ? WHERE id = ?", [json.dumps(merged), number])

    def details(self) -> list[PullDetails]:
        """Every pull, in order."""
        rows = self._db.execute(f"SELECT {', '.join(PullDetails._fields)} FROM pulls ORDER BY id")
        return [PullDetails(*row) for row in rows]
