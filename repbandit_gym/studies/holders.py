"""Who holds a pending pull, and when another process may take it over.

A holder is a sheet, a process that has asked, or a `run`. The name of a run ends in a count that it raises while it
lives: its *lease*. Others time the lease by their own clocks, so no two clocks need agree.
"""

import socket
import time

from .store import Transaction

SHEET = "sheet"
"""The holder of the pulls that were written to a sheet. It never expires."""
LEASE_SECONDS = 60.0
"""A run whose count has stood still for so long is taken to have ended."""
RENEWALS_A_LEASE = 6
_LEASE_MARK = " lease "
_SAME_START_SECONDS = 1.5  # The time of the boot is known only to a second.


def this_process() -> str:
    """A name for this process that no later one will have."""
    return _name(None) or ""


def _name(pid: int | None) -> str | None:
    import psutil

    try:
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            # On Linux, a step of the clock moves the time of the boot and that of the process alike.
            started = process.create_time() - (psutil.boot_time() if psutil.LINUX else 0)
            return f"{socket.gethostname()} {process.pid} {started:.2f}"
    except psutil.Error:
        pass
    return None


def _has_ended(process: str) -> bool:
    """Whether that process ran on this machine, and does so no longer."""
    host, pid, started = process.rsplit(" ", 2)
    if host != socket.gethostname():
        return False
    name = _name(int(pid))
    return name is None or abs(float(name.rpartition(" ")[2]) - float(started)) > _SAME_START_SECONDS


class Lease:
    """One run's hold on its pulls, and its watch over the other holders.

    Attributes:
        holder: The name under which it holds them now.
    """

    def __init__(self) -> None:
        self._process = this_process()
        self._renewals = 0
        self._first_seen: dict[str, float] = {}  # By the monotonic clock.
        self.holder = f"{self._process}{_LEASE_MARK}0"

    def renew(self, db: Transaction) -> None:
        """Show the others that this run lives."""
        self._renewals += 1
        self.holder = f"{self._process}{_LEASE_MARK}{self._renewals}"
        for holder in db.holders():
            if holder.startswith(self._process + _LEASE_MARK):
                db.hand_over(holder, self.holder)

    def release_orphans(self, db: Transaction, *, own_too: bool) -> None:
        """Let the pulls of ended processes and of expired leases, and perhaps this process's, be asked for again."""
        now = time.monotonic()
        self._first_seen = {holder: self._first_seen.get(holder, now) for holder in db.holders() if holder != SHEET}
        for holder, first_seen in self._first_seen.items():
            process, has_a_lease, _ = holder.partition(_LEASE_MARK)
            has_expired = has_a_lease and now - first_seen > LEASE_SECONDS
            if has_expired or _has_ended(process) or (own_too and process == self._process):
                db.hand_over(holder, None)

    def waits_in_vain(self, db: Transaction) -> bool:
        """Whether all pending pulls are on sheets, or have been held without a lease for as long as one lasts."""
        now = time.monotonic()
        return bool(db.holders()) and all(
            holder == SHEET or (_LEASE_MARK not in holder and now - self._first_seen.get(holder, now) > LEASE_SECONDS)
            for holder in db.holders()
        )
