"""The tables of a summary, as the texts that the page, LaTeX and the terminal show."""

from ...interface.guarantees import PROVEN, UNFINISHED
from .comparison import Standing, paired_ratio, ranking
from .summary import Interval, Row, Summary

EXPLANATIONS = {
    "scenario": "One combination of the swept values.",
    "notes": "A heuristic agent has no proof of its confidence, and a void proof is one whose assumptions the env "
    "breaks. Failed runs are left out of all figures, and so are truncated ones, except at a fixed budget.",
    "x baseline": "The mean pulls, or the regret at a fixed budget, over the baseline's in the same runs. "
    "Below 1 is better.",
    "mean pulls": "Pulls are totals over all tasks.",
    "interval": "Intervals are 95%: Student's for means, and exact binomial ones for error rates.",
    "errors": "The runs that missed their goal: a task's regret, or under the goal mean-regret their mean, exceeded "
    "epsilon.",
    "regret": "The mean simple regret of a task.",
    "regret bound": "The mean of the bounds on the mean regret that the runs have proven.",
    "x bound": "The mean pulls over the lower bound for any agent, even one that is told the shared subspace.",
    "x full bound": "The mean pulls over the lower bound in the full dimension, for agents that share nothing.",
    "pulls by stage": "The mean pulls under the names that the agent gives to its stages.",
    "*": "The larger lower bound that holds for this agent.",
}
"""What the columns and marks of `display` mean."""
RANKING = (
    "The score is the geometric mean, over the scenarios, of the baseline's mean pulls or regret over the agent's. "
    "An agent fails a scenario if its error rate is above delta, if it is below its lower bound, if its code has "
    "changed, or if any run failed or was cut short. It then scores below 1, and ranks below all that have not failed. "
    "Compare only agents that ran in the same scenarios."
)


def number(value: float | None) -> str:
    """A number as people read it: whole with separators, or to three digits if small or huge."""
    if value is None:
        return "-"
    return f"{value:,.0f}" if 100 <= value < 1e10 else f"{value:.3g}"


def _interval(interval: Interval | None) -> str:
    return "-" if interval is None else f"{number(interval.low)} to {number(interval.high)}"


def _versus_bound(row: Row, key: str) -> str:
    """The mean pulls over one of the lower bounds, with a star if that bound binds the agent."""
    ratio = row.ratio(key)
    if ratio is not None and row.binding == key:
        return f"{number(ratio)}*"
    return number(ratio)


def _versus_baseline(row: Row) -> str:
    """The paired ratio, with its interval."""
    if row.baseline is row:
        return "baseline"
    ratio = paired_ratio(row)
    if ratio.interval is None:
        return number(ratio.value)
    return f"{number(ratio.value)} ({_interval(ratio.interval)})"


def point_of(row: Row) -> str:
    """The swept values of a row's cell."""
    return ", ".join(f"{name}={value}" for name, value in row.cell["point"].items())


def warnings_of(row: Row) -> list[str]:
    """The reasons for which a row is no result."""
    warnings = {
        "ERROR RATE ABOVE DELTA": row.above_delta,
        "BELOW THE LOWER BOUND": row.below_bound,
        "CODE CHANGED SINCE": row.stale,
    }
    return [warning for warning, applies in warnings.items() if applies]


def lost_runs_of(row: Row) -> list[str]:
    """The row's runs that were cut short, failed or were not made."""
    notes = []
    if row.statuses["truncated"]:
        detail = "included" if row.fixed_budget else f"{row.truncated_errors} wrong"
        notes.append(f"{row.statuses['truncated']} truncated ({detail})")
    if row.statuses["failed"]:
        notes.append(f"{row.statuses['failed']} failed")
    if row.missing:
        notes.append(f"{row.missing} not run")
    return notes


def _all_notes_of(row: Row) -> list[str]:
    return warnings_of(row) + [row.guarantee] * row.unproven + lost_runs_of(row)


def notes_of(row: Row) -> str:
    """What a reader must know before using the row's numbers."""
    return "; ".join(_all_notes_of(row))


def grouped_notes(rows: list[Row]) -> dict[str, str]:
    """Each note of one env's rows, warnings first, with the agents and scenarios that it is about."""
    about: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        for note in _all_notes_of(row):
            about.setdefault(note, {}).setdefault(row.agent, []).append(row)

    def named(agent: str, noted: list[Row]) -> str:
        is_everywhere = len(noted) == sum(row.agent == agent for row in rows)
        return agent if is_everywhere else f"{agent} at {' and '.join(map(point_of, noted))}"

    in_order = sorted(about, key=lambda note: not note.isupper())
    return {note: "; ".join(named(*item) for item in about[note].items()) for note in in_order}


