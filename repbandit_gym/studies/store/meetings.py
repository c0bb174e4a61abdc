"""What the file holds of items: the one that each pull meets, and the cache of earlier results."""

import sqlite3
from collections.abc import Sequence

import numpy as np

from ...util.checks import Array
from .changes import IS_PENDING
from .checksums import CHECKSUM_MODULUS, checksum

MEETING = np.dtype([("id", "i8"), ("task", "i8"), ("arm", "i8"), ("place", "i8"), ("item", "i8")])
"""A pull with its place among its cell's pulls, counted from 0, and the number of the item that it meets there."""
ITEM_RESULT = np.dtype([("id", "i8"), ("task", "i8"), ("arm", "i8"), ("place", "i8"), ("item", "i8"), ("total", "f8")])
"""A `MEETING` with its reward. A result in the cache has 0 for its id and its place."""

_MEETINGS = "SELECT id, task, arm, place, item FROM pulls WHERE item IS NOT NULL"
_RESULTS = """SELECT id, task, arm, place, item, reward FROM pulls NOT INDEXED
    WHERE item IS NOT NULL AND reward IS NOT NULL ORDER BY id"""
_CACHE = "SELECT 0, task, arm, 0, item, reward FROM cache"


class ItemTables:
    """The part of a transaction that concerns items. In a study without any, all of it is empty."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def next_place(self, task: int, arm: int) -> int:
        """How many pulls of this cell have been asked for."""
        query = "SELECT max(place) FROM pulls WHERE task = ? AND arm = ? AND item IS NOT NULL"
        (last,) = self._db.execute(query, [task, arm]).fetchone()
        return 0 if last is None else max(last + 1, 0)

    def add_meetings(self, meetings: Array) -> None:
        """Give new pulls their places and items, for good."""
        values = meetings[["place", "item", "id"]].tolist()
        self._db.executemany("UPDATE pulls SET place = ?, item = ? WHERE id = ?", values)
        self._enter_in_ledger(meetings, num_cached=0)

    def end_order(self) -> None:
        """Let the places start again. A pull so far keeps its item, and takes the negative of its id for a place."""
        self._enter_in_ledger(np.fromiter(self._db.execute(_MEETINGS), MEETING), num_cached=0, sign=-1)
        self._db.execute("UPDATE pulls SET place = -id WHERE item IS NOT NULL")
        self._enter_in_ledger(np.fromiter(self._db.execute(_MEETINGS), MEETING), num_cached=0)

    def has_any_out_of_order(self) -> bool:
        """Whether any pull has no place: one of an earlier order, or one that replaces another."""
        return self._db.execute("SELECT 1 FROM pulls WHERE place < 0").fetchone() is not None

    def copies_of(self, number: int) -> list[int]:
        """The other pulls that met the same item and have this one's result, or any if this one has none."""
        query = """SELECT other.id FROM pulls AS own JOIN pulls AS other USING (task, arm, item)
            WHERE own.id = ? AND other.id != own.id AND other.reward = coalesce(own.reward, other.reward)"""
        return [other for (other,) in self._db.execute(query, [number])]

    def drop_from_cache(self, number: int) -> None:
        """Forget what the cache has for this pull's arm and item."""
        same = "(task, arm, item) IN (SELECT task, arm, item FROM pulls WHERE id = ?)"
        results = np.fromiter(self._db.execute(f"{_CACHE} WHERE {same}", [number]), ITEM_RESULT)
        self._db.execute(f"DELETE FROM cache WHERE {same}", [number])
        self._enter_in_ledger(results, num_cached=len(results), sign=-1)

    def numbers_of(self, ids: Sequence[int]) -> list[int]:
        """The item of each of these pulls, which must exist."""
        return [self._db.execute("SELECT item FROM pulls WHERE id = ?", [number]).fetchone()[0] for number in ids]

    def pending(self) -> Array:
        """The pulls without a result, as `MEETING`s."""
        query = f"SELECT id, task, arm, place, item FROM pulls INDEXED BY untold WHERE {IS_PENDING}"
        return np.fromiter(self._db.execute(query), MEETING)

    def results(self) -> Array:
        """Every told result that has an item, as an `ITEM_RESULT`, in the order of their ids."""
        return np.fromiter(self._db.execute(_RESULTS), ITEM_RESULT)

    def cache(self) -> Array:
        """Every result in the cache, as an `ITEM_RESULT`."""
        return np.fromiter(self._db.execute(_CACHE), ITEM_RESULT)

    def mean_before(self, task: int, arm: int, end: int) -> float | None:
        """The mean result of this cell's pulls with ids below `end`, or None if there are none."""
        query = "SELECT avg(reward) FROM pulls WHERE task = ? AND arm = ? AND item IS NOT NULL AND id < ?"
        return self._db.execute(query, [task, arm, end]).fetchone()[0]

    def make_free(self, ids: Sequence[int]) -> None:
        """Let these pulls, which the cache has told, not count against the budget."""
        self._db.executemany("UPDATE pulls SET free = 1 WHERE id = ?", [(number,) for number in ids])

    def cached_reward(self, task: int, arm: int, item: int) -> float | None:
        """The result of this arm on this item that the cache has, or a pull in an earlier order; or None."""
        query = """SELECT reward FROM cache WHERE task = ?1 AND arm = ?2 AND item = ?3 UNION ALL
            SELECT reward FROM pulls INDEXED BY out_of_order
            WHERE task = ?1 AND arm = ?2 AND item = ?3 AND place < 0 AND reward IS NOT NULL"""
        row = self._db.execute(query, [task, arm, item]).fetchone()
        return None if row is None else row[0]

    def add_to_cache(self, results: Array) -> None:
        """Store distinct `ITEM_RESULT`s that the study does not hold yet."""
        self._db.executemany(
            "INSERT INTO cache VALUES (?, ?, ?, ?)", results[["task", "arm", "item", "total"]].tolist()
        )
        self._enter_in_ledger(results, num_cached=len(results))

    def count_cached(self) -> int:
        """The results in the cache."""
        return self._db.execute("SELECT cached FROM ledger").fetchone()[0]

    def agree_with_ledger(self) -> bool:
        """Whether the pulls' items and the cache are as they were stored."""
        meetings = np.fromiter(self._db.execute(_MEETINGS), MEETING)
        cache = self.cache()
        found = (len(cache), (checksum(meetings) + checksum(cache)) % CHECKSUM_MODULUS)
        return found == self._db.execute("SELECT cached, item_checksum FROM ledger").fetchone()

    def _enter_in_ledger(self, records: Array, num_cached: int, sign: int = 1) -> None:
        query = f"UPDATE ledger SET cached = cached + ?, item_checksum = (item_checksum + ?) % {CHECKSUM_MODULUS}"
        self._db.execute(query, [sign * num_cached, sign * checksum(records) % CHECKSUM_MODULUS])
