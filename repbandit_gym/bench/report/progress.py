"""Figures of one cell along its pulls: when runs stop, and how good their guesses are on the way."""

from typing import Any

import numpy as np

from .style import Looks, is_wide, label_of, lay_out_sweep, line_of
from .summary import Row, binomial_interval, mean_interval


def stopping_times(axes: Any, rows: list[Row], looks: Looks) -> dict[str, Any]:
    """The share of runs that have stopped, by pulls. A truncated run never does."""
    from matplotlib.ticker import EngFormatter, NullFormatter

    handles, times = {}, {row: np.sort(list(row.by_run().values())) for row in rows if row.finished}
    for index, (row, own) in enumerate(times.items()):
        shares = np.arange(len(own) + 1) / (len(own) + row.statuses["truncated"])
        style = line_of(row, looks) | {"markevery": [(len(own) + 1) // 2]}
        (handles[f"{index}:{label_of([row], 52)}"],) = axes.step([own[0], *own], shares, where="post", **style)
    if is_wide([end for own in times.values() for end in own[[0, -1]]]):
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.locator_params(axis="x", nbins=5)
    axes.set(xlabel="pulls", ylabel="share of runs stopped", ylim=(-0.02, 1.02))
    return handles


def regrets_so_far(axes: Any, rows: list[Row], looks: Looks) -> dict[str, Any]:
    """The mean simple regret of the best guess, at each checkpoint."""
    points = {row: [(np.mean(own), mean_interval(own)) for own in row.curve.values()] for row in rows}
    return _along_checkpoints(axes, points, looks, "mean simple regret")


def errors_so_far(axes: Any, rows: list[Row], looks: Looks) -> dict[str, Any]:
    """The share of runs whose best guess is wrong in any task, likewise."""
    counts = {row: [(row.curve_errors[pulls], len(own)) for pulls, own in row.curve.items()] for row in rows}
    points = {
        row: [(wrong / runs, binomial_interval(wrong, runs)) for wrong, runs in own] for row, own in counts.items()
    }
    return _along_checkpoints(axes, points, looks, "error rate")


def _along_checkpoints(axes: Any, points: dict[Row, Any], looks: Looks, name: str) -> dict[str, Any]:
    handles = {}
    for index, (row, own) in enumerate(points.items()):
        if own:
            pulls, ends = np.array(list(row.curve), float), np.array([ends or (mean, mean) for mean, ends in own])
            line = axes.plot(pulls, [mean for mean, _ in own], **line_of(row, looks))
            axes.fill_between(pulls, *ends.T, color=looks[row.agent]["color"], alpha=0.15, linewidth=0)
            handles[f"{index}:{label_of([row], 52)}"] = line[0]
    lay_out_sweep(axes, [pulls for row in points for pulls in row.curve])
    axes.set(xlabel="pulls so far", ylabel=name, ylim=(0, None))
    return handles