def commonest_faults(rows: list[Row]) -> list[str]:
    """A line on each row that has failed runs, without repeats."""
    lines = []
    for row in rows:
        for fault, _ in row.faults.most_common(1):
            lines.append(f"{row.agent} failed: {fault!r}")
    return list(dict.fromkeys(lines))


def heading_of(rows: list[Row]) -> str:
    """The facts that all cells of an env share."""
    facts = []
    for key in ("mode", "num_tasks", "delta", "epsilon", "noise_std", "budget"):
        value = rows[0].cell[key]
        if value is not None and all(row.cell[key] == value for row in rows):
            facts.append(value if key == "mode" else f"{key}={value:g}")
    return ", ".join(facts)


def promise_of(rows: list[Row]) -> str:
    """A sentence on what a proof shows in these cells of one env, which all have one goal."""
    goal = rows[0].goal
    if all(row.fixed_budget and row.guarantee not in (PROVEN, UNFINISHED) for row in rows):
        return f"Goal {goal.name}: these agents spend a budget, and prove nothing."
    epsilon = rows[0].cell["epsilon"]
    is_swept = any(row.cell["epsilon"] != epsilon for row in rows)
    where = f"at epsilon={epsilon:g}, for example, " if is_swept else ""
    return f"Goal {goal.name}: {where}a proof shows, with probability 1 - delta, that {goal.promise}."


def display(rows: list[Row]) -> list[dict[str, str]]:
    """One env's table, with each line's texts by column. Columns that are empty throughout are left out."""
    table = [_display_row(row) for row in rows]
    used = [column for column in table[0] if column == "agent" or any(line[column] not in ("", "-") for line in table)]
    return [{column: line[column] for column in used} for line in table]


def _display_row(row: Row) -> dict[str, str]:
    return {
        "scenario": point_of(row),
        "agent": row.agent,
        "notes": notes_of(row),
        "x baseline": _versus_baseline(row),
        "runs": str(row.finished),
        "mean pulls": number(row.mean("samples")),
        "interval": _interval(row.interval("samples")),
        "median": number(row.quantile(0.5)),
        "90th pct": number(row.quantile(0.9)),
        "mean spend": number(row.mean("spend")),
        "errors": f"{row.errors}/{row.finished}",
        "error interval": _interval(row.error_interval),
        "regret": number(row.mean("mean_regret")),
        "regret interval": _interval(row.interval("mean_regret")) if row.fixed_budget else "",
        "regret bound": "" if row.goal.is_by_task else number(row.regret_bound),
        "x bound": _versus_bound(row, "lower_bound"),
        "x full bound": _versus_bound(row, "lower_bound_full"),
        "seconds": number(row.mean("seconds")),
        "pulls by stage": ", ".join(f"{stage} {number(pulls)}" for stage, pulls in row.stages.items()),
    }


def display_rankings(summary: Summary) -> dict[str, list[dict[str, str]]]:
    """By its title, the ranking of each goal and mode in which two agents meet, with each line's texts by column."""
    names_the_goal = any(row.goal.name != "best-arm" for row in summary.rows)
    names_the_mode = len({row.fixed_budget for row in summary.rows}) > 1
    standings_by_title: dict[str, list[Standing]] = {}
    for standing in ranking(summary):
        goal = f" for the goal {standing.contest.goal}" if names_the_goal else ""
        mode = f" at {standing.contest.mode.replace('-', ' ')}" if names_the_mode else ""
        standings_by_title.setdefault(f"Ranking{goal}{mode}", []).append(standing)
    return {title: _display_standings(standings) for title, standings in standings_by_title.items()}


def _display_standings(standings: list[Standing]) -> list[dict[str, str]]:
    """The ranking of one goal and mode. Each setting has its own places, and equal scores share one."""
    settings = {standing.contest.setting for standing in standings}
    table = []
    for standing in standings:
        line = {}
        if len(settings) > 1:
            line["setting"] = f"Rep{standing.contest.setting}"
        better = [other for other in standings if other.contest == standing.contest and other.order < standing.order]
        line["rank"] = str(len(better) + 1)
        line["agent"] = standing.agent
        if standing.caveats:
            line["agent"] += f" ({', '.join(sorted(standing.caveats))})"
        line["score"] = number(standing.score)
        line["scenarios"] = str(len(standing.ratios))
        line["failed"] = str(standing.ratios.count(None))
        table.append(line)
    return table


def is_text(column: str) -> bool:
    """Whether a column of `display` holds words, and so aligns left."""
    return column in ("scenario", "agent", "pulls by stage", "notes")
