"""The values in an experiment: tables, labels, sweeps and paths."""

import contextlib
import hashlib
import inspect
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..instances import is_path
from ..util.errors import InputError, MissingExtraError
from ..util.loading import name_of, names_code

MAX_SWEEP = 10_000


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
    """Put `where` in front of any error."""
    try:
        yield
    except MissingExtraError:
        raise
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{where}: {kind}{error}") from error


def table_of(name: str, value: Any) -> dict[str, Any]:
    """Check for a table."""
    if not isinstance(value, dict):
        raise InputError(f"{name}={value!r} is not a table; write [{name}] or {name} = {{ key = value }}")
    return dict(value)


def tables_of(name: str, value: Any) -> list[dict[str, Any]]:
    """Check for a list of tables."""
    if not value or not isinstance(value, list) or not all(isinstance(entry, dict) for entry in value):
        raise InputError(f"there is no list of {name}; give each a section [[{name}]]")
    return value


def text_of(name: str, value: Any) -> str:
    """Check for a label."""
    if not isinstance(value, str) or not value.strip() or len(value) > 200 or any(c < " " for c in value):
        raise InputError(f"{name}={value!r} is not allowed; use one line of text, of 1 to 200 characters")
    return value


def points_of(sweep: Any, fixed: dict[str, Any]) -> list[dict[str, Any]]:
    """Every combination of a sweep's values."""
    sweep = table_of("sweep", sweep)
    for key, values in sweep.items():
        if (
            not isinstance(values, list)
            or not values
            or any(value in values[:i] for i, value in enumerate(values[:MAX_SWEEP]))
        ):
            raise InputError(f"sweep.{key}={values!r} is not allowed; use a list of distinct values")
        if key in fixed:
            raise InputError(f"{key} is both set and swept; keep one of the two")
    if math.prod(map(len, sweep.values())) > MAX_SWEEP:
        raise InputError(f"the sweep has more than {MAX_SWEEP:,} points; use fewer values")
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


def locate(params: dict[str, Any], folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters with files as absolute paths, and with files as fingerprints of their content."""
    located, written = dict(params), dict(params)
    for key, value in params.items():
        if names_code(value):  # The primes only tell apart classes that one process has under one name.
            located[key], written[key] = str(folder / value) if ".py:" in value else value, value.rstrip("'")
        elif isinstance(value, str) and is_path(value) and os.path.isfile(folder / value):
            with (folder / value).open("rb") as file:
                located[key], written[key] = (str(folder / value), hashlib.file_digest(file, "sha256").hexdigest())
        elif key in ("instance", "features") and is_path(value):
            raise InputError(f"there is no file {folder / value}; paths start from the experiment's folder")
    return located, written
