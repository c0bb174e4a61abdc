"""Figures that are legible in a paper's column, and tell agents apart without relying on colour."""

import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .summary import BOUNDS, Row, Summary

_COLUMN_INCHES = 3.4
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe and Ito's.
_MARKERS = "os^Dv<>Pph*"
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "pdf.fonttype": 42,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "0.9",
    "text.usetex": False,
}
_BOUND_STYLES: dict[str, dict[str, Any]] = {
    "lower_bound": {"linestyle": ":", "color": "0.35"},
    "lower_bound_full": {"linestyle": "-.", "color": "0.55", "linewidth": 1},
}
_MAX_FIGURES = 24


def save(figure: Any, stem: Path) -> Path:
    """Write PNG and PDF, and return the PNG's path."""
    import matplotlib

    with matplotlib.rc_context(_STYLE):
        figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})
        figure.savefig(f"{stem}.png", dpi=250)
    return Path(f"{stem}.png")


def all_figures(summary: Summary) -> Iterator[tuple[str, str, Any]]:
    """The env, a file name and the figure: curves along the first numeric sweep, or else a dot for each agent."""
    import matplotlib
    from matplotlib.figure import Figure

    for number, (env, rows) in enumerate(summary.envs.items(), 1):
        axis = _numeric_sweep(rows)
        groups: dict[str, list[Row]] = {}
        for row in rows:
            rest = [f"{name}={value}" for name, value in row.cell["point"].items() if name != axis]
            groups.setdefault(", ".join([env, *rest]), []).append(row)
        for part, (title, group) in enumerate(list(groups.items())[:_MAX_FIGURES], 1):
            agents = len({row.agent for row in group})
            with matplotlib.rc_context(_STYLE):
                figure = Figure(
                    (_COLUMN_INCHES, 2.3 + 0.14 * agents if axis else 1 + 0.22 * agents), layout="constrained"
                )
                if axis:
                    _legend(figure, _curves(figure.subplots(), group, axis, title))
                else:
                    _dots(figure.subplots(), group, title)
            name = re.sub("[^A-Za-z0-9]+", "-", env).strip("-")[:40]
            yield env, f"{number}-{name}" + (f"-{part}" if len(groups) > 1 else ""), figure


def overview(summary: Summary) -> Any:
    """All envs side by side: on a linear scale above, as in the paper, and on a logarithmic one below."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):
        lines = len(BOUNDS) + max(len({row.agent for row in rows}) for rows in summary.envs.values())
        figure = Figure((_COLUMN_INCHES * len(summary.envs), 4.5 + 0.14 * lines), layout="constrained")
        for column, (env, rows) in zip(
            figure.subfigures(1, len(summary.envs), squeeze=False)[0], summary.envs.items(), strict=True
        ):
            upper, lower = column.subplots(2, sharex=True)
            _curves(upper, rows, "num_tasks", env, logarithmic=False)
            upper.set_xlabel("")
            _legend(column, _curves(lower, rows, "num_tasks", "", logarithmic=True), lines=lines)
    return figure


def _numeric_sweep(rows: list[Row]) -> str | None:
    for name in rows[0].cell["point"]:
        values = [row.cell["point"].get(name) for row in rows]
        if all(type(value) in (int, float) for value in values) and len(set(values)) > 1:
            return name
    return None


def _measure(rows: list[Row]) -> tuple[str, str]:
    if rows[0].spends:
        return "mean_regret", "mean simple regret"
    return "samples", "mean pulls"


def _label(rows: list[Row], width: int) -> str:
    """The agent's label, with the caveats that its numbers need."""
    caveats = {
        **{row.guarantee: row.heuristic for row in rows},
        "below the bound": any(row.below_bound for row in rows),
        "errs above \u03b4": any(row.above_delta for row in rows),
        f"{sum(r.finished for r in rows)} of {sum(r.planned for r in rows)} runs": any(
            r.finished < r.planned for r in rows
        ),
    }
    notes = ", ".join(caveat for caveat, holds in caveats.items() if holds and caveat not in rows[0].agent)
    return textwrap.fill(rows[0].agent + (f" ({notes})" if notes else ""), width, max_lines=3)


