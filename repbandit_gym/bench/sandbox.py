"""A supervised worker process, so that a crash or a hang costs one run and no more.

All processes that a run leaves are killed. One can escape if it has a session of its own, lacks the variable
REPBANDIT_WORKER, and has lost its parent. On Linux the worker must have died too.
"""

import contextlib
import json
import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any

from .family import FAMILY, LEFT_PROCESSES, kill_family, kill_group
from .model import Job
from .worker import failure

# The variables that limit the threads of numerical libraries. Runs fill the cores side by side, so each gets one.
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_COMMAND = "from repbandit_gym.bench.worker import main; main()"
# How often a wait for a reply looks for a death or a cancellation. More often notices them sooner, and costs more.
_POLL_SECONDS = 0.1


class _Worker:
    """A process with one BLAS thread and this one's import path, out of reach of the terminal's Ctrl-C."""

    def __init__(self) -> None:
        self._mark = uuid.uuid4().hex
        self._replies = queue.SimpleQueue[dict[str, Any]]()
        environment = os.environ | dict.fromkeys(_THREAD_LIMITS, "1")
        environment["PYTHONHASHSEED"] = "0"
        environment[FAMILY] = self._mark
        import_path = [str(entry) for entry in sys.path]
        command = f"import sys; sys.path[:] = {import_path!r}; {_COMMAND}"
        self.process = subprocess.Popen(
            [sys.executable, "-c", command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as lines:
            for line in lines:
                with contextlib.suppress(ValueError):  # The line was torn, or is what a start-up script printed.
                    self._replies.put(json.loads(line))

    def send(self, job: Job) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(OSError):  # The worker has died, as the wait for its reply will find.
            self.process.stdin.write(pickle.dumps(job))
            self.process.stdin.flush()

    def next_reply(self, timeout: float) -> dict[str, Any] | None:
        """The worker's next reply, or None if there is none within this many seconds."""
        try:
            return self._replies.get(timeout=timeout)
        except queue.Empty:
            return None

    def kill(self) -> None:
        assert self.process.stdin is not None
        kill_family(self._mark)
        kill_group(self.process.pid)
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(OSError):
            self.process.stdin.close()


class Sandbox:
    """Makes runs one at a time in a process that is started when needed, and again after it dies.

    If a run leaves processes behind, the worker is ended with them. Killing them alone would leave it with broken
    pools, such as the one that joblib keeps, for the next run to find.
    """

    def __init__(self) -> None:
        self._worker: _Worker | None = None

    def run(self, job: Job, time_limit: float | None, cancelled: Callable[[], bool]) -> dict[str, Any]:
        """Make one run.

        Args:
            job: The run.
            time_limit: The seconds after which the run fails, or None.
            cancelled: Asked from time to time. The run is given up once it returns true.

        Returns:
            The run's record: which run it is, and its outcome.
        """
        return {
            "cell": job.cell.key,
            "env": job.cell.env,
            "point": job.cell.point,
            "agent": job.entrant.label,
            "run": job.run,
            "seed": job.seed,
            "instance_seed": job.instance_seed if job.cell.redraw else None,
            "shuffle_seed": job.shuffle_seed,
            **self._outcome(job, time_limit, cancelled),
        }

    def close(self) -> None:
        """End the process, and whatever its agent has started."""
        if self._worker:
            self._worker.kill()
        self._worker = None

    def _living_worker(self) -> _Worker:
        if self._worker is None or self._worker.process.poll() is not None:
            self.close()
            self._worker = _Worker()
        return self._worker

    def _outcome(self, job: Job, time_limit: float | None, cancelled: Callable[[], bool]) -> dict[str, Any]:
        """The worker's outcome of a run, or a `failure` if the worker dies, is too slow or is cancelled."""
        worker = self._living_worker()
        worker.send(job)
        deadline = math.inf
        fault = ""
        while not fault:
            # The end of the pipe is no sign of death, since a forked child may keep it open. The process is polled
            # before the wait, so that a reply that was sent just before its death still counts.
            exit_code = worker.process.poll()
            seconds_left = max(deadline - time.monotonic(), 0)
            reply = worker.next_reply(timeout=min(_POLL_SECONDS, seconds_left))
            if reply:
                left_processes = reply.pop(LEFT_PROCESSES)
                if left_processes:
                    self.close()
                return reply
            if reply is not None:  # An empty reply says that the run has begun.
                deadline = time.monotonic() + (time_limit or math.inf)
            if exit_code is not None:
                fault = f"the worker died with exit code {exit_code}"
            elif time.monotonic() >= deadline:
                fault = f"the run passed the time limit of {time_limit:g} s"
            elif cancelled():
                fault = "the run was cancelled"
        self.close()
        return failure(fault)
