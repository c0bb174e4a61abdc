"""Instances, from a name, a file, a function or arrays."""

import copy
import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..tables.files import is_list_of_paths
from ..tables.options import TableOptions
from ..util import checks
from ..util.errors import InputError
from ..util.loading import load_callable, names_code, require_trust
from ..util.seeds import Purpose, generator
from .base import Instance
from .contextual import BPIInstance
from .continuous import FAMILY, ContinuousInstance
from .from_table import read_table
from .named import BUILDERS
from .real import DATASETS
from .selection import completed
from .storage import load_instance

_REAL_BUILDERS = {name: dataset.builder for name, dataset in DATASETS.items()}
# The builder of each named instance, by setting and name.
_NAMED = BUILDERS | {"BAI": BUILDERS["BAI"] | _REAL_BUILDERS}
# The parameters that must be whole numbers.
_SIZES = ("dim", "rank", "num_tasks", "num_arms", "num_contexts")
# The arguments through which a builder takes its randomness. The first that it has is filled in.
_RANDOM_ARGUMENTS = ("rng", "seed", "random_state")
_SEED_LIMIT = 2**32  # NumPy's legacy generator and scikit-learn refuse larger seeds.


class _Unchosen(int):
    """The default seed, which gives way to the default of a builder's own `seed`."""


DEFAULT_SEED = _Unchosen(0)


def is_path(source: Any) -> bool:
    """Whether `source` names a file. No instance's name holds a dot or a slash."""
    if isinstance(source, str):
        return any(character in source for character in "./\\")
    return isinstance(source, os.PathLike)


def _is_folder(source: Any) -> bool:
    """Whether this is a folder's bare name, and no instance's."""
    is_named = not isinstance(source, str) or any(source in named for named in _NAMED.values())
    return not is_named and os.path.isdir(source)


def _is_frame(source: Any) -> bool:
    return hasattr(type(source), "columns")


def _builder(source: Any, setting: str) -> Callable[..., Instance]:
    """The function that builds this source's instance. Its keyword arguments are the instance's parameters."""
    if isinstance(source, Instance):
        return lambda *, rank=None, missing="unavailable": _restated(source, rank, missing)
    if names_code(source):
        require_trust(source)
        return load_callable("instance", source)
    if is_path(source) and Path(source).suffix.lower() == ".npz":
        return lambda *, rank=None, missing="unavailable": _restated(load_instance(source), rank, missing)
    if is_path(source) or _is_frame(source) or is_list_of_paths(source) or _is_folder(source):
        return functools.partial(read_table, source)
    if callable(source):
        return source
    if not isinstance(source, str):
        raise InputError(
            f"a {type(source).__name__} is not an instance; "
            "pass a name, a path, a frame or a function, or wrap arrays in rb.BAIInstance or rb.BPIInstance"
        )
    return _named_builder(source, setting)


def _named_builder(name: str, setting: str) -> Callable[..., Instance]:
    builders = _NAMED[checks.one_of("setting", setting, _NAMED)]
    if setting == FAMILY:  # A table of contexts can serve as a log of continuous ones.
        builders = builders | _NAMED["BPI"]
    if name not in builders:
        for other, named in _NAMED.items():
            if name in named:
                raise InputError(f"{name!r} is a Rep{other} instance; use Rep{other}-v0 (--env), or setting={other!r}")
    return builders[checks.one_of(f"Rep{setting} instance", name, builders)]


def _restated(instance: Instance, rank: int | None, missing: str) -> Instance:
    """The instance with another stated rank, or cut to a complete block. The given instance does not change."""
    TableOptions(missing=missing)  # This checks the value.
    if missing == "error" and not instance.complete:
        raise InputError("the instance has unavailable arms; set `missing` to 'unavailable' or 'complete'")
    return with_rank(completed(instance) if missing == "complete" else instance, rank)


def with_rank(instance: Instance, rank: int | None) -> Instance:
    """Copy the instance, with the same thetas and another stated rank. Without a rank, return the instance itself."""
    if rank is None:
        return instance
    restated = copy.copy(instance)
    restated.rank = checks.rank_within(rank, restated.dim)
    vars(restated).pop("_svd", None)  # The cached decomposition depends on the rank.
    return restated


def instance_parameters(source: Any, setting: str) -> list[str]:
    """The parameters that `make_instance` takes for this source."""
    builder = _builder(source, setting)
    names = [name for name in checks.parameter_names(builder) if name != "rng"]
    reads_a_table = isinstance(builder, functools.partial) and builder.func is read_table
    if reads_a_table:
        names += checks.parameter_names(TableOptions)
    return names


def is_random(source: Any, setting: str) -> bool:
    """Whether the instance depends on a seed."""
    return _random_argument(_builder(source, setting)) is not None


def _random_argument(builder: Callable[..., Instance]) -> str | None:
    """Name the argument that takes the builder's randomness. There is none if `functools.partial` has fixed it."""
    names = checks.parameter_names(builder)
    name = next((name for name in _RANDOM_ARGUMENTS if name in names), None)
    is_fixed = isinstance(builder, functools.partial) and name in builder.keywords
    return None if is_fixed else name


