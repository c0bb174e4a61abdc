"""A picture of a study's status."""

import os

import numpy as np

from .status import Status

_MAX_TASKS, _MAX_ARMS = 60, 40


def save_picture(status: Status, path: str | os.PathLike[str]) -> None:
    """Two heat maps with a task a row: the means, with each answer marked, and the results told."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    tasks, arms = status.tasks[:_MAX_TASKS], status.arms[:_MAX_ARMS]
    figure = Figure((4.5 + 0.5 * len(arms), 2.4 + 0.2 * len(tasks)), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    tables = {"mean": status.means, "results told": np.where(status.available, status.counts, np.nan)}
    for axes, (title, table), colours in zip(panels, tables.items(), ("cividis", "viridis"), strict=True):
        palette = colormaps[colours].with_extremes(bad="0.9")
        image = axes.imshow(table[: len(tasks), : len(arms)], aspect="auto", interpolation="nearest", cmap=palette)
        figure.colorbar(image, ax=axes)
        axes.set_title(title, size=9)
        axes.set_xticks(range(len(arms)), [name[:24] for name in arms], rotation=90, parse_math=False, size=8)
    panels[0].set_yticks(range(len(tasks)), [name[:24] for name in tasks], parse_math=False, size=8)
    answers, certified = status.answers[: len(tasks)], status.certified[: len(tasks)]
    for marker, chosen in (("*", certified), ("o", ~certified)):
        rows = np.flatnonzero(chosen & status.informed[: len(tasks)] & (answers < len(arms)))
        panels[0].scatter(answers[rows], rows, marker=marker, color="white", edgecolors="black", linewidths=0.6)
    cut = f"; the first {len(tasks)} tasks and {len(arms)} arms" * (status.means.shape != (len(tasks), len(arms)))
    figure.suptitle(f"Answers: a star is certified, a circle is not{cut}", size=9)
    figure.savefig(path, dpi=150)
