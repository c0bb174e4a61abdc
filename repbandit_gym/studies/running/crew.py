"""Calling a user's function for each pull of a study.

Ctrl-C must never fall between a measurement and its storing. It reaches only the main thread, so either other threads
do both, or the main thread puts Ctrl-C off.
"""

import contextlib
import contextvars
import logging
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from ...util import checks
from ..records import Pull
from .calling import Caller
from .recorder import Recorder

POLL_SECONDS = 0.2  # How often to look whether another process has finished its pulls.
_PAUSE_STEP_SECONDS = 0.01
_WAITING = "Waiting for %s in progress; Ctrl-C again stops at once"

_log = logging.getLogger("repbandit_gym")


class Crew:
    """The threads that measure. They are daemons, so a measurement that hangs does not keep the process alive."""

    def __init__(self, measure: Caller, recorder: Recorder, size: int, is_time_up: Callable[[], bool]) -> None:
        self._measure = measure
        self._recorder = recorder
        self._size = size
        self._is_time_up = is_time_up
        self._context = contextvars.copy_context()
        self._threads: list[threading.Thread] = []
        self._to_do = queue.SimpleQueue[list[Pull] | None]()
        self._handled = queue.SimpleQueue[list[Pull]]()
        self._taken: set[Pull] = set()  # Being measured or stored.
        self._measured: set[Pull] = set()  # Being stored.
        self._dismissed = False

    def give(self, calls: list[list[Pull]]) -> None:
        """Have these calls made, each of which measures some pulls."""
        for pulls in calls:
            self._to_do.put(pulls)
            if len(self._threads) < self._size:
                self._threads.append(threading.Thread(target=self._work, daemon=True))
                self._threads[-1].start()

    def wait_for_one(self) -> int:
        """Wait a moment for a call to be dealt with, and give how many were: 0 or 1."""
        try:
            self._handled.get(timeout=POLL_SECONDS)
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
                _log.warning(_WAITING, in_progress)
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
        for pulls in iter(self._to_do.get, None):
            if not self._context.copy().run(self._deal_with, pulls):
                return

    @property
    def must_stop(self) -> bool:
        """Whether no further measurement may start."""
        return self._dismissed or self._recorder.error is not None or self._is_time_up()

    def _deal_with(self, pulls: list[Pull]) -> bool:
        """Wait out any pause, measure, and store. Say whether the run goes on."""
        end_of_pause = time.monotonic() + max(map(self._recorder.seconds_to_wait, pulls))
        while time.monotonic() < end_of_pause and not self.must_stop:
            time.sleep(_PAUSE_STEP_SECONDS)
        if self.must_stop:
            return False
        self._taken.update(pulls)
        try:
            if begun := list(filter(self._recorder.begin, pulls)):
                self._measure_and_store(begun)
        except BaseException as error:  # The file cannot be written.
            self._recorder.stop(error)
        self._taken.difference_update(pulls)
        self._measured.difference_update(pulls)
        self._handled.put(pulls)
        return True

    def _measure_and_store(self, pulls: list[Pull]) -> None:
        try:
            values = self._measure(pulls)
        except BaseException as error:
            values = [error] * len(pulls)
        self._measured.update(pulls)
        for pull, value in zip(pulls, values, strict=True):
            if isinstance(value, BaseException):
                self._recorder.take_error(pull, value)
            else:
                self._recorder.take_value(pull, value)


class CallingThread(Crew):
    """A crew without threads, for a function that must run where `run` was called."""

    def give(self, calls: list[list[Pull]]) -> None:
        """Make these calls now."""
        for pulls in calls:
            with self._putting_off_ctrl_c():
                if not self._deal_with(pulls):
                    return

    @contextlib.contextmanager
    def _putting_off_ctrl_c(self) -> Iterator[None]:
        """The first Ctrl-C ends the run after the block. A second interrupts a measurement, never its storing."""

        def hear(*_: Any) -> None:
            if self._recorder.error and self._taken - self._measured:
                raise KeyboardInterrupt("it was in progress")
            self._recorder.stop(KeyboardInterrupt())
            if self._taken - self._measured:
                _log.warning(_WAITING, "1 measurement")

        is_main = threading.current_thread() is threading.main_thread()
        if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
            yield
            return
        signal.signal(signal.SIGINT, hear)
        try:
            yield
        finally:
            if signal.getsignal(signal.SIGINT) is hear:
                signal.signal(signal.SIGINT, signal.default_int_handler)
