"""Results on one track side by side: for the terminal, in Markdown and in LaTeX."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ..bench.report.latex_text import escape
from ..bench.report.summary import mean_interval
from ..bench.report.tables import number
from ..util import checks, terminal
from .rules import Runs
from .scorecard import Scorecard, stored_cards
from .tracks import SUITE, track_named

_PROVEN = "proven"
_COLUMNS_OF_A_PAGE = 5


def ranked(cards: Sequence[Scorecard]) -> list[Scorecard]:
    """Sort results, best first."""
    return sorted(cards, key=lambda card: -card.score)


def name_of(card: Scorecard) -> str:
    """The agent's label, with its marks."""
    marks = [_PROVEN] * card.proven + ["tuning seeds"] * (card.seeds == "tuning")
    return f"{card.agent} ({', '.join(marks)})" if marks else card.agent


def _score(card: Scorecard) -> str:
    return f"{card.score:.3g} ({card.interval.low:.3g} to {card.interval.high:.3g})"


def _entry(runs: Runs) -> str:
    """The mean pulls a task, or the mean regret, with half of its 95% interval."""
    if runs.failure:
        return "failed"
    values = runs.sample / (1 if runs.scenario.budget else runs.scenario.yardstick["num_tasks"])
    interval = mean_interval(values)
    half_width = interval.high - values.mean() if interval and not np.allclose(values, values[0], atol=0) else 0
    return f"{number(values.mean())} ± {number(float(f'{half_width:.2g}'))}"


def caption_of(track: str) -> str:
    """What the table of a track shows."""
    measure = "Mean regret" if track_named(track).mode == "fixed-budget" else "Pulls a task"
    return f"{measure} on the track {track} of suite {SUITE}, with 95% intervals. The best that fails nowhere is bold."


def _grid(cards: Sequence[Scorecard], text: Callable[[str], str], bold: Callable[[str], str]) -> list[list[str]]:
    """A header, and a line for each agent with its score and its entry in each scenario."""
    cards = ranked(cards)
    passing = [card for card in cards if not card.failed]

    def cell(entry: str, is_best: bool) -> str:
        return bold(text(entry)) if is_best else text(entry)

    lines = [[text(name_of(card)), cell(_score(card), card in passing[:1])] for card in cards]
    for scenario in cards[0].scenarios:
        best = min((card.scenarios[scenario].sample.mean() for card in passing), default=None)
        for line, card in zip(lines, cards, strict=True):
            runs = card.scenarios[scenario]
            line.append(cell(_entry(runs), card in passing and runs.sample.mean() == best))
    return [["Agent", "Score", *cards[0].scenarios], *lines]


def as_markdown(cards: Sequence[Scorecard]) -> str:
    """The table of agents by scenarios."""
    header, *lines = _grid(cards, lambda text: re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", text), "**{}**".format)
    rule = ["---"] + ["---:"] * (len(header) - 1)
    table = "".join(f"| {' | '.join(line)} |\n" for line in [header, rule, *lines])
    return f"{caption_of(cards[0].track)}\n\n{table}"


def as_latex(cards: Sequence[Scorecard]) -> str:
    """The same for booktabs. Its columns go on in further blocks, so that it fits a page."""
    header, *lines = _grid(cards, lambda text: r"$\pm$".join(map(escape, text.split("±"))), r"\textbf{{{}}}".format)
    blocks = []
    for start in range(1, len(header), _COLUMNS_OF_A_PAGE):
        rows = []
        for line in [header, *lines]:
            cells = [f"{{{line[0]}}}", *line[start : start + _COLUMNS_OF_A_PAGE]]  # A label may begin with a bracket.
            rows.append(" & ".join(cells) + r" \\")
        blocks.append("\n".join([rows[0], r"\midrule", *rows[1:]]))
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}.",
            r"\begin{table*}\centering\scriptsize",
            rf"\caption{{{escape(caption_of(cards[0].track))}}}",
            rf"\begin{{tabular}}{{l{'r' * _COLUMNS_OF_A_PAGE}}}\toprule",
            "\n\\midrule\n".join(blocks),
            r"\bottomrule\end{tabular}\end{table*}",
            "",
        ]
    )


def ranking_as_text(cards: Sequence[Scorecard], own: Sequence[Scorecard] = ()) -> str:
    """Each agent's place, score and failures. An arrow points to the results that are one's `own`."""
    lines = [["", "agent", "score", "95% interval", "failed"]]
    for card in ranked(cards):
        place = 1 + sum(other.score > card.score for other in cards)
        interval = f"{card.interval.low:.3g} to {card.interval.high:.3g}"
        arrow = "> " if card in own else ""
        lines.append([f"{arrow}{place}", name_of(card), f"{card.score:.3g}", interval, str(len(card.failed) or "")])
    return terminal.columns(lines, right=(0, 2, 3, 4))


def scenarios_as_text(cards: Sequence[Scorecard]) -> str:
    """A line for each scenario, with each agent's entry."""
    lines = [["scenario", *(card.agent for card in cards)]]
    lines += [[name, *(_entry(card.scenarios[name]) for card in cards)] for name in cards[0].scenarios]
    return terminal.columns(lines)


def card_as_text(card: Scorecard) -> str:
    """One agent's scenarios, its place among the built-in agents, and its score."""
    is_at_a_budget = track_named(card.track).mode == "fixed-budget"
    lines = [["scenario", "regret" if is_at_a_budget else "pulls a task", "wrong", "times fewer"]]
    for name, runs in card.scenarios.items():
        wrong = "" if is_at_a_budget else f"{runs.errors} of {len(runs.values)}"
        lines.append([name, _entry(runs), wrong, "" if runs.ratio is None else f"{runs.ratio:.3g}"])
    failures = [terminal.paragraph(f"{name} is failed: {why}", "  ") for name, why in card.failed.items()]
    rivals = card.rivals()
    verdict = (
        f"{card.agent} scores {card.score:.3g} on the track {card.track} of suite {SUITE} (95% interval "
        f"{card.interval.low:.3g} to {card.interval.high:.3g}), with the {card.seeds} seeds. That is place "
        f"{card.place} of {len(rivals) + 1}."
    )
    for stored in stored_cards(card.track):
        if stored not in rivals:
            verdict += f" Its stored score is {_score(stored)}."
    if card.failed and not track_named(card.track).forgives:
        verdict += f" With {checks.counted(len(card.failed), 'failed scenario')}, its gains elsewhere do not count."
    parts = [terminal.columns(lines, right=(1, 2, 3)), "\n".join(failures), ranking_as_text([card, *rivals], [card])]
    return "\n\n".join([*filter(None, parts), terminal.paragraph(verdict)])
