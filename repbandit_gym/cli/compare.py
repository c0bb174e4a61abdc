"""`repbandit compare`: the standings of graded logs, and what a study would have saved."""

import contextlib
import json
import statistics
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any

from ..instances import make_instance
from ..instances.reading import describe_reading
from ..running import hindsight
from ..util import checks, terminal
from ..util.errors import InputError
from .commands import print_readings
from .flags import TABLE_FLAGS, add_flags, flag_values, source_of

_PROBLEM_FLAGS = ("goal", "epsilon", "delta", "task_weights", "margin", "baseline", "prices", "reward_range")
_DELTA = 0.05
_EPSILON_IN_RANGES = 0.02
_MOST_ROWS = 60
_FEWEST_ARMS = 2


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("paths", nargs="+", metavar="PATH", help="logs, tables with --item-column, or folders of them")
    parser.add_argument("--runs", type=int, default=3, help="the orders of questions to try; default 3, and 0 for none")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    add_flags(parser.add_argument_group("study"), _PROBLEM_FLAGS)
    add_flags(parser.add_argument_group("table"), TABLE_FLAGS)


def compare(args: Namespace) -> None:
    """Show the standings in the logs of Inspect, lm-eval or promptfoo, and what a study would have saved."""
    runs = checks.whole("runs", args.runs, 0)
    options = flag_values(args, TABLE_FLAGS)
    instance = make_instance(source_of(args.paths), **options)
    if instance.pools is None and "item_column" not in options:
        with contextlib.suppress(InputError):  # Without such a column, the error below asks for one.
            instance = make_instance(source_of(args.paths), **options, item_column="item")
    print_readings(describe_reading(instance))
    overall = hindsight.overall_means(instance, args.task_weights) if instance.num_tasks > 1 else []
    standings = hindsight.standings_of(instance)
    if not args.json:
        print(_standings_text(standings, overall), flush=True)

    problem = flag_values(args, _PROBLEM_FLAGS)
    problem.setdefault("reward_range", hindsight.range_of(instance))
    problem = {"delta": _DELTA, "epsilon": _EPSILON_IN_RANGES * hindsight.narrowest_span(instance)} | problem
    goals = [problem.pop("goal")] if "goal" in problem else ["best-arm", *["overall"] * (len(overall) > 1)]
    weights = {"task_weights": problem.pop("task_weights")} if "task_weights" in problem else {}
    if isinstance(problem.get("prices"), dict):
        prices = problem["prices"]
        problem["prices"] = [prices[checks.one_of("priced arm", arm, prices)] for arm in instance.arm_names or ()]
    replays = []
    for goal in goals if runs and instance.num_arms > 1 else ():
        arguments = problem | {"goal": goal} | (weights if goal == "overall" else {})
        replays.append(hindsight.replayed(instance, arguments, runs))
        if not args.json:
            print(f"\n{terminal.paragraph(_saving_text(replays[-1], problem))}", flush=True)
    if args.json:
        print(json.dumps({"standings": standings, "overall": dict(overall), "studies": replays}))


def _standings_text(rows: Sequence[dict[str, Any]], overall: Sequence[tuple[str, float]]) -> str:
    by_task: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        by_task.setdefault(row["task"], []).append(row)
    each = max(_MOST_ROWS // len(by_task), _FEWEST_ARMS)
    lines = [["task", "arm", "questions", "mean", "behind the best"]]
    lines += [["(overall)", arm, "", f"{mean:.4g}", f"{abs(overall[0][1] - mean):.3g}"] for arm, mean in overall]
    del lines[1 + _MOST_ROWS // 2 :]
    for row in (row for own in by_task.values() for row in own[:each]):
        margin = "" if row["margin"] is None else f" ± {row['margin']:.2g}"
        lines.append(
            [row["task"], row["arm"], f"{row['questions']:,}", f"{row['mean']:.4g}", f"{row['lead']:.3g}{margin}"]
        )
    note = "The figures are exact on these questions. If those are a sample of more, ± gives a paired 95% interval."
    if overall:
        note += " Overall has the arms that every task has, and counts tasks equally unless --task-weights is given."
    if len(lines) - 1 < len(rows) + len(overall):
        note += " Only the leading arms are shown; --json has all."
    return f"{terminal.columns(lines, right=(2, 3))}\n\n{terminal.paragraph(note)}"


def _saving_text(replay: dict[str, Any], problem: dict[str, Any]) -> str:
    calls = replay["calls"]
    mean = statistics.fmean(calls)
    terms = [f"{name} {problem[name]:g}" for name in ("margin", "epsilon", "delta") if name in problem]
    against = f" against {problem['baseline']}" if "baseline" in problem else ""
    text = (
        f"Goal {replay['goal']}{against}, with {', '.join(terms)}: a study "
        f"would have made {mean:,.0f} of these {replay['all_calls']:,} calls, "
        f"and saved {1 - mean / replay['all_calls']:.0%}."
    )
    if replay["spends"]:
        text += f" It would have spent {statistics.fmean(replay['spends']):,.4g} of {replay['full_spend']:,.4g}."
    return (
        f"{text} That is the mean over {checks.counted(len(calls), 'random order')} of the questions, which took "
        f"{min(calls):,} to {max(calls):,}. Proven: {replay['proven']}. Right: {replay['right']}."
    )
