"""Calling a user's function for each pull of a study.

Threads both measure and store. Ctrl-C reaches only the main thread, so it can never fall between the two.
"""

import contextlib
import inspect
import logging
import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol

from ..util import checks
from ..util.errors import ConflictError, InputError, MeasurementError
from .asking import release_orphans
from .definition import MAX_REWARD, Definition
from .records import Pull
from .store import Store
from .telling import Told, out_of_range, store_told

_POLL_SECONDS = 0.2  # How often to look whether another process has finished its pulls.
_PULLS_A_THREAD = 4  # How many are asked for at once. More saves transactions, and leaves other processes fewer.

_log = logging.getLogger("repbandit_gym")

Measure = Callable[..., Any]
"""Takes a task and an arm, and in a study with items an item too. It returns the reward."""


class Asker(Protocol):
    """What `measure_all` needs of a study."""

    def ask(self, count: int = 1) -> list[Pull]: ...

    @property
    def done(self) -> bool: ...


class Recorder:
    """Stores what each measurement gave, and decides whether the run may go on.

    Attributes:
        error: What ends the run, or None.
    """

    def __init__(self, store: Store, definition: Definition, retries: int, count_result: Callable[[int], Any]) -> None:
        self.error: BaseException | None = None
        self._store = store
        self._definition = definition
        self._retries = retries
        self._count_result = count_result
        self._failures = Counter[int]()
        self._lock = threading.Lock()

    def stop(self, error: BaseException) -> None:
        """End the run. The first cause is the one to report."""
        self.error = self.error or error

    def take_value(self, pull: Pull, value: Any) -> None:
        """Store a value. One outside the range is no failure: dropping it would hide just what the range denies."""
        reward = checks.as_number(value)
        is_stray = self._definition.reward_range is not None and bool(self._definition.outside_range(reward))
        if is_stray:
            self._refute_range(pull, reward)
        if math.isnan(reward) or abs(reward) > MAX_REWARD:
            self.take_error(pull, ValueError(f"the reward {value!r} is not a finite number"))
            return
        already_told = contextlib.suppress(ConflictError)  # Someone else may have told it meanwhile.
        with self._lock, already_told:
            with self._store.transaction() as db:
                new = store_told(db, self._definition, Told.of(pull, reward, None))
            self._count_result(new)

    def take_error(self, pull: Pull, error: BaseException) -> None:
        """Store a failure, so that the pull is asked for again."""
        cause = f"{type(error).__name__}: {error}"
        with self._lock:
            self._failures[pull.id] += 1
            if not isinstance(error, Exception):
                self.stop(error)
            elif self._failures[pull.id] > self._retries:
                too_often = MeasurementError(
                    f"measuring {_in_words(pull)} failed {self._failures[pull.id]} times, last with "
                    f"{cause}. All results are kept; mend the cause, and run again"
                )
                too_often.__cause__ = error
                self.stop(too_often)
            with self._store.transaction() as db:
                db.fail({pull.id: cause})

    def _refute_range(self, pull: Pull, reward: float) -> None:
        with self._lock, self._store.transaction() as db:
            if db.refute(out_of_range(pull.id, reward)):
                low, high = self._definition.reward_range or (-math.inf, math.inf)
                message = (
                    f"measuring {_in_words(pull)} gave {reward:g}, outside the reward_range from {low:g} "
                    f"to {high:g}. That is on record and refutes the range, so this study proves nothing. Run again "
                    "to go on to a best guess, or export it and add that to a new study with a range that holds"
                )
                self.error = MeasurementError(message)


