"""A study's status as plain values, and in words."""

import math
from typing import Any

import numpy as np

from ...interface.guarantees import PROVEN, UNFINISHED, VOID
from ...util import checks, terminal
from ...util.terminal import finite_or_none, task_table
from .leads import Table
from .record import StatusRecord
from .standings import OVERALL, Standing, closest_calls, notes_on_leads

# A posterior probability is shown as at most this, so that it never reads as certainty.
_MAX_SHOWN_CONFIDENCE = 0.999
_LEAST_SHOWN_SHARE = 1e-12  # An uncertainty below this part of its number is rounding error.
_MOST_DECIMALS = 15
_LEAST_NAME_WIDTH = 9


def status_facts(status: StatusRecord) -> dict[str, Any]:
    """A study's status as plain values, which JSON can hold."""
    cache = {} if status.cached is None else {"cached": status.cached, "reused": status.reused}
    return {
        "format_version": 1,
        "agent": status.agent,
        "goal": status.goal,
        "guarantee": status.guarantee,
        "regret_bound": finite_or_none(status.regret_bound),
        "claim": status.claim,
        "promise": status.promise,
        "budget_left": status.budget_left,
        "done": status.done,
        "truncated": status.truncated,
        "pending": status.pending,
        "unasked": status.unasked,
        "earlier": status.earlier,
        "failures": status.failures,
        "failing": [list(cell) for cell in status.failing],
        "lost": status.lost,
        "scored": status.scored,
        "full_cost": status.full_cost,
        **cache,
        "pulls": int(status.counts.sum()),
        "spend": status.spend,
        "max_spend": status.max_spend,
        "full_spend": status.full_spend,
        "forecast": status.forecast and list(status.forecast),
        "forecast_unit": "spend" if status.has_prices else "calls",
        "is_by_task": status.question.is_by_task,
        "notes": notes_on_leads(status),
        "tasks": dict(zip(status.tasks, _facts_of_rows(status, status.leads), strict=True)),
        "overall": status.overall and _facts_of_rows(status, status.overall)[0],
    }


def _facts_of_rows(status: StatusRecord, table: Table) -> list[dict[str, Any]]:
    return [_row_facts(status, table, row, standing) for row, standing in enumerate(closest_calls(status, table))]


def _row_facts(status: StatusRecord, table: Table, row: int, standing: Standing) -> dict[str, Any]:
    """The mean and the interval are those of the chosen arm, or in a set of its worst member."""
    mean = low = high = np.nan
    if standing.leader is not None:
        mean, low, high = (values[row, standing.leader] for values in table.cells)
    if status.minimize:
        mean, low, high = 0.0 - mean, 0.0 - high, 0.0 - low
    return {
        "answer": status.question.named(status.answers[row], status.arms) if status.informed[row] else None,
        "mean": finite_or_none(mean),
        "interval": [finite_or_none(low), finite_or_none(high)],
        "runner_up": None if standing.runner_up is None else status.arms[standing.runner_up],
        "lead": finite_or_none(standing.lead),
        "lead_interval": [finite_or_none(standing.low), finite_or_none(standing.high)],
        "pulls": int(table.counts[row].sum()),
        "certified": bool(status.certified[row]),
        "confidence": None if status.confidences is None else float(status.confidences[row]),
    }


def status_text(facts: dict[str, Any], assumptions: bool = False, hint: str = "") -> str:
    """Each task's closest call, then the totals and the promise. `hint` says how to see what a proof assumes."""
    lines = [list(map(terminal.harmless, line)) for line in answers_table(facts)]
    paragraphs = [*explanations(facts), totals_text(facts), promise_text(facts, assumptions, hint)]
    return "\n".join([task_table(_with_names_cut(lines)), "", *map(terminal.paragraph, paragraphs)])


