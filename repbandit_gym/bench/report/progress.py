"""Figures of one cell along its pulls: when runs stop, and how good their guesses are on the way."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .style import LegendEntry, Looks, is_wide, label_of, lay_out_sweep, line_of
from .summary import Interval, Row, binomial_interval, mean_interval

# In points: how far the bars of one checkpoint stand apart, and the most that they take together.
_BAR_SPACING = 1.5
_ALL_BARS_WIDTH = 10

Estimate = Callable[[Row, int], tuple[float, Interval | None]]
"""Gives a row's statistic at a checkpoint, and its interval."""


def stopping_times(axes: Any, rows: list[Row], looks: Looks) -> list[LegendEntry]:
    """Draw the share of runs that have stopped, by pulls. A truncated run never stops."""
    from matplotlib.ticker import EngFormatter, NullFormatter

    entries = []
    extremes = []
    for row in rows:
        if not row.finished:
            continue
        pulls = np.sort(list(row.by_run().values()))
        shares = np.arange(len(pulls) + 1) / (len(pulls) + row.statuses["truncated"])  # From 0, before the first stop.
        median_index = (len(pulls) + 1) // 2
        (line,) = axes.step([pulls[0], *pulls], shares, where="post", **line_of(row, looks), markevery=[median_index])
        entries.append(LegendEntry(line, label_of([row])))
        extremes += [pulls[0], pulls[-1]]
    if is_wide(extremes):
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.locator_params(axis="x", nbins=5)
    axes.set(xlabel="pulls", ylabel="share of runs stopped", ylim=(-0.02, 1.02))
    return entries


def regrets_so_far(axes: Any, rows: list[Row], looks: Looks) -> list[LegendEntry]:
    """Draw the mean simple regret of the best guess, at each checkpoint."""
    return _along_checkpoints(axes, rows, looks, _mean_regret_at, "mean simple regret")


def errors_so_far(axes: Any, rows: list[Row], looks: Looks) -> list[LegendEntry]:
    """Draw the share of runs whose best guess misses the goal, at each checkpoint."""
    return _along_checkpoints(axes, rows, looks, _error_rate_at, "error rate")


def _mean_regret_at(row: Row, checkpoint: int) -> tuple[float, Interval | None]:
    regrets = row.checkpoint_regrets[checkpoint]
    return float(np.mean(regrets)), mean_interval(regrets)


def _error_rate_at(row: Row, checkpoint: int) -> tuple[float, Interval | None]:
    errors = row.checkpoint_errors[checkpoint]
    runs = len(row.checkpoint_regrets[checkpoint])
    return errors / runs, binomial_interval(errors, runs)


def _along_checkpoints(axes: Any, rows: list[Row], looks: Looks, estimate: Estimate, name: str) -> list[LegendEntry]:
    """Draw a line of each row's estimates, with their intervals as bars side by side. `name` labels the y axis."""
    from matplotlib.transforms import offset_copy

    entries = []
    spacing = min(_BAR_SPACING, _ALL_BARS_WIDTH / len(rows))
    for place, row in enumerate(rows):
        if not row.checkpoint_regrets:
            continue
        values = []
        intervals = []
        for checkpoint in row.checkpoint_regrets:
            value, interval = estimate(row, checkpoint)
            values.append(value)
            intervals.append(interval or Interval(value, value))
        checkpoints = np.array(list(row.checkpoint_regrets), float)
        lows, highs = np.array(intervals).T
        (line,) = axes.plot(checkpoints, values, **line_of(row, looks))
        bars = axes.vlines(checkpoints, lows, highs, color=looks[row.agent]["color"], linewidth=0.7)
        shift = spacing * (place - (len(rows) - 1) / 2)
        bars.set_transform(offset_copy(axes.transData, axes.figure, x=shift, units="points"))
        entries.append(LegendEntry(line, label_of([row])))
    lay_out_sweep(axes, [checkpoint for row in rows for checkpoint in row.checkpoint_regrets])
    axes.set(xlabel="pulls so far", ylabel=name, ylim=(0, None))
    return entries
