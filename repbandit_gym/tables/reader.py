"""From a source to records: tools' logs, or tables in either layout."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from . import doubts, vocabulary
from .blocks import complete_block
from .columns import Columns
from .files import Sources, sources_of
from .header import Header, find_header, find_named, header_at
from .items import require_single_results, with_a_column_named_item
from .logs.joining import CHOICES, join, renamed
from .long import long_records
from .merging import merged
from .names import key_of
from .options import TableOptions
from .records import Records
from .sheets import Sheet, pieces_of, sheet_of
from .sources import read_sheet
from .wide import read_wide, wide_records


@dataclasses.dataclass(frozen=True)
class Use:
    """What the caller will do with the records.

    Attributes:
        check_shape: Is told early how many tasks and arms there are at least, and may refuse them.
        exact_names: Whether to keep apart every spelling of a task or arm, such as `A` and `a`, or `1` and `1.0`.
        finds_items: Whether to read a table as a study with items exports it. A column named `item` then gives the
            items. In a long table a row may have none, and may repeat another.
        minimize: Whether lower is better, or the tasks in which it is.
    """

    check_shape: Callable[[int, int], None] = lambda *_: None
    exact_names: bool = False
    finds_items: bool = False
    minimize: bool | Sequence[str] = False


def read_records(source: Any, options: TableOptions, use: Use | None = None) -> Records:
    """Read tools' logs, or wide or long tables.

    Args:
        source: A file, a folder, a list of them, or a pandas or polars frame.
        options: How to read it. With one that names a column's role, a log is read as any other table.
        use: What the records are for.

    Returns:
        The observations. Their `notes` count every row that gave none.
    """
    use = use or Use()
    sources = sources_of(source, finds_logs=not options.names_a_role)
    records = _read_logs(sources, options, use) if sources.logs else _read_tables(sources, options, use)
    records = dataclasses.replace(records, notes=(*sources.notes, *records.notes))
    if options.missing == "complete":
        tasks, arms = complete_block(records.totals() > 0)
        return records.keep(tasks, arms, "outside the complete block")
    if options.missing == "error":
        _require_every_cell(records)
    return records


def _read_logs(sources: Sources, options: TableOptions, use: Use) -> Records:
    for key in options.where:
        checks.one_of("key of `where` for logs", key, ("task", "arm", "item", *CHOICES))
    grades, costs, notes = join(sources.name, sources.logs, options.where)
    for key in ("task", "arm"):
        name = getattr(options, key)
        if name is not None and len({getattr(grade, key) for grade in grades}) > 1:
            raise InputError(f"{sources.name} has several {key}s, and `{key}` names one; choose that one with `where`")
        if name is not None:
            grades = [renamed(grade, key, name) for grade in grades]
    rows = [("task", "arm", "item", "reward"), *(grade[:4] for grade in grades)]
    sheet = sheet_of(sources.name, pieces_of(rows), typed=True)
    sheet.numbers[:] = 0  # These rows are in no file.
    sheet.notes += notes
    where = {"item": options.where["item"]} if "item" in options.where else None
    options = dataclasses.replace(options, item_column="item", where=where, task=None, arm=None)
    records = _read_table(sheet, options, dataclasses.replace(use, exact_names=True))
    minimized = records.task_names if use.minimize is True else use.minimize or ()
    for task in [task for task in costs if task not in minimized][:1]:
        warnings.warn(f"{sources.name}: by the logs, lower is better in task {task!r}; set `minimize`", stacklevel=3)
    questions = {(grade.task, grade.item): grade.question for grade in grades}
    metrics = {grade.task: f"{grade.metric},{grade.filter}" for grade in grades}
    return dataclasses.replace(records, questions=questions, metrics=metrics)


def _read_tables(sources: Sources, options: TableOptions, use: Use) -> Records:
    if not sources.is_collection:
        return _read_table(_open(sources.tables[0], options), options, use)
    files = [Path(file) for file in sources.tables]
    arms = _arms_named_after(files)
    parts = [_read_table(_open(file, options), options, use, arm) for file, arm in zip(files, arms, strict=True)]
    records = merged(sources.name, parts)
    if len(parts) > 1 and records.shape[1] == 1 and vocabulary.is_measure(records.arm_names[0]):
        raise InputError(
            f"{sources.name}: every file has the one arm {records.arm_names[0]!r}; "
            "if each file holds an arm, name that column in `reward_column`"
        )
    if not records.has_task_names and records.shape[1] < sum(part.shape[1] for part in parts):
        raise InputError(
            f"{sources.name}: several files have the same arm, and none names its task; "
            "add a column of tasks, or set `task` if they all hold one"
        )
    if not use.exact_names:
        doubts.warn_of_like_names(sources.name, records.task_names)
        doubts.warn_of_like_names(sources.name, records.arm_names)
    if not use.finds_items:
        require_single_results(records)
    return records


def _arms_named_after(files: Sequence[Path]) -> list[str]:
    """Give each file's name without its suffixes, or else its folder's, or else both, as far as tells them apart."""
    stems = [Path(file.name.removesuffix(".gz")).stem for file in files]
    folders = [file.resolve().parent.name for file in files]
    for names in (stems, folders):
        if len(set(names)) == len(files):
            return names
    return [file.as_posix() for file in files]


def _read_table(sheet: Sheet, options: TableOptions, use: Use, arm_of_the_file: str | None = None) -> Records:
    """Read one sheet. A long one without a column of arms holds the `arm_of_the_file`, if that is given."""
    header, is_long = _find_layout(sheet, options)
    if use.finds_items:
        options = with_a_column_named_item(header, options)
    if not is_long:
        options, is_long = _as_a_long_table_of_one_task(header, options)
    table = Columns(sheet, header, options, exact_names=use.exact_names)
    is_export = use.finds_items and is_long and options.missing == "unavailable"
    if is_long:
        records = long_records(table, use.check_shape, is_export, arm_of_the_file)
        if isinstance(use.minimize, bool):
            doubts.warn_of_unlike_metrics(table, records.tasks)
    else:
        records = wide_records(table, use.check_shape)
    records = _without_missing(table, records)
    if not is_export:
        require_single_results(records)
    return records


def _as_a_long_table_of_one_task(header: Header, options: TableOptions) -> tuple[TableOptions, bool]:
    """Find a table that has, beside its items, just two columns, headed like "model" and "score"."""
    stated = {key_of(name) for name in (*(options.item_column or ()), *(options.drop_columns or ()), *options.where)}
    rest = [str(heading) for heading in header.headings if key_of(heading) not in stated]
    arms = list(options.arm_column or filter(vocabulary.is_arm, rest))
    rewards = list(filter(vocabulary.is_measure, rest))
    has_only_these = len(rest) == 2 and len(arms) == len(rewards) == 1
    if options.item_column and has_only_these and not options.task_column and not options.transpose:
        return dataclasses.replace(options, arm_column=arms, reward_column=rewards), True
    return options, False


def _require_every_cell(records: Records) -> None:
    unobserved = records.totals() == 0
    if unobserved.any():
        task, arm = divmod(int(unobserved.argmax()), records.shape[1])
        raise InputError(
            f"{records.source}: task {records.task_names[task]!r} has no observation of arm {records.arm_names[arm]!r} "
            f"({unobserved.sum():,} such cells); add one, or set `missing` to 'unavailable' or 'complete'"
        )


def read_features(source: Any, arm_names: Sequence[str] | None, options: TableOptions) -> tuple[Array, list[str]]:
    """Read the arms' features from a wide table with an arm a row.

    Args:
        source: A file, or a pandas or polars frame.
        arm_names: The n arms, or None if their table gives them no names, which is an error.
        options: The options of the arms' table. Only the encoding and the decimal mark apply here.

    Returns:
        The (n, d) features, and notes on what was skipped.
    """
    options = TableOptions(encoding=options.encoding, decimal=options.decimal)
    sheet = _open(source, options)
    table = Columns(sheet, find_header(sheet, options), options)
    wide = read_wide(table, "arm", None)
    if arm_names is None or not wide.naming:
        raise InputError(f"{sheet.source} is matched to the arms by name; name the arms in both tables")
    if len(wide.row_names) < len(wide.codes):
        repeated = wide.row_names[np.bincount(wide.codes).argmax()]
        raise sheet.error(f"the row name {repeated!r} appears twice; keep one")
    rows = _rows_of_arms(sheet, wide.row_names, arm_names)
    features = wide.values[rows]
    if np.isnan(features).any():
        arm, column = np.argwhere(np.isnan(features))[0]
        raise table.error("the feature is missing; fill it in, or remove its column", rows[arm], wide.columns[column])
    return features, [f"In the features: {note[0].lower()}{note[1:]}" for note in table.notes]


def _rows_of_arms(sheet: Sheet, row_names: Sequence[str], arm_names: Sequence[str]) -> list[int]:
    """Each arm's row: the one with its exact name, or else the one with its key."""
    rows = {key_of(name): row for row, name in enumerate(row_names)}
    rows |= {name: row for row, name in enumerate(row_names)}
    absent = [name for name in arm_names if name not in rows and key_of(name) not in rows]
    if absent:
        raise sheet.error(f"there is no row for the arms {checks.listing(absent)}; add one for each")
    return [rows[name if name in rows else key_of(name)] for name in arm_names]