def _randomness(builder: Callable[..., Instance], seed: int) -> dict[str, Any]:
    """Make the keyword argument that passes `seed` to the builder, if it takes one."""
    checked = checks.whole("instance_seed", seed, 0)
    name = _random_argument(builder)
    if name is None:
        return {}
    if name == "rng":
        return {name: generator(checked, Purpose.INSTANCE)}
    default = inspect.signature(builder).parameters[name].default
    keeps_own_default = isinstance(seed, _Unchosen) and isinstance(default, int)
    return {} if keeps_own_default else {name: checked % _SEED_LIMIT}


def bind_own_seed(source: Any, setting: str, params: dict[str, Any]) -> Any:
    """Move a `seed` from an env's `params` into the builder that takes it. `make_instance` uses that name itself."""
    if "seed" not in params or "seed" not in instance_parameters(source, setting):
        return source
    return functools.partial(_builder(source, setting), seed=params.pop("seed"))


def _build(builder: Callable[..., Instance], arguments: dict[str, Any]) -> Instance:
    """Call the builder, which may be a user's, and check what goes in and what comes out."""
    try:
        inspect.signature(builder).bind(**arguments)
    except TypeError as error:
        raise InputError(f"cannot call the instance's function: {error}; pass it by name, or give a default") from None
    instance = builder(**arguments)
    if not isinstance(instance, Instance):
        raise InputError(
            f"the instance's function gave a {type(instance).__name__}, which is not an instance; "
            "return rb.BAIInstance, rb.BPIInstance or rb.ContinuousInstance"
        )
    return instance


def make_instance(
    source: Any = "paper", setting: str | None = None, *, seed: int = DEFAULT_SEED, **params: Any
) -> Instance:
    """Build an instance.

    These are the synthetic instances, where e_i is the i-th unit vector. In RepBAI:

    - `paper`: the arms are e_1..e_d, and the thetas e_1..e_k in equal groups.
    - `random`: arms uniform on the sphere, and thetas uniform on the sphere of a random subspace.
    - `soare`: e_1..e_d and an arm at `angle` to e_1. Every theta is `scale` e_1.
    - `soare-multi`: the thetas are `scale` e_1..e_k, and each has a rival tilted by `angle` towards e_(k+1).
    - `plane`: e_1, an arm at 3 pi / 4, and the rest at pi / 4 with the deviation `spread`. Theta is e_1.
    - `ill-conditioned`: orthogonal arms with lengths from 1 to 1 / `condition`, and thetas along the k longest.
    - `weak-diversity`, `approximate-rank`: as `random`, with the k-th direction scaled by `weakness`, or with every
      theta moved by `residual`.
    - `outliers`, `subtle-outlier`: as `paper`, but the last `num_outliers` thetas are e_d, or the last one also has 1 +
      `excess` on e_d.
    - `transductive`: the arms are e_1..e_d. The candidates are the first half of them, and each of those tilted by
      `angle` towards e_(i + d/2).

    In RepBPI:

    - `paper`: action a has the features e_(a + s mod d) in context s.
    - `random`, `skewed`: features uniform on the sphere. Contexts are equally likely, or s has the weight s^-skew.
    - `rare`: only the last context, whose probability is `rarity`, shows the last coordinate.
    - `sphere`, `anisotropic`: continuous contexts, uniform on the sphere. In the second, a context shows each
      coordinate with a chance that falls from 1 to `rarity`.
    - `patients`: a constant and uniform `covariates`, in a block of features for each treatment.

    Args:
        source: A name (see `repbandit list`), a table, a log, a folder or list of those, a `.npz` file, a frame, an
            instance, or a function that returns one, which may be named as `file.py:function`.
        setting: "BAI", "BPI" or "BPI-Continuous". By default a name means its BAI form, and a file may hold any.
        seed: Fixes a random instance. A function receives it through its argument `rng`, `seed` or `random_state`.
        **params: Parameters of the named instance or the function, or options of the table reader.

    Returns:
        The instance: the truth that an env holds.

    Example:
        >>> make_instance("paper", num_tasks=4)
        <BAIInstance: 4 tasks, 1 contexts, 5 arms, dim 5, rank 2>
    """
    setting_of_names = setting or "BAI"
    builder = _builder(source, setting_of_names)
    for key, value in params.items():
        checks.one_of("instance parameter", key, instance_parameters(source, setting_of_names))
        if key in _SIZES and value is not None:
            params[key] = checks.whole(key, value)
    instance = _build(builder, _randomness(builder, seed) | params)
    if setting == FAMILY and isinstance(instance, BPIInstance):
        return ContinuousInstance.of(instance)
    family = FAMILY if instance.continuous else instance.setting
    if setting not in (None, family):
        raise InputError(f"this is a Rep{family} instance; use it with Rep{family}-v0 (--env)")
    return instance
