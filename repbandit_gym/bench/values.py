"""The values in an experiment: tables, labels, sweeps and paths."""

import contextlib
import hashlib
import inspect
import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..instances import is_path
from ..tables.files import files_in
from ..util.errors import InputError, MissingExtraError
from ..util.loading import name_of, names_code

TOP_LEVEL_KEYS = (
    "name",
    "runs",
    "seed",
    "mode",
    "time_limit",
    "lower_bound",
    "shuffle",
    "baseline",
    "checkpoints",
    "env",
    "envs",
    "sweep",
    "agents",
    "figures",
)
MAX_SWEEP = 10_000
"""The most points of a sweep. Each is built before the first run, so more would delay the start."""
MAX_LABEL_LENGTH = 200
"""The most characters of a label, which every table and legend has to make room for."""


def plain(value: Any) -> Any:
    """What JSON holds in the place of a path, an array, a class or a function."""
    if inspect.isclass(value) or inspect.isfunction(value):
        return name_of(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, range) or hasattr(value, "tolist"):
        return np.asarray(value).tolist()
    raise InputError(
        f"an experiment holds only what TOML can, not {value!r}; give an agent as its class, and an instance as "
        "a function that returns it or as the path that rb.save_instance wrote"
    )


@contextlib.contextmanager
def place(where: str) -> Iterator[None]:
    """Raise any error of this block as an `InputError` that starts with `where`, its place in the experiment."""
    try:
        yield
    except MissingExtraError:
        raise
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{where}: {kind}{error}") from error


def table_of(name: str, value: Any) -> dict[str, Any]:
    """Check that the value of the key `name` is a table, and return a copy."""
    if not isinstance(value, dict):
        raise InputError(f"{name}={value!r} is not a table; write [{name}] or {name} = {{ key = value }}")
    return dict(value)


def tables_of(name: str, value: Any) -> list[dict[str, Any]]:
    """Check that the value of the key `name` is a list of one or more tables, and return it."""
    if not value or not isinstance(value, list) or not all(isinstance(entry, dict) for entry in value):
        raise InputError(f"there is no list of {name}; give each a section [[{name}]]")
    return value


def text_of(name: str, value: Any) -> str:
    """Check that the value of the key `name` can serve as a label, and return it."""
    is_one_line = isinstance(value, str) and all(character >= " " for character in value)
    if not is_one_line or not value.strip() or len(value) > MAX_LABEL_LENGTH:
        raise InputError(
            f"{name}={value!r} is not allowed; use one line of text, of 1 to {MAX_LABEL_LENGTH} characters"
        )
    return value


def points_of(sweep: Any, fixed: dict[str, Any]) -> list[dict[str, Any]]:
    """Every combination of a sweep's values.

    Args:
        sweep: A table with a list of values for each parameter.
        fixed: The parameters that are set, and so cannot be swept.

    Returns:
        The swept parameters' values at each point. An empty sweep has one point, which is empty.
    """
    sweep = table_of("sweep", sweep)
    for key, values in sweep.items():
        if not isinstance(values, list) or not values or _has_duplicates(values[:MAX_SWEEP]):
            raise InputError(f"sweep.{key}={values!r} is not allowed; use a list of distinct values")
        if key in fixed:
            raise InputError(f"{key} is both set and swept; keep one of the two")
    if math.prod(len(values) for values in sweep.values()) > MAX_SWEEP:
        raise InputError(f"the sweep has more than {MAX_SWEEP:,} points; use fewer values")
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


def _has_duplicates(values: list[Any]) -> bool:
    """Whether any two values are equal. They may be lists or tables, which no set can hold."""
    return any(value in values[:index] for index, value in enumerate(values))


@dataclass(frozen=True)
class Located:
    """Parameters in two forms, which differ only where a value names a file or code.

    Attributes:
        params: For building the agent or env anywhere: files are absolute paths.
        written: For recognising it in a folder of results: files of data are fingerprints of their content.
    """

    params: dict[str, Any]
    written: dict[str, Any]


def locate(params: dict[str, Any], folder: Path) -> Located:
    """Find the files that these parameters name, starting from the experiment's folder."""
    located = dict(params)
    written = dict(params)
    for key, value in params.items():
        if names_code(value):
            if ".py:" in value:
                located[key] = str(folder / value)
            written[key] = without_primes(value)
        elif isinstance(value, str) and is_path(value) and os.path.isfile(folder / value):
            located[key] = str(folder / value)
            written[key] = _fingerprint(folder / value)
        elif key == "instance" and is_path(value) and os.path.isdir(folder / value):
            located[key] = str(folder / value)
            files = {
                path.relative_to(folder / value).as_posix(): _fingerprint(path) for path in files_in(folder / value)
            }
            written[key] = hashlib.sha256(repr(files).encode()).hexdigest()
        elif key in ("instance", "features") and is_path(value):
            raise InputError(f"there is no file {folder / value}; paths start from the experiment's folder")
    return Located(located, written)


def _fingerprint(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def without_primes(name: str) -> str:
    """A name of code without the primes by which `name_of` tells apart classes that one process has under one name."""
    return name.rstrip("'")
