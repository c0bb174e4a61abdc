"""The figure of a track's scores, the plot by tag, and the folder that holds them with the tables."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..bench.report import write_text
from ..bench.report.figures import save
from ..bench.report.style import COLUMN_INCHES, STYLE, look_of
from .rules import score_of
from .scorecard import Scorecard
from .tables import as_latex, as_markdown, name_of, ranked
from .tracks import SUITE, track_named

_AXIS_LABEL = "Times fewer pulls than the reference"
_LABEL_WIDTH = 32
_NARROW_RANGE = 50  # An axis of a smaller ratio has ticks between the powers of ten.


def write_comparison(cards: Sequence[Scorecard], folder: Path) -> None:
    """Write table.md, table.tex, and the figures `scores` and `tags` as PNG and PDF, for results on one track."""
    folder.mkdir(parents=True, exist_ok=True)
    write_text(folder / "table.md", as_markdown(cards))
    write_text(folder / "table.tex", as_latex(cards))
    save(_figure(draw_scores, cards, 0.9 + 0.26 * len(cards)), folder / "scores")
    save(_figure(draw_tags, cards, 2.4 + 0.16 * len(cards)), folder / "tags")


def _figure(draw: Any, cards: Sequence[Scorecard], height: float) -> Any:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(COLUMN_INCHES, height), layout="constrained")
        draw(figure.subplots(), ranked(cards))
    return figure


def draw_scores(axes: Any, cards: Sequence[Scorecard]) -> None:
    """Draw each score with its interval. A proven agent's dot is filled, and a cross marks a failed scenario."""
    for row, card in enumerate(cards):
        axes.plot(card.interval, [row, row], color="black", linewidth=1)
        fill = "black" if card.proven else "white"
        axes.plot(card.score, row, "x" if card.failed else "o", color="black", markerfacecolor=fill, markersize=4)
    labels = [_label(card) + " (failed)" * bool(card.failed) for card in cards]
    _lay_out(axes, labels, cards[0].track)


def draw_tags(axes: Any, cards: Sequence[Scorecard]) -> None:
    """Draw each agent's score on the scenarios that have each tag."""
    track = track_named(cards[0].track)
    tags = list(dict.fromkeys(tag for scenario in track.scenarios.values() for tag in scenario.tags))
    offsets = np.linspace(-0.4, 0.4, len(cards) + 2)[1:-1]
    dots = []
    for index, card in enumerate(cards):
        by_tag = [[runs for runs in card.scenarios.values() if tag in runs.scenario.tags] for tag in tags]
        scores = [score_of(track, tagged) for tagged in by_tag]
        dots += axes.plot(scores, np.arange(len(tags)) + offsets[index], linestyle="", **look_of(index))
    _lay_out(axes, tags, track.name)
    axes.figure.legend(dots, [_label(card) for card in cards], loc="outside lower center", frameon=False)


def _label(card: Scorecard) -> str:
    return textwrap.fill(name_of(card), _LABEL_WIDTH, max_lines=2).replace("$", r"\$")


def _lay_out(axes: Any, labels: list[str], track: str) -> None:
    axes.axvline(1, color="0.4", linewidth=0.8)
    axes.set(xscale="log", ylim=(len(labels) - 0.5, -0.5), title=f"{track}, suite {SUITE}")
    axes.set_xlabel(textwrap.fill(_AXIS_LABEL, 20))
    low, high = axes.get_xlim()
    axes.xaxis.get_major_locator().set_params(subs=(1, 2, 5) if high < _NARROW_RANGE * low else (1,))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.set_yticks(range(len(labels)), labels)
