"""Warnings about a table that can be read, but may well not mean what is read."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from ..util import checks
from ..util.checks import Array
from .columns import Columns
from .names import factorise, name_of

SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "avg", "median", "std", "all"}
_REPEATS = r"(rep(licat\w+|eat|etition)?|block|plot|seed|run|fold|trial|split|(re)?sample|item|question)s?"
_NOT_A_SCORE = re.compile(
    rf"(average|avg|mean|total|overall)\b.*|n|count|size|rank|year|(.*[ _])?id|{_REPEATS}"
    r"|.+[ _./](std|stdev|sd|se|sem|stderr|var|ci)"
)
_REPLICATE = re.compile(rf"{_REPEATS}(\W|_|$)|(.*[ _])?id$|index$|$")
_MOST_LEVELS = 20


def warn(table: Columns, doubt: str) -> None:
    """Give a warning that names the table."""
    warnings.warn(f"{table.sheet.source}: {doubt}", stacklevel=3)


def warn_of_unlike_columns(table: Columns, columns: Sequence[int], values: Array) -> None:
    """Point to columns of a wide table that seem to hold sizes, counts or summaries."""
    unlike = np.array([bool(_NOT_A_SCORE.fullmatch(table.keys[column])) for column in columns])
    if "m" in table.keys:  # Among the arms a, b, c, ..., n is an arm.
        unlike &= np.take(table.keys, columns) != "n"
    sizes = np.abs(values)
    if len(columns) > 2 and len(values) > 1 and (usual := np.median(np.nan_to_num(np.fmax.reduce(sizes)))) > 0:
        unlike |= np.fmin.reduce(sizes) > 10 * usual
    if 0 < unlike.sum() < len(columns):
        names = checks.listing(repr(table.headings[columns[index]]) for index in np.flatnonzero(unlike).tolist())
        warn(
            table,
            f"{names} {'is' if unlike.sum() == 1 else 'are'} unlike the other columns; "
            "name what holds no rewards in `drop_columns`",
        )


def warn_of_splitting_columns(table: Columns, columns: Sequence[int], groups: Array, values: Array) -> None:
    """Point to unused columns that tell apart rows which were pooled, unless they seem to number replicates.

    Args:
        table: The table.
        columns: The unused columns.
        groups: (R,) rows with the same number were pooled.
        values: (R,) a value for each row, or NaN.
    """
    seen = ~np.isnan(values)
    distinct, groups = np.unique(groups[seen], return_inverse=True)
    if len(distinct) == len(groups):
        return
    residuals = values[seen] - (np.bincount(groups, values[seen]) / np.bincount(groups))[groups]
    for column in columns:
        if _REPLICATE.match(table.keys[column]):
            continue
        codes, levels = factorise(table.cells([column])[seen, 0].tolist())
        if len(levels) > _MOST_LEVELS or len(np.unique(groups * len(levels) + codes)) == len(distinct):
            continue
        stems = {re.sub(r"[\d.,]+|^[A-Za-z]$|^[IVX]+$", "", name_of(level)) for level in levels}
        explained = (np.bincount(codes, residuals) ** 2 / np.bincount(codes)).sum()
        marked = explained > max(0.1, 4 * (len(levels) - 1) / (len(groups) - len(distinct))) * (residuals @ residuals)
        if marked or (len(stems) > 1 and len(levels) < len(groups)):
            heading, shown = table.headings[column], checks.listing(map(name_of, levels), 4)
            warn(
                table,
                f"the column {heading!r} ({shown}) may split the rows, which are pooled as replicates; "
                "choose with `where`, add it to `task_column` or `arm_column`, or name it in `drop_columns`",
            )


def numbers_replicates(key: str, groups: Array, values: Array) -> bool:
    """Whether a column is headed like "rep" or "seed", and counts the rows of each group with whole numbers."""
    if not re.fullmatch(rf"{_REPEATS}([ _]?(id|no\.?|number))?", key):
        return False
    pairs = np.column_stack([groups, values])[~np.isnan(values)]
    return not (pairs % 1).any() and len(np.unique(pairs[:, 0])) < len(pairs) == len(np.unique(pairs, axis=0))
