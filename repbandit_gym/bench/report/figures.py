"""A report's figures, and those of them that show means."""

import functools
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from . import progress
from .style import (
    BOUND_STYLES,
    COLUMN_INCHES,
    STYLE,
    Looks,
    add_legend,
    is_wide,
    label_of,
    lay_out_sweep,
    line_of,
    looks_of,
)
from .summary import BOUNDS, Row, Summary

FILE_NAME = re.compile(r"\d+-[A-Za-z0-9-]*\.(png|pdf)")
"""The names that `all_figures` can give."""
_MAX_FIGURES = 24


def save(figure: Any, stem: Path) -> Path:
    """Write PNG and PDF, and return the PNG's path."""
    import matplotlib

    with matplotlib.rc_context(STYLE):
        figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})
        figure.savefig(f"{stem}.png", dpi=250)
    return Path(f"{stem}.png")


def all_figures(summary: Summary) -> Iterator[tuple[str, str, Any]]:
    """The env, a file name and the figure: the means along the first numeric sweep or as dots, and each cell's runs."""
    import matplotlib

    looks = looks_of(summary)
    for number, (env, rows) in enumerate(summary.envs.items(), 1):
        axis, name = _numeric_sweep(rows), f"{number}-" + re.sub("[^A-Za-z0-9]+", "-", env).strip("-")[:40]
        kinds: dict[str, tuple[list[Row], Any]] = {
            "": (rows, functools.partial(_curves, axis=axis) if axis else None),
            "-stopping": ([row for row in rows if row.finished and not row.spends], progress.stopping_times),
            "-regret": ([row for row in rows if row.curve], progress.regrets_so_far),
            "-errors": ([row for row in rows if row.curve], progress.errors_so_far),
        }
        for kind, (shown, draw) in kinds.items():
            groups: dict[str, list[Row]] = {}
            for row in shown:
                rest = [f"{key}={value}" for key, value in row.cell["point"].items() if kind or key != axis]
                groups.setdefault(", ".join([env, *rest]), []).append(row)
            for part, (title, group) in enumerate(list(groups.items())[:_MAX_FIGURES], 1):
                with matplotlib.rc_context(STYLE):
                    figure = _figure(draw, group, looks, title)
                yield env, name + kind + (f"-{part}" if len(groups) > 1 else ""), figure


def _figure(draw: Any, rows: list[Row], looks: Looks, title: str) -> Any:
    from matplotlib.figure import Figure

    agents = len({row.agent for row in rows})
    figure = Figure((COLUMN_INCHES, 2.3 + 0.14 * agents if draw else 1 + 0.22 * agents), layout="constrained")
    if draw:
        add_legend(figure, draw(figure.subplots(), rows, looks))
    else:
        _dots(figure.subplots(), rows, looks)
    figure.suptitle(textwrap.fill(title, 50), parse_math=False, size=8)
    return figure


def overview(summary: Summary) -> Any:
    """All envs side by side: on a linear scale above, as in the paper, and on a logarithmic one below."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE):
        lines = len(BOUNDS) + max(len({row.agent for row in rows}) for rows in summary.envs.values())
        figure = Figure((COLUMN_INCHES * len(summary.envs), 4.5 + 0.14 * lines), layout="constrained")
        for column, (env, rows) in zip(
            figure.subfigures(1, len(summary.envs), squeeze=False)[0], summary.envs.items(), strict=True
        ):
            upper, lower = column.subplots(2, sharex=True)
            _curves(upper, rows, looks_of(summary), "num_tasks", logarithmic=False)
            upper.set(xlabel="", title=env)
            add_legend(column, _curves(lower, rows, looks_of(summary), "num_tasks", logarithmic=True), lines=lines)
    return figure


def _numeric_sweep(rows: list[Row]) -> str | None:
    for name in rows[0].cell["point"]:
        values = [row.cell["point"].get(name) for row in rows]
        if all(type(value) in (int, float) for value in values) and len(set(values)) > 1:
            return name
    return None


def _measure(rows: list[Row]) -> tuple[str, str]:
    return rows[0].measure, "mean simple regret" if rows[0].spends else "mean pulls"


def _bars(rows: list[Row], key: str) -> tuple[list[float], list[list[float]]]:
    """The means, NaN where no run finished, and the distances to their intervals' ends."""
    means = [float("nan") if (mean := row.mean(key)) is None else mean for row in rows]
    ends = [row.interval(key) or (mean, mean) for row, mean in zip(rows, means, strict=True)]
    return means, [[abs(end[side] - mean) for end, mean in zip(ends, means, strict=True)] for side in (0, 1)]


def _curves(axes: Any, rows: list[Row], looks: Looks, axis: str, logarithmic: bool | None = None) -> dict[str, Any]:
    from matplotlib.ticker import EngFormatter

    key, name = _measure(rows)
    rows, handles = sorted(rows, key=lambda row: row.cell["point"][axis]), {}
    for index, agent in enumerate(dict.fromkeys(row.agent for row in rows)):
        own = [row for row in rows if row.agent == agent]
        means, bars = _bars(own, key)
        handles[f"{index}:{label_of(own, 52)}"] = axes.errorbar(
            [row.cell["point"][axis] for row in own], means, bars, **line_of(own[0], looks), capsize=1.5
        )
    shown = [row.mean(key) for row in rows]
    for kind, title_of_bound in BOUNDS.items():
        if bounds := {row.cell["point"][axis]: bound for row in rows if (bound := row.bound(kind))}:
            line = axes.plot(list(bounds), list(bounds.values()), **BOUND_STYLES[kind])
            handles[f"bound:lower bound, {title_of_bound}"], shown = line[0], [*shown, *bounds.values()]
    if is_wide(shown) if logarithmic is None else logarithmic:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
        if key == "samples":
            axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    lay_out_sweep(axes, [row.cell["point"][axis] for row in rows])
    axes.set(xlabel=axis, ylabel=name)
    return handles


def _dots(axes: Any, rows: list[Row], looks: Looks) -> None:
    key, name = _measure(rows)
    for place, row in enumerate(rows):
        means, bars = _bars([row], key)
        axes.errorbar(means, [place], xerr=bars, capsize=1.5, **looks[row.agent])
    axes.set_yticks(range(len(rows)), [label_of([row], 30) for row in rows], parse_math=False, size=7)
    bounds = {kind: bound for row in rows[::-1] for kind in BOUNDS if (bound := row.bound(kind))}
    for kind, bound in bounds.items():
        axes.axvline(bound, **BOUND_STYLES[kind])
    if is_wide([*bounds.values(), *(row.mean(key) for row in rows)]):
        axes.set_xscale("log")
    else:
        axes.set_xlim(left=0)
        axes.locator_params(axis="x", nbins=3)
    axes.set(xlabel=name + ("\n(grey: lower bounds)" if bounds else ""), ylim=(len(rows) - 0.5, -0.5))
