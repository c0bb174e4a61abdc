"""A summary as text, CSV and LaTeX. Users' labels stay text in each."""

import csv
import io
from typing import Any

from .summary import Interval, Row, Summary

LEGEND = (
    "Pulls are totals over all tasks. The notes count failed runs, which are left out, and truncated ones, "
    "which are included only at a fixed budget. "
    "Intervals are 95%: Student's for means, exact binomial for error rates. An error is a run with any task wrong. "
    "Regret is the mean simple regret of a task. There are two lower bounds: one for any agent, even one told B, "
    "and one in the full dimension. A star marks the larger one that binds the agent. "
    "A heuristic agent has no proof of its confidence; a void proof is one whose "
    "assumptions the env breaks."
)
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def number(value: float | None) -> str:
    """A number as people read it: whole with separators, or to three digits if small or huge."""
    if value is None:
        return "-"
    return f"{value:,.0f}" if 100 <= value < 1e10 else f"{value:.3g}"


def _interval(interval: Interval | None) -> str:
    return "-" if interval is None else f"{number(interval[0])} to {number(interval[1])}"


def _ratio(row: Row, key: str) -> str:
    ratio = row.ratio(key)
    return number(ratio) + "*" * (ratio is not None and row.binding == key)


def point_of(row: Row) -> str:
    """The swept values of a row's cell."""
    return ", ".join(f"{name}={value}" for name, value in row.cell["point"].items())


def notes_of(row: Row) -> str:
    """What a reader must know before using the row's numbers."""
    truncated = row.statuses["truncated"]
    notes = {
        "ERROR RATE ABOVE DELTA": row.above_delta,
        "BELOW THE LOWER BOUND": row.below_bound,
        row.guarantee: row.heuristic,
        f"{truncated} truncated ({'included' if row.spends else f'{row.truncated_errors} wrong'})": truncated,
        f"{row.statuses['failed']} failed": row.statuses["failed"],
        f"{row.missing} not run": row.missing,
    }
    return "; ".join(note for note, holds in notes.items() if holds)


def heading_of(rows: list[Row]) -> str:
    """The facts that all cells of an env share."""
    keys = ("mode", "num_tasks", "delta", "epsilon", "noise_std", "budget")
    shared = {key: rows[0].cell[key] for key in keys if all(row.cell[key] == rows[0].cell[key] for row in rows)}
    return ", ".join(
        value if key == "mode" else f"{key}={value:g}" for key, value in shared.items() if value is not None
    )


def display(rows: list[Row]) -> list[dict[str, str]]:
    """The cells of one env's table, by column. Columns that are empty throughout are left out."""
    table = [
        {
            "cell": point_of(row),
            "agent": row.agent,
            "runs": str(row.finished),
            "mean pulls": number(row.mean("samples")),
            "interval": _interval(row.interval("samples")),
            "median": number(row.quantile(0.5)),
            "90th pct": number(row.quantile(0.9)),
            "errors": f"{row.errors}/{row.finished}",
            "error interval": _interval(row.error_interval),
            "regret": number(row.mean("mean_regret")),
            "regret interval": _interval(row.interval("mean_regret")) if row.spends else "",
            "x bound": _ratio(row, "lower_bound"),
            "x full bound": _ratio(row, "lower_bound_full"),
            "seconds": number(row.mean("seconds")),
            "pulls by stage": ", ".join(f"{stage} {number(pulls)}" for stage, pulls in row.stages.items()),
            "notes": notes_of(row),
        }
        for row in rows
    ]
    used = [column for column in table[0] if column == "agent" or any(line[column] not in ("", "-") for line in table)]
    return [{column: line[column] for column in used} for line in table]


def is_text(column: str) -> bool:
    """Whether a column of `display` holds words, and so aligns left."""
    return column in ("cell", "agent", "pulls by stage", "notes")


