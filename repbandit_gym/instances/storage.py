"""Saving and loading instances as versioned `.npz` files, without pickle."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..util import checks
from ..util.errors import InputError
from ..util.files import replacing
from .arms import BAIInstance
from .base import Instance, require_instance
from .contextual import BPIInstance
from .continuous import ContinuousInstance
from .pools import Pools
from .replicates import Replicates

FORMAT_VERSION = 4
MAX_UNPACKED_BYTES = 2 * 2**30


def save_instance(instance: Instance, path: str | os.PathLike[str]) -> None:
    """Write `instance` to a `.npz` file. A file already there is replaced only once the new one is whole.

    The file holds plain arrays, and may unpack to 2 GiB. Format 1 has `format_version`, `setting`, `features`,
    `context_probs`, `thetas` and `rank`. It may add `task_names`, `arm_names`, `noise_std`, `offsets`,
    `replicate_counts` and `replicate_deviations`. Format 2 may add `available`, `minimize`, `rates` and
    `feature_bound`. Format 3 may add `pool_sizes`, `pool_rewards` and `on_items`. Format 4 may add `candidates`,
    `candidate_names` and `pool_costs`. A sampler of contexts cannot be saved.
    """
    require_instance(instance)
    path = Path(path)
    if path.suffix.lower() != ".npz":
        raise InputError(f"{path} does not end in .npz; use that ending, by which instances are recognised")
    fields = _fields_of(instance)
    with replacing(path) as file:
        np.savez_compressed(file, **fields)


def _fields_of(instance: Instance) -> dict[str, Any]:
    """What the file holds, by key. An attribute that has its default value is left out."""
    fields: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "setting": instance.setting,
        "features": instance.features,
        "context_probs": instance.context_probs,
        "thetas": instance.thetas,
        "rank": instance.rank,
        "task_names": instance.task_names,
        "arm_names": instance.arm_names,
        "noise_std": instance.noise_std,
        "offsets": instance.offsets,
        "available": None if instance.complete else instance.available,
        "minimize": instance.minimize or None,
        "rates": instance.rates or None,
        "on_items": instance.on_items or None,
        "candidates": instance.candidates,
        "candidate_names": None if instance.candidates is None else instance.options.arm_names,
    }
    if instance.pools:
        fields["pool_sizes"] = instance.pools.sizes
        fields["pool_rewards"] = instance.pools.rewards
        # No simulation depends on the costs, so a reader of format 4 that does not know them may skip them.
        fields["pool_costs"] = instance.pools.costs
    if instance.replicates:
        fields["replicate_counts"] = instance.replicates.counts
        fields["replicate_deviations"] = instance.replicates.deviations
    if isinstance(instance, ContinuousInstance):
        if instance.logged is None:
            raise InputError("a sampler cannot be stored; log some contexts, or name the instance as file.py:function")
        fields["features"] = instance.logged
        fields["context_probs"] = instance.logged_probs
        fields["feature_bound"] = instance.feature_bound
    return {key: value for key, value in fields.items() if value is not None}


def load_instance(path: str | os.PathLike[str]) -> Instance:
    """Read a file that `save_instance` wrote, in this or an earlier release."""
    fields = _read_arrays(path)
    try:
        return _instance_of(fields)
    except KeyError as error:
        raise InputError(f"{path} has no array {error}; write it with rb.save_instance") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: {error}") from None


def _instance_of(fields: dict[str, Any]) -> Instance:
    """The instance that a file's arrays describe. A missing array raises KeyError."""
    version = checks.whole("format_version", fields["format_version"].item())
    if version > FORMAT_VERSION:
        raise InputError(f"it has format version {version}, from a later release; upgrade repbandit-gym")
    names = ("task_names", "arm_names", "candidate_names")
    arguments: dict[str, Any] = {key: fields[key].tolist() for key in names if key in fields}
    arguments["thetas"] = fields["thetas"]
    arguments["rank"] = fields["rank"].item()
    if "feature_bound" in fields:
        arguments["feature_bound"] = fields["feature_bound"].item()
        arguments["context_probs"] = fields["context_probs"]
        return ContinuousInstance(fields["features"], **arguments)
    setting = checks.one_of("setting", fields["setting"].item(), ("BAI", "BPI"))
    if setting == "BPI":
        return BPIInstance(fields["features"], fields["context_probs"], **arguments)
    if "replicate_counts" in fields:
        arguments["replicates"] = Replicates(fields["replicate_counts"], fields["replicate_deviations"])
    if "pool_sizes" in fields:
        arguments["pools"] = Pools(fields["pool_sizes"], fields["pool_rewards"], fields.get("pool_costs"))
    arguments |= {key: fields[key].item() for key in ("noise_std", "minimize", "rates", "on_items") if key in fields}
    (arms,) = fields["features"]  # RepBAI has one context.
    arguments |= {key: fields.get(key) for key in ("offsets", "available", "candidates")}
    return BAIInstance(arms, **arguments)


def _read_arrays(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's arrays by key. Its unpacked size is checked before any array is read."""
    import zipfile
    import zlib

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) <= MAX_UNPACKED_BYTES:
                return {
                    name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
                    for name in archive.namelist()
                }
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}; check the path") from None
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a stored instance ({error}); write it with rb.save_instance") from None
    raise InputError(f"{path} unpacks to more than the limit of 2 GiB; use a smaller instance")
