"""All that a study reads from its file and writes to it."""

import sqlite3
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...interface.batches import INT64_SAFE
from ...util.checks import Array
from ...util.terminal import storable
from ..records import Progress, Refutation, Span
from .batches import BatchTables
from .blobs import pack_progress, unpack_progress
from .changes import ABANDONED, IS_PENDING, SET_ASIDE, ChangeTables
from .checksums import CHECKSUM_MODULUS, checksum
from .losses import LossTables
from .meetings import ItemTables

OBSERVATION = np.dtype([("id", "i8"), ("task", "i8"), ("arm", "i8"), ("total", "f8"), ("count", "f8")])
"""A told result, or with the id 0 an earlier observation. It is the `total` of `count` rewards."""
PLANNED_RESULT = np.dtype([("row", "i8"), ("arm", "i8"), ("reward", "f8")])
"""A pull's row in its batch's plan, its arm, and its reward. That is NaN if it is lost."""
BILL = np.dtype([("task", "i8"), ("arm", "i8"), ("pulls", "i8"), ("priced", "i8"), ("cost", "f8")])
"""A cell's pulls, how many of them have only their price, and the sum of the others' real costs."""

# Real costs are the only notes that are numbers, and no texts.
_COST = "CASE WHEN json_type(notes, '$.cost') = 'real' THEN json_extract(notes, '$.cost') END"
_COST_OF_FAILURES = _COST.replace("$.cost", "$.failed_cost")
_IS_UNMEASURED = f"(reward IS NULL AND coalesce(holder, '') IN ('{ABANDONED}', '{SET_ASIDE}'))"
_RESULTS = "SELECT id, task, arm, reward, 1 FROM pulls WHERE reward IS NOT NULL"
_EARLIER = "SELECT 0, task, arm, total, count FROM earlier"
_MAX_PLACEHOLDERS = 900  # Every SQLite takes this many in one statement.
_MAX_CAUSE = 2000  # The characters that are kept of a failure's cause.

PullRow = tuple[int, int, int]
"""A pull's id, task and arm."""


