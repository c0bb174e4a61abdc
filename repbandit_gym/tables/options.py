"""How a table is to be read."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ..util import checks
from ..util.errors import InputError

MISSING = ("unavailable", "complete", "error")
# The options that are stored as tuples.
_COLUMNS = ("task_column", "arm_column", "reward_column", "count_column", "item_column")
_LISTS = (*_COLUMNS, "drop_columns", "drop_rows", "missing_values")


@dataclass(frozen=True)
class TableOptions:
    """The options of every table. Where several names are allowed, one may be given without a list.

    Attributes:
        task_column: The columns that name the tasks.
        arm_column: The columns that name the arms. In a wide table, its rows are then arms.
        reward_column: A long table's column of rewards.
        count_column: A column with the number of trials of which each reward is the total.
        transpose: Whether tasks and arms change places.
        drop_columns: Columns to leave out.
        where: For some columns, the value or values that a row must have to be kept.
        missing_values: Numbers or texts that mean no value, besides the usual ones.
        missing: One of `MISSING`: what becomes of a task and arm without any value.
        sheet: The workbook's sheet, or the list in a JSON object, if several hold tables.
        encoding: The text encoding, if the file has no byte-order mark and is not UTF-8.
        decimal: "." or ",", if the numbers leave it open.
        drop_rows: The names of rows to leave out. They may be those of items, or of a long table's tasks or arms.
        item_column: The columns that name the question, fold or seed on which a row was measured.
        task: The name of the table's one task, if no column gives it.
        arm: The name of a long table's one arm, if no column gives it.
        reward_words: The number that each of some words stands for, such as {"C": 1, "I": 0}.
    """

    task_column: Any = None
    arm_column: Any = None
    reward_column: Any = None
    count_column: Any = None
    transpose: bool = False
    drop_columns: Any = None
    where: Any = None
    missing_values: Any = None
    missing: str = "unavailable"
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    drop_rows: Any = None
    item_column: Any = None
    task: Any = None
    arm: Any = None
    reward_words: Any = None

    def __post_init__(self) -> None:
        checks.flag("transpose", self.transpose)
        checks.one_of("value of `missing`", self.missing, MISSING)
        if self.decimal is not None:
            checks.one_of("decimal mark", self.decimal, ".,")
        for name in _LISTS:
            value = getattr(self, name)
            unset = value is None or (isinstance(value, str) and not value and name.endswith("column"))
            object.__setattr__(self, name, None if unset else _several(name, value))
        for name in ("reward_column", "count_column"):
            names = getattr(self, name)
            if names is not None and len(names) != 1:
                raise InputError(f"{name}={list(names)} is not allowed; name one column")
        if not isinstance(self.where, Mapping | None):
            raise InputError(f'where={self.where!r} is not allowed; map columns to values, as in {{"metric": "acc"}}')
        where = {column: _several("where", values) for column, values in (self.where or {}).items()}
        object.__setattr__(self, "where", where)
        for role in ("task", "arm"):
            object.__setattr__(self, role, _one_name(role, getattr(self, role), getattr(self, f"{role}_column")))
        object.__setattr__(self, "reward_words", _numbers_by_word(self.reward_words))

    @property
    def names_a_role(self) -> bool:
        """Whether any option says which column holds the tasks, arms, rewards, counts or items."""
        return any(getattr(self, name) is not None for name in _COLUMNS)


def _one_name(role: str, name: Any, columns: Any) -> str | None:
    if name is None:
        return None
    if columns:
        raise InputError(f"`{role}` and `{role}_column` both name the {role}s; keep one of the two")
    if not isinstance(name, str | Real) or not str(name).strip():
        raise InputError(f"{role}={name!r} is not allowed; give one name")
    return str(name)


def _numbers_by_word(words: Any) -> dict[str, float]:
    if words is None:
        return {}
    if not isinstance(words, Mapping) or not all(math.isfinite(checks.as_number(own)) for own in words.values()):
        raise InputError(f'reward_words={words!r} is not allowed; map words to numbers, as in {{"C": 1, "I": 0}}')
    return {str(word).strip(): checks.as_number(number) for word, number in words.items()}


def _several(name: str, value: Any) -> tuple[Any, ...]:
    """An option's one or several values, as a tuple of plain texts and numbers."""
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    values = tuple(value) if is_list else (value,)
    values = tuple(entry.item() if hasattr(entry, "item") else entry for entry in values)
    if not all(isinstance(entry, str | Real) for entry in values):
        raise InputError(f"{name}={value!r} is not allowed; use a text or a number, or a list of them")
    return values
