"""Who has asked for a pull, so that those of a process that has died can be taken over."""

import socket


def this_process() -> str:
    """A name for this process that no later one will have."""
    return _name(None) or ""


def is_alive(holder: str) -> bool:
    """Whether that process may still be running. One on another machine is taken to be."""
    host, pid, _ = holder.rsplit(" ", 2)
    return host != socket.gethostname() or _name(int(pid)) == holder


def _name(pid: int | None) -> str | None:
    import psutil

    try:
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return f"{socket.gethostname()} {process.pid} {process.create_time():.0f}"
    except psutil.Error:
        pass
    return None