def align(lines: list[list[str]], left: list[bool]) -> str:
    """Rows of cells as columns of text."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    padded = (
        [c.ljust(w) if flush else c.rjust(w) for c, w, flush in zip(line, widths, left, strict=True)] for line in lines
    )
    return "\n".join("  ".join(cells).rstrip() for cells in padded)


def as_text(summary: Summary) -> str:
    """A table for each env, and the commonest error of each row with failed runs."""
    parts = []
    for env, rows in summary.envs.items():
        table = display(rows)
        columns = [column for column in table[0] if column != "pulls by stage"]
        lines = [columns, *([line[column] for column in columns] for line in table)]
        faults = [f"{row.agent} failed: {row.faults.most_common(1)[0][0]!r}" for row in rows if row.faults]
        body = align(lines, [is_text(column) for column in columns])
        parts.append("\n".join([f"{env}: {heading_of(rows)}", body, *dict.fromkeys(faults)]))
    return "\n\n".join(parts)


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def as_csv(summary: Summary) -> str:
    """All figures at full precision, a row for each cell and agent."""
    rows = [row for group in summary.envs.values() for row in group]
    swept = list(dict.fromkeys(name for row in rows for name in row.cell["point"]))
    stages = list(dict.fromkeys(stage for row in rows for stage in row.stages))
    records = []
    for row in rows:
        record = {"format_version": 1, "env": row.cell["env"], **{name: row.cell["point"].get(name) for name in swept}}
        record |= {key: row.cell[key] for key in ("num_tasks", "delta", "epsilon", "budget", "mode")}
        record |= {"agent": row.agent, "guarantee": row.guarantee, "finished": row.finished}
        record |= {"truncated": row.statuses["truncated"], "failed": row.statuses["failed"], "not_run": row.missing}
        for name, value, interval in (
            ("mean_pulls", row.mean("samples"), row.interval("samples")),
            ("error_rate", row.errors / row.finished if row.finished else None, row.error_interval),
            ("mean_regret", row.mean("mean_regret"), row.interval("mean_regret")),
        ):
            record |= {name: value, f"{name}_low": interval and interval[0], f"{name}_high": interval and interval[1]}
        record |= {"median_pulls": row.quantile(0.5), "p90_pulls": row.quantile(0.9), "errors": row.errors}
        record |= {"above_delta": row.above_delta, "below_bound": row.below_bound, "binding_bound": row.binding}
        for key, ratio in (("lower_bound", "bound_ratio"), ("lower_bound_full", "bound_ratio_full")):
            record |= {key: row.bound(key), ratio: row.ratio(key)}
        record |= {"mean_seconds": row.mean("seconds"), **{f"pulls_{stage}": row.stages.get(stage) for stage in stages}}
        records.append(record)
    text = io.StringIO()
    csv.writer(text).writerows([map(_inert, line) for line in (records[0], *(record.values() for record in records))])
    return text.getvalue()


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def as_latex(summary: Summary) -> str:
    """A booktabs `tabular` for each env, with the columns that fit a paper."""
    parts = ["% Needs \\usepackage{booktabs}."]
    for env, rows in summary.envs.items():
        table = display(rows)
        spends = rows[0].spends
        measures = ("regret", "regret interval") if spends else ("mean pulls", "interval", "x bound", "x full bound")
        columns = [c for c in ("cell", "agent", *measures, "errors", "error interval", "notes") if c in table[0]]
        header, *lines = (
            " & ".join(map(_latex, cells)) + r" \\"
            for cells in [columns, *([line[c] for c in columns] for line in table)]
        )
        title = rf"\multicolumn{{{len(columns)}}}{{l}}{{{_latex(f'{env}: {heading_of(rows)}')}}} \\"
        layout = "".join("l" if is_text(column) else "r" for column in columns)
        frame = [
            rf"\begin{{tabular}}{{{layout}}}",
            r"\toprule",
            title,
            header,
            r"\midrule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        parts.append("\n".join(frame))
    return "\n\n".join(parts) + "\n"
