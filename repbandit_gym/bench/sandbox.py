"""A supervised worker process, so that a crash or a hang costs one run and no more."""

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

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
_COMMAND = "from repbandit_gym.bench.worker import main; main()"
_POLL_SECONDS = 0.1


class _Worker:
    """A process with one BLAS thread and this one's import path, out of reach of the terminal's Ctrl-C."""

    def __init__(self) -> None:
        self._mark, self.replies = uuid.uuid4().hex, queue.SimpleQueue[dict[str, Any]]()
        environment = os.environ | {f"{library}_NUM_THREADS": "1" for library in _THREAD_LIMITS}
        environment |= {"VECLIB_MAXIMUM_THREADS": "1", "PYTHONHASHSEED": "0", FAMILY: self._mark}
        command = f"import sys; sys.path[:] = {[str(entry) for entry in sys.path]!r}; {_COMMAND}"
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
                    self.replies.put(json.loads(line))

    def send(self, job: Job) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(OSError):
            self.process.stdin.write(pickle.dumps(job))
            self.process.stdin.flush()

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
        """The record of one run. It is given up soon after `cancelled` turns true."""
        head = {"cell": job.cell.key, "env": job.cell.env, "point": job.cell.point, "agent": job.entrant.label}
        seeds = {"seed": job.seed, "instance_seed": job.instance_seed if job.cell.redraw else None}
        outcome = self._outcome(job, time_limit, cancelled)
        return head | {"run": job.run} | seeds | {"shuffle_seed": job.shuffle_seed} | outcome

    def close(self) -> None:
        """End the process, and whatever its agent has started."""
        if self._worker:
            self._worker.kill()
        self._worker = None

    def _outcome(self, job: Job, time_limit: float | None, cancelled: Callable[[], bool]) -> dict[str, Any]:
        if self._worker is None or self._worker.process.poll() is not None:
            self.close()
            self._worker = _Worker()
        worker, deadline, fault = self._worker, math.inf, ""
        worker.send(job)
        while not fault:  # The end of the pipe is no sign of death, since a forked child may keep it open.
            code = worker.process.poll()
            with contextlib.suppress(queue.Empty):
                if reply := worker.replies.get(timeout=min(_POLL_SECONDS, max(deadline - time.monotonic(), 0))):
                    if reply.pop(LEFT_PROCESSES):
                        self.close()
                    return reply
                deadline = time.monotonic() + (time_limit or math.inf)  # An empty reply says that the run has begun.
            if code is not None:
                fault = f"the worker died with exit code {code}"
            elif time.monotonic() >= deadline:
                fault = f"the run passed the time limit of {time_limit:g} s"
            elif cancelled():
                fault = "the run was cancelled"
        self.close()
        return failure(fault)
