"""Instances from users' tables."""

from typing import Any

import numpy as np

from ..tables.options import TableOptions
from ..tables.reader import read_features, read_records
from ..tables.records import Records
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.masks import groups_of
from .base import MAX_DIM, ROUNDING, BAIInstance, Replicates, check_sizes


def read_table(
    source: Any, /, *, rank: int | None = None, features: Any = None, minimize: bool = False, **options: Any
) -> BAIInstance:
    """Read a wide table of means, or a long table of observations. docs/data.md describes both.

    Args:
        source: A file, or a pandas or polars frame.
        rank: The rank that agents are told. By default full.
        features: A wide table with a row of features for each arm, matched by name. By default one-hot arms.
        minimize: Whether lower is better. Rewards are then the negatives of the table's values.
        **options: Those of `TableOptions`.
    """
    checked, minimize = TableOptions(**options), checks.flag("minimize", minimize)

    def check_shape(num_tasks: int, num_arms: int) -> None:
        if checked.missing != "complete":
            _check_shape(num_tasks, num_arms, one_hot=features is None)

    records = read_records(source, checked, check_shape)
    if features is None:
        return instance_of(records, rank, minimize=minimize)
    arms, notes = read_features(features, records.arm_names if records.named[1] else None, checked)
    instance = instance_of(records, rank, arms, minimize=minimize)
    instance.notes += tuple(notes)
    return instance


def instance_of(
    records: Records, rank: int | None, arms: Array | None = None, *, minimize: bool = False
) -> BAIInstance:
    """The instance whose means are those of the records' cells. A cell without records is unavailable."""
    _check_shape(*records.shape, one_hot=arms is None)
    values, trials = 0.0 - records.values if minimize else records.values, records.totals(records.counts)
    available = trials > 0
    means = np.divide(records.totals(values), trials, out=np.zeros(records.shape), where=available)
    extras: dict[str, Any] = {"available": available, "minimize": minimize}
    if records.counts is not None:
        extras["rates"] = bool(
            ((records.values % 1 == 0) & (records.values >= 0) & (records.values <= records.counts)).all()
        )
    are_single_trials = records.counts is None or (records.counts == 1).all()
    if are_single_trials and trials.max() > 1:
        deviations = (values - means.ravel()[records.cells])[np.lexsort((values, records.cells))]
        extras["noise_std"] = float(np.sqrt(deviations @ deviations / (len(values) - available.sum())))
        extras["replicates"] = Replicates(records.totals(), deviations)
    if arms is None:
        arms, thetas = np.eye(records.shape[1]), means
    else:
        check_sizes(len(means), 1, *arms.shape)
        thetas = _fit(arms, means, available)
        offsets = (means - thetas @ arms.T) * available
        if (np.abs(offsets) > 10 * ROUNDING * np.abs(means).max(axis=1, keepdims=True)).any():
            extras["offsets"] = offsets  # The table stays the truth, even where the features cannot fit it.
    for key, names, named in zip(
        ("task_names", "arm_names"), (records.task_names, records.arm_names), records.named, strict=True
    ):
        extras[key] = names if named else None
    instance = BAIInstance(arms, thetas, rank, **extras)
    instance.source, instance.notes = records.source, records.notes
    return instance


def _check_shape(num_tasks: int, num_arms: int, *, one_hot: bool) -> None:
    if one_hot and num_arms > MAX_DIM:
        raise InputError(
            f"the table's one-hot arms pass the limit of {MAX_DIM:,}; give arm `features`, or check `transpose`"
        )
    check_sizes(num_tasks, 1, num_arms, 1)


def _fit(arms: Array, means: Array, available: Array) -> Array:
    """Each task's least-squares theta, from its available arms."""
    thetas = np.empty((len(means), arms.shape[1]))
    for tasks, own in groups_of(available):
        thetas[tasks] = np.linalg.lstsq(arms[own], means[np.ix_(tasks, own)].T)[0].T
    return thetas
