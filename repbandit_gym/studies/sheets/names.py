"""Names in sheets, which must stay text in a spreadsheet and be recognised when they come back."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ...tables.names import key_of
from ...tables.sheets import Cell, tidy_text
from ...util import checks
from ...util.checks import Array
from ...util.errors import InputError
from ...util.spreadsheets import as_text
from ..item_order import NUM_SEEDS, Item

_LONGEST_PLAIN_NUMBER = 10**11  # A spreadsheet rounds a number from this size on.
_THOUSAND_OR_ONE = re.compile(r"[1-9]\d{0,2}[.,]000")  # A spreadsheet may write this for 1000, and for 1.


def is_same(cell: Cell, name: str) -> bool:
    """Whether a cell that was read back is this name, with or without the apostrophe that keeps it text."""
    return key_of(cell) in _loose_forms(name)


def index_of(what: str, found: Sequence[str], names: Sequence[str]) -> Array:
    """The index in `names` of each name that a table has.

    An exact match wins. Failing that, letter case and what a spreadsheet does to numbers are ignored.
    """
    as_exported = _indices_by(name_cells(names), lambda cell: {tidy_text(cell)})
    as_typed = _indices_by(names, lambda name: {tidy_text(name)})
    loosely = _indices_by(names, _loose_forms)
    matches = [as_exported[name] or as_typed[name] or loosely[key_of(name)] for name in found]
    strange = [name for name, indices in zip(found, matches, strict=True) if not indices]
    if strange:
        of_a_whole_table = "" if what == "item" or len(found) > 1 else f"; `{what}` names a table's one {what}"
        raise InputError(
            f"the study has no {what} {checks.listing(map(repr, strange))}; "
            f"use its names, or `where` to leave those rows out{of_a_whole_table}"
        )
    for name, indices in zip(found, matches, strict=True):
        if len(indices) > 1:
            candidates = " or ".join(repr(names[index]) for index in indices)
            raise InputError(f"the {what} {name!r} could be {candidates}; spell it exactly as the study's export does")
    return np.array([indices[0] for indices in matches])


def name_cells(names: Sequence[str]) -> list[str]:
    """Spell these names for an export. Those that differ only in what a reader trims are quoted, as JSON does it."""
    uses = Counter(map(tidy_text, names))
    return [as_text(name) if uses[tidy_text(name)] == 1 else json.dumps(name).replace(" ", r"\u0020") for name in names]


def item_cell(item: Item) -> str:
    """An item's id for a sheet. A whole number that a spreadsheet keeps needs no apostrophe."""
    if type(item) is int and abs(item) < _LONGEST_PLAIN_NUMBER:
        return str(item)
    return as_text(str(item))


def item_numbers(found: Sequence[str], pool: Sequence[Item] | None) -> Array:
    """The number of each item that a table has: its index in the pool, or in an endless supply the seed itself."""
    for name in found:
        if _THOUSAND_OR_ONE.fullmatch(name) and name not in (pool or ()):
            raise InputError(f"the item {name!r} could be two numbers; write it without a separator or decimals")
    if pool is not None:
        return index_of("item", found, [str(item) for item in pool])
    seeds = [key_of(name) for name in found]
    for name, seed in zip(found, seeds, strict=True):
        if not (seed.isdecimal() and len(seed) <= len(str(NUM_SEEDS)) and int(seed) < NUM_SEEDS):
            raise InputError(
                f"the item {name!r} is no whole number below {NUM_SEEDS}, as this study's are; to add its rows as "
                "earlier observations, name the column in `drop_columns`"
            )
    return np.array([int(seed) for seed in seeds])


def _loose_forms(name: str) -> set[str]:
    return {key_of(tidy_text(name)), key_of(tidy_text(as_text(name)))}


def _indices_by(names: Sequence[str], forms_of: Callable[[str], Iterable[str]]) -> defaultdict[str, list[int]]:
    indices = defaultdict(list)
    for index, name in enumerate(names):
        for form in forms_of(name):
            indices[form].append(index)
    return indices
