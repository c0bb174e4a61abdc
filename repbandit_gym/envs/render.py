"""Pictures of an episode: for each task and arm, the pulls and the mean reward seen. They show no truth."""

from typing import Any

import numpy as np

from ..instances.base import Instance
from ..interface.batches import Batch, Tally
from ..util.checks import Array

# Tasks and arms beyond these are left out, since they would not be legible.
_MAX_TEXT_TASKS = 1000
_MAX_TEXT_ARMS = 24
_MAX_IMAGE_TASKS = 900
_MAX_IMAGE_ARMS = 200
_MAX_LABELLED_ARMS = 20
_MAX_LABEL_LENGTH = 20


class History:
    """What an episode has shown so far.

    Attributes:
        counts: (M, n) the pulls of each task and arm.
        sums: (M, n) the sums of their rewards.
    """

    def __init__(self, instance: Instance) -> None:
        self.counts = np.zeros((instance.num_tasks, instance.num_arms))
        self.sums = np.zeros((instance.num_tasks, instance.num_arms))

    def add_pull(self, task: int, arm: int, reward: float) -> None:
        """Count one pull."""
        self.counts[task, arm] += 1
        self.sums[task, arm] += reward

    def add_batch(self, batch: Batch, tally: Tally) -> None:
        """Count the pulls of a batch."""
        cells = (batch.tasks[tally.rows], tally.actions)
        np.add.at(self.counts, cells, tally.counts.astype(float))
        np.add.at(self.sums, cells, tally.sums)

    def means(self) -> Array:
        """(M, n) the mean rewards seen, with NaN where there was no pull."""
        return np.divide(self.sums, self.counts, out=np.full(self.counts.shape, np.nan), where=self.counts > 0)


def _heading(history: History, max_tasks: int, max_arms: int) -> str:
    num_tasks, num_arms = history.counts.shape
    heading = f"{history.counts.sum():,.0f} pulls"
    if num_tasks > max_tasks or num_arms > max_arms:
        heading += f"; showing the first {min(max_tasks, num_tasks)} tasks and {min(max_arms, num_arms)} arms"
    return heading


def as_text(history: History, instance: Instance) -> str:
    """A table with a task a row. A cell is "mean (pulls)", and a star marks the row's best mean."""
    means = history.means()
    arms = range(min(instance.num_arms, _MAX_TEXT_ARMS))
    rows = [["task", *(instance.arm_name(arm) for arm in arms)]]
    for task in range(min(instance.num_tasks, _MAX_TEXT_TASKS)):
        counts = history.counts[task]
        best_arm = np.nanargmax(means[task]) if counts.any() else None
        shown_means = instance.in_own_units(means[task])
        cells = ["." if instance.available[task, arm] else "n/a" for arm in arms]
        for arm in np.flatnonzero(counts[: len(arms)]):
            star = "*" if arm == best_arm else ""
            cells[arm] = f"{star}{shown_means[arm]:.3g} ({counts[arm]:.0f})"
        rows.append([instance.task_name(task), *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]
    heading = _heading(history, _MAX_TEXT_TASKS, _MAX_TEXT_ARMS) + "; mean (pulls)"
    return "\n".join([heading, *lines]) + "\n"


def as_image(history: History, instance: Instance) -> Array:
    """A (480, 1120, 3) image of two heat maps with a task a column. Grey is never pulled, white unavailable."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11.2, 4.8), dpi=100, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    upper, lower = figure.subplots(2, sharex=True)

    pulls = np.where(history.counts > 0, history.counts, np.nan)
    log_scale = LogNorm(1, max(10, history.counts.max()))
    _draw_heat_map(upper, pulls, instance, label="pulls", colours="viridis", scale=log_scale)
    quantity = "cost" if instance.minimize else "reward"
    means = instance.in_own_units(history.means())
    _draw_heat_map(lower, means, instance, label=f"mean {quantity} seen", colours="cividis")

    title = _heading(history, _MAX_IMAGE_TASKS, _MAX_IMAGE_ARMS)
    if not instance.complete:
        title += "; white is unavailable"
    upper.set_title(title)
    lower.set_xlabel("task")
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _draw_heat_map(axes: Any, table: Array, instance: Instance, *, label: str, colours: str, scale: Any = None) -> None:
    """Draw an (M, n) table and its colour bar. NaN is grey."""
    from matplotlib import colormaps
    from matplotlib.ticker import MaxNLocator

    shown = (slice(_MAX_IMAGE_TASKS), slice(_MAX_IMAGE_ARMS))
    palette = colormaps[colours].with_extremes(bad="0.85")
    image = axes.imshow(table[shown].T, aspect="auto", interpolation="nearest", cmap=palette, norm=scale)
    if not instance.complete:
        # An RGBA layer that is transparent over the available cells, and white over the others.
        cover = np.where(instance.available[shown].T[..., None], 0.0, np.ones(4))
        axes.imshow(cover, aspect="auto", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label=label, pad=0.01, aspect=12)
    axes.set_ylabel("arm")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if instance.arm_names and instance.num_arms <= _MAX_LABELLED_ARMS:
        names = [name[:_MAX_LABEL_LENGTH] for name in instance.arm_names]
        axes.set_yticks(range(instance.num_arms), names, parse_math=False, size=7)
