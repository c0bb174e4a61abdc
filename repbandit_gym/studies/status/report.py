"""A study's standings as Markdown for a pull request, or as one HTML page with a picture. Names stay text."""

import base64
import html
import io
import re
from typing import Any, NamedTuple

import numpy as np

from ...interface.guarantees import PROVEN, UNFINISHED
from ...interface.margin_goals import Cheapest, Versus
from ...util import terminal
from .picture import draw_leads
from .record import StatusRecord
from .standings import ANSWER, BEATEN, OVERALL, standings_table
from .text import answers_table, explanations, gate_text, promise_text, status_facts, totals_text, with_interval

FORMATS = {".md": "markdown", ".html": "html"}
"""Each format of a report, by the suffix of its file."""
# A comment on a pull request holds about 65,000 characters.
_MOST_ROWS = {"markdown": 150, "html": 5000}
# An underscore inside a word is plain text.
_MARKDOWN_SIGN = re.compile(r"[\\`*\[\]|~$#!]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em; }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2em 0.8em; border-bottom: 1px solid #ccc; text-align: left; overflow-wrap: anywhere; }
img { max-width: 100%; }
"""


class Heading(NamedTuple):
    """A title of a part."""

    text: str


Block = Heading | str | list[list[str]]
"""A heading, a paragraph, or a table whose first line is its header."""


def as_markdown(status: StatusRecord) -> str:
    """Write the report as Markdown."""
    parts = []
    for block in _summary(status, _MOST_ROWS["markdown"]) + _details(status, _MOST_ROWS["markdown"]):
        if isinstance(block, list):
            header, *lines = ([_as_markdown_text(cell) for cell in line] for line in block)
            parts.append("\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *lines)))
        else:
            parts.append(f"### {block.text}" if isinstance(block, Heading) else _as_markdown_text(block))
    return "\n\n".join(parts) + "\n"


def _as_markdown_text(text: str) -> str:
    one_line = re.sub(r"\s", " ", terminal.harmless(text))
    return html.escape(_MARKDOWN_SIGN.sub(r"\\\g<0>", one_line), quote=False)


def as_html(status: StatusRecord) -> str:
    """Write the report as a page that needs no other file."""
    picture = io.BytesIO()
    draw_leads(status).savefig(picture, format="png", dpi=110)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>Report of a study</title>\n<style>{_STYLE}</style>\n{summary_as_html(status)}\n"
        f'<img alt="The closest leads, with their 95% intervals" src="{source}">\n'
        f"{_blocks_as_html(_details(status, _MOST_ROWS['html']))}\n</html>\n"
    )


def summary_as_html(status: StatusRecord) -> str:
    """Write the answers, the promise and the totals as a part of a page."""
    return _blocks_as_html(_summary(status, _MOST_ROWS["html"]))


def _blocks_as_html(blocks: list[Block]) -> str:
    def element(tag: str, text: str) -> str:
        return f"<{tag}>{html.escape(terminal.harmless(text))}</{tag}>"

    parts = []
    for block in blocks:
        if isinstance(block, list):
            lines = ["".join(element("td" if row else "th", cell) for cell in line) for row, line in enumerate(block)]
            parts.append("<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>")
        else:
            parts.append(element("h2", block.text) if isinstance(block, Heading) else element("p", block))
    return "\n".join(parts)


def _summary(status: StatusRecord, most_rows: int) -> list[Block]:
    facts = status_facts(status)
    table = answers_table(facts)
    verdict = [gate_text(status)] if isinstance(status.question, Versus) else []
    blocks: list[Block] = [Heading("Answers"), *verdict, promise_text(facts), *_cut(table, most_rows, "tasks")]
    return [*blocks, *explanations(facts), totals_text(facts)]


def _details(status: StatusRecord, most_rows: int) -> list[Block]:
    columns = standings_table(status)
    rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    blocks: list[Block] = [Heading("Standings")]
    if status.overall is not None and len(rows) > most_rows:
        rows = rows[: len(rows) - int(status.available.sum())]
    by_task: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        by_task.setdefault(row["task"], []).append(row)
    for own in by_task.values():
        own.sort(key=lambda row: (row["verdict"] != ANSWER, row["lead"] is None, row["lead"] or 0))
    each = max(most_rows // len(by_task), 2)
    if any(len(own) > each for own in by_task.values()):
        blocks.append(f"Each task shows its first {each} arms, and the study's standings have all.")

    has_a_model = status.confidences is not None
    header = ["task", "arm", "results", "estimate" if has_a_model else "mean", "lead", "verdict"]
    header += ["price"] * isinstance(status.question, Cheapest)
    lines = [_line(status, row) for own in by_task.values() for row in own[:each]]
    blocks += _cut([header, *lines], most_rows, "rows")
    paired = " A lead compares two arms on the items that both have met." if status.cached is not None else ""
    notes = f"The brackets hold 95% intervals, which are not proven.{paired}"
    if has_a_model:
        notes += (
            " An estimate is no plain mean: it draws on the other tasks and on any earlier observations. Where rounds "
            "differ in level, it is on the level of the task's oldest results."
        )
    if (status.cached or 0) > status.reused:
        notes += " Cached results that are not among an arm's results still limit its mean and its lead."
    if isinstance(status.question, Cheapest):
        notes += ' A lead is the answer\'s, while "too far behind" is against the best arm.'
    blocks.append(f"{notes} A verdict is proven only where it says so.")
    if status.guarantee in (PROVEN, UNFINISHED):
        blocks += [Heading("What the proof rests on"), status.claim]
    return blocks


def _line(status: StatusRecord, row: dict[str, Any]) -> list[str]:
    verdict = row["verdict"]
    is_reference = row["arm"] == row["lead_of"]
    if isinstance(status.question, Versus):
        verdict = "baseline" if is_reference else {ANSWER: "passes", BEATEN: "fails"}.get(verdict, verdict)
    price = []
    if isinstance(status.question, Cheapest):
        prices = np.broadcast_to(status.question.prices, status.counts.shape)[status.tasks.index(row["task"])]
        own, of_the_answer = (prices[status.arms.index(row[key])] for key in ("arm", "lead_of"))
        price = [f"{own:.4g}"]
        if verdict == BEATEN and own != of_the_answer:
            verdict = "dearer" if own > of_the_answer else "too far behind"
    if status.overall is not None and row["task"] != OVERALL:
        verdict = "-"
    return [
        row["task"],
        row["arm"],
        f"{row['pulls']:,}",
        with_interval(row["mean"], row["low"], row["high"]),
        "-" if is_reference else with_interval(row["lead"], row["lead_low"], row["lead_high"]),
        f"{verdict} (proven)" if row["proven"] and verdict not in ("baseline", "-") else verdict,
        *price,
    ]


def _cut(table: list[list[str]], most_rows: int, what: str) -> list[Block]:
    if len(table) <= most_rows + 1:
        return [table]
    return [table[: most_rows + 1], f"Another {len(table) - 1 - most_rows:,} {what} are not shown."]
