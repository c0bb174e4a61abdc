"""Where runs are made: in local processes, or on a Dask cluster. Both keep only a few jobs in flight."""

import itertools
import queue
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from ..util.errors import InputError, import_extra
from .model import Job
from .sandbox import Sandbox

Records = Generator[dict[str, Any], None, None]

_CONNECT_SECONDS = 10
_local = threading.local()


def _run_in_sandbox(job: Job, time_limit: float | None, cancelled: Callable[[], bool]) -> dict[str, Any]:
    """Make a run in this thread's own worker process."""
    return _local.sandbox.run(job, time_limit, cancelled)


def _run_on_cluster(job: Job, time_limit: float | None, client: str) -> dict[str, Any]:
    """The same on a Dask thread. A new client gets a new process, as code and data may have changed."""
    if getattr(_local, "client", None) != client:
        if hasattr(_local, "sandbox"):
            _local.sandbox.close()
        _local.sandbox, _local.client = Sandbox(), client
    worker = import_extra("distributed", "dask").get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return _run_in_sandbox(job, time_limit, lambda: task.state == "cancelled")  # As it is once its client has gone.


def run_locally(jobs: Iterator[Job], time_limit: float | None, processes: int) -> Records:
    """The jobs' records, as they finish."""
    sandboxes: list[Sandbox] = [Sandbox() for _ in range(processes)]
    unclaimed, stop = list(sandboxes), threading.Event()
    finished: queue.SimpleQueue[Future[dict[str, Any]]] = queue.SimpleQueue()
    pool = ThreadPoolExecutor(processes, initializer=lambda: setattr(_local, "sandbox", unclaimed.pop()))
    try:
        pending = 0
        while True:
            for job in itertools.islice(jobs, 2 * processes - pending):
                pool.submit(_run_in_sandbox, job, time_limit, stop.is_set).add_done_callback(finished.put)
                pending += 1
            if not pending:
                return
            yield finished.get().result()
            pending -= 1
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        for sandbox in sandboxes:
            sandbox.close()


def run_on_dask(jobs: Iterator[Job], time_limit: float | None, address: str) -> Records:
    """The same on a cluster. Each Dask thread supervises a worker process, so agents cannot harm the cluster."""
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`") from None
    with client:
        finished = distributed.as_completed(loop=client.loop)
        pending = room = 0
        for count in itertools.count():
            if count % 64 == 0:  # Workers come and go on a shared cluster.
                room = 4 * sum(client.nthreads().values()) + 64
            for job in itertools.islice(jobs, max(0, room - pending)):
                finished.add(client.submit(_run_on_cluster, job, time_limit, client.id, pure=False))
                pending += 1
            if not pending:
                return
            try:
                record = next(finished).result()
            except Exception as error:  # An agent's faults never get here, so nothing is recorded.
                raise OSError(
                    f"the Dask cluster failed ({type(error).__name__}: {error}); check that its workers have "
                    "repbandit-gym, and run the same command to resume"
                ) from error
            pending -= 1
            yield record
