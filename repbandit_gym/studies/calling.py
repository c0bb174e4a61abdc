"""One call of a user's function: plain or `async`, here or in an executor, and within a timeout."""

import asyncio
import contextlib
import inspect
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from typing import Any

from ..util.errors import InputError

Measure = Callable[..., Any]
"""Takes a task and an arm, and in a study with items an item too. It returns the reward, or is `async`."""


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


def is_async(measure: Measure) -> bool:
    """Whether calling it gives a coroutine."""
    return inspect.iscoroutinefunction(measure) or inspect.iscoroutinefunction(type(measure).__call__)


@contextlib.contextmanager
def blocking(measure: Measure, timeout: float | None, executor: Executor | None) -> Iterator[Measure]:
    """A plain function that returns what `measure` does, or raises `TimeoutError`. A result that comes late is lost."""
    with contextlib.ExitStack() as stack:
        start: Callable[..., Future[Any]]
        if executor is not None:
            if is_async(measure):
                raise InputError("an executor cannot await an async function; leave out one of the two")

            def start(*arguments: Any) -> Future[Any]:
                # Dask would take a function of the same arguments for the same call, and repeat its result.
                return executor.submit(_Call(measure, arguments))

        elif is_async(measure):
            loop = stack.enter_context(_event_loop())

            def start(*arguments: Any) -> Future[Any]:
                return asyncio.run_coroutine_threadsafe(measure(*arguments), loop)

        elif timeout is not None:

            def start(*arguments: Any) -> Future[Any]:
                return _in_a_thread(_Call(measure, arguments))

        else:
            yield measure
            return

        def call(*arguments: Any) -> Any:
            future = start(*arguments)
            if not wait([future], timeout).done:
                future.cancel()
                raise TimeoutError(f"no result within timeout={timeout:g} seconds")
            return future.result()

        yield call


class _Call:
    """A function with its arguments. No two are equal, even when they are pickled."""

    def __init__(self, measure: Measure, arguments: tuple[Any, ...]) -> None:
        self._measure = measure
        self._arguments = arguments
        self._token = uuid.uuid4()

    def __call__(self) -> Any:
        return self._measure(*self._arguments)


def _in_a_thread(call: _Call) -> Future[Any]:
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


@contextlib.contextmanager
def _event_loop() -> Iterator[asyncio.AbstractEventLoop]:
    """One loop for all calls, in a thread of its own, so that it also works where a loop is running already."""
    loop = asyncio.new_event_loop()
    ended = asyncio.Event()

    def work() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:  # On leaving, it cancels what still runs.
            runner.run(ended.wait())

    threading.Thread(target=work, daemon=True).start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(ended.set)
