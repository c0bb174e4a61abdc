"""`repbandit study` and its commands. Docstrings are the help texts."""

import argparse
import json
import re
from collections.abc import Callable
from typing import Any

from ..interface.goals import BestArm
from ..studies.item_order import ENDLESS
from ..studies.sheets import forms
from ..studies.status.picture import save_picture
from ..studies.status.text import gate_text, status_facts, status_text
from ..studies.study import Study
from ..tables.options import TableOptions
from ..util import checks
from ..util.errors import InputError
from ..util.terminal import say
from .flags import add_flags, add_pairs, flag_values, source_of

# The env and table flags that `new`, `add` and `tell` take.
_PROBLEM_FLAGS = (
    "rank",
    "delta",
    "epsilon",
    "noise_std",
    "reward_range",
    "theta_bound",
    "budget",
    "minimize",
    "features",
    "task_weights",
    "margin",
    "prices",
    "max_spend",
)
_HINT = "--assumptions lists what that rests on."
_EXIT_CODES_OF_A_GATE = {True: 0, False: 1, None: 3}
_TABLE_FLAGS = tuple(checks.parameter_names(TableOptions))
_SHEET_FLAGS = ("sheet", "encoding", "decimal")
_PLAIN_WHOLE_NUMBER = re.compile(r"0|[1-9][0-9]{0,17}")  # Unlike 007, it is written the same as a number.


def new(args: argparse.Namespace) -> None:
    """Start a study in a new file."""
    Study.create(
        args.study,
        args.tasks,
        args.arms,
        agent=args.agent,
        params=dict(args.param),
        unavailable=args.unavailable,
        seed=args.seed,
        items=_items_of(args.items),
        goal=args.goal or BestArm.name,
        baseline=args.baseline,
        sample=args.sample,
        min_batch=args.min_batch,
        **flag_values(args, _PROBLEM_FLAGS),
    )
    tasks = checks.counted(len(args.tasks), "task")
    arms = checks.counted(len(args.arms), "arm")
    say(f"Made {args.study}, with {tasks} and {arms}.")


def _items_of(words: list[str] | None) -> str | list[str] | list[int] | None:
    """The argument `items`, from the words after --items. They are numbers if all of them are plain whole numbers."""
    if words == [ENDLESS]:
        return ENDLESS
    if words and all(map(_PLAIN_WHOLE_NUMBER.fullmatch, words)):
        return [int(word) for word in words]
    return words


def add(args: argparse.Namespace) -> None:
    """Take earlier observations from tables or from tools' logs."""
    added = Study.open(args.study).add(source_of(args.table), repeats=args.repeats, **flag_values(args, _TABLE_FLAGS))
    say(f"Added {checks.counted(added, 'observation')}.")


def ask(args: argparse.Namespace) -> None:
    """Write the next pulls to a CSV sheet with an empty column for their rewards."""
    study = Study.open(args.study)
    forms.require_new(args.out)
    pulls = study.pending if args.pending else study.ask(args.count)
    if pulls:
        study.write_sheet(args.out, pulls)
        say(f"Wrote {checks.counted(len(pulls), 'pull')} to {args.out}.{_rest_of_batch(study)}")
    elif study.done:
        say("The study is done.")
    else:
        results = checks.counted(len(study.pending), "result")
        say(f"The study waits for {results}; --pending writes that sheet again.")


def tell(args: argparse.Namespace) -> None:
    """Read a sheet back, wholly or not at all. For a reward, it also takes "failed", "lost" and "withdrawn"."""
    study = Study.open(args.study)
    told, failed = study.tell_sheet(
        args.file, keep_out_of_range=args.keep_out_of_range, correct=args.correct, **flag_values(args, _SHEET_FLAGS)
    )
    stored = f"Stored {checks.counted(told, 'new result')}; {failed:,} failed, {len(study.pending):,} pending."
    say(stored + _rest_of_batch(study))


def abandon(args: argparse.Namespace) -> None:
    """Give pending pulls up. Their budget returns, and a proof asks for others in their place."""
    Study.open(args.study).abandon(args.ids, args.cause)
    say(f"Abandoned {checks.counted(len(set(args.ids)), 'pull')}.")


def correct(args: argparse.Namespace) -> None:
    """Replace a result, or withdraw it. The old value stays on record."""
    Study.open(args.study).correct(args.id, args.reward, keep_out_of_range=args.keep_out_of_range)
    say(f"{'Withdrew' if args.withdraw else 'Corrected'} the result of pull {args.id}.")


def update(args: argparse.Namespace) -> None:
    """Change the budget or epsilon, add tasks and arms, or retire cells."""
    names = (
        "budget",
        "epsilon",
        "add_tasks",
        "add_arms",
        "unavailable",
        "available",
        "max_spend",
        "prices",
        "task_weights",
    )
    changes = {name: getattr(args, name) for name in names}
    if all(value is None for value in changes.values()):
        raise InputError(
            "there is nothing to update; give --budget, --epsilon, --add-tasks, --add-arms or --unavailable"
        )
    Study.open(args.study).update(**changes)
    say(f"Updated {args.study}.")


def results(args: argparse.Namespace) -> None:
    """Write every pull with its round, time, result, failures and notes as a CSV table."""
    forms.write_columns(args.out, Study.open(args.study, read_only=True).results())
    say(f"Wrote {args.out}.")


def status(args: argparse.Namespace) -> None:
    """Show the answers with their intervals, what is settled, and the guarantee."""
    standing = Study.open(args.study, read_only=True).status()
    facts = status_facts(standing)
    print(json.dumps(facts) if args.json else status_text(facts, args.assumptions, _HINT))
    if args.picture:
        save_picture(standing, args.picture)


