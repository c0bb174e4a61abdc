"""Running independent pieces of work on several cores. The number of threads never changes a result."""

import collections
import contextvars
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

# More threads than this mostly wait for the interpreter.
_MAX_THREADS = 4


def usable_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def num_threads() -> int:
    """The threads to use: the cores that this process may use, up to any limit in `OMP_NUM_THREADS`."""
    cores = usable_cores()
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if limit.isdecimal():
        cores = min(cores, max(int(limit), 1))
    return min(cores, _MAX_THREADS)


def one_blas_thread() -> Any:
    """A context in which NumPy's and SciPy's linear algebra start no threads of their own."""
    return _blas().limit(limits=1, user_api="blas")


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (It brings a pool of its own, which the controller must see.)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def map_in_threads(function: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
    """Like `map`, but several calls run at once. They must not depend on each other, or on what the caller does.

    The values come in the order of the items, and only a few are made ahead.
    """
    items = list(items)
    if len(items) < 2:
        return map(function, items)
    threads = num_threads()
    return _map_with(function, items, workers=threads if threads > 1 else 0)


def map_behind(function: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
    """Like `map`, but the calls run in order in a second thread, while this one makes the next items."""
    return _map_with(function, items, workers=1 if num_threads() > 1 else 0)


def _map_with(function: Callable[[Item], Value], items: Iterable[Item], workers: int) -> Iterator[Value]:
    """Make the calls in so many further threads, or with 0 in this one."""
    with one_blas_thread():
        if not workers:
            yield from map(function, items)
            return
        with ThreadPoolExecutor(workers) as pool:
            running = collections.deque[Future[Value]]()
            for item in items:
                context = contextvars.copy_context()  # It holds NumPy's handling of floating-point errors.
                running.append(pool.submit(context.run, function, item))
                if len(running) > workers:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
