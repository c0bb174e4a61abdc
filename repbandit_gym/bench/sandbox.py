"""A supervised worker process, so that a crash or a hang costs one run and no more."""

import contextlib
import json
import os
import pickle
import signal
import subprocess
import sys
import threading
from typing import Any

from .model import Job
from .worker import failure

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
_COMMAND = "from repbandit_gym.bench.worker import main; main()"


class Sandbox:
    """Makes runs one at a time in a process that is started when needed, and again after it dies."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False

    def run(self, job: Job, time_limit: float | None) -> dict[str, Any]:
        """The record of one run."""
        head = {"cell": job.cell.key, "env": job.cell.env, "point": job.cell.point, "agent": job.entrant.label}
        seeds = {"seed": job.seed, "instance_seed": job.instance_seed if job.cell.redraw else None}
        return head | {"run": job.run} | seeds | {"shuffle_seed": job.shuffle_seed} | self._outcome(job, time_limit)

    def close(self) -> None:
        """Kill the process for good. Any thread may call this."""
        self._closed = True
        if process := self._process:
            _kill(process)

    def _outcome(self, job: Job, time_limit: float | None) -> dict[str, Any]:
        if self._process is None or self._process.poll() is not None:
            self._process = _start()
        process, expired = self._process, threading.Event()
        assert process.stdin is not None and process.stdout is not None

        def expire() -> None:
            expired.set()
            _kill(process)

        if self._closed:
            _kill(process)
        with contextlib.suppress(OSError):
            process.stdin.write(pickle.dumps(job))
            process.stdin.flush()
        reply = process.stdout.readline()
        if reply == b"\n":  # The run has begun.
            timer = threading.Timer(time_limit, expire) if time_limit else None
            if timer:
                timer.start()
            reply = process.stdout.readline()
            if timer:
                timer.cancel()
                timer.join()
        if reply.endswith(b"}\n") and not expired.is_set():
            return json.loads(reply)
        _kill(process)
        with contextlib.suppress(OSError):
            process.communicate()
        if expired.is_set():
            return failure(f"the run passed the time limit of {time_limit:g} s")
        return failure(f"the worker died with exit code {process.wait()}")


def _start() -> "subprocess.Popen[bytes]":
    """A worker with one BLAS thread and this process's import path, out of reach of the terminal's Ctrl-C."""
    environment = os.environ | {f"{library}_NUM_THREADS": "1" for library in _THREAD_LIMITS}
    environment |= {"VECLIB_MAXIMUM_THREADS": "1", "PYTHONHASHSEED": "0"}
    command = f"import sys; sys.path[:] = {[str(entry) for entry in sys.path]!r}; {_COMMAND}"
    return subprocess.Popen(
        [sys.executable, "-c", command],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        start_new_session=True,
    )


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """Kill the worker and whatever its agent has started."""
    with contextlib.suppress(OSError):
        if hasattr(os, "killpg") and process.returncode is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
