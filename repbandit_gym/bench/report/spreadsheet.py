"""A summary as CSV, which a spreadsheet can open without running users' labels as formulas."""

import csv
import io
from typing import Any

from ...util import spreadsheets
from .comparison import paired_ratio
from .summary import Interval, Row, Summary

_BYTE_ORDER_MARK = "\ufeff"


def as_csv(summary: Summary) -> str:
    """All figures at full precision, a row for each cell and agent."""
    rows = summary.rows
    swept = list(dict.fromkeys(name for row in rows for name in row.cell["point"]))
    stages = list(dict.fromkeys(stage for row in rows for stage in row.stages))
    records = [_record_of(row, swept, stages) for row in rows]
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_inert, records[0].keys()))
    for record in records:
        writer.writerow(map(_inert, record.values()))
    text = buffer.getvalue()
    return text if text.isascii() else _BYTE_ORDER_MARK + text  # Without the mark, Excel guesses a code page.


def _record_of(row: Row, swept: list[str], stages: list[str]) -> dict[str, Any]:
    """A row's values by column. `swept` and `stages` name the parameters and stages of all rows."""
    ratio = paired_ratio(row)
    return {
        "format_version": 1,
        "env": row.cell["env"],
        **{name: row.cell["point"].get(name) for name in swept},
        **{key: row.cell[key] for key in ("num_tasks", "delta", "epsilon", "budget", "mode")},
        "agent": row.agent,
        "guarantee": row.guarantee,
        "finished": row.finished,
        "truncated": row.statuses["truncated"],
        "failed": row.statuses["failed"],
        "not_run": row.missing,
        **_with_interval("mean_pulls", row.mean("samples"), row.interval("samples")),
        **_with_interval("error_rate", row.error_rate, row.error_interval),
        **_with_interval("mean_regret", row.mean("mean_regret"), row.interval("mean_regret")),
        "median_pulls": row.quantile(0.5),
        "p90_pulls": row.quantile(0.9),
        "errors": row.errors,
        "above_delta": row.above_delta,
        "below_bound": row.below_bound,
        "binding_bound": row.binding if row.goal.is_by_task else None,
        "lower_bound": row.bound("lower_bound"),
        "bound_ratio": row.ratio("lower_bound"),
        "lower_bound_full": row.bound("lower_bound_full"),
        "bound_ratio_full": row.ratio("lower_bound_full"),
        "mean_seconds": row.mean("seconds"),
        **{f"pulls_{stage}": row.stages.get(stage) for stage in stages},
        "baseline": row.baseline.agent if row.baseline else None,
        **_with_interval("ratio", ratio.value, ratio.interval),
        "code_changed": row.stale,
        "goal": row.goal.name,
        "promise": row.goal.promise,
        "regret_bound": row.regret_bound,
        "mean_spend": row.mean("spend"),
    }


def _with_interval(name: str, value: float | None, interval: Interval | None) -> dict[str, float | None]:
    """The three columns of an estimate."""
    low, high = interval or (None, None)
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def _inert(value: Any) -> Any:
    """A cell that a spreadsheet will not take for a formula."""
    return spreadsheets.as_text(value) if isinstance(value, str) else value
