"""Names in sheets, which must stay text in a spreadsheet and be recognised when they come back."""

from collections.abc import Sequence

import numpy as np

from ..tables.names import key_of
from ..tables.sheets import Cell, tidy_text
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.spreadsheets import as_text


def is_same(cell: Cell, name: str) -> bool:
    """Whether a cell that was read back is this name, with or without that apostrophe."""
    return key_of(cell) in (key_of(tidy_text(name)), key_of(tidy_text(as_text(name))))


def index_of(what: str, found: Sequence[str], names: Sequence[str]) -> Array:
    """The index in `names` of each name that a table has."""
    known = {
        form(tidy_text(text)): index
        for form in (key_of, str)
        for index, name in enumerate(names)
        for text in (as_text(name), name)
    }
    if strange := [name for name in found if name not in known and key_of(name) not in known]:
        raise InputError(
            f"the study has no {what} {checks.listing(map(repr, strange))}; "
            "use its names, or `where` to leave those rows out"
        )
    return np.array([known[name if name in known else key_of(name)] for name in found])
