"""Ending a worker with all that its agent has started, on any system."""

import contextlib
import os

FAMILY = "REPBANDIT_WORKER"
"""The environment variable that marks a worker's descendants. Unlike their parent's id, it outlives that parent."""


def kill_family(mark: str) -> None:
    """Kill every other process that has this mark, and its descendants."""
    import psutil

    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.environ().get(FAMILY) == mark:
                for member in [*process.children(recursive=True), process]:
                    with contextlib.suppress(psutil.Error):
                        if member.pid != os.getpid():
                            member.kill()
