"""Figures of the agents' means: as curves along a sweep, or as dots in one cell."""

import math
from typing import Any

from .style import BOUND_STYLES, LegendEntry, Looks, is_wide, label_of, lay_out_sweep, line_of
from .summary import BOUNDS, Interval, Row

# The characters of a label beside its dot. More would leave less room for the axes.
_DOT_LABEL_WIDTH = 30


def curves(
    axes: Any, rows: list[Row], looks: Looks, swept: str, logarithmic: bool | None = None, with_bounds: bool = True
) -> list[LegendEntry]:
    """Draw each agent's mean, and the lower bounds, along a swept parameter.

    Args:
        axes: Matplotlib's.
        rows: Rows of one env that differ only in the agent and in that parameter.
        looks: The agents' colours and markers.
        swept: The parameter on the x axis.
        logarithmic: Whether the y axis is logarithmic. By default it is if the values span a wide range.
        with_bounds: Whether to draw the lower bounds.

    Returns:
        The entries for the legend.
    """
    from matplotlib.ticker import EngFormatter

    def x_of(row: Row) -> float:
        return row.cell["point"][swept]

    measure = rows[0].measure
    y_label = _name_of_measure(rows[0])
    rows = sorted(rows, key=x_of)
    entries = []
    for agent in dict.fromkeys(row.agent for row in rows):
        agent_rows = [row for row in rows if row.agent == agent]
        means, bars = _means_and_bars(agent_rows, measure)
        style = line_of(agent_rows[0], looks)
        handle = axes.errorbar([x_of(row) for row in agent_rows], means, bars, **style, capsize=1.5)
        entries.append(LegendEntry(handle, label_of(agent_rows)))
    drawn_values = [row.mean(measure) for row in rows]
    for key, name in BOUNDS.items():
        bound_at = {x_of(row): row.bound(key) for row in rows if row.bound(key)}
        if bound_at and with_bounds:
            (line,) = axes.plot(list(bound_at), list(bound_at.values()), **BOUND_STYLES[key])
            entries.append(LegendEntry(line, f"lower bound, {name}"))
            drawn_values += bound_at.values()
    if logarithmic is None:
        logarithmic = is_wide(drawn_values)
    if logarithmic:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
        if measure == "samples":
            axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    lay_out_sweep(axes, [x_of(row) for row in rows])
    axes.set(xlabel=swept, ylabel=y_label)
    return entries


def dots(axes: Any, rows: list[Row], looks: Looks, with_bounds: bool = True) -> None:
    """Draw the mean of each agent in one cell as a labelled dot, from the top down, and the lower bounds as lines."""
    measure = rows[0].measure
    for height, row in enumerate(rows):
        means, bars = _means_and_bars([row], measure)
        axes.errorbar(means, [height], xerr=bars, capsize=1.5, **looks[row.agent])
    labels = [label_of([row], _DOT_LABEL_WIDTH) for row in rows]
    axes.set_yticks(range(len(rows)), labels, parse_math=False, size=7)
    # Where the rows disagree on a bound, the first row that has it overwrites the others.
    bounds = {key: row.bound(key) for row in reversed(rows) for key in BOUNDS if row.bound(key) and with_bounds}
    for key, bound in bounds.items():
        axes.axvline(bound, **BOUND_STYLES[key])
    if is_wide([*bounds.values(), *(row.mean(measure) for row in rows)]):
        axes.set_xscale("log")
    else:
        axes.set_xlim(left=0)
        axes.locator_params(axis="x", nbins=3)
    x_label = _name_of_measure(rows[0])
    if bounds:
        x_label += "\n(grey: lower bounds)"
    axes.set(xlabel=x_label, ylim=(len(rows) - 0.5, -0.5))


def _name_of_measure(row: Row) -> str:
    return "mean simple regret" if row.fixed_budget else f"mean {row.cost_name}"


def _means_and_bars(rows: list[Row], measure: str) -> tuple[list[float], list[list[float]]]:
    """The (N,) means, NaN where no run finished, and the (2, N) distances to their intervals' low and high ends."""
    means = []
    below = []
    above = []
    for row in rows:
        mean = row.mean(measure)
        if mean is None:
            mean = math.nan
        interval = row.interval(measure) or Interval(mean, mean)
        means.append(mean)
        below.append(abs(interval.low - mean))
        above.append(abs(interval.high - mean))
    return means, [below, above]
