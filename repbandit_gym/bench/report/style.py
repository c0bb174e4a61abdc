"""How figures look: legible in a paper's column, and telling agents apart without relying on colour."""

import textwrap
from typing import Any

import numpy as np

from .summary import Row, Summary

COLUMN_INCHES = 3.4
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),  # Okabe and Ito's.
    *("#882255", "#999933", "#332288", "#44AA99", "#AA4499", "#117733", "#CC6677"),  # From Paul Tol's muted set.
)
_MARKERS = "os^Dv<>Pph*"
STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "pdf.fonttype": 42,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "0.9",
    "text.usetex": False,
}
BOUND_STYLES: dict[str, dict[str, Any]] = {
    "lower_bound": {"linestyle": ":", "color": "0.35"},
    "lower_bound_full": {"linestyle": "-.", "color": "0.55", "linewidth": 1},
}

Looks = dict[str, dict[str, Any]]


def looks_of(summary: Summary) -> Looks:
    """Each agent's colour and marker, which it keeps in all figures."""
    return {
        agent: {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)], "markersize": 3.5}
        for index, agent in enumerate(summary.manifest["agents"])
    }


def line_of(row: Row, looks: Looks) -> dict[str, Any]:
    """The same for a line, which is dashed where there is no proof."""
    return looks[row.agent] | {"linestyle": "--" if row.heuristic else "-", "linewidth": 1.1}


def is_wide(values: list[Any]) -> bool:
    """Whether these values need a logarithmic axis."""
    known = [value for value in values if value is not None]
    return bool(known) and min(known) > 0 and max(known) > 20 * min(known)


def lay_out_sweep(axes: Any, values: list[float]) -> None:
    """Tick the x axis at these values, on the scale on which they lie more evenly, without ticks that collide."""
    places = np.unique(np.array(values, dtype=float))

    def crowding(spots: Any) -> float:
        return float(np.diff(spots).std() / np.ptp(spots))

    geometric = places[0] > 0 and len(places) > 2 and crowding(np.log(places)) < crowding(places)
    if geometric:
        axes.set_xscale("log")
        axes.set_xticks([], minor=True)
    spots, ticks = np.log(places) if geometric else places, [0]
    names = [_short(place) for place in places]
    for index in range(1, len(places)):
        if spots[index] - spots[ticks[-1]] >= np.ptp(spots) * 0.017 * (len(names[index]) + len(names[ticks[-1]]) + 2):
            ticks.append(index)
    axes.set_xticks(places[ticks], [names[index] for index in ticks])


def _short(value: float) -> str:
    unit, suffix = next(((unit, s) for unit, s in ((1e9, "G"), (1e6, "M"), (1e3, "k")) if abs(value) >= unit), (1, ""))
    return f"{value / unit:.4g}{suffix}"


def label_of(rows: list[Row], width: int) -> str:
    """The agent's label, with the caveats that its numbers need."""
    caveats = {
        **{row.guarantee: row.heuristic for row in rows},
        "code changed since": rows[0].stale,
        "below the bound": any(row.below_bound for row in rows),
        "errs above \u03b4": any(row.above_delta for row in rows),
        f"{sum(r.finished for r in rows)} of {sum(r.planned for r in rows)} runs": any(
            r.finished < r.planned for r in rows
        ),
    }
    notes = ", ".join(caveat for caveat, holds in caveats.items() if holds and caveat not in rows[0].agent)
    return textwrap.fill(rows[0].agent + (f" ({notes})" if notes else ""), width, max_lines=3)


def add_legend(figure: Any, handles: dict[str, Any], lines: int = 0) -> None:
    """The legend below the axes, padded to `lines` so that neighbouring panels keep one height."""
    from matplotlib.lines import Line2D

    blanks = [Line2D([], [], linestyle="")] * (lines - len(handles))
    entries = [*handles.values(), *blanks]
    legend = figure.legend(entries, [" "] * len(entries), loc="outside lower center", frameon=False, handlelength=3)
    # Set afterwards, since matplotlib would drop a label that starts with "_" and typeset one with "$".
    for text, label in zip(legend.get_texts(), handles, strict=False):
        text.set(text=label.partition(":")[2], parse_math=False)
