"""Which figures a report has, their sizes and their files."""

import functools
import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ...util.files import replacing
from ..figure_options import options_for
from . import means, progress
from .style import COLUMN_INCHES, STYLE, LegendEntry, Looks, add_legend, looks_of
from .summary import BOUNDS, Row, Summary

FILE_NAME = re.compile(r"\d+-[A-Za-z0-9-]*\.(png|pdf)")
"""The names that `all_figures` can give."""

# The figures of one kind for one env. More would show more of a large sweep, and make the page slow and long.
_MAX_FIGURES = 24
# The characters of an env's label that go into a file's name, and that fit in a line of a title.
_MAX_NAME_LENGTH = 40
_TITLE_WIDTH = 50
# Sharp enough for print. More dots would swell the page, which embeds every PNG.
_DOTS_PER_INCH = 250
# Heights in inches: of a figure without its legend or dots, and of each line of the legend or each dot.
_LINES_HEIGHT = 2.3
_OVERVIEW_HEIGHT = 4.5
_LEGEND_LINE_HEIGHT = 0.14
_DOTS_HEIGHT = 1
_DOT_HEIGHT = 0.22
# With its title and labels, a plot is at least this many times as tall as its legend.
_PLOT_TO_LEGEND = 2.5

DrawLines = Callable[[Any, list[Row], Looks], list[LegendEntry]]
"""Draws rows on matplotlib's axes, and returns the entries for the legend."""


class NamedFigure(NamedTuple):
    """A matplotlib figure, with its env's label and its file's name without the ending."""

    env: str
    stem: str
    figure: Any


@dataclass(frozen=True)
class _Kind:
    """One kind of figure for one env.

    Attributes:
        name: One of `figure_options.KINDS`.
        rows: The rows that have anything to show in it.
        draw_lines: Draws them, or is None for dots.
        swept: The parameter on the x axis, if any. Each value of every other parameter gets a figure of its own.
    """

    name: str
    rows: list[Row]
    draw_lines: DrawLines | None
    swept: str | None = None


def save(figure: Any, stem: Path) -> Path:
    """Write a figure as PDF and PNG, each wholly or not at all, and return the PNG's path."""
    import matplotlib

    png = Path(f"{stem}.png")
    with matplotlib.rc_context(STYLE):
        with replacing(Path(f"{stem}.pdf")) as file:
            figure.savefig(file, format="pdf", metadata={"CreationDate": None})
        with replacing(png) as file:
            figure.savefig(file, format="png", dpi=_DOTS_PER_INCH)
    return png


def all_figures(summary: Summary) -> Iterator[NamedFigure]:
    """For each env, the means along its first numeric sweep or else as dots, and then the runs of each cell."""
    looks = looks_of(summary)
    sections = summary.manifest.get("figures", [])
    for env_number, (env, rows) in enumerate(summary.envs.items(), 1):
        safe_name = re.sub("[^A-Za-z0-9]+", "-", env).strip("-")[:_MAX_NAME_LENGTH]
        for kind in _kinds_for(rows, options_for(sections, env, "means").get("bounds", True)):
            options = options_for(sections, env, kind.name)
            groups = list(_group_by_title(env, kind, options).items())
            for part, (title, shown) in enumerate(groups[:_MAX_FIGURES], 1):
                stem = f"{env_number}-{safe_name}" + ("" if kind.name == "means" else f"-{kind.name}")
                if len(groups) > 1:
                    stem += f"-{part}"
                yield NamedFigure(env, stem, _draw(kind.draw_lines, shown, looks, title, options))


def _kinds_for(rows: list[Row], with_bounds: bool) -> list[_Kind]:
    swept = _first_numeric_sweep(rows)
    draw_means = functools.partial(means.curves, swept=swept, with_bounds=with_bounds) if swept else None
    stopping_rows = [row for row in rows if row.finished and not row.fixed_budget]
    rows_with_checkpoints = [row for row in rows if row.checkpoint_regrets]
    return [
        _Kind("means", rows, draw_means, swept),
        _Kind("stopping", stopping_rows, progress.stopping_times),
        _Kind("regret", rows_with_checkpoints, progress.regrets_so_far),
        _Kind("errors", rows_with_checkpoints, progress.errors_so_far),
    ]


