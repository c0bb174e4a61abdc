"""A study's items: their ids, and the hidden order in which each task's pulls meet them.

An order comes from SHA-256 of a stored key, so it is the same on every machine. These rules are part of the format.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError

ENDLESS = "endless"
NUM_SEEDS = 2**32
"""An endless supply has the whole numbers below this, which every library takes as seeds."""
_HALF_BYTES = 2  # A seed is shuffled as two halves of this size.
_SHUFFLE_ROUNDS = 10  # As in the Feistel networks that encrypt small numbers.

Item = str | int | float
Items = str | list[Item] | dict[str, list[Item]]
"""`ENDLESS`, one list of ids for all tasks, or a list for each task's name."""


def checked_items(items: Any, tasks: list[str]) -> Items | None:
    """The argument `items` of `Study.create`, as JSON can hold it."""
    if items is None or (isinstance(items, str) and items == ENDLESS):
        return items
    if not isinstance(items, Mapping):
        return _checked_ids("items", items, f', a mapping from each task to its ids, or "{ENDLESS}"')
    by_name = {checks.one_of("task with items", str(task), tasks): ids for task, ids in items.items()}
    without_items = [task for task in tasks if task not in by_name]
    if without_items:
        raise InputError(f"items has no ids for {checks.listing(map(repr, without_items))}; give some for every task")
    return {task: _checked_ids(f"items[{task!r}]", by_name[task]) for task in tasks}


def _checked_ids(what: str, given: Any, other_forms: str = "") -> list[Item]:
    if isinstance(given, str | bytes) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
        raise InputError(f"{what}={given!r} is not allowed; give a list of ids, such as range(200){other_forms}")
    ids = [_checked_id(what, item) for item in given]
    if not ids:
        raise InputError(f"{what} is empty; give at least one id")
    seen: set[Item] = set()
    for item in ids:
        forms = {item, str(item)}  # A sheet cannot tell 1 from "1", nor Python 1 from 1.0.
        if forms & seen:
            raise InputError(f"{what} has the id {item!r} twice; give distinct ids")
        seen |= forms
    return ids


def _checked_id(what: str, item: Any) -> Item:
    """A number stays a number. Anything else, such as a path, becomes its text."""
    if isinstance(item, np.generic):
        item = item.item()
    if item is None or (isinstance(item, float) and not math.isfinite(item)) or not str(item).strip():
        raise InputError(f"{what} has the id {item!r}; give a text or a finite number for each")
    return item if isinstance(item, int | float) else str(item)


def hashed(*parts: object) -> bytes:
    """SHA-256 of these words and numbers, with a space between them."""
    return hashlib.sha256(" ".join(map(str, parts)).encode()).digest()


class PoolsOfQuestions(dict[str, list[Item]]):
    """Each task's pool, for `Study.create`, with what a harness must keep the same while the study lasts.

    Args:
        questions: For each task, a hash of what each item asks.
        metrics: Each task's metric and filter, as `Records.metrics` has them.
        setup: A hash of each model and option, under what messages call it.
    """

    def __init__(
        self, questions: Mapping[str, Mapping[Item, str]], metrics: dict[str, str], setup: dict[str, str]
    ) -> None:
        super().__init__({task: list(own) for task, own in questions.items()})
        hashes = {task: {str(item): text for item, text in own.items()} for task, own in questions.items()}
        self.harness: dict[str, Any] = {"questions": hashes, "metrics": metrics, "setup": setup}


class ItemOrder:
    """Which item a cell's pull meets, from its place among that cell's pulls.

    The file knows an item by a number: its index in its task's pool, or in an endless supply the seed itself.

    Attributes:
        pools: Each task's ids as they were given, or None for an endless supply.
        sizes: (M,) their numbers, or None.
    """

    def __init__(self, items: Items, tasks: list[str], key: str, ordered_tasks: int | None = None) -> None:
        self.pools: list[list[Item]] | None = None
        if isinstance(items, dict):
            self.pools = [items[task] for task in tasks]
        elif isinstance(items, list):
            self.pools = [items] * len(tasks)
        self.sizes: Array | None = None if self.pools is None else np.array([len(pool) for pool in self.pools])
        self._ordered_tasks = ordered_tasks or len(tasks)
        self._key = key
        self._orders: dict[int, list[int]] = {}

    def number_at(self, task: int, place: int) -> int:
        """The item at this place, counted from 0. Past a pool's end, its order starts again."""
        if self.pools is None:
            if task >= self._ordered_tasks:  # It was added later, and must not move the others' seeds.
                return self._shuffled(place % NUM_SEEDS, f"seed of task {task}")
            # The first tasks take turns at one shuffled list of all seeds, so no two share a seed.
            return self._shuffled((place * self._ordered_tasks + task) % NUM_SEEDS, "seed")
        size = len(self.pools[task])
        if task not in self._orders:
            # Sorting by independent random labels makes every order equally likely.
            self._orders[task] = sorted(range(size), key=lambda index: hashed(self._key, task, index))
        return self._orders[task][place % size]

    def id_of(self, task: int, number: int) -> Item:
        """The id by which the user knows this item."""
        return number if self.pools is None else self.pools[task][number]

    def count_in(self, task: int) -> int:
        """How many distinct items the task has."""
        return NUM_SEEDS if self.pools is None else len(self.pools[task])

    def _shuffled(self, number: int, name: str) -> int:
        """A keyed permutation of the seeds. Each round of this Feistel network can be undone, so none collide."""
        half_range = 256**_HALF_BYTES
        left, right = divmod(number, half_range)
        for round_number in range(_SHUFFLE_ROUNDS):
            mask = int.from_bytes(hashed(self._key, name, round_number, right)[:_HALF_BYTES])
            mixed = left ^ mask
            left = right
            right = mixed
        return left * half_range + right
