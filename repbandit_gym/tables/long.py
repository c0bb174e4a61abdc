"""The long layout: a row for each observation."""

from collections.abc import Callable

import numpy as np

from ..util import checks
from ..util.checks import Array
from . import doubts
from .columns import Columns
from .names import factorise, natural_order
from .records import Records


def long_records(table: Columns, check_shape: Callable[[int, int], None]) -> Records:
    """The records of a long table, with tasks and arms sorted by name."""
    options = table.options
    naming = [table.claim(f"{role}_column", getattr(options, f"{role}_column") or [role]) for role in ("task", "arm")]
    reward, counts = table.claim_one("reward_column", options.reward_column or ["reward"]), table.counts()
    if len(table.rows) > 10**5:  # Reading the names would take long, so count them first.
        check_shape(*map(table.least_names, naming[::-1] if options.transpose else naming))
    tasks, arms = (_Names(*table.names(columns)) for columns in naming)
    (task_codes, task_names), (arm_codes, arm_names) = tasks.sorted(table, arms), arms.sorted(table, tasks)
    numerals = table.numerals([reward])
    values = table.values([reward], numerals)[:, 0]
    rates = values if counts is None else values / np.where(counts > 0, counts, np.nan)
    doubts.warn_of_splitting_columns(table, table.free, task_codes * len(arm_names) + arm_codes, rates)
    if table.free:
        table.note_skipped(table.free, "with no role")
    percentages = bool(numerals.percentages.any())
    records = Records(
        table.sheet.source, task_codes, arm_codes, values, counts, task_names, arm_names, percentages=percentages
    )
    return records.transposed() if options.transpose else records


class _Names:
    """The spellings in a column. Those that differ only in case are one name, with one key."""

    def __init__(self, codes: Array, spellings: list[str]) -> None:
        self.codes, self.spellings = codes, spellings
        self.key_codes, self.keys = factorise([spelling.casefold() for spelling in spellings])

    def sorted(self, table: Columns, partners: "_Names") -> tuple[Array, list[str]]:
        """Each row's index among the sorted names, each in its commonest spelling."""
        commonest = np.argsort(-np.bincount(self.codes), kind="stable")
        chosen = commonest[np.unique(self.key_codes[commonest], return_index=True)[1]]
        if len(self.keys) < len(self.spellings):
            self._require_one_name(table, partners)
            others = [self.spellings[index] for index in np.setdiff1d(commonest, chosen)]
            table.notes.append(f"Took for other spellings of a name: {checks.listing(others, 4)}")
        order = sorted(range(len(self.keys)), key=lambda key: natural_order(self.keys[key]))
        return np.argsort(order)[self.key_codes[self.codes]], [self.spellings[chosen[key]] for key in order]

    def _require_one_name(self, table: Columns, partners: "_Names") -> None:
        """Refuse two spellings that each occur with all of the name's partners."""
        size, met = len(partners.keys), partners.key_codes[partners.codes]
        own = np.bincount(np.unique(self.codes * size + met) // size)
        joint = np.bincount(np.unique(self.key_codes[self.codes] * size + met) // size)
        complete = np.flatnonzero(own == joint[self.key_codes])
        twice = np.flatnonzero(np.bincount(self.key_codes[complete]) > 1)
        if len(twice):
            first, second = (self.spellings[index] for index in complete[self.key_codes[complete] == twice[0]][:2])
            raise table.sheet.error(f"{first!r} and {second!r} could be one name or two; spell them alike, or apart")