class Transaction:
    """One view of the file. Its changes all reach the disk, or none do."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self.batches = BatchTables(db)
        self.items = ItemTables(db)
        self.losses = LossTables(db)
        self.changes = ChangeTables(db)

    def _value(self, query: str, *parameters: Any) -> Any:
        row = self._db.execute(query, parameters).fetchone()
        return row and row[0]

    # The study as a whole.

    def definition(self) -> str:
        """The study's arguments, as JSON."""
        return self._value("SELECT definition FROM study")

    def identity(self) -> str:
        """The random name by which its sheets are known."""
        return self._value("SELECT identity FROM origin")

    def progress(self) -> Progress:
        """What the agent last reported."""
        return unpack_progress(self._value("SELECT progress FROM study"))

    def save_progress(self, progress: Progress) -> None:
        """Replace that."""
        self._db.execute("UPDATE study SET progress = ?", [pack_progress(progress)])

    def state(self) -> bytes | None:
        """The packed state of a resumable agent while a batch is out, or None."""
        return self._value("SELECT state FROM study")

    def save_state(self, state: bytes | None) -> None:
        """Replace that."""
        self._db.execute("UPDATE study SET state = ?", [state])

    def refutations(self) -> list[Refutation]:
        """The claims that the study has found false."""
        return [Refutation(*row) for row in self._db.execute("SELECT claim, evidence FROM refutations ORDER BY claim")]

    def refute(self, refutation: Refutation) -> bool:
        """Keep the first evidence against a claim for good, and say whether this is the first."""
        values = [refutation.claim, refutation.evidence]
        return self._db.execute("INSERT OR IGNORE INTO refutations VALUES (?, ?)", values).rowcount > 0

    # Pulls.

    def rewards_in(self, span: Span) -> Array:
        """The `PLANNED_RESULT`s of a batch's pulls, in the order of their ids. A replacement stands for its pull."""
        counts = "reward IS NOT NULL AND id NOT IN (SELECT pull FROM changes WHERE kind = 'spare')"
        query = f"""SELECT row, arm, coalesce(
                (SELECT reward FROM pulls WHERE replaces = own.id AND {counts} ORDER BY id DESC),
                CASE WHEN {counts} THEN reward END
            ) FROM pulls AS own WHERE id >= ? AND id < ? ORDER BY id"""
        return np.fromiter(self._db.execute(query, [span.first_pull, min(span.end, INT64_SAFE)]), PLANNED_RESULT)

    def count_asked(self) -> int:
        """The pulls that have been asked for. Their ids are 1 to this."""
        return self._value("SELECT max(id) FROM pulls") or 0

    def count_spent(self, before: int | None = None) -> int:
        """The pulls that count against the budget, of all or of those before an id."""
        asked = self.count_asked() if before is None else before - 1
        unmeasured = self.changes.count_given_up(ABANDONED, before) + self.changes.count_given_up(SET_ASIDE, before)
        return asked - unmeasured - self._value("SELECT count(*) FROM pulls WHERE free AND id <= ?", asked)

    def bills(self, before: int | None = None) -> Array:
        """Total by cell, as `BILL`s, the pulls that count against the budget: all, or those before an id."""
        return self._bills_where(
            f"id < ? AND free IS NULL AND NOT {_IS_UNMEASURED}", INT64_SAFE if before is None else before
        )

    def add_cost_of_a_failure(self, number: int, cost: float) -> None:
        """Add what a failed call has cost to a note of its pull."""
        before = self._value(f"SELECT {_COST_OF_FAILURES} FROM pulls WHERE id = ?", number)
        self.changes.add_notes({number: {"failed_cost": (before or 0.0) + cost}})

    def cost_of_failures(self, before: int | None = None) -> float:
        """Add those notes up, of all pulls or of those before an id."""
        query = f"SELECT total({_COST_OF_FAILURES}) FROM pulls WHERE failures AND id < ?"
        return self._value(query, INT64_SAFE if before is None else before)

    def bills_of_the_agent(self, first_pull: int, *, counts_losses: bool) -> Array:
        """Total by cell, as `BILL`s, the pulls that an agent has counted since this id."""
        counted = "replaces IS NULL" if counts_losses else f"(reward IS NOT NULL OR {IS_PENDING})"
        return self._bills_where(f"id >= ? AND {counted}", first_pull)

    def _bills_where(self, condition: str, number: int) -> Array:
        query = f"""SELECT task, arm, count(*), count(*) - count({_COST}), total({_COST}) FROM pulls NOT INDEXED
            WHERE {condition} GROUP BY task, arm"""
        return np.fromiter(self._db.execute(query, [number]), BILL)

    def count_told(self) -> int:
        """The pulls that have a result."""
        return self.count_asked() - self._value("SELECT count(*) FROM pulls WHERE reward IS NULL")

    def count_pending(self) -> int:
        """The pulls that were asked for, and neither told nor given up."""
        return self._value(f"SELECT count(*) FROM pulls WHERE {IS_PENDING}")

    def count_unheld(self) -> int:
        """The pending pulls that nobody holds."""
        return self._value("SELECT count(*) FROM pulls WHERE reward IS NULL AND holder IS NULL")

    def count_unasked(self) -> int:
        """The pulls of the last batch that have no id yet."""
        return self.batches.last().end - 1 - self.count_asked()

    def batch_is_complete(self) -> bool:
        """Whether every pull of every batch has its result, or was given up."""
        return not self.count_unasked() and not self._value(f"SELECT 1 FROM pulls WHERE {IS_PENDING}")

    def pending(self) -> list[PullRow]:
        """The pulls without a result, in order."""
        return sorted(self._db.execute(f"SELECT id, task, arm FROM pulls WHERE {IS_PENDING}"))

    def look_up(self, ids: Sequence[int]) -> dict[int, tuple[int, int, float | None]]:
        """The task, the arm and any result of each of these pulls that exists."""
        found = {}
        for start in range(0, len(ids), _MAX_PLACEHOLDERS):
            some = ids[start : start + _MAX_PLACEHOLDERS]
            query = f"SELECT id, task, arm, reward FROM pulls WHERE id IN ({', '.join('?' * len(some))})"
            found.update({row[0]: row[1:] for row in self._db.execute(query, some)})
        return found

    def add_pulls(self, pulls: Iterable[PullRow], rows: Iterable[int], holder: str) -> None:
        """Store new pulls, each with its row in the batch's plan."""
        values = ((*pull, row, holder) for pull, row in zip(pulls, rows, strict=True))
        self._db.executemany("INSERT INTO pulls (id, task, arm, row, holder) VALUES (?, ?, ?, ?, ?)", values)

    def take_released(self, count: int, holder: str) -> list[PullRow]:
        """Give to `holder` up to `count` pending pulls that nobody holds."""
        query = "SELECT id, task, arm FROM pulls WHERE reward IS NULL AND holder IS NULL ORDER BY id LIMIT ?"
        pulls = self._db.execute(query, [count]).fetchall()
        self._db.executemany("UPDATE pulls SET holder = ? WHERE id = ?", [(holder, pull[0]) for pull in pulls])
        return pulls

    def held_by(self, holder: str) -> list[PullRow]:
        """The pulls without a result that have this holder, in order."""
        query = "SELECT id, task, arm FROM pulls WHERE reward IS NULL AND holder = ? ORDER BY id"
        return self._db.execute(query, [holder]).fetchall()

    def last_success(self, task: int | None, arm: int | None) -> list[PullRow]:
        """The latest pull that was told without any failure, if there is one. None stands for any task or arm."""
        query = """SELECT id, task, arm FROM pulls WHERE task = coalesce(?, task) AND arm = coalesce(?, arm)
            AND reward IS NOT NULL AND NOT failures ORDER BY id DESC LIMIT 1"""
        return self._db.execute(query, [task, arm]).fetchall()

    def holder_of(self, number: int) -> str | None:
        """Who holds this pull."""
        return self._value("SELECT holder FROM pulls WHERE id = ?", number)

    def holders(self) -> list[str]:
        """Who holds pending pulls."""
        query = f"SELECT DISTINCT holder FROM pulls WHERE {IS_PENDING} AND holder IS NOT NULL"
        return [holder for (holder,) in self._db.execute(query)]

    def hand_over(self, holder: str, new_holder: str | None) -> None:
        """Give that holder's pending pulls to another. With None, they may be asked for again."""
        self._db.execute("UPDATE pulls SET holder = ? WHERE reward IS NULL AND holder = ?", [new_holder, holder])

    def give(self, ids: Iterable[int], holder: str | None) -> None:
        """Give those of these pulls that are pending or set aside to a holder, which may be `ABANDONED`, or to none."""
        query = f"UPDATE pulls SET holder = ? WHERE id = ? AND ({IS_PENDING} OR holder = '{SET_ASIDE}')"
        self._db.executemany(query, [(holder, number) for number in ids])

    def fail(self, causes: Iterable[tuple[int, str]]) -> None:
        """Count a failure, with its cause, for each of these pulls that is pending."""
        query = f"UPDATE pulls SET failures = failures + 1, cause = ? WHERE id = ? AND {IS_PENDING}"
        self._db.executemany(query, [(storable(cause[:_MAX_CAUSE]), number) for number, cause in causes])

    def failures(self) -> dict[int, int]:
        """How often each pull has failed, where it has."""
        return dict(self._db.execute("SELECT id, failures FROM pulls WHERE failures"))

    # Observations.

    def results(self, span: Span | None = None) -> Array:
        """Every told result, or those of one batch, as `OBSERVATION`s."""
        ends = [span.first_pull, span.end] if span else []
        return np.fromiter(self._db.execute(_RESULTS + " AND id >= ? AND id < ?" * bool(span), ends), OBSERVATION)

    def save_results(self, results: Array) -> None:
        """Store the results of distinct pending pulls."""
        values = zip(results["total"].tolist(), results["id"].tolist(), strict=True)
        query = f"UPDATE pulls SET reward = ?, holder = NULL, time = {time.time()!r} WHERE id = ?"
        self._db.executemany(query, values)
        self.enter_in_ledger(results)

    def erase_results(self, results: Array, holder: str) -> None:
        """Take these stored results of distinct pulls out, and give the pulls to a holder."""
        query = "UPDATE pulls SET reward = NULL, holder = ? WHERE id = ?"
        self._db.executemany(query, [(holder, number) for number in results["id"].tolist()])
        self.enter_in_ledger(results, sign=-1)

    def earlier(self) -> Array:
        """Every earlier observation, as an `OBSERVATION`."""
        return np.fromiter(self._db.execute(_EARLIER), OBSERVATION)

    def has_table(self, digest: str) -> bool:
        """Whether the table with this digest has been added."""
        return bool(self._value("SELECT 1 FROM earlier WHERE digest = ?", digest))

    def add_earlier(self, digest: str, observations: Array) -> None:
        """Store earlier observations from the table with this digest."""
        values = ([digest, *row[1:]] for row in observations.tolist())
        self._db.executemany("INSERT INTO earlier VALUES (?, ?, ?, ?, ?)", values)
        self.enter_in_ledger(observations)

    def enter_in_ledger(self, observations: Array, sign: int = 1) -> None:
        """Count stored observations in or out, so that the loss or change of any shows when the file is opened."""
        query = f"UPDATE ledger SET observations = observations + ?, checksum = (checksum + ?) % {CHECKSUM_MODULUS}"
        if len(observations):
            self._db.execute(query, [sign * len(observations), sign * checksum(observations) % CHECKSUM_MODULUS])
