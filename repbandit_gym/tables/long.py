"""The long layout: a row for each observation."""

from collections.abc import Callable

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from . import doubts, summaries, vocabulary
from .columns import Columns
from .items import claim_items, read_items
from .names import factorise, key_of, natural_order
from .numerals import is_missing, is_number
from .records import Records
from .sheets import tidy_text

# The header that a study's export has. Each reward is the total of its count, and only single results have an id.
_EXPORT_HEADINGS = {"id", "task", "arm", "reward", "count"}
# Reading the names of more rows than this takes long, so they are counted and checked first.
_MANY_ROWS = 10**5


def long_records(
    table: Columns, check_shape: Callable[[int, int], None], may_lack_items: bool, arm_of_the_file: str | None
) -> Records:
    """The records of a long table.

    Args:
        table: The table.
        check_shape: Is told early how many tasks and arms there are at least.
        may_lack_items: Whether a row's item may be blank.
        arm_of_the_file: The arm that the table holds if it does not say, or None if it must.

    Returns:
        A record for each row, with tasks and arms sorted by name. A missing value is NaN.
    """
    options = table.options
    has_one_arm = options.arm is not None or (arm_of_the_file is not None and not _may_name_arms(table))
    arm_columns = _claim_names(table, "arm", is_constant=has_one_arm)
    reward = table.claim_one("reward_column", options.reward_column or ["reward"])
    item_columns = claim_items(table)
    task_columns = _claim_names(table, "task", is_constant=_has_one_task(table))
    table.drop_named_rows([task_columns, arm_columns, item_columns])
    items, item_names = read_items(table, item_columns, [*task_columns, *arm_columns, reward], may_lack_items)
    is_export = _is_export(table, reward)
    counts = _export_counts(table) if is_export else table.counts(options.count_column)
    if len(table.rows) > _MANY_ROWS:
        least_tasks = table.least_names(task_columns)
        least_arms = table.least_names(arm_columns)
        if options.transpose:
            check_shape(least_arms, least_tasks)
        else:
            check_shape(least_tasks, least_arms)
    tasks = _names_in(table, task_columns, options.task or "0")
    arms = _names_in(table, arm_columns, options.arm or arm_of_the_file or "0")
    task_codes, task_names = tasks.sorted(table, arms)
    arm_codes, arm_names = arms.sorted(table, tasks)
    numerals = table.numerals([reward])
    values = table.values([reward], numerals)[:, 0]
    if not table.exact_names:  # Otherwise the caller knows the names, and refuses any other.
        summaries.check_long(table, task_names, arm_names)
        doubts.warn_of_like_names(table.sheet.source, task_names)
        doubts.warn_of_like_names(table.sheet.source, arm_names)
    if counts is not None and vocabulary.is_mean(table.headings[reward]):
        values = values * counts
        table.notes.append(f"Each {table.headings[reward]!r} is read as the mean of its count, and not as the total")
    elif counts is not None and not is_export:
        doubts.warn_of_rates(table, values, counts)
    cells = task_codes * len(arm_names) + arm_codes
    groups = cells if items is None else cells * len(item_names) + items
    if not arm_columns:
        _require_one_arm(table, groups)
    _skip_unused_columns(table, groups, values, counts)
    records = Records(
        table.sheet.source,
        task_codes,
        arm_codes,
        values,
        counts,
        task_names,
        arm_names,
        has_task_names=bool(task_columns or options.task),
        percentages=bool(numerals.percentages.any()),
        items=items,
        item_names=item_names,
    )
    return records.transposed() if options.transpose else records


def _may_name_arms(table: Columns) -> bool:
    return bool(table.options.arm_column) or any(vocabulary.is_arm(table.headings[column]) for column in table.free)


def _has_one_task(table: Columns) -> bool:
    """Whether the options say so, or no column is left that could name the tasks."""
    options = table.options
    if options.task is not None or options.task_column is not None:
        return not options.task_column
    counts = {key_of(name) for name in options.count_column or ()}
    return "task" not in table.keys and all(table.keys[column] in counts for column in table.free)


def _claim_names(table: Columns, role: str, *, is_constant: bool) -> list[int]:
    """Claim the columns that name the tasks or the arms. A table that holds only one has none."""
    stated = getattr(table.options, f"{role}_column")
    is_headed = any(table.keys[column] == role for column in table.free)
    if is_constant and is_headed and getattr(table.options, role) is not None:
        raise table.sheet.error(f"`{role}` and the column {role!r} both name the {role}s; name it in `drop_columns`")
    if is_constant:
        return []
    try:
        return table.claim(f"{role}_column", stated or [role])
    except InputError as error:
        if stated or role in table.keys:
            raise
        raise InputError(f"{error}, or set `{role}` to the name of the table's one {role}") from None


