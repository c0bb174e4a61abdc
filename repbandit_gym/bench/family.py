"""Finding and ending all the processes that a worker's agents have started, on any system."""

import contextlib
import ctypes
import os
import signal
import sys
import time
from typing import Any

FAMILY = "REPBANDIT_WORKER"
"""The environment variable that marks a worker's descendants. Unlike their parent's id, it outlives that parent."""

LEFT_PROCESSES = "left_processes"
"""The key of a worker's reply that says whether the run left a process behind."""

# The option of Linux's prctl(2) that makes a process the parent of its orphaned descendants.
_PR_SET_CHILD_SUBREAPER = 36
# A process that is stuck in the kernel cannot die, so the wait for killed processes ends after this long.
_MAX_KILL_SECONDS = 5
# The pause in which killed processes can end, before the next search for survivors.
_KILL_PAUSE_SECONDS = 0.005
# Part of the command of the idle helper that multiprocessing starts once and keeps, even after a pool is closed.
_RESOURCE_TRACKER = "from multiprocessing.resource_tracker import main"


def adopt_orphans() -> bool:
    """Become the parent of every descendant whose own parent ends, so that none drops out of sight.

    Returns:
        Whether the system allows it. Only Linux does.
    """
    if sys.platform != "linux":
        return False
    arguments = [ctypes.c_ulong(value) for value in (1, 0, 0, 0)]
    return ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *arguments) == 0


def has_left_processes(mark: str, adopts_orphans: bool) -> bool:
    """Whether this worker's agents have left a process behind.

    Args:
        mark: The worker's value of `FAMILY`.
        adopts_orphans: What `adopt_orphans` returned. If it is true, a worker without children has no descendants
            either, which spares a search of all the machine's processes after every run.

    Returns:
        True if such a process is running, or has ended and has not been waited for.
    """
    if adopts_orphans and not _has_children():
        return False
    return any(not _is_resource_tracker(member) for member in _members(mark))


def kill_family(mark: str) -> None:
    """Kill every other process that has this mark, and its descendants, and wait until they have ended.

    Args:
        mark: A worker's value of `FAMILY`.
    """
    deadline = time.monotonic() + _MAX_KILL_SECONDS
    while time.monotonic() < deadline:  # A process may start another just before it is killed, so search again.
        were_running = [_kill(member) for member in _members(mark)]
        if not any(were_running):
            return
        time.sleep(_KILL_PAUSE_SECONDS)


def kill_group(worker_id: int) -> None:
    """Kill a worker's process group. That reaches the children of a dead worker that were started without its mark.

    Args:
        worker_id: The process id of a worker that was started in a session of its own.
    """
    if sys.platform != "win32":
        with contextlib.suppress(OSError):  # The group is empty.
            os.killpg(worker_id, signal.SIGKILL)


def _members(mark: str) -> set[Any]:
    """The `psutil.Process` of every process that has this mark or descends from one that has, except this one."""
    import psutil

    members = set()
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process not in members and process.environ().get(FAMILY) == mark:
                members.add(process)
                members.update(process.children(recursive=True))
    return {member for member in members if member.pid != os.getpid()}


def _kill(process: Any) -> bool:
    """Kill a process, and say whether it was still running."""
    import psutil

    try:
        was_running = process.status() != psutil.STATUS_ZOMBIE
        process.kill()
    except psutil.Error:
        return False
    return was_running


def _has_children() -> bool:
    """Whether this process has a child. It neither waits nor takes a child's exit code from the code that wants it."""
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True


def _is_resource_tracker(process: Any) -> bool:
    import psutil

    try:
        return any(argument.startswith(_RESOURCE_TRACKER) for argument in process.cmdline())
    except psutil.Error:
        return False
