"""A summary as text and CSV. Users' labels stay text in each."""

import csv
import io
from typing import Any

from ...util import spreadsheets
from .comparison import Standing, paired_ratio, ranking
from .summary import Interval, Row, Summary

LEGEND = (
    "Pulls are totals over all tasks. The notes count failed runs, which are left out, and truncated ones, "
    "which are included only at a fixed budget. "
    "Intervals are 95%: Student's for means, exact binomial for error rates. An error is a run with any task wrong. "
    "A ratio is of mean pulls, or regret at a fixed budget, to the baseline's in the same runs: below 1 is better. "
    "Regret is the mean simple regret of a task. There are two lower bounds: one for any agent, even one told B, "
    "and one in the full dimension. A star marks the larger one that binds the agent. "
    "A heuristic agent has no proof of its confidence; a void proof is one whose "
    "assumptions the env breaks."
)
RANKING = (
    "The score is the geometric mean, over the cells, of an agent's mean pulls or regret over the best there. "
    "A row is set aside if its error rate is above delta, if it is below its lower bound, if its code has changed, "
    "or if any run failed or was cut short. Each setting is ranked by itself. "
    "Compare only agents that ran in the same cells."
)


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


def versus(row: Row) -> str:
    """The paired ratio, with its interval."""
    ratio, interval = paired_ratio(row)
    return "baseline" if row.baseline is row else number(ratio) + (f" ({_interval(interval)})" if interval else "")


def point_of(row: Row) -> str:
    """The swept values of a row's cell."""
    return ", ".join(f"{name}={value}" for name, value in row.cell["point"].items())


def notes_of(row: Row) -> str:
    """What a reader must know before using the row's numbers."""
    truncated = row.statuses["truncated"]
    notes = {
        "ERROR RATE ABOVE DELTA": row.above_delta,
        "BELOW THE LOWER BOUND": row.below_bound,
        "CODE CHANGED SINCE": row.stale,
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
            "notes": notes_of(row),
            "x baseline": versus(row),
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
        }
        for row in rows
    ]
    used = [column for column in table[0] if column == "agent" or any(line[column] not in ("", "-") for line in table)]
    return [{column: line[column] for column in used} for line in table]


def display_ranking(summary: Summary) -> list[dict[str, str]]:
    """The cells of the ranking, by column. It is empty if no two agents meet."""
    standings = ranking(summary)

    def rank(own: Standing) -> str:
        rivals = [other.score for other in standings if other.setting == own.setting and other.score]
        return str(1 + sum(score < own.score for score in rivals)) if own.score else "-"

    return [
        {
            **({"setting": f"Rep{standing.setting}"} if standings[0].setting != standings[-1].setting else {}),
            "rank": rank(standing),
            "agent": standing.agent + (f" ({', '.join(sorted(standing.caveats))})" if standing.caveats else ""),
            "score": number(standing.score),
            "ranked in": str(len(standing.ratios)),
            "best in": str(standing.ratios.count(1)),
            "set aside": str(standing.set_aside),
        }
        for standing in standings
    ]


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
    """A table for each env, with the commonest error of each row with failed runs; and the ranking."""
    parts = []
    for env, rows in summary.envs.items():
        table = display(rows)
        columns = [column for column in table[0] if column != "pulls by stage"]
        lines = [columns, *([line[column] for column in columns] for line in table)]
        faults = [f"{row.agent} failed: {row.faults.most_common(1)[0][0]!r}" for row in rows if row.faults]
        body = align(lines, [is_text(column) for column in columns])
        parts.append("\n".join([f"{env}: {heading_of(rows)}", body, *dict.fromkeys(faults)]))
    if table := display_ranking(summary):
        body = align([list(table[0]), *(list(line.values()) for line in table)], list(map(is_text, table[0])))
        parts.append(f"Ranking: the geometric mean over the cells of the ratio to the best\n{body}")
    return "\n\n".join(parts)


def _inert(value: Any) -> Any:
    return spreadsheets.as_text(value) if isinstance(value, str) else value


def as_csv(summary: Summary) -> str:
    """All figures at full precision, a row for each cell and agent."""
    rows = summary.rows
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
        for key, name in (("lower_bound", "bound_ratio"), ("lower_bound_full", "bound_ratio_full")):
            record |= {key: row.bound(key), name: row.ratio(key)}
        record |= {"mean_seconds": row.mean("seconds"), **{f"pulls_{stage}": row.stages.get(stage) for stage in stages}}
        ratio, interval = paired_ratio(row)
        record |= {"baseline": row.baseline and row.baseline.agent, "ratio": ratio}
        record |= {"ratio_low": interval and interval[0], "ratio_high": interval and interval[1]}
        record["code_changed"] = row.stale
        records.append(record)
    text = io.StringIO()
    csv.writer(text).writerows([map(_inert, line) for line in (records[0], *(record.values() for record in records))])
    return "\ufeff" * (not text.getvalue().isascii()) + text.getvalue()  # Without the mark, Excel guesses a code page.
