"""A run's calls and results that are not yet in the study's file.

A commit waits for the disk, so a run stores its results in groups. Until then each is a line in a small file beside the
study, which outlasts a kill. A line is a pull's id when its call starts, and the id with the reward when it has ended.
Any notes follow as JSON.
"""

import contextlib
import json
import threading
from pathlib import Path

import numpy as np

from ..batches.telling import Noted, refute_strays
from ..definition import Definition
from ..store import OBSERVATION, Transaction

Entries = dict[int, float | None]
"""The reward of each pull, or None while its call is in progress."""
_NO_RESULT = "failed"


def journal_path(study: Path, run: str) -> Path:
    """Where the run with this name keeps its journal."""
    return study.with_name(f"{study.name}-run-{run}")


class Journal:
    """The writing end, which several threads may share."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = path.open("ab", buffering=0)
        self._entries: Entries = {}
        self._lock = threading.Lock()

    def note(self, number: int, reward: float | None = None) -> None:
        """Write that this pull's call starts, or with a reward that it has ended."""
        with self._lock:
            self._entries[number] = reward
            self._file.write(_line(number, reward))

    def note_failure(self, number: int) -> None:
        """Write that this pull's call has ended without a result."""
        with self._lock:
            self._entries.pop(number, None)
            self._file.write(f"{number} {_NO_RESULT}\n".encode())

    def results(self) -> dict[int, float]:
        """The rewards that are still to be stored."""
        with self._lock:
            return {number: reward for number, reward in self._entries.items() if reward is not None}

    def forget(self, stored: dict[int, float]) -> None:
        """Drop results that the study's file now holds. The lines go too, once no other result depends on them."""
        with self._lock:
            for number in stored:
                self._entries.pop(number, None)
            if stored and not self._file.closed and all(reward is None for reward in self._entries.values()):
                self._file.truncate(0)
                self._file.write(b"".join(_line(number, None) for number in self._entries))

    def close(self) -> None:
        """Remove the file, unless it holds a result that could not be stored."""
        self._file.close()
        if not self.results():
            remove_journal(self._path)


def _line(number: int, reward: float | None) -> bytes:
    if isinstance(reward, Noted):
        return f"{number} {reward!r} {json.dumps(reward.notes)}\n".encode()
    return (f"{number}\n" if reward is None else f"{number} {reward!r}\n").encode()


def remove_journal(path: Path) -> None:
    """Remove a journal, if that can be done. One that stays does no harm, since its run holds no pull."""
    with contextlib.suppress(OSError):
        path.unlink()


def read_journal(path: Path) -> Entries:
    """Read what a run has noted. A line that is cut off or garbled is skipped, and its pull is measured again."""
    try:
        lines = path.read_bytes().split(b"\n")[:-1]
    except OSError:
        return {}
    entries: Entries = {}
    for line in lines:
        number, _, outcome = line.partition(b" ")
        outcome, _, notes = outcome.partition(b" ")
        with contextlib.suppress(TypeError, ValueError):
            if outcome == _NO_RESULT.encode():
                entries.pop(int(number), None)
            elif notes and np.isfinite(float(outcome)):
                entries[int(number)] = Noted(float(outcome), dict(json.loads(notes)))
            elif np.isfinite(float(outcome or 0)):
                entries[int(number)] = float(outcome) if outcome else None
    return entries


def store_noted(db: Transaction, definition: Definition, rewards: dict[int, float]) -> None:
    """Store these rewards, but for the pulls that have meanwhile been told or given up."""
    still_pending = [pull for pull in db.pending() if pull[0] in rewards] if rewards else []
    results = np.array([(*pull, rewards[pull[0]], 1) for pull in still_pending], OBSERVATION)
    db.save_results(results)
    told = {pull[0]: rewards[pull[0]] for pull in still_pending}
    db.changes.add_notes({number: reward.notes for number, reward in told.items() if isinstance(reward, Noted)})
    refute_strays(db, definition, results)