def _require_one_arm(table: Columns, groups: Array) -> None:
    """Refuse an unused column of text that tells apart rows which would be pooled, as it may well name the arms."""
    for column in table.free:
        codes, levels = factorise(table.cells([column])[:, 0].tolist())
        splits_a_group = doubts.splits_a_group(codes, groups)
        if splits_a_group and not any(map(is_number, levels)) and not vocabulary.is_counter(table.headings[column]):
            problem = "this may name the arms, which would be pooled; set `arm_column`, or name it in `drop_columns`"
            raise table.sheet.error(problem, None, table.headings[column])


def _names_in(table: Columns, columns: list[int], constant: str) -> "_Names":
    codes, names = table.names(columns) if columns else (np.zeros(len(table.rows), np.intp), [tidy_text(constant)])
    return _Names(codes, names, exact=table.exact_names)


def _is_export(table: Columns, reward: int) -> bool:
    """Whether the table is headed as a study's export, and no option gives its rewards or counts another role."""
    if not _EXPORT_HEADINGS.issubset(table.keys) or table.keys[reward] != "reward":
        return False
    count_is_free = any(table.keys[column] == "count" for column in table.free)
    stated = table.options.count_column
    return count_is_free and (not stated or key_of(stated[0]) == "count")


def _export_counts(table: Columns) -> Array | None:
    """The counts of a study's export, with a warning if a study cannot have written them."""
    counts = table.counts(["count"])
    if counts is None or table.options.count_column or (counts <= 1).all():
        return counts
    table.notes.append("Each reward is read as the total of its 'count', as in a study's export")
    ids = table.cells([table.keys.index("id")])[counts > 1, 0]
    if not all(map(is_missing, ids)):
        doubt = "each reward is read as the total of its 'count'"
        doubts.warn(table, f"{doubt}; confirm that with `count_column`, or name the column in `drop_columns`")
    return counts


def _skip_unused_columns(table: Columns, cells: Array, values: Array, counts: Array | None) -> None:
    """Note the columns without a role, and warn of those that seem to need one. `cells` numbers the pooled rows."""
    if not table.free:
        return
    like_counts = [column for column in table.free if counts is None and vocabulary.is_count(table.headings[column])]
    for column in like_counts:
        doubts.warn(
            table,
            f"the column {table.headings[column]!r} is not used, so each row is one observation; "
            "if each reward is the total of that many trials, set `count_column`, or else name it in `drop_columns`",
        )
    rates = values if counts is None else values / np.where(counts > 0, counts, np.nan)
    others = [column for column in table.free if column not in like_counts]
    doubts.warn_of_splitting_columns(table, others, cells, rates)
    table.note_skipped(table.free, "with no role")


class _Names:
    """The spellings in a column. Unless they are `exact`, those that differ only in case are one name, with one key.

    Attributes:
        codes: (R,) each row's index into `spellings`.
        spellings: The distinct spellings.
        key_codes: Each spelling's index into `keys`.
        keys: The distinct names.
    """

    def __init__(self, codes: Array, spellings: list[str], *, exact: bool) -> None:
        self.codes = codes
        self.spellings = spellings
        self.key_codes, self.keys = factorise(spellings if exact else [spelling.casefold() for spelling in spellings])

    def sorted(self, table: Columns, partners: "_Names") -> tuple[Array, list[str]]:
        """Each row's index among the sorted names, each in its commonest spelling."""
        commonest = np.argsort(-np.bincount(self.codes), kind="stable")
        _, first_of_key = np.unique(self.key_codes[commonest], return_index=True)
        chosen = commonest[first_of_key]
        if len(self.keys) < len(self.spellings):
            self._require_one_name(table, partners)
            others = [self.spellings[index] for index in np.setdiff1d(commonest, chosen)]
            table.notes.append(f"Took for other spellings of a name: {checks.listing(others, 4)}")
        order = sorted(range(len(self.keys)), key=lambda key: natural_order(self.keys[key].casefold()))
        place_of_key = np.argsort(order)
        return place_of_key[self.key_codes[self.codes]], [self.spellings[chosen[key]] for key in order]

    def _require_one_name(self, table: Columns, partners: "_Names") -> None:
        """Refuse two spellings that each occur with all of the name's partners."""
        partner_of_row = partners.key_codes[partners.codes]
        partners_by_spelling = _count_partners(self.codes, partner_of_row)
        partners_by_key = _count_partners(self.key_codes[self.codes], partner_of_row)
        complete_spellings = np.flatnonzero(partners_by_spelling == partners_by_key[self.key_codes])
        their_keys = self.key_codes[complete_spellings]
        doubtful_keys = np.flatnonzero(np.bincount(their_keys) > 1)
        if len(doubtful_keys):
            rivals = complete_spellings[their_keys == doubtful_keys[0]]
            first, second = (self.spellings[index] for index in rivals[:2])
            raise table.sheet.error(f"{first!r} and {second!r} could be one name or two; spell them alike, or apart")


def _count_partners(codes: Array, partners: Array) -> Array:
    """For each value of the (R,) codes, how many distinct values of the (R,) partners share a row with it."""
    num_partners = partners.max() + 1
    pairs = np.unique(codes * num_partners + partners)
    return np.bincount(pairs // num_partners)
