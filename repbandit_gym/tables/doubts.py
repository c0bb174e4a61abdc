"""Warnings about a table that can be read, but may well not mean what is read."""

import re
import unicodedata
import warnings
from collections.abc import Sequence

import numpy as np

from ..util import checks
from ..util.checks import Array
from . import vocabulary
from .columns import Columns
from .names import factorise, name_of
from .vocabulary import REPEATS

_SIZE_OR_DEVIATION = re.compile(r"year|(params|parameters|[gt]?flops)\b.*|.+[ _./](std|stdev|sd|se|sem|stderr|var|ci)")
_OWN_MEAN = re.compile(r".+ (mean|avg|average|median|total|sum)")
_METRIC = re.compile(r"(.+ )?(metric|measure|scoring|objective)( (name|type))?")
_REPLICATE = re.compile(rf"{REPEATS}(\W|_|$)|(.*[ _])?id$|index$|$")
# A column is far larger than the rest if it reaches this multiple of the usual column's largest value.
_FAR_LARGER = 10
# A column with more distinct values than this is not taken for a factor that splits the rows.
_MOST_LEVELS = 20


def warn(table: Columns, doubt: str) -> None:
    """Give a warning that names the table."""
    warnings.warn(f"{table.sheet.source}: {doubt}", stacklevel=3)


def warn_of_like_names(source: str, names: Sequence[str]) -> None:
    """Point to names that differ only in letter case, letter width or a full stop, and so may split a task or arm."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), []).append(name)
    for *others, last in [own for own in spellings.values() if len(own) > 1][:1]:
        count = "two" if len(others) == 1 else "different"
        alike = f"{checks.listing(map(repr, others))} and {last!r}"
        warnings.warn(f"{source}: {alike} are read as {count} names; if they are one, spell them alike", stacklevel=3)


def warn_of_unlike_metrics(table: Columns, tasks: Array) -> None:
    """Point to an unused column that gives the (R,) tasks different metrics, of which some may be costs."""
    for column in table.free:
        if table.exact_names or not _METRIC.fullmatch(vocabulary.words_of(table.headings[column])):
            continue
        codes, metrics = factorise(table.cells([column])[:, 0].tolist())
        if len(metrics) > 1 and not splits_a_group(codes, tasks):
            warn(
                table,
                f"the metric differs by task ({checks.listing(map(name_of, metrics), 4)}); "
                "list in `minimize` the tasks in which lower is better, or set it to [] if there are none",
            )


def warn_of_unlike_columns(table: Columns, columns: Sequence[int], values: Array) -> None:
    """Point to columns of a wide table that seem to hold sizes, counts or summaries."""
    unlike = _far_larger_columns(values)
    headed_so = _headed_unlike_scores(table, columns)
    if not (unlike | headed_so).all():
        unlike |= headed_so
    if 0 < unlike.sum() < len(columns):
        names = checks.listing(repr(table.headings[columns[index]]) for index in np.flatnonzero(unlike).tolist())
        verb = "is" if unlike.sum() == 1 else "are"
        warn(table, f"{names} {verb} unlike the other columns; name what holds no rewards in `drop_columns`")


def _far_larger_columns(values: Array) -> Array:
    """The (c,) mask of the columns of (R, c) values that hold a number far beyond those of the usual column."""
    largest = np.nan_to_num(np.fmax.reduce(np.abs(values)))
    positive = np.sort(largest[largest > 0])
    if len(positive) < 3 or len(values) < 2:
        return np.zeros(len(largest), dtype=bool)
    usual = positive[(len(positive) - 1) // 2]  # The lower median, as half of the columns may be sizes.
    return largest / _FAR_LARGER > usual


def _headed_unlike_scores(table: Columns, columns: Sequence[int]) -> Array:
    """The (c,) mask of the columns that are headed like a count, a counter, a summary, a size or a deviation."""
    headings = [table.headings[column] for column in columns]
    found = np.array([_is_no_score(heading) for heading in headings])
    own_means = np.array([bool(_OWN_MEAN.fullmatch(vocabulary.words_of(heading))) for heading in headings])
    if own_means.sum() > 1:  # Columns such as rye_mean and oat_mean are the arms.
        found &= ~own_means
    if "m" in table.keys:  # Among the arms a, b, c, ..., n is an arm.
        found &= np.take(table.keys, columns) != "n"
    return found


def _is_no_score(heading: str) -> bool:
    if vocabulary.is_count(heading) or vocabulary.is_counter(heading) or vocabulary.is_summary(heading):
        return True
    return bool(_SIZE_OR_DEVIATION.fullmatch(heading.casefold()))


def warn_of_rates(table: Columns, values: Array, counts: Array) -> None:
    """Point to (N,) totals that seem to be rates. The total of one trial is its rate, so it is no evidence."""
    seen = ~np.isnan(values)
    of_several = values[seen & (counts > 1)]
    if (of_several % 1).any() and (np.abs(values[seen]) <= 1).all():
        warn(
            table,
            "the rewards look like rates, but each is read as the total of its count; "
            "give totals, or leave out `count_column`",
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
    group_means = np.bincount(groups, values[seen]) / np.bincount(groups)
    residuals = values[seen] - group_means[groups]
    degrees_of_freedom = len(groups) - len(distinct)
    for column in columns:
        if _REPLICATE.match(table.keys[column]):
            continue
        codes, levels = factorise(table.cells([column])[seen, 0].tolist())
        if len(levels) > _MOST_LEVELS:
            continue
        if not splits_a_group(codes, groups):
            continue
        # Levels such as "day 1" and "day 2", or "A" and "B", have one stem, and may just number the replicates.
        stems = {re.sub(r"[\d.,]+|^[A-Za-z]$|^[IVX]+$", "", name_of(level)) for level in levels}
        are_recurring_words = len(stems) > 1 and len(levels) < len(groups)
        if are_recurring_words or _explains(codes, residuals, degrees_of_freedom):
            heading = table.headings[column]
            shown = checks.listing(map(name_of, levels), 4)
            warn(
                table,
                f"the column {heading!r} ({shown}) may split the rows, which are pooled as replicates; "
                "choose with `where`, add it to `task_column` or `arm_column`, or name it in `drop_columns`",
            )


def splits_a_group(levels: Array, groups: Array) -> bool:
    """Whether some rows with the same one of the (R,) groups have different (R,) levels. Both count from 0."""
    return len(np.unique(groups * (levels.max() + 1) + levels)) > len(np.unique(groups))


def _explains(levels: Array, residuals: Array, degrees_of_freedom: int) -> bool:
    """Whether (R,) levels explain over a tenth of the residuals' variance, and over 4 times what chance would."""
    sizes = np.bincount(levels)
    explained = (np.bincount(levels, residuals) ** 2 / sizes).sum()
    share_by_chance = (len(sizes) - 1) / degrees_of_freedom
    return bool(explained > max(0.1, 4 * share_by_chance) * (residuals @ residuals))


def numbers_replicates(key: str, groups: Array, values: Array) -> bool:
    """Whether a column is headed like "rep" or "seed", and counts the rows of each group with whole numbers."""
    if not re.fullmatch(rf"{REPEATS}([ _]?(id|no\.?|number))?", key):
        return False
    pairs = np.column_stack([groups, values])[~np.isnan(values)]
    if (pairs % 1).any():
        return False
    groups_repeat = len(np.unique(pairs[:, 0])) < len(pairs)
    return groups_repeat and len(np.unique(pairs, axis=0)) == len(pairs)