def _open(source: Any, options: TableOptions) -> Sheet:
    sheet = read_sheet(source, options)
    if not (sheet.widths > 1).any():
        raise sheet.error(
            "no table with two or more columns was found; separate cells by commas, semicolons, tabs or spaces"
        )
    return sheet


def _find_layout(sheet: Sheet, options: TableOptions) -> tuple[Header, bool]:
    """The header, and whether the table is long: the options say so, or two of its three columns are found."""
    tasks = options.task_column
    arms = options.arm_column
    reward = options.reward_column
    row, roles_found = find_named(sheet, [tasks or ["task"], arms or ["arm"], reward or ["reward"]])
    is_long = bool(roles_found >= 2 or reward or (tasks and arms) or options.arm is not None)
    if is_long and roles_found:
        return header_at(sheet, row), True
    # A stated column of names shows the header's row, unless it is stated by number, as in a bare matrix.
    headings = [name for name in tasks or arms or () if not str(name).isdigit()]
    if headings:
        row, roles_found = find_named(sheet, [headings])
        if roles_found:
            return header_at(sheet, row), is_long
    return find_header(sheet, options), is_long


def _without_missing(table: Columns, records: Records) -> Records:
    """Leave out the records without a value or a trial, and then any task or arm without records."""
    values = records.values
    counts = records.counts
    kept = ~np.isnan(values)
    if counts is not None:
        if (kept & (counts == 0) & (values != 0)).any():
            raise table.sheet.error("a row has a reward but no count; fill in its count, or remove it")
        kept &= counts > 0
    if not kept.any():
        raise table.sheet.error("every value is missing; check the options and the file")
    if not kept.all():
        table.notes.append(f"Skipped {checks.counted((~kept).sum(), 'missing value')}")
    records = records.only(kept, tuple(table.notes))
    num_tasks, num_arms = records.shape
    observed_tasks = np.bincount(records.tasks, minlength=num_tasks) > 0
    observed_arms = np.bincount(records.arms, minlength=num_arms) > 0
    return records.keep(observed_tasks, observed_arms, "without any value")
