"""`repbandit study` and its commands. Docstrings are the help texts."""

import argparse
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from ..studies import sheets
from ..studies.driver import left_in_batch
from ..studies.picture import save_picture
from ..studies.status import Status
from ..studies.study import Study
from ..tables.options import TableOptions
from ..util import checks
from .flags import add_flags, add_pairs, flag_values
from .views import task_table

_PROBLEM = ("rank", "delta", "epsilon", "noise_std", "reward_range", "theta_bound", "budget", "minimize", "features")
_TABLE = tuple(checks.parameter_names(TableOptions))
_SHEET = ("sheet", "encoding", "decimal")


def new(args: argparse.Namespace) -> None:
    """Start a study in a new file."""
    own = {"agent": args.agent, "params": dict(args.param), "unavailable": args.unavailable, "seed": args.seed}
    Study.create(args.study, args.tasks, args.arms, **own, **flag_values(args, _PROBLEM))
    print(
        f"Made {args.study}, with {checks.counted(len(args.tasks), 'task')} and "
        f"{checks.counted(len(args.arms), 'arm')}."
    )


def add(args: argparse.Namespace) -> None:
    """Take earlier observations from a table."""
    added = Study.open(args.study).add(args.table, repeats=args.repeats, **flag_values(args, _TABLE))
    print(f"Added {checks.counted(added, 'observation')}.")


def ask(args: argparse.Namespace) -> None:
    """Write the next pulls to a CSV sheet with an empty column for their rewards."""
    study = Study.open(args.study)
    sheets.require_new(args.out)
    if pulls := study.pending if args.pending else study.ask(args.count):
        sheets.write_pulls(study, args.out, pulls)
        print(f"Wrote {checks.counted(len(pulls), 'pull')} to {args.out}.{_rest_of_batch(study)}")
    elif study.done:
        print("The study is done.")
    else:
        print(
            f"The study waits for {checks.counted(len(study.pending), 'result')}; --pending writes their sheet again."
        )


def tell(args: argparse.Namespace) -> None:
    """Read a sheet back, wholly or not at all. An empty reward stays pending, and "failed" is asked for again."""
    study = Study.open(args.study)
    told, failed = sheets.tell_sheet(study, args.file, TableOptions(**flag_values(args, _SHEET)))
    stored = f"Stored {checks.counted(told, 'new result')}; {failed:,} failed, and {len(study.pending):,} are pending."
    print(stored + _rest_of_batch(study))


def status(args: argparse.Namespace) -> None:
    """Show the answers with their intervals, what is settled, and the guarantee."""
    standing = Study.open(args.study).status()
    facts = _facts(standing)
    print(json.dumps(facts) if args.json else _text(facts))
    if args.picture:
        save_picture(standing, args.picture)


def export(args: argparse.Namespace) -> None:
    """Write all results as a long CSV table."""
    sheets.export(Study.open(args.study), args.out)
    print(f"Wrote {args.out}.")


def _rest_of_batch(study: Study) -> str:
    with study._store.transaction(write=False) as db:
        left = left_in_batch(db)
    return f" The batch has {left:,} more, which the agent needs too: ask again." if left else ""


def _facts(status: Status) -> dict[str, Any]:
    def plain(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    tasks = {}
    for task, (name, arm) in enumerate(zip(status.tasks, status.answers, strict=True)):
        mean, width = status.means[task, arm], status.widths[task, arm]
        tasks[name] = {
            "answer": status.arms[arm] if status.informed[task] else None,
            "mean": plain(mean),
            "interval": [plain(mean - width), plain(mean + width)],
            "pulls": int(status.counts[task].sum()),
            "certified": bool(status.certified[task]),
            "confidence": None if status.confidences is None else float(status.confidences[task]),
        }
    keys = ("agent", "guarantee", "claim", "done", "truncated", "pending", "unasked", "earlier")
    return {
        "format_version": 1,
        **{key: getattr(status, key) for key in keys},
        "pulls": int(status.counts.sum()),
        "tasks": tasks,
    }


def _text(facts: dict[str, Any]) -> str:
    lines = [["task", "answer", "mean", "95% interval", "pulls", "settled"]]
    for name, task in facts["tasks"].items():
        settled = (
            "certified"
            if task["certified"]
            else "no"
            if task["confidence"] is None or task["answer"] is None
            else f"{min(task['confidence'], 0.999):.1%} sure"
        )
        interval = "-" if None in task["interval"] else "{:.4g} to {:.4g}".format(*task["interval"])
        lines.append(
            [
                name,
                "-" if task["answer"] is None else task["answer"],
                "-" if task["mean"] is None else f"{task['mean']:.4g}",
                interval,
                f"{task['pulls']:,}",
                settled,
            ]
        )
    state = "Ended by its budget" if facts["truncated"] else "Done" if facts["done"] else "Open"
    totals = (
        f"{state}: {facts['pulls']:,} results, {facts['pending']:,} pending, {facts['earlier']:,} earlier observations."
    )
    claim = f"{facts['agent']} (guarantee: {facts['guarantee']}). {facts['claim']}"
    return "\n".join([task_table(lines), "", totals, claim])


def add_commands(add_command: Callable[[str, Callable[[argparse.Namespace], None]], argparse.ArgumentParser]) -> None:
    """Give each of these commands its arguments."""
    parsers = {command: add_command(command.__name__, command) for command in (new, add, ask, tell, status, export)}
    for parser in parsers.values():
        parser.add_argument("study", metavar="STUDY", help="the study's file")
    for flag in ("--tasks", "--arms"):
        parsers[new].add_argument(flag, nargs="+", action="extend", required=True, metavar="NAME")
    parsers[new].add_argument("--agent", default="BayesRepBAI", metavar="NAME", help="default BayesRepBAI")
    parsers[new].add_argument(
        "--unavailable", nargs=2, action="append", metavar=("TASK", "ARM"), help="a pair that cannot be measured"
    )
    parsers[new].add_argument("--seed", type=int, help="seeds the agent")
    add_pairs(parsers[new], "--param", "a parameter of the agent, such as rounds=3")
    parsers[add].add_argument("table", metavar="TABLE")
    parsers[add].add_argument("--repeats", choices=("skip", "keep"), help="for rows that equal ones in the study")
    parsers[ask].add_argument("--count", type=int, default=100_000, help="the most pulls; default 100000")
    parsers[ask].add_argument("--pending", action="store_true", help="write the pulls that were asked for and not told")
    parsers[tell].add_argument("file", metavar="SHEET")
    parsers[status].add_argument("--json", action="store_true", help="print JSON, for scripts")
    parsers[status].add_argument("--picture", metavar="FILE", help="also draw it, as PNG or PDF")
    for command in (ask, export):
        parsers[command].add_argument("--out", required=True, metavar="FILE", help="a new CSV file")
    for command, names in ((new, _PROBLEM), (add, _TABLE), (tell, _SHEET)):
        add_flags(parsers[command], names)
