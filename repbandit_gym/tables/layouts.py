"""Recognising a long table whose columns have other names, which would be misread as a wide one."""

from collections.abc import Sequence

import numpy as np

from ..util.checks import Array
from . import doubts, vocabulary
from .columns import Columns
from .names import factorise

# The first columns of each kind that are examined. A long table has few.
_MOST_COLUMNS = 30
# A column of numbers may name the arms, as doses do, if each of its values occurs this often on average.
_LEAST_USES = 2


def check_not_long(
    table: Columns, naming: Sequence[int], texts: Sequence[int], columns: Sequence[int], values: Array
) -> None:
    """Refuse a table that has been read as a wide one, if it has a column of tasks and a column of arms.

    Args:
        table: The table.
        naming: The columns that name its rows.
        texts: Its other columns of text.
        columns: Its c columns of numbers.
        values: (R, c) their values.
    """
    options = table.options
    stated = options.task_column is not None or options.arm_column is not None
    if not naming:
        return
    # Several columns that the user stated, or whose rows the user calls arms, are meant to make one name.
    own = naming if stated or options.transpose else naming[:1]
    partners = [column for column in [*naming, *texts] if column not in own][:_MOST_COLUMNS]
    measures = [column for column in columns if vocabulary.is_measure(table.headings[column])]
    if not partners and not measures:
        return
    groups = _codes(table, own)
    for partner in partners:
        levels = _codes(table, [partner])
        if vocabulary.is_counter(table.headings[partner]) and not vocabulary.is_arm(table.headings[partner]):
            continue
        if not _are_crossed(groups, levels):
            continue
        rewards = measures or _without_counters(table, columns, values, _joined(groups, levels))
        task, arm = _roles(table, own[0], partner)
        headed_so = vocabulary.is_task(table.headings[task]) and vocabulary.is_arm(table.headings[arm])
        if measures or len(rewards) == 1 or (headed_so and len(rewards) < _MOST_COLUMNS):
            cure = _cure(table, task, arm, measures[0] if measures else (rewards or columns)[-1])
            heading = table.headings[partner]
            raise table.sheet.error(
                f"{cure}. If it is wide, name {heading!r} in `drop_columns` or among the rows' names"
            )
    if measures:
        _warn_of_numbered_arms(table, own[0], groups, columns, measures)


def _warn_of_numbered_arms(
    table: Columns, task: int, groups: Array, columns: Sequence[int], measures: list[int]
) -> None:
    """Point to a column of numbers that may name the arms. It may as well be an arm, so this is no error."""
    for column in columns[:_MOST_COLUMNS]:
        heading = table.headings[column]
        if column in measures or (vocabulary.is_counter(heading) and not vocabulary.is_arm(heading)):
            continue
        levels = _codes(table, [column])
        if _LEAST_USES * (levels.max() + 1) <= len(levels) and _are_crossed(groups, levels):
            doubts.warn(table, f"{heading!r} is read as an arm, but {_cure(table, task, column, measures[0])}")
            return


def _cure(table: Columns, task: int, arm: int, reward: int) -> str:
    task_heading, arm_heading, reward_heading = (table.headings[column] for column in (task, arm, reward))
    return (
        "the table looks long, with an observation in each row; set task_column, arm_column and reward_column, "
        f"perhaps to {task_heading!r}, {arm_heading!r} and {reward_heading!r}"
    )


def _roles(table: Columns, first: int, second: int) -> tuple[int, int]:
    """The two columns as those of the tasks and of the arms: in this order, unless their headings say otherwise."""
    is_swapped = vocabulary.is_arm(table.headings[first]) or vocabulary.is_task(table.headings[second])
    if is_swapped and not vocabulary.is_task(table.headings[first]):
        return second, first
    return first, second


def _codes(table: Columns, columns: Sequence[int]) -> Array:
    """(R,) numbers from 0 that are equal where the rows agree in these columns."""
    codes = factorise(table.cells(columns[:1])[:, 0].tolist())[0]
    return _joined(codes, _codes(table, columns[1:])) if len(columns) > 1 else codes


def _joined(first: Array, second: Array) -> Array:
    """(R,) numbers from 0 that are equal where both codes are."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _are_crossed(groups: Array, levels: Array) -> bool:
    """Whether a group meets several levels, and a level several groups, as tasks and arms do."""
    pairs = _joined(groups, levels).max() + 1
    num_groups = groups.max() + 1
    num_levels = levels.max() + 1
    return bool(pairs > num_groups and (pairs > num_levels or num_groups == 1))


def _without_counters(table: Columns, columns: Sequence[int], values: Array, cells: Array) -> list[int]:
    """The columns that do not just number the rows, by their headings or by their values."""
    if len(columns) > _MOST_COLUMNS:
        return list(columns)
    return [
        column
        for column, own in zip(columns, values.T, strict=True)
        if not vocabulary.is_counter(table.headings[column]) and not _numbers_rows(own, cells)
    ]


def _numbers_rows(values: Array, cells: Array) -> bool:
    """Whether (R,) whole numbers tell apart the rows of each cell, and either count up or recur in other cells."""
    if np.isnan(values).any() or (values % 1).any():
        return False
    distinct, levels = np.unique(values, return_inverse=True)
    counts_up = bool((values[1:] == values[:-1] + 1).all())
    recurs = _LEAST_USES * len(distinct) <= len(values) and cells.max() + 1 < len(values)
    tells_apart = _joined(cells, levels).max() + 1 == len(values)
    return tells_apart and (counts_up or recurs)
