"""A summary as text that fits a terminal. Columns for which there is no room are left to the page and the CSV."""

from ...util import terminal
from . import tables
from .summary import Row, Summary

# The columns of numbers, from the most needed to the least.
_FOR_PULLS = (
    "mean pulls",
    "mean spend",
    "errors",
    "x baseline",
    "regret bound",
    "x bound",
    "interval",
    "x full bound",
    "regret",
)
_FOR_REGRET = ("regret", "errors", "x baseline", "regret interval", "regret bound", "mean pulls")
_FOR_BOTH = ("error interval", "median", "90th pct", "seconds")
# A name that is longer than this goes on in a second line, if numbers need the room.
_NAME_WIDTH = 24
_RANKING_KEY = "An agent fails a scenario where its row is no result. It then ranks below all that have not failed."
_MARKS = {"!": "The row is no result, or runs are missing from it.", "~": "The agent's confidence is not proven here."}


def as_text(summary: Summary) -> str:
    """A table for each env, with its notes and the meaning of its marks; and the ranking."""
    parts = [_env_as_text(env, rows) for env, rows in summary.envs.items()]
    for title, ranked in tables.display_rankings(summary).items():
        heading = terminal.paragraph(f"{title}: the geometric mean, over the scenarios, of the gain over the baseline")
        parts.append(f"{heading}\n{_lay_out(ranked, list(ranked[0]))}\n\n{terminal.paragraph(_RANKING_KEY)}")
    return "\n\n".join(parts)


def _env_as_text(env: str, rows: list[Row]) -> str:
    table = tables.display(rows)
    for line, row in zip(table, rows, strict=True):
        line[""] = _marks_of(row)
    shown = _columns_that_fit(table, _FOR_REGRET if rows[0].fixed_budget else _FOR_PULLS)

    # Each mark is explained, and so is each column whose name does not say enough.
    meanings = {name: tables.EXPLANATIONS[name] for name in shown if name.startswith("x ")}
    if any(line[name].endswith("*") for line in table for name in meanings):
        meanings["*"] = tables.EXPLANATIONS["*"]
    meanings |= {mark: meaning for mark, meaning in _MARKS.items() if any(mark in line[""] for line in table)}
    notes = [f"Note, {note}: {about}." for note, about in tables.grouped_notes(rows).items()]
    below = [*notes, *tables.commonest_faults(rows), tables.promise_of(rows)]
    parts = [terminal.paragraph(f"{env}: {tables.heading_of(rows)}"), _lay_out(table, shown), ""]
    if meanings:
        parts.append(terminal.columns(list(meanings.items()), indent=2))
    return "\n".join(parts + [terminal.paragraph(sentence, indent="  ") for sentence in below])


def _marks_of(row: Row) -> str:
    lacks_runs = row.finished < row.planned
    return "!" * bool(tables.warnings_of(row) or lacks_runs) + "~" * row.unproven


def _columns_that_fit(table: list[dict[str, str]], wanted: tuple[str, ...]) -> list[str]:
    """The names, the marks, and as many of the wanted columns as fit, in the table's order."""

    def room_for(column: str) -> int:
        longest = max(len(column), *(len(line[column]) for line in table))
        return terminal.GAP + (min(longest, _NAME_WIDTH) if tables.is_text(column) else longest)

    names = [column for column in ("scenario", "agent", "") if any(line.get(column) for line in table)]
    room = terminal.width() + terminal.GAP - sum(map(room_for, names))
    chosen = set()
    for column in (*wanted, *_FOR_BOTH):
        if column in table[0] and room_for(column) <= room:
            chosen.add(column)
            room -= room_for(column)
    return names + [column for column in table[0] if column in chosen]


def _lay_out(table: list[dict[str, str]], header: list[str]) -> str:
    body = [[line[column] for column in header] for line in table]
    numbers = [index for index, column in enumerate(header) if not tables.is_text(column)]
    return terminal.columns([header, *body], right=numbers)
