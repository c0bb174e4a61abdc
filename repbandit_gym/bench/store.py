"""A benchmark's folder: `experiment.json`, and `results.jsonl` with a line for each run."""

import contextlib
import dataclasses
import importlib.metadata
import json
import os
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..util import checks
from ..util.errors import InputError
from ..util.files import replacing
from ..util.fingerprints import hash_files
from .code import Code
from .model import Experiment, Job

FORMAT_VERSION = 2
MANIFEST, RESULTS, SUPERSEDED = "experiment.json", "results.jsonl", "superseded.jsonl"
_PACKAGES = ("repbandit-gym", "gymnasium", "numpy", "scipy", "numba", "stable-baselines3", "torch")
_REQUIRED = {"format_version", "cell", "agent", "run", "status", "samples", "correct"}


def _check_version(path: Path, version: Any) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} has format version {version!r}, past {FORMAT_VERSION}; upgrade repbandit-gym")


def read_manifest(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """The description of the experiment in a benchmark's folder."""
    path = Path(folder) / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        version = manifest["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read ({error}); name a folder that `repbandit bench` wrote") from None
    _check_version(path, version)
    return {"shuffle": False} | manifest  # Format 1 never shuffled.


def read_results(folder: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """Each stored run, as a dictionary. A torn last line is passed over."""
    read_manifest(folder)
    return (record for record, _ in _lines(Path(folder) / RESULTS))


def _lines(path: Path) -> Iterator[tuple[dict[str, Any], bytes]]:
    if not path.exists():
        return
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                record = json.loads(line)
                whole = record.keys() >= _REQUIRED
            except (ValueError, AttributeError):
                whole = False
            if not line.endswith(b"\n") or (not whole and not file.peek(1)):
                return
            if not whole:
                raise InputError(f"{path}, line {number} is damaged; delete that line, and its run will be made again")
            _check_version(path, record["format_version"])
            yield record, line


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions


def _code_of(code: Code, folder: Path) -> dict[str, Any]:
    """The fingerprint, and the files by their paths from the folder, so that a report can look at them again."""
    files = {}
    for path, digest in code.files.items():
        with contextlib.suppress(ValueError):  # It is on another drive.
            files[Path(os.path.relpath(path, folder.resolve())).as_posix()] = digest
    return {"code": code.hashes, "files": files}


def edited_agents(folder: str | os.PathLike[str], manifest: dict[str, Any]) -> set[str]:
    """The agents with a source file that is there, and is no longer the one that made their runs."""
    return {
        label
        for label, agent in manifest["agents"].items()
        for path, digest in agent.get("files", {}).items()
        if set(hash_files([Path(folder).resolve() / path]).values()) - {"", digest}
    }


def _describe(experiment: Experiment, folder: Path) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "name": experiment.name,
        "seed": experiment.seed,
        "runs": experiment.runs,
        "shuffle": experiment.shuffle,
        "baseline": experiment.baseline,
        "versions": [_versions()],
        "agents": {
            e.label: {"definition": e.written, **e.declared, **_code_of(e.code, folder)} for e in experiment.entrants
        },
        "cells": {
            c.key: {
                "definition": c.written,
                "env": c.env,
                "point": c.point,
                "mode": c.mode,
                "agents": c.agents,
                "fully_bounded": c.fully_bounded,
                **c.facts,
            }
            for c in experiment.cells
        },
    }


def _difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    """How `new` fails to be `old` with more runs, cells or agents; or "" if it is."""
    if old["seed"] != new["seed"]:
        return f"its seed is {old['seed']}"
    if old["shuffle"] != new["shuffle"]:
        return f"it has shuffle = {json.dumps(old['shuffle'])}"
    for kind in ("cells", "agents"):
        for key, entry in old[kind].items():
            if key not in new[kind]:
                return f"it has {key!r}, which this one lacks"
            if entry["definition"].get("code") != new[kind][key]["definition"].get("code"):
                return f"the code that builds the instance of {key!r} has changed"
            if entry["definition"] != new[kind][key]["definition"]:
                return f"it defines {key!r} as {json.dumps(entry['definition'])}"
            if not set(entry.get("agents", ())) <= set(new[kind][key].get("agents", ())):
                return f"it runs other agents on {key!r}"
    return ""


class Store:
    """The one writer of a benchmark's folder. Use it as a context manager.

    Attributes:
        experiment: The experiment, with `shuffle` as the folder has it.
        stored: How many of the experiment's runs the folder holds.
        failed: How many of those failed.
    """

    def __init__(self, folder: Path, experiment: Experiment, retry_failed: bool, redo_changed: bool = False) -> None:
        self._redo_changed = redo_changed
        self._folder, self.experiment, self._retry_failed = folder, experiment, retry_failed
        self.stored = self.failed = 0
        self._done = {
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
            self._write_manifest()
            self._recover()
            self._file = stack.enter_context((self._folder / RESULTS).open("ab", buffering=0))
            self._close = stack.pop_all().close
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def lacks(self, job: Job) -> bool:
        """Whether this run is still to be made."""
        return not self._done[job.cell.key, job.entrant.label][job.run]

    def append(self, record: dict[str, Any]) -> None:
        """Write a run's line through to the operating system, so that it outlives this process."""
        line = json.dumps({"format_version": FORMAT_VERSION, **record}).encode() + b"\n"
        try:
            while line:
                line = line[self._file.write(line) :]
        except OSError as error:
            raise OSError(
                f"cannot write {self._folder / RESULTS}: {error.strerror}; free some space, then run it again"
            ) from error
        self._count(record)

    def _count(self, record: dict[str, Any]) -> None:
        done = self._done.get((record["cell"], record["agent"]), b"")
        if isinstance(done, bytearray) and record["run"] < len(done) and not done[record["run"]]:
            done[record["run"]] = 1
            self.stored += 1
            self.failed += record["status"] == "failed"

    def _write_manifest(self) -> None:
        path = self._folder / MANIFEST
        old = read_manifest(self._folder) if path.exists() else None
        if self.experiment.shuffle is None:
            self.experiment = dataclasses.replace(self.experiment, shuffle=old["shuffle"] if old else True)
        manifest = json.loads(json.dumps(_describe(self.experiment, self._folder)))
        if old:
            if difference := _difference(old, manifest):
                raise InputError(f"{self._folder} holds a different experiment: {difference}; use another folder")
            code = {label: agent["code"] for label, agent in old["agents"].items() if "code" in agent}
            self._supersede({label for label in code if code[label] != manifest["agents"][label]["code"]})
            manifest["runs"] = max(manifest["runs"], old["runs"])
            manifest["versions"] = old["versions"] + [v for v in manifest["versions"] if v not in old["versions"]]
            if manifest == old:
                return
        elif (self._folder / RESULTS).exists():
            raise InputError(f"{self._folder} holds results of an unknown experiment; use another folder")
        with replacing(path) as file:
            file.write(json.dumps(manifest, indent=1).encode())

    def _supersede(self, changed: set[str]) -> None:
        """Move aside these agents' runs, which other code made. Failed ones, which gave no number, need no consent."""
        path = self._folder / RESULTS
        if not changed:
            return
        stale = {record["agent"] for record, _ in _lines(path) if record["status"] != "failed"} & changed
        if stale and not self._redo_changed:
            raise InputError(
                f"the code of {checks.listing(map(repr, sorted(stale)))} has changed since its runs in {self._folder}; "
                "pass --redo-changed (redo_changed=True) to make them again, or use another folder"
            )
        with (self._folder / SUPERSEDED).open("ab") as file:
            file.writelines(line for record, line in _lines(path) if record["agent"] in changed)
        with replacing(path) as file:
            file.writelines(line for record, line in _lines(path) if record["agent"] not in changed)

    def _recover(self) -> None:
        """Note the runs that are done, and cut off a torn last line."""
        path, size = self._folder / RESULTS, 0
        if self._retry_failed:
            with replacing(path) as file:
                file.writelines(line for record, line in _lines(path) if record["status"] != "failed")
        for record, line in _lines(path):
            self._count(record)
            size += len(line)
        if path.exists() and path.stat().st_size > size:
            os.truncate(path, size)
