"""Pictures of a study's status."""

import os
from typing import Any

import numpy as np

from ...interface.margin_goals import Cheapest, Versus
from ...util.checks import Array
from ...util.terminal import harmless
from .record import StatusRecord
from .standings import BEATEN, OPEN, OVERALL, closest_calls, rewards_of, verdicts

# More tasks or arms, or longer names, would be too small to read.
_MAX_TASKS = 60
_MAX_ARMS = 40
_MAX_NAME_LENGTH = 24
_MAX_LEADS = 40
_COLOURS = {BEATEN: "0.45", OPEN: "tab:orange"}


def save_picture(status: StatusRecord, path: str | os.PathLike[str]) -> None:
    """Two heat maps, with the least settled tasks first: each arm's distance from the leader, and its results."""
    from matplotlib.colors import Normalize, PowerNorm
    from matplotlib.figure import Figure

    sets = status.question.as_sets
    rewards = rewards_of(status)
    is_known = np.isfinite(rewards)
    if sets.has_threshold:
        title = "distance from the threshold"
        distances = np.where(is_known, np.abs(rewards - sets.bar), np.nan)
    else:
        title = "distance behind the leader"
        leaders = np.where(status.chosen & is_known, rewards, np.inf).min(axis=1, keepdims=True)
        behind = np.subtract(
            leaders, rewards, out=np.full(rewards.shape, np.nan), where=is_known & np.isfinite(leaders)
        )
        distances = np.maximum(behind, 0)

    tasks = _least_settled_first(status)[:_MAX_TASKS]
    arms = _nearest_first(distances)[:_MAX_ARMS]
    shown = np.ix_(tasks, arms)
    arm_names = [status.arms[arm][:_MAX_NAME_LENGTH] for arm in arms]
    figure = Figure((4.5 + 0.4 * len(arms), 2.6 + 0.17 * len(tasks)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    # The root spreads the colours over the close calls, which are what matters.
    _heat_map(left, title, distances[shown], "cividis_r", PowerNorm(0.5, vmin=0), arm_names)
    counts = np.where(status.available, status.counts, np.nan)
    _heat_map(right, "results told", counts[shown], "Blues", Normalize(vmin=0), arm_names)
    left.set_yticks(
        range(len(tasks)), [status.tasks[task][:_MAX_NAME_LENGTH] for task in tasks], parse_math=False, size=8
    )

    certified = status.certified[tasks, None]
    is_answer = (status.chosen & status.informed[:, None])[shown]
    for marker, marked in (("*", certified), ("o", ~certified)):
        rows, columns = np.nonzero(marked & is_answer)
        left.scatter(columns, rows, marker=marker, color="white", edgecolors="black", linewidths=0.6)

    heading = "The least settled tasks come first. Stars are proven answers, and circles are unproven answers"
    if status.means.shape != (len(tasks), len(arms)):
        heading += (
            f".\nShown are {len(tasks)} of {len(status.tasks):,} tasks, and {len(arms)} of {len(status.arms):,} arms"
        )
    figure.suptitle(heading, size=9, wrap=True)
    figure.savefig(path, dpi=150)


def draw_leads(status: StatusRecord) -> Any:
    """Draw the closest leads of the least settled tasks with their intervals, and give the figure."""
    from matplotlib.figure import Figure

    table = status.deciding
    goal = status.question
    leads = table.leads
    rows = [0] if status.overall else _least_settled_first(status)[: _MAX_LEADS // 2].tolist()
    limit = goal.margin if isinstance(goal, Versus) else -goal.margin if isinstance(goal, Cheapest) else 0
    is_shown = np.isfinite(leads.means) & (np.arange(len(status.arms)) != table.references[:, None])
    distances = np.abs(leads.means - limit) if isinstance(goal, Versus) else leads.means
    cells = []
    for row in sorted(rows):
        nearest_first = [arm for arm in np.argsort(distances[row]) if is_shown[row, arm] and status.available[row, arm]]
        cells += [(row, arm) for arm in nearest_first[: _MAX_LEADS // len(rows)]]

    figure = Figure((8, 1.3 + 0.22 * len(cells)), layout="constrained")
    axes = figure.subplots()
    words, _ = verdicts(status, table)
    for height, cell in enumerate(cells):
        colour = _COLOURS.get(words[cell], "tab:blue")
        axes.plot([leads.lows[cell], leads.highs[cell]], [height, height], color=colour)
        axes.plot(leads.means[cell], height, "o", color=colour, markersize=4)
    tasks = [OVERALL] if status.overall else status.tasks
    labels = [f"{tasks[row][:_MAX_NAME_LENGTH]}: {status.arms[arm][:_MAX_NAME_LENGTH]}" for row, arm in cells]
    axes.set_yticks(range(len(cells)), list(map(harmless, labels)), parse_math=False, size=8)
    axes.set_ylim(len(cells) + 0.2, -1)
    axes.axvline(limit, color="black", linewidth=0.8, linestyle="--" if limit else "-")
    whose = "The baseline's lead over" if isinstance(goal, Versus) else "The answer's lead over"
    what = "The distance from the threshold of" if goal.as_sets.has_threshold else whose
    axes.set_xlabel(f"{what} each arm, with its 95% interval", size=9)
    key = "Grey arms are ruled out, and orange ones are open." + (" The dashed line is the margin." if limit else "")
    axes.set_title(key, size=9)
    return figure


def _least_settled_first(status: StatusRecord) -> Array:
    """The tasks, with the certified ones last. The others go by their confidence, or their lead over its interval."""
    sureness = status.confidences
    if sureness is None:
        calls = closest_calls(status, status.leads)
        sureness = np.array([own.lead / (own.high - own.low) if own.high > own.low else -np.inf for own in calls])
    return np.lexsort((sureness, status.certified))


def _nearest_first(distances: Array) -> Array:
    """The arms, by their mean of the (M, n) distances. Those without any come last."""
    is_known = np.isfinite(distances)
    means = np.where(is_known, distances, 0).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
    return np.lexsort((means, ~is_known.any(axis=0)))


def _heat_map(axes: Any, title: str, table: Array, colours: str, scale: Any, arms: list[str]) -> None:
    from matplotlib import colormaps

    palette = colormaps[colours].with_extremes(bad="0.9")
    if not np.nanmax(table, initial=0):
        scale.vmax = 1
    image = axes.imshow(table, aspect="auto", interpolation="nearest", cmap=palette, norm=scale)
    axes.figure.colorbar(image, ax=axes, aspect=40)
    axes.set_title(title, size=9)
    axes.set_xticks(range(len(arms)), arms, rotation=90, parse_math=False, size=8)