def answers_table(facts: dict[str, Any]) -> list[list[str]]:
    """Give a header, and a line for each answer with its closest call."""
    rival = "nearest" if facts["goal"].startswith(("above", "below", "versus")) else "runner-up"
    lines = [["task", "answer", rival, "lead", "95% interval", "settled"]]
    for name, task in ({OVERALL: facts["overall"]} if facts["overall"] else facts["tasks"]).items():
        answer = "-" if task["answer"] is None else task["answer"]
        if isinstance(answer, list):
            answer = checks.listing(answer) or "(none)"
        lead, interval = _number_and_interval(task["lead"], *task["lead_interval"])
        lines.append([name, answer, task["runner_up"] or "-", lead, interval, _settled_text(task)])
    if facts["is_by_task"] or _has_confidences(facts):
        return lines
    return [line[:-1] for line in lines]  # The goal settles no single task.


def _number_and_interval(value: float | None, low: float | None, high: float | None) -> tuple[str, str]:
    if value is None or low is None or high is None:
        return "-" if value is None else plain_number(value), "-"
    width = high - low
    return plain_number(value, width), f"{plain_number(low, width)} to {plain_number(high, width)}"


def with_interval(value: float | None, low: float | None, high: float | None) -> str:
    """Write a number, with its interval in brackets unless it is exact or has none."""
    number, interval = _number_and_interval(value, low, high)
    return number if interval == "-" else f"{number} (exact)" if low == high else f"{number} ({interval})"


def promise_text(facts: dict[str, Any], assumptions: bool = False, hint: str = "") -> str:
    """Name the agent, and say what it has proven."""
    has_a_proof = facts["guarantee"] in (PROVEN, UNFINISHED)
    promise = facts["claim"] if assumptions or facts["guarantee"] == VOID else facts["promise"]
    if has_a_proof and hint and not assumptions:
        promise += f" ({hint})"
    if has_a_proof and facts["is_by_task"]:
        answers = [facts["overall"]] if facts["overall"] else list(facts["tasks"].values())
        num_certified = sum(answer["certified"] for answer in answers)
        promise = f"Answers certified so far: {num_certified:,} of {len(answers):,}. {promise}"
    is_under_way = facts["guarantee"] == PROVEN and facts["is_by_task"] and not facts["done"]
    label = "its proof is under way" if is_under_way else f"guarantee: {facts['guarantee']}"
    return f"{facts['agent']} ({label}). {promise}"


def gate_text(status: StatusRecord) -> str:
    """Under "versus", say whether all arms have passed, and which cells that leaves out."""
    left_out = checks.counted(int((~status.available).sum()), "unavailable or retired cell")
    return _verdict_of_a_gate(status) + ("" if status.available.all() else f" The gate leaves out {left_out}.")


def _verdict_of_a_gate(status: StatusRecord) -> str:
    if status.passed:
        return "Passed: every arm is proven to pass."
    failed = [f"{status.arms[arm]!r} in {status.tasks[task]!r}" for task, arm in np.argwhere(status.proven_to_fail)]
    if failed:
        return f"Failed: {checks.listing(failed)}."
    if status.guarantee in (PROVEN, UNFINISHED):
        return "Undecided: not every arm is proven to pass, and none is proven to fail."
    return "Undecided: this study proves nothing. A gate needs CertifiedRepBAI, and assumptions that hold."


def _has_confidences(facts: dict[str, Any]) -> bool:
    return any(task["confidence"] is not None for task in facts["tasks"].values())


def explanations(facts: dict[str, Any]) -> list[str]:
    """Say what the table's entries mean, where that could puzzle a reader."""
    belief = '"Sure" is the agent\'s belief that the answer is right, and no proof.'
    if "cached" not in facts:  # On items, the leads do not come from its model.
        belief += " The intervals are more cautious."
    return facts["notes"] + [belief] * _has_confidences(facts)


