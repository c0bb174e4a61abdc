"""Instances from users' tables."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..tables.layouts import Long, find_long_header, key_of, read_long, read_wide
from ..tables.sheets import Sheet, read_sheet
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .base import MAX_DIM, ROUNDING, BAIInstance, Replicates, check_sizes


def read_table(
    path: str | os.PathLike[str],
    *,
    rank: int | None = None,
    features: str | os.PathLike[str] | None = None,
    task_column: str | None = None,
    arm_column: str | None = None,
    reward_column: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> BAIInstance:
    """Read a wide table of means, or a long table of observations. docs/data.md describes both.

    Args:
        path: A CSV, TSV or xlsx file.
        rank: The rank that agents are told. By default full.
        features: A wide table with a row of features for each arm, matched by name. By default one-hot arms.
        task_column: The long table's column of tasks, if not "task".
        arm_column: Its column of arms, if not "arm".
        reward_column: Its column of rewards, if not "reward".
        sheet: The workbook's sheet, if several hold tables.
        encoding: The text encoding, if the file has no byte-order mark and is not UTF-8.
        decimal: "." or ",", if the numbers leave it open.
    """
    table = read_sheet(Path(path), encoding, sheet)
    given = (task_column, arm_column, reward_column)
    columns = [str(name or default) for name, default in zip(given, ("task", "arm", "reward"), strict=True)]
    start = find_long_header(table, columns, least=0 if any(given) else 2)
    extras: dict[str, Any] = {}
    task_names: list[str] | None
    arm_names: list[str] | None
    if start is None:
        wide = read_wide(table, decimal, "task")
        means, task_names, arm_names = wide.values, wide.row_names, wide.column_names
    else:
        long = read_long(table, start, columns, decimal)
        task_names, arm_names = long.task_names, long.arm_names
        means, extras = _summarise(table, long)

    if features is None:
        if means.shape[1] > MAX_DIM:
            raise table.error(f"{means.shape[1]:,} one-hot arms pass the limit of {MAX_DIM:,}; give arm `features`")
        arms, thetas = np.eye(means.shape[1]), means
    else:
        arms = _arm_features(read_sheet(Path(features), encoding), arm_names, decimal)
        check_sizes(len(means), 1, *arms.shape)
        thetas = np.linalg.lstsq(arms, means.T)[0].T
        offsets = means - thetas @ arms.T
        if (np.abs(offsets) > 10 * ROUNDING * np.abs(means).max(axis=1, keepdims=True)).any():
            extras["offsets"] = offsets  # The table stays the truth, even where the features cannot fit it.
    instance = BAIInstance(arms, thetas, rank, task_names=task_names, arm_names=arm_names, **extras)
    instance.from_table = True
    return instance


def _summarise(table: Sheet, long: Long) -> tuple[Array, dict[str, Any]]:
    """The (M, n) cell means, and the replicates with their pooled standard deviation, if there are any."""
    shape = (len(long.task_names), len(long.arm_names))
    checks.size_within(f"{table.path}: tasks x arms", *shape)
    cells = long.tasks * shape[1] + long.arms
    counts = np.bincount(cells, minlength=shape[0] * shape[1])
    if not counts.all():
        task, arm = divmod(int(counts.argmin()), shape[1])
        raise table.error(
            f"task {long.task_names[task]!r} has no observation of arm {long.arm_names[arm]!r} "
            f"({np.sum(counts == 0):,} such cells); add one, or remove that task or arm"
        )
    means = np.bincount(cells, long.rewards) / counts
    if len(cells) == len(counts):
        return means.reshape(shape), {}
    deviations = (long.rewards - means[cells])[np.lexsort((long.rewards, cells))]
    noise_std = float(np.sqrt(deviations @ deviations / (len(cells) - len(counts))))
    return means.reshape(shape), {"noise_std": noise_std, "replicates": Replicates(counts.reshape(shape), deviations)}


def _arm_features(table: Sheet, arm_names: list[str] | None, decimal: str | None) -> Array:
    wide = read_wide(table, decimal, "arm")
    if arm_names is None or wide.row_names is None:
        raise InputError(f"{table.path} is matched to the arms by name; name the arms in both tables")
    rows = {key_of(name): row for row, name in enumerate(wide.row_names)} | {
        name: row for row, name in enumerate(wide.row_names)
    }
    missing = [name for name in arm_names if name not in rows and key_of(name) not in rows]
    if missing:
        raise table.error(f"there is no row for the arms {checks.listing(missing)}; add one for each")
    return wide.values[[rows[name if name in rows else key_of(name)] for name in arm_names]]
