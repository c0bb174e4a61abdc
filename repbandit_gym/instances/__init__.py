"""Instances, from a name, a file or arrays."""

import copy
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..util import checks
from ..util.errors import InputError
from .base import Instance
from .named import BUILDERS
from .storage import load_instance

_COUNTS = ("dim", "rank", "num_tasks", "num_arms", "num_contexts")
_INSTANCE_STREAM = 2  # Keeps instance_seed=0 independent of reset(seed=0).


def is_path(source: Any) -> bool:
    """Whether `source` names a file. No instance's name holds a dot or a slash."""
    return isinstance(source, os.PathLike) or (isinstance(source, str) and any(c in source for c in "./\\"))


def _builder(source: Any, setting: str) -> Callable[..., Instance]:
    if isinstance(source, Instance):
        return lambda *, rank=None: _with_rank(source, rank)
    if not is_path(source):
        builders = BUILDERS[checks.one_of("setting", setting, BUILDERS)]
        if source not in builders and (others := [other for other, named in BUILDERS.items() if source in named]):
            raise InputError(f"{source!r} is a Rep{others[0]} instance; use Rep{others[0]}-v0, or that setting")
        return builders[checks.one_of(f"Rep{setting} instance", source, builders)]
    if Path(source).suffix.lower() == ".npz":
        return lambda *, rank=None: _with_rank(load_instance(source), rank)
    from functools import partial

    from .from_table import read_table

    return partial(read_table, source)


def _with_rank(instance: Instance, rank: int | None) -> Instance:
    if rank is None:
        return instance
    restated = copy.copy(instance)
    restated.rank = checks.rank_within(rank, instance.dim)
    vars(restated).pop("_svd", None)
    return restated


def instance_parameters(source: Any, setting: str) -> list[str]:
    """The parameters that `make_instance` takes for this source."""
    return [name for name in checks.parameter_names(_builder(source, setting)) if name != "rng"]


def is_random(source: Any, setting: str) -> bool:
    """Whether the instance depends on a seed."""
    return "rng" in checks.parameter_names(_builder(source, setting))


def make_instance(source: Any = "paper", setting: str | None = None, *, seed: int = 0, **params: Any) -> Instance:
    """Build an instance.

    Args:
        source: A name (see `repbandit list`), the path of a table or `.npz` file, or an instance.
        setting: "BAI" or "BPI". By default a name means its BAI form, and a file may hold either.
        seed: Fixes a random instance.
        **params: Parameters of the named instance, or options of the table reader.
    """
    seed = checks.whole("instance_seed", seed, 0)
    if isinstance(source, np.ndarray | list | tuple):
        raise InputError("an array is not an instance; wrap arrays in rb.BAIInstance or rb.BPIInstance")
    builder = _builder(source, setting or "BAI")
    names = checks.parameter_names(builder)
    for key, value in params.items():
        checks.one_of("instance parameter", key, (name for name in names if name != "rng"))
        if key in _COUNTS and value is not None:
            params[key] = checks.whole(key, value)
    if "rng" in names:
        params["rng"] = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_INSTANCE_STREAM,)))
    instance = builder(**params)
    if setting not in (None, instance.setting):
        raise InputError(f"this is a Rep{instance.setting} instance; use it with Rep{instance.setting}-v0")
    return instance
