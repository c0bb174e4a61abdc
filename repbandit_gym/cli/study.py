"""`repbandit study` and its commands. Docstrings are the help texts."""

import argparse
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from ..studies import sheets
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
        study.write_sheet(args.out, pulls)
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
    told, failed = study.tell_sheet(args.file, keep_out_of_range=args.keep_out_of_range, **flag_values(args, _SHEET))
    stored = f"Stored {checks.counted(told, 'new result')}; {failed:,} failed, and {len(study.pending):,} are pending."
    print(stored + _rest_of_batch(study))


def status(args: argparse.Namespace) -> None:
    """Show the answers with their intervals, what is settled, and the guarantee."""
    standing = Study.open(args.study, read_only=True).status()
    facts = _facts(standing)
    print(json.dumps(facts) if args.json else _text(facts))
    if args.picture:
        save_picture(standing, args.picture)


def export(args: argparse.Namespace) -> None:
    """Write all results as a long CSV table."""
    Study.open(args.study, read_only=True).export(args.out)
    print(f"Wrote {args.out}.")


def rescue(args: argparse.Namespace) -> None:
    """Start a new study with all that is whole in a damaged one."""
    Study.rescue(args.study, args.out)
    print(f"Made {args.out}.")


def _rest_of_batch(study: Study) -> str:
    left = study.unasked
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
    if not (facts["done"] or facts["pending"] or facts["unasked"]) and facts["pulls"]:
        totals += " The agent is not registered, so it sees the last batch only at the next `study ask`."
    return "\n".join([task_table(lines), "", totals, claim])


def add_commands(add_command: Callable[[str, Callable[[argparse.Namespace], None]], argparse.ArgumentParser]) -> None:
    """Give each of these commands its arguments."""
    commands = (new, add, ask, tell, status, export, rescue)
    parsers = {command: add_command(command.__name__, command) for command in commands}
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
    parsers[tell].add_argument(
        "--keep-out-of-range", action="store_true", help="store rewards outside the range, which voids any proof"
    )
    parsers[rescue].add_argument("--out", required=True, metavar="FILE", help="the new study's file")
    parsers[status].add_argument("--json", action="store_true", help="print JSON, for scripts")
    parsers[status].add_argument("--picture", metavar="FILE", help="also draw it, as PNG or PDF")
    for command in (ask, export):
        parsers[command].add_argument("--out", required=True, metavar="FILE", help="a new CSV file")
    for command, names in ((new, _PROBLEM), (add, _TABLE), (tell, _SHEET)):
        add_flags(parsers[command], names)
