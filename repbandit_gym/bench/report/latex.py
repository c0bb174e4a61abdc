"""A summary as LaTeX tables that fit a page, and that pdflatex compiles whatever the labels."""

import itertools
from collections.abc import Iterator
from typing import Any

from .comparison import paired_ratio
from .latex_text import escape
from .summary import Row, Summary
from .tables import display_rankings, heading_of, notes_of, number, point_of, promise_of

# The lines of one table. So few fit a page even if all their labels wrap, at the price of more tables.
_MAX_LINES = 24


def as_latex(summary: Summary) -> str:
    """Booktabs tables of each env and of the ranking."""
    parts = ["% Needs \\usepackage{booktabs}. Intervals are 95%."]
    for env, rows in summary.envs.items():
        measure = "regret" if rows[0].fixed_budget else rows[0].cost_name
        header = ["agent", measure, r"$\times$ baseline", "errors", r"$\times$ bound"]
        for page in _pages(rows):
            lines = [*_lines_of(page), [escape(promise_of(page))]]
            parts.append(_tabular(f"{env}: {heading_of(rows)}", header, lines))
    for title, ranked in display_rankings(summary).items():
        header = ["agent", "score", "scenarios", "failed"]
        for page in _pages(ranked):
            parts.append(_tabular(title, header, [_ranking_line(line) for line in page]))
    return "\n\n".join(parts) + "\n"


def _pages(items: list[Any]) -> Iterator[list[Any]]:
    """The items, in pieces that fit one table each."""
    for start in range(0, len(items), _MAX_LINES):
        yield items[start : start + _MAX_LINES]


def _lines_of(rows: list[Row]) -> list[list[str]]:
    """The rows' lines, with a subheading for each point of the sweep."""
    lines = []
    for point, rows_at_point in itertools.groupby(rows, point_of):
        if point:
            lines.append([rf"\textbf{{{escape(point)}}}"])
        for row in rows_at_point:
            errors = f"{row.errors}/{row.finished}"
            bound = _short(row.ratio("lower_bound"))  # The same bound for all, so that the column can be compared.
            lines.append([_agent_cell(row), _mean_cell(row), _baseline_cell(row), errors, bound])
    return lines


def _agent_cell(row: Row) -> str:
    notes = notes_of(row)
    if not notes:
        return escape(row.agent)
    return rf"{escape(row.agent)} \emph{{({escape(notes)})}}"


def _mean_cell(row: Row) -> str:
    mean = row.mean(row.measure)
    interval = row.interval(row.measure)
    if mean is None or interval is None:
        return _short(mean)
    return rf"{_short(mean)} $\pm$ {_short(interval.high - mean)}"


def _baseline_cell(row: Row) -> str:
    if row.baseline is row:
        return "baseline"
    ratio = paired_ratio(row)
    value = _short(ratio.value)
    if ratio.interval is None:
        return value
    return f"{value} ({_short(ratio.interval.low)}--{_short(ratio.interval.high)})"


def _ranking_line(line: dict[str, str]) -> list[str]:
    """A line of a ranking, with its setting, rank and agent in one cell."""
    words = []
    if "setting" in line:
        words.append(line["setting"])
    words += [f"{line['rank']}.", line["agent"]]
    return [escape(" ".join(words)), line["score"], line["scenarios"], line["failed"]]


def _short(value: float | None, digits: int = 3) -> str:
    """A number as `number` writes it, but never longer than 7 characters."""
    if value is None or value == 0 or 100 <= value < 1e6:
        return number(value)
    if 0.001 <= value < 99.5:
        return f"{value:.{digits}g}"
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    return f"{mantissa}e{int(exponent)}"


def _tabular(title: str, header: list[str], lines: list[list[str]]) -> str:
    """One table, without its empty columns. A line of one cell spans the table, and the first column wraps."""
    used = [column for column in range(len(header)) if _has_content(column, lines)]

    def typeset(line: list[str]) -> str:
        if len(line) == 1:
            return rf"\multicolumn{{{len(used)}}}{{@{{}}p{{0.6\linewidth}}@{{}}}}{{\raggedright {line[0]}}} \\"
        return r"\raggedright " + " & ".join(line[column] for column in used) + r" \tabularnewline"

    column_types = r"@{}p{0.3\linewidth}" + "r" * (len(used) - 1) + "@{}"
    return "\n".join(
        [
            r"{\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\noindent\begin{{tabular}}{{{column_types}}}",
            r"\toprule",
            typeset([escape(title)]),
            typeset(header),
            r"\midrule",
            *map(typeset, lines),
            r"\bottomrule",
            r"\end{tabular}\par}\medskip",
        ]
    )


def _has_content(column: int, lines: list[list[str]]) -> bool:
    return any(column < len(line) and line[column] != "-" for line in lines)
