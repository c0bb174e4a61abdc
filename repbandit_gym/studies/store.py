"""A study's SQLite file. docs/studies.md gives its format."""

import contextlib
import io
import os
import sqlite3
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ..util.checks import Array
from ..util.errors import InputError

FORMAT_VERSION = 1
_APPLICATION = 0x52426779
_WAIT_SECONDS = 600  # Another process may hold the file while its agent plans.
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE study (definition TEXT NOT NULL, progress BLOB NOT NULL, state BLOB);
CREATE TABLE batches (id INTEGER PRIMARY KEY, first_pull INTEGER NOT NULL, size TEXT NOT NULL, plan BLOB NOT NULL);
CREATE TABLE pulls (
    id INTEGER PRIMARY KEY, row INTEGER NOT NULL, task INTEGER NOT NULL, arm INTEGER NOT NULL,
    reward REAL, holder TEXT, failures INTEGER NOT NULL DEFAULT 0, cause TEXT
);
CREATE INDEX untold ON pulls (holder, id) WHERE reward IS NULL;
CREATE TABLE earlier (
    digest TEXT NOT NULL, task INTEGER NOT NULL, arm INTEGER NOT NULL, total REAL NOT NULL, count REAL NOT NULL
);
"""


def pack(arrays: Mapping[str, Array]) -> bytes:
    """Named arrays as an .npz archive without pickle."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    return file.getvalue()


def unpack(data: bytes) -> dict[str, Array]:
    """What `pack` was given."""
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return dict(arrays)


class Store:
    """The file. Each transaction has a connection of its own, so threads and forked processes may share a store."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).resolve()
        if not self.path.is_file():
            raise InputError(f"there is no study at {path}; check the path, or make one with Study.create")
        with self.transaction(write=False) as db:
            application, version = (
                db.execute(f"PRAGMA {key}").fetchone()[0] for key in ("application_id", "user_version")
            )
            if application != _APPLICATION:
                raise InputError(f"{path} is not a study; make one with Study.create")
            if version > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version}, from a later release; upgrade repbandit-gym")
            (self.definition,) = db.execute("SELECT definition FROM study").fetchone()

    @classmethod
    def create(cls, path: str | os.PathLike[str], definition: str, progress: bytes) -> "Store":
        """Write a new file, which appears whole or not at all, and replaces none."""
        path = Path(path)
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
        try:
            with _translated(path), contextlib.closing(sqlite3.connect(partial)) as db:
                db.executescript(_SCHEMA)
                db.execute("INSERT INTO study (definition, progress) VALUES (?, ?)", [definition, progress])
                db.commit()
            try:
                os.link(partial, path)
            except OSError:  # It exists, or the file system has no links.
                if path.exists():
                    raise InputError(f"{path} exists already; open it with Study.open, or use another name") from None
                partial.rename(path)
        finally:
            partial.unlink(missing_ok=True)
        return cls(path)

    @contextlib.contextmanager
    def transaction(self, write: bool = True) -> Iterator[sqlite3.Connection]:
        """All of the block's changes reach the disk, or none do. Writers take turns."""
        with _translated(self.path):
            uri = f"{self.path.as_uri()}?mode=rw"
            with contextlib.closing(sqlite3.connect(uri, timeout=_WAIT_SECONDS, isolation_level=None, uri=True)) as db:
                db.execute("PRAGMA synchronous = FULL")
                db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield db
                db.execute("COMMIT")


@contextlib.contextmanager
def _translated(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OSError(
            f"cannot use {path}: {error}. Nothing was changed; check the folder, its free space and its rights"
        ) from error
    except sqlite3.DatabaseError as error:
        raise InputError(f"{path} is not a study, or is damaged ({error}); check the path") from None