def _bars(rows: list[Row], key: str) -> tuple[list[float], list[list[float]]]:
    """The means, NaN where no run finished, and the distances to their intervals' ends."""
    means = [float("nan") if (mean := row.mean(key)) is None else mean for row in rows]
    ends = [row.interval(key) or (mean, mean) for row, mean in zip(rows, means, strict=True)]
    return means, [[abs(end[side] - mean) for end, mean in zip(ends, means, strict=True)] for side in (0, 1)]


def _is_wide(values: list[Any]) -> bool:
    known = [value for value in values if value is not None]
    return bool(known) and min(known) > 0 and max(known) > 20 * min(known)


def _curves(axes: Any, rows: list[Row], axis: str, title: str, logarithmic: bool | None = None) -> dict[str, Any]:
    from matplotlib.ticker import EngFormatter

    key, name = _measure(rows)
    rows, handles = sorted(rows, key=lambda row: row.cell["point"][axis]), {}
    for index, agent in enumerate(dict.fromkeys(row.agent for row in rows)):
        own = [row for row in rows if row.agent == agent]
        means, bars = _bars(own, key)
        handles[f"{index}:{_label(own, 52)}"] = axes.errorbar(
            [row.cell["point"][axis] for row in own],
            means,
            bars,
            color=_COLOURS[index % len(_COLOURS)],
            marker=_MARKERS[index % len(_MARKERS)],
            linestyle="--" if own[0].heuristic else "-",
            markersize=3.5,
            linewidth=1.1,
            capsize=1.5,
        )
    shown = [row.mean(key) for row in rows]
    for kind, title_of_bound in BOUNDS.items():
        if bounds := {row.cell["point"][axis]: bound for row in rows if (bound := row.bound(kind))}:
            line = axes.plot(list(bounds), list(bounds.values()), **_BOUND_STYLES[kind])
            handles[f"bound:lower bound, {title_of_bound}"], shown = line[0], [*shown, *bounds.values()]
    if _is_wide(shown) if logarithmic is None else logarithmic:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
        if key == "samples":
            axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    places = sorted({row.cell["point"][axis] for row in rows})
    if _is_wide(places):
        axes.set_xscale("log")
    elif len(places) <= 8:
        axes.set_xticks(places)
    axes.set(xlabel=axis, ylabel=name)
    axes.set_title(textwrap.fill(title, 50), parse_math=False)
    return handles


def _legend(figure: Any, handles: dict[str, Any], lines: int = 0) -> None:
    """The legend below the axes, padded to `lines` so that neighbouring panels keep one height."""
    from matplotlib.lines import Line2D

    blanks = [Line2D([], [], linestyle="")] * (lines - len(handles))
    entries = [*handles.values(), *blanks]
    legend = figure.legend(entries, [" "] * len(entries), loc="outside lower center", frameon=False, handlelength=3)
    # Set afterwards, since matplotlib would drop a label that starts with "_" and typeset one with "$".
    for text, label in zip(legend.get_texts(), handles, strict=False):
        text.set(text=label.partition(":")[2], parse_math=False)


def _dots(axes: Any, rows: list[Row], title: str) -> None:
    key, name = _measure(rows)
    means, bars = _bars(rows, key)
    axes.errorbar(means, range(len(rows)), xerr=bars, fmt="o", color=_COLOURS[0], markersize=3.5, capsize=1.5)
    axes.set_yticks(range(len(rows)), [_label([row], 30) for row in rows], parse_math=False, size=7)
    bounds = {kind: bound for row in rows[::-1] for kind in BOUNDS if (bound := row.bound(kind))}
    for kind, bound in bounds.items():
        axes.axvline(bound, **_BOUND_STYLES[kind])
    if _is_wide([*bounds.values(), *(row.mean(key) for row in rows)]):
        axes.set_xscale("log")
    else:
        axes.set_xlim(left=0)
        axes.locator_params(axis="x", nbins=3)
    axes.set(xlabel=name + ("\n(grey: lower bounds)" if bounds else ""), ylim=(len(rows) - 0.5, -0.5))
    axes.figure.suptitle(textwrap.fill(title, 50), parse_math=False, size=8)
