"""The part of `Study` that only looks."""

import os
from pathlib import Path
from typing import Any

from ..util import checks
from ..util.errors import InputError
from ..util.files import replacing
from .batches.asking import named
from .batches.replacing import count_unasked
from .earlier import distinct_results
from .open_file import OpenFile
from .records import Pull
from .sheets import forms
from .status.report import FORMATS, as_html, as_markdown
from .status.results import results_table
from .status.standings import standings_table
from .status.summary import Status, read_status


class StudyView:
    """All that can be read of a study, also of one that was opened with `read_only=True`."""

    def __init__(self, path: str | os.PathLike[str], read_only: bool = False) -> None:
        self._file = OpenFile(path, checks.flag("read_only", read_only))
        self._file.collect()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._file.store.path, self._file.read_only)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write all observations to a new CSV file, which `add` takes back exactly."""
        with self._file.reading() as db:
            forms.export(db, self._file.definition, path)

    def results(self) -> dict[str, list[Any]]:
        """Every pull that was asked for, as columns that `pandas.DataFrame` and `polars.DataFrame` take.

        Returns:
            `id`, `round`, `task`, `arm`, any `item`, `reward`; `state`, which is "told", "pending", "abandoned" or
            "withdrawn"; the `time` of the result in UTC; `failures` and their last `cause`; what the reward `was`
            before any corrections; and a column for each of your notes.
        """
        with self._file.reading() as db:
            return results_table(db, self._file.definition)

    def status(self) -> Status:
        """The answers with their intervals, what is settled, and the guarantee."""
        self._file.advance()
        return read_status(self._file, self._file.belief)

    def standings(self) -> dict[str, list[Any]]:
        """Every arm of every task, as columns that `pandas.DataFrame` and `polars.DataFrame` take.

        Returns:
            `task`, `arm`, `pulls`; the `mean` with the ends `low` and `high` of its 95% interval; the answer's `lead`
            over the arm with `lead_low` and `lead_high`; the `verdict`, which is "answer", "beaten", "tied" or "open";
            whether that is `proven`; and `lead_of`, the arm whose lead it is. No interval is proven.
        """
        return standings_table(self.status())

    def report(self, path: str | os.PathLike[str] | None = None, format: str | None = None) -> str:
        """Give the answers, the promise, the cost and the standings as a text.

        Args:
            path: A file to write it to as well, which ends in .md or .html.
            format: "markdown", or "html" for one page with a picture. By default that of the file, or Markdown.
        """
        by_suffix = None if path is None else FORMATS[checks.one_of("suffix of a report", Path(path).suffix, FORMATS)]
        is_a_page = checks.one_of("format", format or by_suffix or "markdown", FORMATS.values()) == "html"
        text = as_html(self.status()) if is_a_page else as_markdown(self.status())
        if path is not None:
            if Path(path).exists() and Path(path).samefile(self._file.store.path):
                raise InputError(f"{path} is the study itself; give the report another name")
            with replacing(Path(path)) as file:
                file.write(text.encode())
        return text

    @property
    def pending(self) -> list[Pull]:
        """The pulls that were asked for, and neither told nor given up."""
        with self._file.reading() as db:
            return named(db, self._file.definition, db.pending())

    @property
    def unasked(self) -> int:
        """The pulls of the agent's batch that are still to be asked for."""
        with self._file.reading() as db:
            return count_unasked(db, self._file.definition)

    @property
    def pulls(self) -> int:
        """The results so far, each once. They include those met in the cache, but no earlier observations."""
        with self._file.reading() as db:
            if db.items.has_any_out_of_order():
                return len(distinct_results(db, self._file.definition))
            return db.count_told()

    @property
    def done(self) -> bool:
        """Whether the agent has stopped, or the budget is spent."""
        return self._file.is_done()

    @property
    def answers(self) -> dict[str, Any]:
        """Each task's best arm so far, or its list of arms; or None while nothing is known of it."""
        status = self.status()
        goal = status.question
        rows = zip(status.tasks, status.answers, status.informed, strict=True)
        return {task: goal.named(answer, status.arms) if informed else None for task, answer, informed in rows}

    @property
    def certified(self) -> dict[str, bool]:
        """Whether each task's answer is proven. A heuristic agent certifies none, nor does the goal mean-regret."""
        self._file.advance()
        status = read_status(self._file, belief=lambda _: None)
        return dict(zip(status.tasks, status.certified.tolist(), strict=True))
