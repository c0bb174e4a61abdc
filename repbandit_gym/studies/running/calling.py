"""One call of a user's function: plain or `async`, here or in an executor, and within a timeout."""

import asyncio
import contextvars
import functools
import inspect
import math
import os
import threading
import time
import uuid
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, Future, wait
from typing import Any

from ...util.errors import InputError
from ..batches.telling import as_list, is_list
from ..records import Pull

Measure = Callable[..., Any]
"""Takes a task and an arm, and in a study with items an item too. It returns the reward, or something to await."""

_POLL_SECONDS = 0.01
# When calls that have timed out hold all of an executor's threads, the queued ones fail after so many timeouts.
_TIMEOUTS_IN_A_STUCK_QUEUE = 10


def require_arguments(measure: Measure, *, has_items: bool, takes_lists: bool) -> None:
    """Refuse a function that cannot take an item or a list, before its errors go on record as failed measurements."""
    try:
        signature = inspect.signature(measure, follow_wrapped=False)
    except (TypeError, ValueError):  # Some compiled functions show no signature.
        return
    try:
        if takes_lists or has_items:
            signature.bind(*(["pulls"] if takes_lists else ["task", "arm", "item"]))
    except TypeError:
        if takes_lists:
            raise InputError("with a batch_size, measure gets a list; give a function measure(pulls)") from None
        raise InputError("this study has items; give a function measure(task, arm, item)") from None


class Caller:
    """A plain function of some pulls that gives their results, or raises `TimeoutError`. A late result is lost.

    Args:
        measure: The user's function. It sees the context variables of the thread that calls this.
        timeout: The seconds that one call may take, from when it starts.
        executor: Where to make the calls.
        loop: Where to await what they return. By default a loop in the background.
        batch_size: The most pulls to hand `measure` as a list, or None to call it with one pull's names.
    """

    def __init__(
        self,
        measure: Measure,
        timeout: float | None,
        executor: Executor | None,
        loop: asyncio.AbstractEventLoop | None,
        batch_size: int | None,
    ) -> None:
        self._is_async = inspect.iscoroutinefunction(measure) or inspect.iscoroutinefunction(type(measure).__call__)
        if self._is_async and executor is not None:
            raise InputError("an executor cannot await an async function; leave out one of the two")
        self.measure = measure
        self.batch_size = batch_size
        self._timeout = timeout
        self._executor = executor
        self._loop = loop
        self._awaited: set[Future[Any]] = set()
        self._hanging: set[Future[Any]] = set()
        self._last_start = time.monotonic()

    def __call__(self, pulls: list[Pull]) -> list[Any]:
        if self.batch_size is None:
            (pull,) = pulls
            return [self._call((pull.task, pull.arm) if pull.item is None else (pull.task, pull.arm, pull.item))]
        values = self._call((list(pulls),))
        if not is_list(values) or len(values := as_list(values)) != len(pulls):
            raise ValueError(f"measure was given {len(pulls)} pulls; return a list with a result for each")
        return values

    def _call(self, arguments: tuple[Any, ...]) -> Any:
        call = _Call(self.measure, arguments, self._timeout)
        if self._executor is not None:
            value = self._result_of(self._executor.submit(call), call)
        elif self._timeout is None or self._is_async:
            call.start_time = time.monotonic()
            value = self.measure(*arguments)
        else:
            value = self._result_of(start_in_a_thread(call), call)
        if not inspect.isawaitable(value):
            return value
        future = asyncio.run_coroutine_threadsafe(_outcome(value), self._loop or _background_loop(os.getpid()))
        self._awaited.add(future)
        try:
            value, error = self._result_of(future, call)
        finally:
            future.cancel()
            self._awaited.discard(future)
        if error:
            raise error
        return value

    def cancel(self) -> None:
        """Cancel the calls that are being awaited."""
        for future in list(self._awaited):
            future.cancel()

    def _result_of(self, future: Future[Any], call: "_Call") -> Any:
        """Wait for a call. Its time runs from its start. One in another process never starts here, and times itself."""
        if self._timeout is None:
            return future.result()
        while not future.done():
            self._last_start = max(self._last_start, call.start_time or 0)
            if time.monotonic() > self._deadline(call, self._timeout):
                if not future.cancel():
                    self._hanging.add(future)
                    future.add_done_callback(self._hanging.discard)
                raise _too_late(self._timeout)
            wait([future], _POLL_SECONDS)
        self._last_start = max(self._last_start, call.start_time or 0)
        return future.result()

    def _deadline(self, call: "_Call", timeout: float) -> float:
        if call.start_time is not None:
            return call.start_time + timeout
        return self._last_start + _TIMEOUTS_IN_A_STUCK_QUEUE * timeout if self._hanging else math.inf


class _Call:
    """A function with its arguments. No two are equal, even when pickled, or Dask would repeat a result.

    Attributes:
        start_time: When it started, by the monotonic clock, or None.
    """

    def __init__(self, measure: Measure, arguments: tuple[Any, ...], timeout: float | None) -> None:
        self.start_time: float | None = None
        self._function = functools.partial(measure, *arguments)
        self._timeout = timeout
        self._context: contextvars.Context | None = contextvars.copy_context()
        self._token = uuid.uuid4()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_context": None}  # A context cannot leave its process.

    def __call__(self) -> Any:
        self.start_time = time.monotonic()
        if self._context is not None:
            return self._context.run(self._function)
        if self._timeout is None:
            return self._function()
        future = start_in_a_thread(functools.partial(contextvars.copy_context().run, self._function))
        if not wait([future], self._timeout).done:
            raise _too_late(self._timeout)
        return future.result()


def _too_late(timeout: float) -> TimeoutError:
    return TimeoutError(f"no result within timeout={timeout:g} seconds")


def start_in_a_thread(call: Callable[[], Any]) -> Future[Any]:
    """Start a call in a daemon thread of its own, so that one that hangs holds up neither the run nor the exit."""
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future


async def _outcome(awaitable: Awaitable[Any]) -> tuple[Any, BaseException | None]:
    """Await a value. The two errors that would end the whole loop are returned instead."""
    try:
        return await awaitable, None
    except (KeyboardInterrupt, SystemExit) as error:
        return None, error


_LOOPS: dict[int, asyncio.AbstractEventLoop] = {}
_LOOPS_LOCK = threading.Lock()


def _background_loop(process: int) -> asyncio.AbstractEventLoop:
    """Give this process's one loop for all runs. A semaphore or a client stays bound to the loop that first used it."""
    with _LOOPS_LOCK:
        if process not in _LOOPS:
            _LOOPS[process] = asyncio.new_event_loop()
            threading.Thread(target=_LOOPS[process].run_forever, daemon=True).start()
        return _LOOPS[process]
