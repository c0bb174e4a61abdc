"""A picture of a study's status."""

import os
from typing import Any

import numpy as np

from ..util.checks import Array
from .status import Status

# More tasks or arms, or longer names, would be too small to read.
_MAX_TASKS = 60
_MAX_ARMS = 40
_MAX_NAME_LENGTH = 24


def save_picture(status: Status, path: str | os.PathLike[str]) -> None:
    """Two heat maps with a task a row: the means, with each answer marked, and the results told."""
    from matplotlib.figure import Figure

    tasks = [name[:_MAX_NAME_LENGTH] for name in status.tasks[:_MAX_TASKS]]
    arms = [name[:_MAX_NAME_LENGTH] for name in status.arms[:_MAX_ARMS]]
    shown = (slice(len(tasks)), slice(len(arms)))
    figure = Figure((4.5 + 0.5 * len(arms), 2.4 + 0.2 * len(tasks)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    _heat_map(left, "mean", status.means[shown], "cividis", arms)
    _heat_map(right, "results told", np.where(status.available, status.counts, np.nan)[shown], "viridis", arms)
    left.set_yticks(range(len(tasks)), tasks, parse_math=False, size=8)

    certified = status.certified[: len(tasks), None]
    is_visible = (status.chosen & status.informed[:, None])[shown]
    for marker, marked in (("*", certified), ("o", ~certified)):
        rows, columns = np.nonzero(marked & is_visible)
        left.scatter(columns, rows, marker=marker, color="white", edgecolors="black", linewidths=0.6)

    title = "Answers: a star is certified, a circle is not"
    if status.means.shape != (len(tasks), len(arms)):
        title += f"; the first {len(tasks)} tasks and {len(arms)} arms"
    figure.suptitle(title, size=9)
    figure.savefig(path, dpi=150)


def _heat_map(axes: Any, title: str, table: Array, colours: str, arms: list[str]) -> None:
    from matplotlib import colormaps

    palette = colormaps[colours].with_extremes(bad="0.9")
    image = axes.imshow(table, aspect="auto", interpolation="nearest", cmap=palette)
    axes.figure.colorbar(image, ax=axes)
    axes.set_title(title, size=9)
    axes.set_xticks(range(len(arms)), arms, rotation=90, parse_math=False, size=8)
