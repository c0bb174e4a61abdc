"""Instances from users' tables."""

import dataclasses
from typing import Any

import numpy as np

from ..tables.options import TableOptions
from ..tables.reader import Use, read_features, read_records
from ..tables.records import Records
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.masks import groups_of
from .arms import BAIInstance
from .base import ROUNDING
from .from_items import pools_of, without_incomplete_items
from .limits import MAX_DIM, check_sizes
from .replicates import Replicates


def read_table(
    source: Any, /, *, rank: int | None = None, features: Any = None, minimize: Any = False, **options: Any
) -> BAIInstance:
    """Read a wide table of means, or a long table of observations. docs/data.md describes both.

    Args:
        source: A file, a folder, a list of them, or a pandas or polars frame.
        rank: The rank that agents are told. By default full.
        features: A wide table with a row of features for each arm, matched by name. By default one-hot arms.
        minimize: Whether lower is better, or a list of the tasks in which it is. Their values are negated.
        **options: The fields of `TableOptions`.

    Returns:
        The instance. Its `notes` say what was skipped or assumed.
    """
    checked = TableOptions(**options)
    is_by_task = isinstance(minimize, list | tuple)
    if isinstance(minimize, str):
        raise InputError(f"minimize={minimize!r} is not allowed; use true or false, or a list of tasks")
    minimize = [str(task) for task in minimize] if is_by_task else checks.flag("minimize", minimize)

    def check_shape(num_tasks: int, num_arms: int) -> None:
        if checked.missing != "complete":  # Otherwise only a block of the table is kept, and that may be small enough.
            _check_shape(num_tasks, num_arms, one_hot=features is None)

    records = read_records(source, checked, Use(check_shape, minimize=minimize))
    is_from_logs = records.questions is not None
    if records.items is not None and (checked.missing == "complete" or (is_from_logs and checked.missing != "error")):
        records = without_incomplete_items(records)
    if is_by_task:
        records, minimize = _with_costs_negated(records, minimize)
    if features is None:
        return instance_of(records, rank, minimize=minimize)
    arm_names = records.arm_names if records.has_arm_names else None
    arms, notes = read_features(features, arm_names, checked)
    instance = instance_of(records, rank, arms, minimize=minimize)
    instance.notes += tuple(notes)
    return instance


def _with_costs_negated(records: Records, tasks: list[str]) -> tuple[Records, bool]:
    """Negate the values of these tasks, unless they are all. Also say whether all values that result are costs."""
    names = [checks.one_of("task to minimize", task, records.task_names) for task in tasks]
    is_cost = np.isin(records.task_names, names)
    if is_cost.all() or not is_cost.any():
        return records, bool(is_cost.all())
    values = np.where(is_cost[records.tasks], 0.0 - records.values, records.values)
    note = f"Negated the values of {checks.listing(names, 4)}, where lower is better"
    return dataclasses.replace(records, values=values, notes=(*records.notes, note)), False


def instance_of(
    records: Records, rank: int | None, arms: Array | None = None, *, minimize: bool = False, on_items: bool = True
) -> BAIInstance:
    """The instance whose means are those of the records' cells. A cell without records is unavailable.

    Args:
        records: The observations. If they have items, the instance has pools.
        rank: The rank that agents are told, or None for full.
        arms: (n, d) features, or None for one-hot arms.
        minimize: Whether lower values are better.
        on_items: Whether envs use any pools by default.
    """
    _check_shape(*records.shape, one_hot=arms is None)
    rewards = 0.0 - records.values if minimize else records.values
    trials = records.totals(records.counts)  # (M, n)
    available = trials > 0
    means = np.divide(records.totals(rewards), trials, out=np.zeros(records.shape), where=available)
    pools = None if records.items is None else pools_of(records, rewards)
    if pools is not None and on_items:
        means = pools.means

    noise_std = None
    replicates = None
    are_single_trials = records.counts is None or (records.counts == 1).all()
    if are_single_trials and trials.max() > 1:
        deviations = rewards - means.ravel()[records.cells]
        # Sorting by cell and then by reward makes the instance independent of the order of the table's rows.
        deviations = deviations[np.lexsort((rewards, records.cells))]
        replicates = Replicates(records.totals(), deviations)
        noise_std = replicates.pooled_std()

    if arms is None:
        arms = np.eye(records.shape[1])
        thetas = means
        offsets = None
    else:
        check_sizes(len(means), 1, *arms.shape)
        thetas = _fit(arms, means, available)
        offsets = _misfit(means, thetas @ arms.T, available)

    instance = BAIInstance(
        arms,
        thetas,
        rank,
        task_names=records.task_names if records.has_task_names else None,
        arm_names=records.arm_names if records.has_arm_names else None,
        noise_std=noise_std,
        offsets=offsets,
        replicates=replicates,
        available=available,
        minimize=minimize,
        rates=_are_successes(records),
        pools=pools,
        on_items=on_items,
    )
    instance.source = records.source
    instance.notes = records.notes
    return instance


def _are_successes(records: Records) -> bool:
    """Whether every record has a count, and a value that could be the successes among that many trials."""
    if records.counts is None:
        return False
    values = records.values
    return bool(((values % 1 == 0) & (values >= 0) & (values <= records.counts)).all())


def _check_shape(num_tasks: int, num_arms: int, *, one_hot: bool) -> None:
    if one_hot and num_arms > MAX_DIM:
        raise InputError(
            f"the table's one-hot arms pass the limit of {MAX_DIM:,}; give arm `features`, or check `transpose`"
        )
    check_sizes(num_tasks, 1, num_arms, 1)


def _fit(arms: Array, means: Array, available: Array) -> Array:
    """(M, d) each task's least-squares theta, from the (M, n) means of its available arms."""
    thetas = np.empty((len(means), arms.shape[1]))
    for tasks, own_arms in groups_of(available):
        solutions, *_ = np.linalg.lstsq(arms[own_arms], means[np.ix_(tasks, own_arms)].T)
        thetas[tasks] = solutions.T
    return thetas


def _misfit(means: Array, fitted: Array, available: Array) -> Array | None:
    """The (M, n) offsets by which the table stays the truth, or None if the features fit it up to rounding error."""
    offsets = (means - fitted) * available
    rounding = 10 * ROUNDING * np.abs(means).max(axis=1, keepdims=True)
    return offsets if (np.abs(offsets) > rounding).any() else None
