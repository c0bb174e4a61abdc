"""A sheet as named columns, less the rows and columns that the options leave out."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .header import Header
from .names import factorise, key_of, name_of, name_rows, spelling_of
from .numerals import Numerals, is_missing, is_number
from .options import TableOptions
from .sheets import UNCALCULATED, UNCALCULATED_PROBLEM, Sheet

_CHUNK = 2**14
# What people write for "as in the row above".
_DITTO_MARKS = ('"', "\u201c", "\u201d", "\u3003", "''", '-"-')


class Columns:
    """The part of a sheet below its header.

    Attributes:
        headings: Each column's name. A bare matrix's are numbers from 0.
        keys: The headings as `key_of` gives them, for matching.
        rows: (R,) the sheet's rows that are kept.
        free: The columns that no option or role has claimed.
        notes: What has been skipped or assumed, as sentences. Reading values may add to them.
        exact_names: Whether every spelling is a name of its own, such as `A` and `a`, or `1` and `1.0`.
        spell: What turns a cell into a name.
    """

    def __init__(self, sheet: Sheet, header: Header, options: TableOptions, *, exact_names: bool = False) -> None:
        self.sheet = sheet
        self.header = header
        self.options = options
        self.exact_names = exact_names
        self.spell = spelling_of if exact_names else name_of
        self.headings = [self.spell(cell) for cell in header.headings]
        self.keys = [key_of(heading) for heading in self.headings]
        self.rows = np.arange(header.body, len(sheet))
        self.notes = list(sheet.notes)
        if header.row:
            self.notes.append(f"Skipped {checks.counted(header.row, 'row')} above the header")
        self._skip_repeated_headers()
        self._check_widths()
        self.free = [column for column, key in enumerate(self.keys) if key or (self.cells([column]) != "").any()]
        for name, values in options.where.items():
            self._keep_rows(self.claim_one("where", [name]), values)
        dropped = self.claim("drop_columns", options.drop_columns or ())
        if dropped:
            self.note_skipped(dropped, "as asked")

    def claim(self, option: str, names: Sequence[Any]) -> list[int]:
        """The columns of these names, which are then no longer free. A text with commas may list several."""
        found: list[int] = []
        for name in names:
            matches = [column for column, heading in enumerate(self.headings) if heading == self.spell(name)]
            matches = matches or [column for column, key in enumerate(self.keys) if key == key_of(name)]
            if not matches and "," in str(name):
                found += self.claim(option, [part.strip() for part in name.split(",")])
            elif len(matches) == 1 or (matches and option == "drop_columns"):
                found += matches
            else:
                problem = (
                    f"{len(matches)} columns are named {name!r}; "
                    f"set `{option}` to one of {checks.listing(self.headings, 12)}"
                )
                raise self.sheet.error(problem, self.header.row)
        self.free = [column for column in self.free if column not in found]
        return found

    def claim_one(self, option: str, names: Sequence[Any]) -> int:
        """`claim`, for an option that takes one column."""
        column, *others = self.claim(option, names)
        if others:
            raise self.sheet.error(f"{names[0]!r} names several columns; set `{option}` to one")
        return column

    def drop_named_rows(self, namings: Sequence[Sequence[int]]) -> None:
        """Leave out the rows that `drop_rows` names. This must precede the reading of any values.

        Args:
            namings: For the tasks, the arms and any items, the columns that give their names.
        """
        if not self.options.drop_rows:
            return
        named = [name_rows(self.cells(columns), self.spell) for columns in namings if columns]
        if not named:
            raise self.sheet.error("the rows have no names for `drop_rows`; name their column in `task_column`")
        dropped = np.zeros(len(self.rows), dtype=bool)
        for name in self.options.drop_rows:
            dropped |= self._rows_named(name, named)
        if dropped.all():
            raise self.sheet.error("`drop_rows` leaves no row; name fewer")
        self._skip_rows(dropped, f"as asked: {checks.listing(map(repr, self.options.drop_rows))}")

    def cells(self, columns: Sequence[int]) -> Array:
        """The (R, c) cells of these columns."""
        return self.sheet.block(self.rows, columns)

    def numerals(self, columns: Sequence[int]) -> Numerals:
        """The cells of columns that must hold numbers.

        Args:
            columns: The columns' indices.

        Returns:
            Their (R, c) cells, with masks of the numbers, the missing values and the percentages.

        Raises:
            InputError: If a cell's formula was never calculated.
        """
        numerals = self.survey(columns)
        self._refuse(numerals.uncalculated, columns, UNCALCULATED_PROBLEM)
        return numerals

    def survey(self, columns: Sequence[int]) -> Numerals:
        """`numerals` for columns that may turn out not to be needed. It refuses no cell."""
        return Numerals(self.sheet, self.cells(columns), self.options)

    def values(self, columns: Sequence[int], numerals: Numerals | None = None, chosen: Array | None = None) -> Array:
        """The (R, c) values of these columns, or of the `chosen` among them. A missing one is NaN."""
        return (numerals or self.numerals(columns)).values(
            np.arange(len(columns)) if chosen is None else chosen,
            lambda problem, row, column: self.error(problem, row, columns[column]),
            self.notes,
        )

    def counts(self, names: Sequence[Any] | None) -> Array | None:
        """The (R,) values of the column of counts that `names` gives, if it gives one. A missing count is 0."""
        if not names:
            return None
        column = self.claim_one("count_column", names)
        counts = np.nan_to_num(self.values([column])[:, 0])
        bad = (counts < 0) | (counts != np.floor(counts))
        if bad.any():
            raise self.error(f"{counts[bad][0]:g} is no count; use a whole number from 0", int(bad.argmax()), column)
        return counts

    def names(self, columns: Sequence[int]) -> tuple[Array, list[str]]:
        """Each row's index among the distinct names that these columns give, joined by "/", and those names."""
        cells = self.cells(columns)
        empty = (cells == "").all(axis=1)
        if empty.any():
            raise self.error("the cell is empty; give the row a name, or remove it", int(empty.argmax()), columns[0])
        codes, parts = name_rows(cells, self.spell)
        self._refuse_false_names(cells, columns, set(itertools.chain.from_iterable(parts)))
        self._note_merged_numbers(cells, parts)
        merged, names = factorise(["/".join(part) for part in parts])
        if len(names) < len(parts):
            raise self.sheet.error(
                f"different rows join to the name {names[np.bincount(merged).argmax()]!r}; rename one"
            )
        return codes, names

    def least_names(self, columns: Sequence[int]) -> int:
        """A quick count, from below, of the distinct names in these columns."""
        hashes = np.zeros(len(self.rows), np.int64)
        for start, column in itertools.product(range(0, len(hashes), _CHUNK), columns):
            cells = self.sheet.block(self.rows[start : start + _CHUNK], [column])[:, 0]
            hashes[start : start + _CHUNK] += np.fromiter(map(hash, cells), np.int64, len(cells))
        hashes.sort()
        return 1 + int(np.count_nonzero(hashes[1:] != hashes[:-1]))

    def note_skipped(self, columns: Sequence[int], why: str) -> None:
        """Say that these columns are left out."""
        names = checks.listing(repr(self.headings[column]) for column in columns)
        self.notes.append(f"Skipped {checks.counted(len(columns), 'column')} {why}: {names}")

    def error(self, problem: str, row: int, column: int) -> InputError:
        """An error at one of the kept rows."""
        return self.sheet.error(problem, self.rows[row], self.headings[column])

    def _skip_rows(self, skipped: Array, why: str) -> None:
        """Leave out the rows in this (R,) mask, and count them in the notes."""
        if skipped.any():
            self.notes.append(f"Skipped {checks.counted(skipped.sum(), 'row')} {why}")
            self.rows = self.rows[~skipped]

    def _rows_named(self, name: Any, named: Sequence[tuple[Array, list[tuple[str, ...]]]]) -> Array:
        """The (R,) mask of the rows with this name, whole or as one of its parts. A text with commas may list several.

        `named` holds what `name_rows` gives. Letter case counts where it may tell names apart.
        """
        is_long = len(named) > 1
        forms = [key_of] if is_long and not self.exact_names else [self.spell, key_of]
        for form in forms:
            found = np.zeros(len(self.rows), dtype=bool)
            for codes, parts in named:
                matches = [form(name) in map(form, ("/".join(own), *own)) for own in parts]
                found |= np.array(matches)[codes]
            if found.any():
                return found
        if "," in str(name):
            return np.logical_or.reduce([self._rows_named(part.strip(), named) for part in name.split(",")])
        last_first = ["/".join(own) for _, parts in named for own in reversed(parts)]
        raise self.sheet.error(f"no row is named {name!r}; set `drop_rows` to one of {checks.listing(last_first, 12)}")

    def _skip_repeated_headers(self) -> None:
        """Files that were joined end to end repeat their header, whose numbers would pass for rewards."""
        headings = self.header.headings
        words = [column for column, cell in enumerate(headings) if not is_missing(cell) and not is_number(cell)]
        if not words:
            return
        repeats = self.cells(words[:1])[:, 0] == headings[words[0]]
        for index in np.flatnonzero(repeats):
            repeats[index] = self.sheet.row(self.rows[index]) == headings
        self._skip_rows(repeats, "equal to the header")

    def _check_widths(self) -> None:
        """Refuse a table without rows, and a row whose cells cannot be matched to the headings."""
        sheet = self.sheet
        if not len(self.rows):
            raise sheet.error("there is a header but no data; add a row below it")
        too_long = sheet.widths[self.rows] > len(self.keys)
        if too_long.any():
            row = self.rows[too_long.argmax()]
            problem = f"{sheet.widths[row]} cells where the table has {len(self.keys)}"
            raise sheet.error(f"{problem}; quote any cell that holds the delimiter", row)
        if sheet.delimiter == " ":
            too_short = sheet.lengths[self.rows] < len(self.keys)
            if too_short.any():
                problem = "a cell is missing, and spaces cannot show which; write NA in its place"
                raise sheet.error(problem, self.rows[too_short.argmax()])

    def _refuse(self, cells: Array, columns: Sequence[int], problem: str) -> None:
        """Raise an error at the first cell of an (R, c) mask over these columns, if there is one."""
        if cells.any():
            row, column = np.argwhere(cells)[0]
            raise self.error(problem, row, columns[column])

    def _refuse_false_names(self, cells: Array, columns: Sequence[int], spellings: set[str]) -> None:
        """Refuse the cells that only stand for a name. `spellings` are the distinct ones."""
        if UNCALCULATED in spellings:
            self._refuse(cells == UNCALCULATED, columns, UNCALCULATED_PROBLEM)
        problem = "a ditto mark is no name; write the name out"
        for mark in sorted(spellings.intersection(_DITTO_MARKS)):
            self._refuse(cells == mark, columns, problem)
        delimiter = self.sheet.delimiter
        if delimiter and delimiter in spellings:  # Two ditto marks side by side read as one quoted delimiter.
            is_short = self.sheet.widths[self.rows, None] < len(self.keys)
            self._refuse((cells == delimiter) & is_short, columns, problem)

    def _note_merged_numbers(self, cells: Array, parts: Sequence[tuple[str, ...]]) -> None:
        """Say so if texts such as 1 and 1.0 have become one of the distinct names in `parts`."""
        for column in range(cells.shape[1]):
            numbers = {part[column] for part in parts if part[column].isdigit()}
            if self.exact_names or not numbers:
                continue
            written = set(cells[:, column].tolist())
            plain = written & numbers
            changed = sorted(cell for cell in written - plain if isinstance(cell, str) and name_of(cell) in plain)
            if changed:
                self.notes.append(f"Took for other spellings of a name: {checks.listing(changed, 4)}")

    def _keep_rows(self, column: int, values: Sequence[Any]) -> None:
        """Keep the rows that have one of these values in the column."""
        heading = self.headings[column]
        if not values:
            raise self.sheet.error("`where` lists no value; give the values of the rows to keep", None, heading)
        cells = self.cells([column])
        codes, parts = name_rows(cells, self.spell)
        names = [name for (name,) in parts]
        if UNCALCULATED in names:
            self._refuse(cells == UNCALCULATED, [column], UNCALCULATED_PROBLEM)
        keys = np.array([key_of(name) for name in names], object)
        exact_wins = self.exact_names and self._may_hold_names(column)
        kept = np.zeros(len(names), dtype=bool)
        for value in values:
            is_exact = exact_wins and spelling_of(value) in names
            matches = np.array(names, object) == spelling_of(value) if is_exact else keys == key_of(value)
            if not matches.any():
                problem = f"no row has the value {value!r}; set `where` to one of {checks.listing(names)}"
                raise self.sheet.error(problem, None, heading)
            kept |= matches
        self._skip_rows(~kept[codes], f"with another {heading!r}")

    def _may_hold_names(self, column: int) -> bool:
        """Whether the options or its heading give this column the tasks or the arms."""
        stated = [*(self.options.task_column or ["task"]), *(self.options.arm_column or ["arm"])]
        return self.keys[column] in map(key_of, stated)
