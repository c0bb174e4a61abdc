"""Records as .npz archives without pickle. The names of their arrays are part of the format."""

import functools
import io
import sqlite3
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...interface.abilities import Posterior
from ...interface.batches import Pulls, PullsByArm
from ...util.checks import Array
from ..records import Progress

_SMALL_BYTES = 16_384


def pack(arrays: Mapping[str, Any]) -> bytes:
    """Named arrays, numbers and texts as an archive."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    return file.getvalue()


def unpack(blob: bytes) -> dict[str, Array]:
    """What `pack` was given. An archive has checksums, so a damaged one raises `sqlite3.DatabaseError`."""
    if len(blob) > _SMALL_BYTES:
        return _read_archive(blob)
    return {name: array.copy() for name, array in _read_small_archive(blob).items()}


def _read_archive(blob: bytes) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(io.BytesIO(blob)) as archive:
            members = {name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in archive.namelist()}
        return {name: np.lib.format.read_array(member, allow_pickle=False) for name, member in members.items()}
    except (zipfile.BadZipFile, EOFError, RuntimeError, TypeError, ValueError) as error:
        raise sqlite3.DatabaseError(f"a stored array cannot be read: {error}") from error


# Every change reads all plans and stakes again, and the time for a small archive goes to its headers.
_read_small_archive = functools.lru_cache(maxsize=1024)(_read_archive)


def pack_progress(progress: Progress) -> bytes:
    """The stored form of the progress."""
    arrays = {
        "done": progress.done,
        "truncated": progress.truncated,
        "guarantee": progress.guarantee,
        "assumes": np.array(progress.assumes, dtype=str),
        "refuted": np.array(progress.refuted, dtype=str),
        "answers": progress.answers,
        "certified": progress.certified,
        "stale": progress.stale,
    }
    if progress.decided is not None:
        arrays["decided"] = progress.decided
    if progress.regret_bound is not None:
        arrays["regret_bound"] = progress.regret_bound
    return pack(arrays | (vars(progress.posterior) if progress.posterior else {}))


def unpack_progress(blob: bytes) -> Progress:
    """What `pack_progress` was given."""
    arrays = unpack(blob)
    posterior = None
    if "means" in arrays:
        posterior = Posterior(arrays["means"], arrays["deviations"], arrays["confidences"])
    return Progress(
        done=bool(arrays["done"]),
        truncated=bool(arrays["truncated"]),
        guarantee=str(arrays["guarantee"]),
        assumes=arrays["assumes"].tolist(),
        refuted=arrays["refuted"].tolist(),
        answers=arrays["answers"],
        certified=arrays["certified"],
        posterior=posterior,
        stale=bool(arrays.get("stale", False)),
        regret_bound=float(arrays["regret_bound"]) if "regret_bound" in arrays else None,
        decided=arrays.get("decided"),
    )


def pack_plan(plan: Pulls) -> bytes:
    """The stored form of a batch: its cells that have pulls. Counts past 64 bits are stored as text."""
    rows, arms = np.nonzero(plan.counts)
    counts = plan.counts[rows, arms]
    if counts.dtype == object:
        counts = counts.astype(str)
    arrays = {"tasks": plan.tasks, "shape": plan.counts.shape, "rows": rows, "arms": arms, "counts": counts}
    return pack(arrays | ({"by_arm": True} if isinstance(plan, PullsByArm) else {}))


def unpack_plan(blob: bytes) -> Pulls:
    """What `pack_plan` was given."""
    arrays = unpack(blob)
    counts = arrays["counts"]
    if counts.dtype.kind == "U":
        counts = np.array([int(count) for count in counts], dtype=object)
    table = np.zeros(tuple(arrays["shape"]), dtype=counts.dtype)
    table[arrays["rows"], arrays["arms"]] = counts
    return (PullsByArm if "by_arm" in arrays else Pulls)(table, arrays["tasks"])