def _with_names_cut(lines: list[list[str]]) -> list[list[str]]:
    """The table, with the longest names in its first three columns cut until it fits. Numbers are never cut."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    while sum(widths) + terminal.GAP * (len(widths) - 1) > terminal.width() and max(widths[:3]) > _LEAST_NAME_WIDTH:
        widths[int(np.argmax(widths[:3]))] -= 1

    def cut(text: str, width: int) -> str:
        if len(text) <= width:
            return text
        start = (width - 2) // 2  # Names often differ only at their ends.
        return f"{text[:start]}..{text[start + 2 - width :]}"

    cut_lines = [[cut(text, width) for text, width in zip(line, widths, strict=True)] for line in lines]
    names, cut_names = ({name for line in table for name in line[1:3]} for table in (lines, cut_lines))
    return cut_lines if len(cut_names) >= len(names) else lines  # Long lines do less harm than arms that look alike.


def plain_number(value: float, uncertainty: float | None = None) -> str:
    """A number without an exponent, to two digits of its uncertainty, or else to four of its own.

    Example:
        >>> plain_number(10210.4), plain_number(0.000123456), plain_number(1000000.123, 0.5)
        ('10,210', '0.0001235', '1,000,000.12')
    """
    decimals = 3 - math.floor(math.log10(abs(value))) if value else 0
    if uncertainty and uncertainty > _LEAST_SHOWN_SHARE * abs(value):
        decimals = 1 - math.floor(math.log10(uncertainty))
    text = f"{value:,.{min(max(decimals, 0), _MOST_DECIMALS)}f}"
    return text.removeprefix("-") if float(text.replace(",", "")) == 0 else text


def _settled_text(task: dict[str, Any]) -> str:
    """How far one task's answer can be relied on."""
    if task["certified"]:
        return "certified"
    if task["confidence"] is None or task["answer"] is None:
        return "no"
    return f"{min(task['confidence'], _MAX_SHOWN_CONFIDENCE):.1%} sure"


def totals_text(facts: dict[str, Any]) -> str:
    """Say how far the study is, and what it has cost."""
    if facts["truncated"]:
        state = "Ended by its budget"
    elif facts["done"]:
        state = "Done"
    else:
        state = "Open"
    totals = f"{state}: {checks.counted(facts['pulls'], 'result')}, {facts['pending']:,} pending"
    totals += f", {facts['earlier']:,} earlier observations." if facts["earlier"] else "."
    if facts["full_cost"]:
        totals += f" Grading everything takes {facts['full_cost']:,}."
    if facts["spend"] is not None:
        limit = "" if facts["max_spend"] is None else f" of at most {plain_number(facts['max_spend'])}"
        everything = "" if facts["full_spend"] is None else f", and {plain_number(facts['full_spend'])} for everything"
        totals += f" The spend is {plain_number(facts['spend'])}{limit}{everything}."
    if facts["forecast"]:
        is_in_calls = facts["forecast_unit"] == "calls"
        ends = facts["forecast"]
        low, high = (f"{end:,.0f}" if is_in_calls else plain_number(end, ends[1]) for end in ends)
        amount = low if low == high else f"{low} to {high}" if facts["forecast"][0] else f"at most {high}"
        rest = f"take {amount} more {'pull' if amount == '1' else 'pulls'}" if is_in_calls else f"cost {amount} more"
        totals += f" Finishing will probably {rest}."
    if facts["failures"]:
        totals += f" Another {checks.counted(facts['failures'], 'measurement')} failed."
    if facts["scored"]:
        totals += f" The results include {checks.counted(facts['scored'], 'score')} for a failure."
    if facts["budget_left"] is not None:
        totals += f" The budget has {checks.counted(facts['budget_left'], 'pull')} left."
    if facts.get("cached"):
        totals += f" Of {facts['cached']:,} in the cache, {facts['reused']:,} are among the results."
    batch_is_told = facts["pulls"] > 0 and not facts["pending"] and not facts["unasked"]
    if batch_is_told and not facts["done"]:
        totals += " The agent's code is not registered, so it sees the last batch only at the next `study ask`."
    return totals
