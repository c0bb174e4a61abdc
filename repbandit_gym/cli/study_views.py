"""What `repbandit study status` prints."""

import math
from typing import Any

import numpy as np

from ..interface.goals import goal_of
from ..studies.status import Status
from ..util import checks
from .views import finite_or_none, task_table

# A posterior probability is shown as at most this, so that it never reads as certainty.
_MAX_SHOWN_CONFIDENCE = 0.999
_LEAST_SHOWN_SHARE = 1e-12  # An uncertainty below this part of its number is rounding error.
_MOST_DECIMALS = 15


def status_facts(status: Status) -> dict[str, Any]:
    """A study's status as plain values, which JSON can hold."""
    cache = {} if status.cached is None else {"cached": status.cached, "reused": status.reused}
    return {
        "format_version": 1,
        "agent": status.agent,
        "goal": status.goal,
        "guarantee": status.guarantee,
        "regret_bound": finite_or_none(status.regret_bound),
        "claim": status.claim,
        "done": status.done,
        "truncated": status.truncated,
        "pending": status.pending,
        "unasked": status.unasked,
        "earlier": status.earlier,
        **cache,
        "pulls": int(status.counts.sum()),
        "tasks": {name: _task_facts(status, task) for task, name in enumerate(status.tasks)},
    }


def _task_facts(status: Status, task: int) -> dict[str, Any]:
    """The mean and the interval are those of the chosen arm, or in a set of the chosen arm nearest to dropping out."""
    goal = goal_of(status.goal)
    chosen = np.flatnonzero(goal.chosen(status.answers[task], len(status.arms)))
    mean = half_width = np.nan
    if len(chosen):
        means = status.means[task, chosen]
        arm = chosen[np.argmax(means) if status.minimize else np.argmin(means)]
        mean = status.means[task, arm]
        half_width = status.widths[task, arm]
    return {
        "answer": goal.named(status.answers[task], status.arms) if status.informed[task] else None,
        "mean": finite_or_none(mean),
        "interval": [finite_or_none(mean - half_width), finite_or_none(mean + half_width)],
        "pulls": int(status.counts[task].sum()),
        "certified": bool(status.certified[task]),
        "confidence": None if status.confidences is None else float(status.confidences[task]),
    }


def status_text(facts: dict[str, Any]) -> str:
    """The answer for each task, then the totals and the claim."""
    is_a_set = bool(goal_of(facts["goal"]).kind)
    lines = [["task", "answer", "worst mean" if is_a_set else "mean", "95% interval", "pulls", "settled"]]
    for name, task in facts["tasks"].items():
        answer = "-" if task["answer"] is None else task["answer"]
        if isinstance(answer, list):
            answer = checks.listing(answer) or "(none)"
        low, high = task["interval"]
        has_interval = low is not None and high is not None
        width = high - low if has_interval else None
        mean = "-" if task["mean"] is None else plain_number(task["mean"], width)
        interval = f"{plain_number(low, width)} to {plain_number(high, width)}" if has_interval else "-"
        lines.append([name, answer, mean, interval, f"{task['pulls']:,}", _settled_text(task)])
    has_confidences = any(task["confidence"] is not None for task in facts["tasks"].values())
    if not (goal_of(facts["goal"]).is_by_task or has_confidences):
        lines = [line[:-1] for line in lines]  # The goal settles no single task.
    claim = f"{facts['agent']} (guarantee: {facts['guarantee']}). {facts['claim']}"
    return "\n".join([task_table(lines), "", _totals_text(facts), claim])


def plain_number(value: float, uncertainty: float | None = None) -> str:
    """A number without an exponent. It has four digits, or more if it takes those to show two of its uncertainty.

    Example:
        >>> plain_number(10210.4), plain_number(0.000123456), plain_number(1000000.123, 0.5)
        ('10,210', '0.0001235', '1,000,000.12')
    """
    decimals = 3 - math.floor(math.log10(abs(value))) if value else 0
    if uncertainty and uncertainty > _LEAST_SHOWN_SHARE * abs(value):
        decimals = max(decimals, 1 - math.floor(math.log10(uncertainty)))
    text = f"{value:,.{min(max(decimals, 0), _MOST_DECIMALS)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def _settled_text(task: dict[str, Any]) -> str:
    """How far one task's answer can be relied on."""
    if task["certified"]:
        return "certified"
    if task["confidence"] is None or task["answer"] is None:
        return "no"
    return f"{min(task['confidence'], _MAX_SHOWN_CONFIDENCE):.1%} sure"


def _totals_text(facts: dict[str, Any]) -> str:
    if facts["truncated"]:
        state = "Ended by its budget"
    elif facts["done"]:
        state = "Done"
    else:
        state = "Open"
    totals = (
        f"{state}: {facts['pulls']:,} results, {facts['pending']:,} pending, {facts['earlier']:,} earlier observations."
    )
    if facts.get("cached"):
        totals += f" Of {facts['cached']:,} in the cache, {facts['reused']:,} are among the results."
    batch_is_told = facts["pulls"] > 0 and not facts["pending"] and not facts["unasked"]
    if batch_is_told and not facts["done"]:
        totals += " The agent's code is not registered, so it sees the last batch only at the next `study ask`."
    return totals
