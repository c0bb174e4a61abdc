"""A benchmark's folder: its manifest, and `results.jsonl` with a line for each run."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..util import checks
from ..util.errors import InputError
from ..util.files import replacing
from .manifest import (
    FORMAT_VERSION,
    MANIFEST,
    agents_with_new_code,
    check_version,
    difference,
    manifest_of,
    read_manifest,
)
from .model import Experiment, Job

RESULTS = "results.jsonl"
SUPERSEDED = "superseded.jsonl"
_REQUIRED_FIELDS = {"format_version", "cell", "agent", "run", "status", "samples", "correct"}


def read_results(folder: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """Read the runs in a benchmark's folder, also while it is being written.

    The folder has format 3. Its `experiment.json` holds the scenarios under `cells`, the agents with their `code`, and
    the packages' `versions`. Each line of `results.jsonl` is a record with these fields:

    - `format_version`, `cell`, `env`, `point`, `agent` and `run` say which run it is.
    - `seed`, `instance_seed` and `shuffle_seed` repeat it in `repbandit run`.
    - `status` is "ok", "truncated" or "failed". A failed run has an `error`, and no outcome.
    - `samples`, `correct`, `wrong_tasks`, `mean_regret`, `max_regret`, `guarantee`, `goal` and `regret_bound` are the
      outcome, and any `checkpoints` are [pulls, mean regret, correct].
    - `stage_pulls`, `lower_bound`, `lower_bound_full`, `seconds` and with prices `spend` are the cost.

    Format 2 lacks `goal` and `regret_bound`. Format 1 also lacks the shuffling, `guarantee` and `lower_bound_full`.

    Args:
        folder: One that `bench` wrote.

    Returns:
        An iterator over the records of the stored runs, as dictionaries. A torn last line is passed over.
    """
    read_manifest(folder)  # So that a wrong folder is refused at once.
    return (record for record, _ in _read_lines(Path(folder) / RESULTS))


def _read_lines(path: Path) -> Iterator[tuple[dict[str, Any], bytes]]:
    """Each record of a file of results, with its line as it was written."""
    if not path.exists():
        return
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not line.endswith(b"\n"):
                return
            record = _parse_record(line)
            if record is None:
                is_last_line = not file.peek(1)
                if is_last_line:
                    return
                raise InputError(f"{path}, line {number} is damaged; delete that line, and its run will be made again")
            check_version(path, record["format_version"])
            yield record, line


def _parse_record(line: bytes) -> dict[str, Any] | None:
    """The record on a line, or None if the line is damaged."""
    try:
        record = json.loads(line)
    except ValueError:
        return None
    is_whole = isinstance(record, dict) and record.keys() >= _REQUIRED_FIELDS
    return record if is_whole else None


class Store:
    """The one writer of a benchmark's folder. Use it as a context manager.

    Args:
        folder: A new folder, or one that holds this experiment or a part of it.
        experiment: The experiment.
        retry_failed: Drop the failed runs, so that they are made again.
        redo_changed: Move aside the runs of agents whose code has changed, instead of refusing the folder.

    Attributes:
        experiment: The experiment, with `shuffle` as the folder has it.
        stored: How many of the experiment's runs the folder holds.
        failed: How many of the stored runs failed.
    """

    def __init__(self, folder: Path, experiment: Experiment, retry_failed: bool, redo_changed: bool = False) -> None:
        self.experiment = experiment
        self.stored = 0
        self.failed = 0
        self._folder = folder
        self._results_path = folder / RESULTS
        self._retry_failed = retry_failed
        self._redo_changed = redo_changed
        # By cell and agent, a flag for each run.
        self._is_stored = {
            (cell.key, label): bytearray(experiment.runs) for cell in experiment.cells for label in cell.agents
        }

    def __enter__(self) -> "Store":
        from filelock import FileLock, Timeout

        self._folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(FileLock(self._folder / ".lock", timeout=0))
            except Timeout:
                raise InputError(
                    f"another benchmark is writing to {self._folder}; wait for it, or use another folder"
                ) from None
            self._update_manifest()
            if self._retry_failed:
                self._drop_failed_runs()
            self._count_stored_runs()
            self._file = stack.enter_context(self._results_path.open("ab", buffering=0))
            self._lock_and_file = stack.pop_all()  # All went well, so both stay open.
        return self

    def __exit__(self, *_: object) -> None:
        self._lock_and_file.close()

    def lacks(self, job: Job) -> bool:
        """Whether this run is still to be made."""
        return not self._is_stored[job.cell.key, job.entrant.label][job.run]

    def append(self, record: dict[str, Any]) -> None:
        """Write a run's line through to the operating system, so that it outlives this process."""
        unwritten = json.dumps({"format_version": FORMAT_VERSION, **record}).encode() + b"\n"
        try:
            while unwritten:
                written = self._file.write(unwritten)
                unwritten = unwritten[written:]
        except OSError as error:
            raise OSError(
                f"cannot write {self._results_path}: {error.strerror}; free some space, then run it again"
            ) from error
        self._count(record)

    def _count(self, record: dict[str, Any]) -> None:
        """Note that a run is stored, unless it was noted before or this experiment does not ask for it."""
        is_stored = self._is_stored.get((record["cell"], record["agent"]))
        run = record["run"]
        if is_stored is None or run >= len(is_stored) or is_stored[run]:
            return
        is_stored[run] = True
        self.stored += 1
        self.experiment.note_stored(record)
        if record["status"] == "failed":
            self.failed += 1

    def _update_manifest(self) -> None:
        """Describe the experiment in the folder. Refuse a folder that holds another experiment."""
        path = self._folder / MANIFEST
        old = read_manifest(self._folder) if path.exists() else None
        if self.experiment.shuffle is None:
            shuffle = True if old is None else old["shuffle"]
            self.experiment = dataclasses.replace(self.experiment, shuffle=shuffle)
        manifest = manifest_of(self.experiment, self._folder)
        if old is not None:
            manifest = self._extend(old, manifest)
        elif self._results_path.exists():
            raise InputError(f"{self._folder} holds results of an unknown experiment; use another folder")
        if manifest != old:
            with replacing(path) as file:
                file.write(json.dumps(manifest, indent=1).encode())

    def _extend(self, old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
        """The manifest of a folder that goes on from the `old` experiment to the `new` one."""
        conflict = difference(old, new)
        if conflict:
            raise InputError(f"{self._folder} holds a different experiment: {conflict}; use another folder")
        changed_agents = agents_with_new_code(old, new)
        if changed_agents:
            self._supersede(changed_agents)
        new_versions = [versions for versions in new["versions"] if versions not in old["versions"]]
        return new | {"runs": max(new["runs"], old["runs"]), "versions": old["versions"] + new_versions}

    def _supersede(self, changed_agents: set[str]) -> None:
        """Move aside these agents' runs, which other code made. Failed ones, which gave no number, need no consent."""
        path = self._results_path
        agents_with_results = {record["agent"] for record, _ in _read_lines(path) if record["status"] != "failed"}
        stale = sorted(agents_with_results & changed_agents)
        if stale and not self._redo_changed:
            raise InputError(
                f"the code of {checks.listing(map(repr, stale))} has changed since its runs in {self._folder}; "
                "pass --redo-changed (redo_changed=True) to make them again, or use another folder"
            )
        with (self._folder / SUPERSEDED).open("ab") as file:
            file.writelines(line for record, line in _read_lines(path) if record["agent"] in changed_agents)
        with replacing(path) as file:
            file.writelines(line for record, line in _read_lines(path) if record["agent"] not in changed_agents)

    def _drop_failed_runs(self) -> None:
        with replacing(self._results_path) as file:
            file.writelines(line for record, line in _read_lines(self._results_path) if record["status"] != "failed")

    def _count_stored_runs(self) -> None:
        """Note the runs that are done, and cut off a torn last line."""
        path = self._results_path
        whole_bytes = 0
        for record, line in _read_lines(path):
            self._count(record)
            whole_bytes += len(line)
        if path.exists() and path.stat().st_size > whole_bytes:
            os.truncate(path, whole_bytes)
