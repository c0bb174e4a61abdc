"""Instances, from a name, a file or arrays."""

import copy
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..tables.options import TableOptions
from ..util import checks
from ..util.errors import InputError
from ..util.loading import load_callable, names_code
from .base import BPIInstance, Instance, require_instance
from .continuous import FAMILY, ContinuousInstance
from .from_table import read_table
from .named import BUILDERS
from .real import DATASETS
from .selection import completed
from .storage import load_instance

_NAMED = BUILDERS | {"BAI": BUILDERS["BAI"] | {name: dataset.builder for name, dataset in DATASETS.items()}}
_COUNTS = ("dim", "rank", "num_tasks", "num_arms", "num_contexts")
_INSTANCE_STREAM = 2  # Keeps instance_seed=0 independent of reset(seed=0).


def is_path(source: Any) -> bool:
    """Whether `source` names a file. No instance's name holds a dot or a slash."""
    return isinstance(source, os.PathLike) or (isinstance(source, str) and any(c in source for c in "./\\"))


def _is_frame(source: Any) -> bool:
    return hasattr(type(source), "columns")


def _builder(source: Any, setting: str) -> Callable[..., Instance]:
    if isinstance(source, Instance):
        return lambda *, rank=None, missing="unavailable": _restated(source, rank, missing)
    if names_code(source):
        return load_callable("instance", source)
    if is_path(source) and Path(source).suffix.lower() == ".npz":
        return lambda *, rank=None, missing="unavailable": _restated(load_instance(source), rank, missing)
    if is_path(source) or _is_frame(source):
        return functools.partial(read_table, source)
    if not isinstance(source, str):
        raise InputError(
            f"a {type(source).__name__} is not an instance; "
            "pass a name, a path or a frame, or wrap arrays in rb.BAIInstance or rb.BPIInstance"
        )
    builders = _NAMED[checks.one_of("setting", setting, _NAMED)]
    if setting == FAMILY:
        builders = builders | _NAMED["BPI"]
    if source not in builders and (others := [other for other, named in _NAMED.items() if source in named]):
        raise InputError(
            f"{source!r} is a Rep{others[0]} instance; use Rep{others[0]}-v0 (--env), or setting={others[0]!r}"
        )
    return builders[checks.one_of(f"Rep{setting} instance", source, builders)]


def _restated(instance: Instance, rank: int | None, missing: str) -> Instance:
    if TableOptions(missing=missing).missing == "error" and not instance.complete:
        raise InputError("the instance has unavailable arms; set `missing` to 'unavailable' or 'complete'")
    restated = completed(instance) if missing == "complete" else instance
    if rank is not None:
        restated = copy.copy(restated)
        restated.rank = checks.rank_within(rank, restated.dim)
        vars(restated).pop("_svd", None)
    return restated


def instance_parameters(source: Any, setting: str) -> list[str]:
    """The parameters that `make_instance` takes for this source."""
    builder = _builder(source, setting)
    options = checks.parameter_names(TableOptions) if isinstance(builder, functools.partial) else []
    return [name for name in checks.parameter_names(builder) if name != "rng"] + options


def is_random(source: Any, setting: str) -> bool:
    """Whether the instance depends on a seed."""
    return "rng" in checks.parameter_names(_builder(source, setting))


def make_instance(source: Any = "paper", setting: str | None = None, *, seed: int = 0, **params: Any) -> Instance:
    """Build an instance.

    Args:
        source: A name (see `repbandit list`), the path of a table or `.npz` file, a frame, an instance, or
            `file.py:function` for a function that returns one.
        setting: "BAI", "BPI" or "BPI-Continuous". By default a name means its BAI form, and a file may hold any.
        seed: Fixes a random instance.
        **params: Parameters of the named instance, or options of the table reader.
    """
    seed = checks.whole("instance_seed", seed, 0)
    builder = _builder(source, setting or "BAI")
    for key, value in params.items():
        checks.one_of("instance parameter", key, instance_parameters(source, setting or "BAI"))
        if key in _COUNTS and value is not None:
            params[key] = checks.whole(key, value)
    if is_random(source, setting or "BAI"):
        params["rng"] = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_INSTANCE_STREAM,)))
    require_instance(instance := builder(**params))
    if setting == FAMILY and isinstance(instance, BPIInstance):
        return ContinuousInstance.of(instance)
    if setting not in (None, family := FAMILY if instance.continuous else instance.setting):
        raise InputError(f"this is a Rep{family} instance; use it with Rep{family}-v0 (--env)")
    return instance
