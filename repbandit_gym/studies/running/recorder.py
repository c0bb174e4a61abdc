"""What `run` does with the outcome of each measurement."""

import contextlib
import math
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...util import checks
from ...util.errors import MeasurementError
from ..batches.telling import Noted, out_of_range, read_result
from ..definition import MAX_REWARD
from ..open_file import OpenFile
from ..records import Pull
from ..store import Transaction
from .holders import Lease
from .journal import Journal, store_noted
from .triage import Triage, cause_of

_LONGEST_WAIT_SECONDS = 300


@dataclass(frozen=True)
class Patience:
    """The arguments of `Study.run` that say how long to keep trying."""

    retries: int
    backoff: float
    give_up: bool
    on_failure: float | None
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
    """Stores what each measurement gave, and decides whether the run may go on. All threads of a run share it.

    Attributes:
        error: What ends the run, or None.
        num_failures: The calls that have failed.
        triage: Decides on the pulls that are out of retries, if the run goes on after those.
    """

    def __init__(
        self, file: OpenFile, patience: Patience, lease: Lease, journal: Journal, count_result: Callable[[int], Any]
    ) -> None:
        self.error: BaseException | None = None
        self.num_failures = 0
        self.triage = Triage(file, patience.give_up, patience.on_failure)
        self._symptoms = self.triage.symptoms
        self._file = file
        self._patience = patience
        self._lease = lease
        self._journal = journal
        self._count_result = count_result
        self._failures = Counter[int]()
        self._starts: dict[int, int] = {}
        self._lock = threading.RLock()

    def stop(self, error: BaseException) -> None:
        """End the run. The first cause is the one to report."""
        self.error = self.error or error

    def seconds_to_wait(self, pull: Pull) -> float:
        """The pause before this pull is measured. It doubles with each retry."""
        failures = self._failures[pull.id] or self._symptoms.is_last_try(pull)
        return min(self._patience.backoff * 2.0 ** min(failures - 1, 60), _LONGEST_WAIT_SECONDS) if failures else 0.0

    def has_failed(self, pull: Pull) -> bool:
        """Whether this pull is being tried again."""
        return bool(self._failures[pull.id] or self._symptoms.is_last_try(pull))

    def begin(self, pull: Pull) -> bool:
        """Note that a call starts, or say that it must not: the pull is no longer this run's, or its cell is down."""
        with self._file.transaction(write=False) as db:
            is_own = self._lease.is_own(db.holder_of(pull.id))
        with self._lock:
            if not (is_own and self._symptoms.admits(pull)):
                return False
            self._starts[pull.id] = self._symptoms.now()
        self._journal.note(pull.id)
        return True

    def take_value(self, pull: Pull, value: Any) -> None:
        """Note a value. One outside the range is no failure: dropping it would hide just what the range denies."""
        definition = self._file.definition
        result = read_result(value)
        reward = float(result)
        if definition.outside_range(reward):
            reward = float(definition.rounded_into_range(np.array(reward)))
        if definition.outside_range(reward):
            self._refute_range(pull, reward)
        if math.isnan(reward) or abs(reward) > MAX_REWARD:
            cost = result.notes.get("cost") if isinstance(result, Noted) else None
            if isinstance(cost, float):
                with self._file.transaction() as db:
                    db.add_cost_of_a_failure(pull.id, cost)
            self.take_error(pull, ValueError(f"the reward {value!r} is not a finite number"))
            return
        self._journal.note(pull.id, Noted(reward, result.notes) if isinstance(result, Noted) else reward)
        with self._lock:
            self._symptoms.take_success(pull, self._starts.pop(pull.id))
            self._count_result(1)

    def take_error(self, pull: Pull, error: BaseException) -> None:
        """Store a failure, so that the pull is asked for again, or waits for the triage."""
        goes_on = self._patience.give_up or self._patience.on_failure is not None
        with self._lock:
            self.num_failures += 1
            self._failures[pull.id] += 1
            is_out_of_retries = self._failures[pull.id] > self._patience.retries or self._symptoms.is_last_try(pull)
            is_kept = False
            if not isinstance(error, Exception):
                self.stop(error)
            elif goes_on:
                is_kept = self._symptoms.take_failure(pull, error, is_out_of_retries=is_out_of_retries)
            elif is_out_of_retries:
                self._stop_for(pull, error)
            if is_out_of_retries:
                del self._failures[pull.id]
            with self._file.transaction() as db:
                db.fail([(pull.id, cause_of(error))])
                if not is_kept and self._lease.is_own(db.holder_of(pull.id)):
                    db.give([pull.id], None)
            self._journal.note_failure(pull.id)

    @property
    def has_results(self) -> bool:
        """Whether any result waits in the journal."""
        return bool(self._journal.results())

    @contextlib.contextmanager
    def storing(self) -> Iterator[Transaction]:
        """A transaction that begins with the journal's results."""
        with self._file.transaction() as db:
            results = self._journal.results()
            store_noted(db, self._file.definition, results)
            yield db
        self._journal.forget(results)

    def decide(self, *, is_idle: bool) -> bool:
        """Let the triage act, and say whether it has changed the study."""
        with self._lock:
            if not self.triage.has_cases:
                return False
            with self.storing() as db:
                return self.triage.decide(db, is_idle=is_idle)

    def _stop_for(self, pull: Pull, error: BaseException) -> None:
        too_often = MeasurementError(
            f"measuring {_in_words(pull)} failed {self._failures[pull.id]} times, last with {cause_of(error)}. All "
            "results are kept; mend the cause and run again, or go on without it by `give_up` or `on_failure`"
        )
        too_often.__cause__ = error
        self.stop(too_often)

    def _refute_range(self, pull: Pull, reward: float) -> None:
        with self._lock, self._file.transaction() as db:
            if db.refute(out_of_range(pull.id, reward)):
                low, high = self._file.definition.reward_range or (-math.inf, math.inf)
                message = (
                    f"measuring {_in_words(pull)} gave {reward:.15g}, outside the reward_range from {low:g} "
                    f"to {high:g}. That is on record and refutes the range, so this study proves nothing. Run again "
                    "to go on to a best guess, or export it and add that to a new study with a range that holds"
                )
                self.error = MeasurementError(message)


def _in_words(pull: Pull) -> str:
    cell = f"{pull.arm!r} in {pull.task!r}"
    return cell if pull.item is None else f"{cell} on the item {pull.item!r}"
