"""Rows and columns that sum up the others, and so are no task or arm."""

from collections.abc import Sequence

import numpy as np

from ..util import checks
from ..util.checks import Array
from . import doubts, vocabulary
from .columns import Columns

# Among more names than twice this, only the first and the last are examined: summaries stand at a table's edges.
_EDGE = 1000
# The last rows or columns whose numbers are compared with the statistics of those before them.
_LAST = 6
# This many of their numbers are compared, which rules out chance.
_MOST_COMPARED = 20
# With fewer rows or columns before it, one may equal their mean by chance.
_LEAST_SUMMED = 3
# A statistic may be rounded by up to this share of the standard deviation of the numbers that it sums up.
_MOST_ROUNDING = 0.2
_MOST_DECIMALS = 9
_CURES = {"row": "`drop_rows`", "column": "`drop_columns`"}


def check_wide(table: Columns, headings: Sequence[str], row_names: Sequence[str], codes: Array, values: Array) -> None:
    """Refuse the sure summaries of a wide table, and warn of the likely ones.

    Args:
        table: The table.
        headings: The names of its c columns of numbers.
        row_names: The distinct names of its rows, or none if the rows have no names.
        codes: (R,) each row's index into `row_names`.
        values: (R, c) the numbers.
    """
    for kind, names in (("column", headings), ("row", row_names)):
        for index, name in enumerate(names):
            if len(name) < 14 and name.casefold().rstrip(":.") in vocabulary.SUMMARIES:
                row = table.header.row if kind == "column" else table.rows[(codes == index).argmax()]
                problem = f"the {kind} {name!r} looks like a summary; name it in {_CURES[kind]}, or rename it"
                raise table.sheet.error(problem, row)
    rows = _named_like_summaries(row_names)
    if len(row_names) == len(codes):
        rows += [row_names[index] for index in _computed_rows(values)]
    _warn(table, "row", rows)
    # The headings that say so have the warning for unlike columns.
    columns = [headings[index] for index in _computed_rows(values.T)]
    _warn(table, "column", [heading for heading in columns if not vocabulary.is_summary(heading)])
    _warn_of_commented_rows(table, row_names)


def check_long(table: Columns, task_names: Sequence[str], arm_names: Sequence[str]) -> None:
    """Warn of a long table's tasks that are named like summaries, and of its arms that are named like totals.

    Args:
        table: The table.
        task_names: The distinct names of its tasks.
        arm_names: Those of its arms, of which "mean" or "max" may well be one.
    """
    totals = [name for name in arm_names if vocabulary.words_of(name) in ("total", "grand total", "overall", "average")]
    _warn(table, "row", _named_like_summaries(task_names) + totals)
    _warn_of_commented_rows(table, task_names)


def _edges(names: Sequence[str]) -> Sequence[str]:
    return names if len(names) <= 2 * _EDGE else [*names[:_EDGE], *names[-_EDGE:]]


def _named_like_summaries(names: Sequence[str]) -> list[str]:
    """Those that are, unless all are. A single letter, such as "n" for north, says too little."""
    examined = _edges(names)
    found = [name for name in examined if len(name) > 1 and vocabulary.is_summary(name)]
    return found if len(found) < len(examined) else []


def _computed_rows(values: Array) -> list[int]:
    """The last rows of (R, c) values that are the mean or the sum of the rows before them, in every column."""
    complete = np.flatnonzero(~np.isnan(values).any(axis=0))
    values = values[:, complete[:_MOST_COMPARED]]
    if values.shape[1] < 2:
        return []
    found: list[int] = []
    with np.errstate(all="ignore"):  # Huge numbers overflow, and then match nothing.
        for index in range(max(_LEAST_SUMMED, len(values) - _LAST), len(values)):
            above = values[: min(found, default=index)]
            spread = above.std(axis=0)
            tolerance = np.minimum(_rounding_of(values[index]), _MOST_ROUNDING * spread) + 1e-9 * np.abs(values[index])
            statistics = (above.mean(axis=0), above.sum(axis=0))
            matches = any((np.abs(values[index] - statistic) <= tolerance).all() for statistic in statistics)
            if matches and np.count_nonzero(spread) > 1 and not (above == values[index]).all(axis=1).any():
                found.append(index)
    return found


def _rounding_of(numbers: Array) -> float:
    """Half a unit of the last decimal that any of these numbers has."""
    for decimals in range(_MOST_DECIMALS):
        if np.allclose(numbers, numbers.round(decimals), rtol=1e-12, atol=0):
            return 0.5 * 10.0**-decimals
    return 0.0


def _warn(table: Columns, kind: str, names: list[str]) -> None:
    distinct = list(dict.fromkeys(names))
    if not distinct:
        return
    shown = checks.listing(map(repr, distinct))
    claim = (
        f"the {kind} {shown} looks like a summary" if len(distinct) == 1 else f"the {kind}s {shown} look like summaries"
    )
    doubts.warn(table, f"{claim} of the others; name what is no task or arm in {_CURES[kind]}")


def _warn_of_commented_rows(table: Columns, names: Sequence[str]) -> None:
    """A `#` line with several cells is read as a row, though its writer may have meant to switch it off."""
    marked = [name for name in names if name.startswith("#")]
    if 0 < len(marked) < len(names):
        shown = checks.listing(map(repr, marked))
        doubts.warn(
            table,
            f"rows that start with # are read if they have several cells; name any comment in `drop_rows`: {shown}",
        )