class Crew:
    """The threads that measure. They are daemons, so a measurement that hangs does not keep the process alive."""

    def __init__(self, measure: Measure, recorder: Recorder, size: int) -> None:
        self._measure = measure
        self._recorder = recorder
        self._size = size
        self._threads: list[threading.Thread] = []
        self._to_do = queue.SimpleQueue[Pull | None]()
        self._handled = queue.SimpleQueue[Pull]()
        self._taken: set[Pull] = set()  # Being measured or stored.
        self._measured: set[Pull] = set()  # Being stored.
        self._dismissed = False

    def give(self, pulls: list[Pull]) -> None:
        """Have these pulls measured."""
        for pull in pulls:
            self._to_do.put(pull)
            if len(self._threads) < self._size:
                self._threads.append(threading.Thread(target=self._work, daemon=True))
                self._threads[-1].start()

    def wait_for_one(self) -> int:
        """Wait a moment for a pull to be dealt with, and give how many were: 0 or 1."""
        try:
            self._handled.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return 0
        return 1

    def dismiss(self, *, interrupted: bool) -> None:
        """Start no more measurements, and wait for those in progress. The second Ctrl-C ends that wait."""
        self._dismissed = True
        for _ in range(self._size):
            self._to_do.put(None)
        try:
            if interrupted and self._taken:
                in_progress = checks.counted(len(self._taken), "measurement")
                _log.warning("Waiting for %s in progress, to keep the results; Ctrl-C again stops at once", in_progress)
            while any(thread.is_alive() for thread in self._threads):
                time.sleep(0.002)
        except KeyboardInterrupt:
            if interrupted:
                self._give_up()
            else:
                self.dismiss(interrupted=True)
            raise

    def _give_up(self) -> None:
        """Let the finished measurements be stored. The others count as failures, as slow ones may be special."""
        while self._measured:
            time.sleep(0.002)
        for pull in self._taken - self._measured:
            self._recorder.take_error(pull, KeyboardInterrupt("it was in progress"))
        while self._measured:
            time.sleep(0.002)

    def _work(self) -> None:
        for pull in iter(self._to_do.get, None):
            if self._dismissed or self._recorder.error:
                return
            self._taken.add(pull)
            try:
                self._measure_and_store(pull)
            except BaseException as error:  # The file cannot be written.
                self._recorder.stop(error)
            self._taken.discard(pull)
            self._measured.discard(pull)
            self._handled.put(pull)

    def _measure_and_store(self, pull: Pull) -> None:
        arguments = (pull.task, pull.arm) if pull.item is None else (pull.task, pull.arm, pull.item)
        try:
            value = self._measure(*arguments)
        except BaseException as error:
            self._measured.add(pull)
            self._recorder.take_error(pull, error)
        else:
            self._measured.add(pull)
            self._recorder.take_value(pull, value)


def _in_words(pull: Pull) -> str:
    cell = f"{pull.arm!r} in {pull.task!r}"
    return cell if pull.item is None else f"{cell} on the item {pull.item!r}"


def require_takes_items(measure: Measure) -> None:
    """Refuse a function that cannot be given an item, before its errors go on record as failed measurements."""
    try:
        signature = inspect.signature(measure, follow_wrapped=False)
    except (TypeError, ValueError):  # Some compiled functions show no signature.
        return
    try:
        signature.bind("task", "arm", "item")
    except TypeError:
        raise InputError("this study has items; give a function measure(task, arm, item)") from None


def measure_all(study: Asker, store: Store, recorder: Recorder, measure: Measure, jobs: int) -> None:
    """Measure until the study is done. Each result is stored as it comes, also while the run is being ended."""
    with store.transaction() as db:
        release_orphans(db, own_too=True)
    crew = Crew(measure, recorder, jobs)
    interrupted = False
    try:
        _keep_busy(crew, study, store, recorder, jobs)
    except KeyboardInterrupt:
        interrupted = True
        raise
    finally:
        try:
            crew.dismiss(interrupted=interrupted)
        finally:
            with store.transaction() as db:
                release_orphans(db, own_too=True)
    if recorder.error:
        raise recorder.error


def _keep_busy(crew: Crew, study: Asker, store: Store, recorder: Recorder, jobs: int) -> None:
    out = 0  # The pulls that the crew has, and has not dealt with.
    has_news = True
    while not recorder.error:
        if out < jobs and has_news:
            pulls = study.ask(_PULLS_A_THREAD * jobs)
            crew.give(pulls)
            out += len(pulls)
        if out:
            handled = crew.wait_for_one()
            out -= handled
            has_news = handled > 0
        elif study.done:
            return
        else:  # Another process holds the last pulls of the batch.
            time.sleep(_POLL_SECONDS)
            with store.transaction() as db:
                release_orphans(db, own_too=False)
