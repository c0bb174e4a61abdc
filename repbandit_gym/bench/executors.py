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

# A longer wait would reach a slower scheduler, and report a wrong address later.
_CONNECT_SECONDS = 10
# The jobs in flight. More keep the workers from waiting, but take memory and are slower to cancel.
_JOBS_PER_LOCAL_PROCESS = 2
_JOBS_PER_DASK_THREAD = 4
_SPARE_DASK_JOBS = 64
# Workers come and go on a shared cluster. Counting them more often follows that better, and costs a round trip.
_RECORDS_BETWEEN_COUNTS = 64

_this_thread = threading.local()  # Its `sandbox`, and on a cluster the `client_id` that the sandbox serves.


def _run_in_sandbox(job: Job, time_limit: float | None, cancelled: Callable[[], bool]) -> dict[str, Any]:
    """Make a run in this thread's own worker process."""
    return _this_thread.sandbox.run(job, time_limit, cancelled)


def _run_on_cluster(job: Job, time_limit: float | None, client_id: str) -> dict[str, Any]:
    """Make a run from a Dask thread. A new client gets a new process, as code and data may have changed."""
    if getattr(_this_thread, "client_id", None) != client_id:
        if hasattr(_this_thread, "sandbox"):
            _this_thread.sandbox.close()
        _this_thread.sandbox = Sandbox()
        _this_thread.client_id = client_id
    worker = import_extra("distributed", "dask").get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    # Dask cancels the task once its client has gone.
    return _run_in_sandbox(job, time_limit, cancelled=lambda: task.state == "cancelled")


def run_locally(jobs: Iterator[Job], time_limit: float | None, processes: int) -> Records:
    """Make runs on this machine.

    Args:
        jobs: The runs to make. They are taken only as there is room for them.
        time_limit: The seconds after which a run fails, or None.
        processes: The number of worker processes. A thread supervises each.

    Yields:
        The jobs' records, as they finish. Closing the generator ends the workers.
    """
    sandboxes = [Sandbox() for _ in range(processes)]
    unclaimed = list(sandboxes)

    def claim_sandbox() -> None:
        _this_thread.sandbox = unclaimed.pop()

    stop = threading.Event()
    finished: queue.SimpleQueue[Future[dict[str, Any]]] = queue.SimpleQueue()
    pool = ThreadPoolExecutor(processes, initializer=claim_sandbox)
    capacity = _JOBS_PER_LOCAL_PROCESS * processes
    in_flight = 0
    try:
        while True:
            for job in itertools.islice(jobs, capacity - in_flight):
                future = pool.submit(_run_in_sandbox, job, time_limit, stop.is_set)
                future.add_done_callback(finished.put)
                in_flight += 1
            if in_flight == 0:
                return
            yield finished.get().result()
            in_flight -= 1
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        for sandbox in sandboxes:
            sandbox.close()


def run_on_dask(jobs: Iterator[Job], time_limit: float | None, address: str) -> Records:
    """Make runs on a cluster. Each Dask thread supervises a worker process, so agents cannot harm the cluster.

    Args:
        jobs: The runs to make. They are taken only as there is room for them.
        time_limit: The seconds after which a run fails, or None.
        address: The Dask scheduler's.

    Yields:
        The jobs' records, as they finish. Closing the generator cancels the others.
    """
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`") from None
    with client:
        finished = distributed.as_completed(loop=client.loop)
        capacity = 0
        in_flight = 0
        for records_so_far in itertools.count():
            if records_so_far % _RECORDS_BETWEEN_COUNTS == 0:
                threads = sum(client.nthreads().values())
                capacity = _JOBS_PER_DASK_THREAD * threads + _SPARE_DASK_JOBS
            for job in itertools.islice(jobs, max(0, capacity - in_flight)):
                finished.add(client.submit(_run_on_cluster, job, time_limit, client.id, pure=False))
                in_flight += 1
            if in_flight == 0:
                return
            try:
                record = next(finished).result()
            except Exception as error:  # An agent's faults never get here, so nothing is recorded.
                raise OSError(
                    f"the Dask cluster failed ({type(error).__name__}: {error}); check that its workers have "
                    "repbandit-gym, and run the same command to resume"
                ) from error
            in_flight -= 1
            yield record
