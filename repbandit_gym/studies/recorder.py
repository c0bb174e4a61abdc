"""What `run` does with the outcome of each measurement."""

import contextlib
import logging
import math
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..util import checks
from ..util.errors import ConflictError, InputError, MeasurementError
from . import changes
from .definition import MAX_REWARD
from .driver import Driver
from .open_file import OpenFile
from .records import Pull
from .store import Transaction
from .telling import Told, out_of_range, store_told

_LONGEST_WAIT_SECONDS = 300
_PULLS_TO_RETIRE = 3  # A cell that has given results is retired when so many of its pulls on end are abandoned.

_log = logging.getLogger("repbandit_gym")


@dataclass(frozen=True)
class Patience:
    """The arguments of `Study.run` that say how long to keep trying."""

    retries: int
    backoff: float
    give_up: bool
    timeout: float | None
    time_limit: float | None

    def __post_init__(self) -> None:
        checks.whole("retries", self.retries, 0)
        checks.real("backoff", self.backoff)
        checks.flag("give_up", self.give_up)
        for name in ("timeout", "time_limit"):
            if getattr(self, name) is not None:
                checks.real(name, getattr(self, name), strict=True)


class Recorder:
    """Stores what each measurement gave, and decides whether the run may go on.

    Attributes:
        error: What ends the run, or None.
    """

    def __init__(self, file: OpenFile, patience: Patience, count_result: Callable[[int], Any]) -> None:
        self.error: BaseException | None = None
        self._file = file
        self._patience = patience
        self._count_result = count_result
        self._failures = Counter[int]()
        self._abandoned_on_end = Counter[tuple[str, str]]()
        self._abandoned_items: set[tuple[str, str, Any]] = set()
        self._lock = threading.Lock()

    def stop(self, error: BaseException) -> None:
        """End the run. The first cause is the one to report."""
        self.error = self.error or error

    def seconds_to_wait(self, pull: Pull) -> float:
        """The pause before this pull is measured. It doubles with each of its failures in this run."""
        failures = self._failures[pull.id]
        return min(self._patience.backoff * 2.0 ** min(failures - 1, 60), _LONGEST_WAIT_SECONDS) if failures else 0.0

    def is_wanted(self, pull: Pull) -> bool:
        """False for a pull that was given up after the run had asked for it, as when its cell was retired."""
        if not self._patience.give_up:
            return True
        with self._file.transaction(write=False) as db:
            return not db.changes.given_up([pull.id])

    def take_value(self, pull: Pull, value: Any) -> None:
        """Store a value. One outside the range is no failure: dropping it would hide just what the range denies."""
        reward = checks.as_number(value)
        definition = self._file.definition
        if definition.reward_range is not None and definition.outside_range(reward):
            self._refute_range(pull, reward)
        if math.isnan(reward) or abs(reward) > MAX_REWARD:
            self.take_error(pull, ValueError(f"the reward {value!r} is not a finite number"))
            return
        already_told = contextlib.suppress(ConflictError)  # Someone else may have told it meanwhile.
        with self._lock, already_told:
            with self._file.transaction() as db:
                new = store_told(db, self._file.definition, Told.of(pull, reward, None))
            self._abandoned_on_end.pop((pull.task, pull.arm), None)
            self._count_result(new)

    def take_error(self, pull: Pull, error: BaseException) -> None:
        """Store a failure, so that the pull is asked for again, or is given up."""
        cause = f"{type(error).__name__}: {error}"
        with self._lock:
            self._failures[pull.id] += 1
            is_out_of_retries = isinstance(error, Exception) and self._failures[pull.id] > self._patience.retries
            if not isinstance(error, Exception):
                self.stop(error)
            elif is_out_of_retries and not self._patience.give_up:
                self._stop_for(pull, error, cause)
            with self._file.transaction() as db:
                db.fail({pull.id: cause})
                if is_out_of_retries and self._patience.give_up:
                    self._give_up(db, pull, error, cause)

    def _stop_for(self, pull: Pull, error: BaseException, cause: str) -> None:
        too_often = MeasurementError(
            f"measuring {_in_words(pull)} failed {self._failures[pull.id]} times, last with "
            f"{cause}. All results are kept; mend the cause, and run again"
        )
        too_often.__cause__ = error
        self.stop(too_often)

    def _give_up(self, db: Transaction, pull: Pull, error: BaseException, cause: str) -> None:
        """Abandon the pull, or retire its cell. A task that would be left without enough arms ends the run instead."""
        task, arm, reward = db.look_up([pull.id])[pull.id]
        if reward is not None or db.changes.given_up([pull.id]):
            return
        definition = self._file.definition
        cell = (pull.task, pull.arm)
        has_an_item = pull.item is not None
        if has_an_item and (*cell, pull.item) in self._abandoned_items:
            self._stop_for(pull, error, cause)  # Each new order would meet it again, and the arm is not to blame.
            return
        self._abandoned_items.add((*cell, pull.item))
        self._abandoned_on_end[cell] += 1
        if (has_an_item or db.has_results(task, arm)) and self._abandoned_on_end[cell] < _PULLS_TO_RETIRE:
            changes.abandon(db, definition, {pull.id: cause})
            return
        without_the_cell = definition.with_cells([cell], None)
        try:
            Driver(without_the_cell).try_out(db.count_spent())
        except InputError:
            self._stop_for(pull, error, cause)
            return
        _log.warning("%r in %r always fails, last with %s, and is retired", pull.arm, pull.task, cause)
        changes.update(db, definition, None, without_the_cell)

    def _refute_range(self, pull: Pull, reward: float) -> None:
        with self._lock, self._file.transaction() as db:
            if db.refute(out_of_range(pull.id, reward)):
                low, high = self._file.definition.reward_range or (-math.inf, math.inf)
                message = (
                    f"measuring {_in_words(pull)} gave {reward:g}, outside the reward_range from {low:g} "
                    f"to {high:g}. That is on record and refutes the range, so this study proves nothing. Run again "
                    "to go on to a best guess, or export it and add that to a new study with a range that holds"
                )
                self.error = MeasurementError(message)


def _in_words(pull: Pull) -> str:
    cell = f"{pull.arm!r} in {pull.task!r}"
    return cell if pull.item is None else f"{cell} on the item {pull.item!r}"
