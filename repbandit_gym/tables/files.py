"""The files that a list or a folder stands for, and those among them that are tools' logs."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..util import checks
from ..util.errors import InputError
from .logs import read_log
from .logs.log import Log

MAX_FILES = 20_000
_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".json", ".jsonl", ".ndjson", ".xlsx", ".parquet", ".arff", ".eval", ".gz")


class Sources(NamedTuple):
    """What there is to read: either logs or tables.

    Attributes:
        name: What messages call it all.
        logs: The tools' logs.
        tables: The other files, or one frame.
        is_collection: Whether they came as a list or a folder.
        notes: What was skipped, as sentences.
    """

    name: str
    logs: list[Log]
    tables: list[Any]
    is_collection: bool
    notes: list[str]


def is_list_of_paths(source: Any) -> bool:
    """Whether this names one file or more."""
    is_list = isinstance(source, list | tuple) and len(source) > 0
    return is_list and all(isinstance(path, str | os.PathLike) for path in source)


def sources_of(source: Any, *, finds_logs: bool) -> Sources:
    """Sort a file, a frame, a folder, or a list of files and folders into logs and tables."""
    if not isinstance(source, str | os.PathLike) and not is_list_of_paths(source):
        return Sources("the frame", [], [source], False, [])
    given = list(source) if is_list_of_paths(source) else [source]
    name = checks.listing(given, 3)
    named = [path for path in given if not os.path.isdir(path)]
    found = [file for path in given if os.path.isdir(path) for file in files_in(Path(path))]
    skipped = [file for file in found if file.suffix.lower() not in _SUFFIXES]
    found = [file for file in found if file.suffix.lower() in _SUFFIXES]
    files = {os.path.realpath(file): file for file in [*found, *named]}.values()  # One that is given twice counts once.
    if not files:
        raise InputError(f"{name} holds no table and no log; give a folder with files such as .csv, .jsonl or .eval")
    logs = {file: read_log(Path(file)) if finds_logs else None for file in files}
    tables = [file for file, log in logs.items() if log is None]
    if len(tables) < len(logs):
        for table in set(tables).intersection(named):
            raise InputError(f"{table} is no log of a tool, as the other files are; read it by itself")
        skipped += tables
        tables = []
    names = checks.listing((file.name for file in skipped), 4)
    notes = [f"Skipped {checks.counted(len(skipped), 'other file')}: {names}"] if skipped else []
    return Sources(name, [log for log in logs.values() if log], tables, len(given) > 1 or not named, notes)


def files_in(folder: Path) -> list[Path]:
    """List a folder's files, at any depth and in order, but for hidden ones and the locks of spreadsheets."""
    files = []
    for file in _walk(folder):
        files.append(file)
        if len(files) > MAX_FILES:
            raise InputError(f"{folder} passes the limit of {MAX_FILES:,} files; give a folder within it")
    return sorted(files)


def _walk(folder: Path) -> Iterator[Path]:
    visited = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if os.path.realpath(parent) in visited:  # A link may lead in a circle.
            folders.clear()
            continue
        visited.add(os.path.realpath(parent))
        folders[:] = [name for name in folders if not name.startswith((".", "__MACOSX"))]
        paths = (Path(parent, name) for name in names if not name.startswith((".", "~$")))
        yield from filter(Path.is_file, paths)