def report(args: argparse.Namespace) -> None:
    """Write the answers, the promise, the cost and the standings as Markdown, or as a page with a picture."""
    text = Study.open(args.study, read_only=True).report(args.out)
    if args.out:
        say(f"Wrote {args.out}.")
    else:
        print(text, end="")


def gate(args: argparse.Namespace) -> int:
    """Under the goal versus, exit with 0 if every arm is proven to pass, 1 if one is proven to fail, and else 3."""
    standing = Study.open(args.study, read_only=True).status()
    passed = standing.passed
    print(status_text(status_facts(standing)))
    say(gate_text(standing))
    return _EXIT_CODES_OF_A_GATE[passed]


def export(args: argparse.Namespace) -> None:
    """Write all results as a long CSV table."""
    Study.open(args.study, read_only=True).export(args.out)
    say(f"Wrote {args.out}.")


def rescue(args: argparse.Namespace) -> None:
    """Start a new study with all that is whole in a damaged one."""
    Study.rescue(args.study, args.out)
    say(f"Made {args.out}.")


def _rest_of_batch(study: Study) -> str:
    """A sentence to append while the agent's batch has pulls that were not asked for, or else ""."""
    unasked = study.unasked
    return f" The batch has {unasked:,} more, which the agent needs too: ask again." if unasked else ""


def add_commands(add_command: Callable[[str, Callable[[argparse.Namespace], Any]], argparse.ArgumentParser]) -> None:
    """Add these commands with their arguments.

    Args:
        add_command: Takes a command's name and function, and returns the command's new parser.
    """
    arguments_of: dict[Callable[..., Any], Callable[[argparse.ArgumentParser], None]] = {
        new: _new_arguments,
        add: _add_arguments,
        ask: _ask_arguments,
        tell: _tell_arguments,
        abandon: _abandon_arguments,
        correct: _correct_arguments,
        update: _update_arguments,
        status: _status_arguments,
        report: _report_arguments,
        gate: lambda parser: None,
        results: _export_arguments,
        export: _export_arguments,
        rescue: _rescue_arguments,
    }
    for command, add_arguments in arguments_of.items():
        parser = add_command(command.__name__, command)
        parser.add_argument("study", metavar="STUDY", help="the study's file")
        add_arguments(parser)


def _new_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tasks", nargs="+", action="extend", required=True, metavar="NAME", help="such as sites")
    parser.add_argument("--arms", nargs="+", action="extend", required=True, metavar="NAME", help="such as varieties")
    parser.add_argument(
        "--items", nargs="+", action="extend", metavar="ID", help="what all arms are measured on: ids, or endless"
    )
    parser.add_argument(
        "--agent",
        default="BayesRepBAI",
        metavar="NAME",
        help="default BayesRepBAI; unless resumable, it is replayed each time",
    )
    parser.add_argument(
        "--unavailable", nargs=2, action="append", metavar=("TASK", "ARM"), help="a pair that cannot be measured"
    )
    parser.add_argument("--sample", action="store_true", help="the items are a random sample of a population")
    parser.add_argument("--min-batch", type=int, default=1, metavar="N", help="the fewest pulls of a round trip")
    add_flags(parser, ["goal"])
    parser.add_argument("--baseline", metavar="NAME", help="for versus: the arm to compare with")
    parser.add_argument("--seed", type=int, help="seeds the agent, and the order of any items")
    add_pairs(parser, "--param", "a parameter of the agent, such as rounds=3")
    add_flags(parser, _PROBLEM_FLAGS)


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", nargs="+", metavar="PATH", help="tables, tools' logs, or folders of either")
    parser.add_argument("--repeats", choices=("skip", "keep"), help="for rows that equal ones in the study")
    add_flags(parser, _TABLE_FLAGS)


def _ask_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--count", type=int, default=100_000, help="the most pulls; default 100000")
    parser.add_argument("--pending", action="store_true", help="write the pulls that were asked for and not told")
    parser.add_argument("--out", required=True, metavar="FILE", help="a new CSV file")


def _tell_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="SHEET")
    parser.add_argument("--correct", action="store_true", help="take a changed result as a correction")
    _add_keep_out_of_range(parser)
    add_flags(parser, _SHEET_FLAGS)


def _add_keep_out_of_range(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--keep-out-of-range", action="store_true", help="store rewards outside the range, which voids any proof"
    )


def _abandon_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ids", nargs="+", type=int, metavar="ID")
    parser.add_argument("--cause", default="", help="why, for the record")


def _correct_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("id", type=int, metavar="ID")
    new = parser.add_mutually_exclusive_group(required=True)
    new.add_argument("--reward", type=float, help="the right result")
    new.add_argument("--withdraw", action="store_true", help="there is no right result")
    _add_keep_out_of_range(parser)


def _update_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--budget", type=int, help="the new budget, over all pulls since the study began")
    parser.add_argument("--epsilon", type=float, help="the new epsilon")
    parser.add_argument("--add-tasks", nargs="+", action="extend", metavar="NAME")
    parser.add_argument("--add-arms", nargs="+", action="extend", metavar="NAME")
    parser.add_argument("--unavailable", nargs=2, action="append", metavar=("TASK", "ARM"), help="a pair to retire")
    parser.add_argument("--available", nargs=2, action="append", metavar=("TASK", "ARM"), help="one to bring back")
    add_flags(parser, ["max_spend", "prices", "task_weights"])


def _report_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", help="a file that ends in .md or .html; by default, print Markdown")


def _status_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--assumptions", action="store_true", help="also spell out all that the promise assumes")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    parser.add_argument("--picture", metavar="FILE", help="also draw it, as PNG or PDF")


def _export_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="FILE", help="a new CSV file")


def _rescue_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="FILE", help="the new study's file")