def _first_numeric_sweep(rows: list[Row]) -> str | None:
    """The first swept parameter that takes several numbers and nothing else, or None."""
    for name in rows[0].cell["point"]:
        values = [row.cell["point"].get(name) for row in rows]
        if all(type(value) in (int, float) for value in values) and len(set(values)) > 1:
            return name
    return None


def _group_by_title(env: str, kind: _Kind, options: dict[str, Any]) -> dict[str, list[Row]]:
    """The rows of each figure of this kind. A title names the env, and the swept values that its rows share."""
    groups: dict[str, list[Row]] = {}
    for row in kind.rows:
        if row.agent not in options.get("agents", [row.agent]):
            continue
        shared = [f"{name}={value}" for name, value in row.cell["point"].items() if name != kind.swept]
        if row.goal.name != "best-arm" and "goal" not in row.cell["point"]:
            shared.append(f"goal={row.goal.name}")
        title = ", ".join([options.get("title", env), *shared])
        groups.setdefault(title, []).append(row)
    return groups


def _count_agents(rows: list[Row]) -> int:
    return len({row.agent for row in rows})


def _draw(draw_lines: DrawLines | None, rows: list[Row], looks: Looks, title: str, options: dict[str, Any]) -> Any:
    """A figure of these rows: lines with a legend, or without `draw_lines` dots."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE):
        figure = Figure((COLUMN_INCHES, _DOTS_HEIGHT + _DOT_HEIGHT * _count_agents(rows)), layout="constrained")
        axes = figure.subplots()
        if draw_lines is None:
            means.dots(axes, rows, looks, options.get("bounds", True))
        else:
            legend_height = _LEGEND_LINE_HEIGHT * add_legend(figure, draw_lines(axes, rows, looks))
            figure.set_figheight(max(_LINES_HEIGHT, _PLOT_TO_LEGEND * legend_height) + legend_height)
        figure.suptitle(textwrap.fill(title, _TITLE_WIDTH), parse_math=False, size=8)
        _apply_options(axes, options, has_y_scale=draw_lines is not None)
    return figure


def _apply_options(axes: Any, options: dict[str, Any], has_y_scale: bool) -> None:
    """Set the labels and scales that the experiment asks for. Dots have names along y, which take no scale."""
    for name, axis in {"x": axes.xaxis, "y": axes.yaxis}.items():
        if f"{name}_label" in options:
            axis.set_label_text(options[f"{name}_label"], parse_math=False)
        scale = options.get(f"{name}_scale", axis.get_scale())
        can_be_scaled = (name == "x" or has_y_scale) and (scale == "linear" or axis.get_data_interval()[1] > 0)
        if scale != axis.get_scale() and can_be_scaled:
            axes.autoscale(axis=name)  # Frees a limit at 0, which a logarithmic axis cannot have.
            axes.set(**{f"{name}scale": scale})


def overview(summary: Summary) -> Any:
    """All envs side by side: on a linear scale above, as in the paper, and on a logarithmic one below."""
    import matplotlib
    from matplotlib.figure import Figure

    looks = looks_of(summary)
    num_envs = len(summary.envs)
    legend_lines = len(BOUNDS) + max(_count_agents(rows) for rows in summary.envs.values())
    height = _OVERVIEW_HEIGHT + _LEGEND_LINE_HEIGHT * legend_lines
    with matplotlib.rc_context(STYLE):
        figure = Figure((COLUMN_INCHES * num_envs, height), layout="constrained")
        columns = figure.subfigures(1, num_envs, squeeze=False)[0]
        for column, (env, rows) in zip(columns, summary.envs.items(), strict=True):
            upper, lower = column.subplots(2, sharex=True)
            means.curves(upper, rows, looks, "num_tasks", logarithmic=False)
            upper.set(xlabel="", title=env)
            entries = means.curves(lower, rows, looks, "num_tasks", logarithmic=True)
            add_legend(column, entries, lines=legend_lines)
    return figure
