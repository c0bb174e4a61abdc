"""What the file holds of batches: where they lie, their plans, and the agent's bets on them."""

import json
import sqlite3
from collections.abc import Iterator

from ...interface.batches import Pulls, PullsByArm
from ..records import Span, StoredBatch
from .blobs import pack_plan, unpack_plan

_NO_BATCH = Span(0, 1, 0)


class BatchTables:
    """The part of a transaction that concerns batches. One that has a `purpose` is the study's, and not the agent's."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def last(self) -> Span:
        """Where the last batch lies."""
        return self._last_where("1")

    def last_of_the_agent(self) -> Span:
        """Where the agent's last batch lies."""
        return self._last_where("purpose IS NULL")

    def _last_where(self, condition: str) -> Span:
        query = f"SELECT id, first_pull, size FROM batches WHERE {condition} ORDER BY id DESC"
        row = self._db.execute(query).fetchone()
        return Span(row[0], row[1], int(row[2])) if row else _NO_BATCH

    def plan(self, number: int) -> Pulls:
        """The plan of this batch."""
        return unpack_plan(self._db.execute("SELECT plan FROM batches WHERE id = ?", [number]).fetchone()[0])

    def of_the_agent(self, since: int) -> Iterator[StoredBatch]:
        """The agent's batches, from the one with this number on."""
        query = "SELECT id, first_pull, size, plan, stakes, refuted FROM batches WHERE id >= ? AND purpose IS NULL"
        for number, first_pull, size, plan, stakes, refuted in self._db.execute(query, [since]).fetchall():
            yield StoredBatch(
                Span(number, first_pull, int(size)), unpack_plan(plan), stakes, json.loads(refuted or "[]")
            )

    def made_for(self, purpose: str) -> list[Span]:
        """The study's own batches with this purpose."""
        rows = self._db.execute("SELECT id, first_pull, size FROM batches WHERE purpose = ? ORDER BY id", [purpose])
        return [Span(number, first_pull, int(size)) for number, first_pull, size in rows]

    def first_pulls(self) -> list[int]:
        """The first id in each batch that has any pulls."""
        return [first for (first,) in self._db.execute("SELECT first_pull FROM batches WHERE size != '0' ORDER BY id")]

    def add(self, batch: StoredBatch, purpose: str | None = None) -> None:
        """Store the next batch."""
        span = batch.span
        refuted = json.dumps(list(batch.refuted)) if batch.refuted else None
        values = [span.number, span.first_pull, str(span.size), pack_plan(batch.plan), purpose, batch.stakes, refuted]
        self._db.execute("INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?, ?)", values)
        self._db.execute("UPDATE ledger SET batches = batches + 1")

    def drop_last(self) -> None:
        """Remove the last batch, of which no pull may have been asked for."""
        self._db.execute("DELETE FROM batches WHERE id = ?", [self.last().number])
        self._db.execute("UPDATE ledger SET batches = batches - 1")

    def resize_last(self, size: int) -> None:
        """Let the last batch have so many pulls. Those that were asked for must stay."""
        self._db.execute("UPDATE batches SET size = ? WHERE id = ?", [str(size), self.last().number])

    def order_last_by_arm(self) -> None:
        """Let the last batch's pulls come arm by arm. None of them may have been asked for."""
        number = self.last().number
        plan = self.plan(number)
        self._db.execute(
            "UPDATE batches SET plan = ? WHERE id = ?", [pack_plan(PullsByArm(plan.counts, plan.tasks)), number]
        )

    def lack_stakes(self, since: int) -> bool:
        """Whether any of the agent's batches from this one on was stored without its bets."""
        query = "SELECT 1 FROM batches WHERE id >= ? AND purpose IS NULL AND stakes IS NULL"
        return self._db.execute(query, [since]).fetchone() is not None

    def call_off_stakes(self) -> None:
        """Let no batch so far carry a bet."""
        self._db.execute("UPDATE batches SET stakes = x''")

    def forget_refutations(self) -> None:
        """Forget before which batches the agent found its claims false."""
        self._db.execute("UPDATE batches SET refuted = NULL WHERE refuted IS NOT NULL")
