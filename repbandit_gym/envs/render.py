"""Pictures of an episode: for each task and arm, the pulls and the mean reward seen. They show no truth."""

import numpy as np

from ..instances.base import Instance
from ..util.checks import Array

_MAX_TEXT_TASKS, _MAX_TEXT_ARMS = 1000, 24
_MAX_IMAGE_TASKS, _MAX_IMAGE_ARMS = 900, 200


def _means(counts: Array, sums: Array) -> Array:
    return np.divide(sums, counts, out=np.full(counts.shape, np.nan), where=counts > 0)


def _heading(counts: Array, tasks: int, arms: int) -> str:
    cut = counts.shape[0] > tasks or counts.shape[1] > arms
    shown = f"; showing the first {min(tasks, counts.shape[0])} tasks and {min(arms, counts.shape[1])} arms"
    return f"{counts.sum():,.0f} pulls" + shown * cut


def as_text(counts: Array, sums: Array, instance: Instance) -> str:
    """A table with a task a row. A cell is "mean (pulls)", and a star marks the row's best mean."""
    means = _means(counts, sums)
    arms = range(min(instance.num_arms, _MAX_TEXT_ARMS))
    rows = [["task", *(instance.arm_name(arm) for arm in arms)]]
    for task in range(min(instance.num_tasks, _MAX_TEXT_TASKS)):
        best = np.nanargmax(means[task]) if counts[task].any() else -1
        shown = instance.in_own_units(means[task])
        cells = ["." if instance.available[task, arm] else "n/a" for arm in arms]
        for arm in np.flatnonzero(counts[task, : len(arms)]):
            cells[arm] = f"{'*' * int(arm == best)}{shown[arm]:.3g} ({counts[task, arm]:.0f})"
        rows.append([instance.task_name(task), *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]
    return "\n".join([_heading(counts, _MAX_TEXT_TASKS, _MAX_TEXT_ARMS) + "; mean (pulls)", *lines]) + "\n"


def as_image(counts: Array, sums: Array, instance: Instance) -> Array:
    """A (480, 1120, 3) image of two heat maps with a task a column. Grey is never pulled, white unavailable."""
    from matplotlib import colormaps
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(11.2, 4.8), dpi=100, layout="constrained")
    canvas, (upper, lower) = FigureCanvasAgg(figure), figure.subplots(2, sharex=True)
    shown = (slice(_MAX_IMAGE_TASKS), slice(_MAX_IMAGE_ARMS))
    panels = (
        (upper, np.where(counts > 0, counts, np.nan), "pulls", "viridis", LogNorm(1, max(10, counts.max()))),
        (
            lower,
            instance.in_own_units(_means(counts, sums)),
            f"mean {'cost' if instance.minimize else 'reward'} seen",
            "cividis",
            None,
        ),
    )
    for axes, table, label, colours, norm in panels:
        palette = colormaps[colours].with_extremes(bad="0.85")
        image = axes.imshow(table[shown].T, aspect="auto", interpolation="nearest", cmap=palette, norm=norm)
        if not instance.complete:
            axes.imshow(
                np.where(instance.available[shown].T[..., None], 0.0, np.ones(4)),
                aspect="auto",
                interpolation="nearest",
            )
        figure.colorbar(image, ax=axes, label=label, pad=0.01, aspect=12)
        axes.set_ylabel("arm")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if instance.arm_names and instance.num_arms <= 20:
            axes.set_yticks(range(instance.num_arms), [n[:20] for n in instance.arm_names], parse_math=False, size=7)
    upper.set_title(
        _heading(counts, _MAX_IMAGE_TASKS, _MAX_IMAGE_ARMS) + "; white is unavailable" * (not instance.complete)
    )
    lower.set_xlabel("task")
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
