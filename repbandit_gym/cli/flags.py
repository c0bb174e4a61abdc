"""The flags that describe an env, and KEY=VALUE pairs."""

import argparse
import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import ENV_IDS
from ..util import checks
from ..util.errors import InputError
from ..util.loading import require_trust

# A decimal with no digit on one side of its point, such as .5 or 5., which TOML refuses.
# Quoted texts are matched too, so that the search steps over what they hold.
_QUOTED_OR_SHORT_DECIMAL = re.compile(
    r"""
    "(?:[^"\\]|\\.)*" | '[^']*'
    | (?<![\w.]) (?P<decimal> \.[0-9][0-9_]* | [0-9][0-9_]*\. ) (?P<exponent> [eE][+-]?[0-9]+ )? (?![\w.])
    """,
    re.VERBOSE,
)
# An argument that starts with a minus sign and is a number, not a flag.
_NEGATIVE_NUMBER = re.compile(r"-((\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(e[+-]?\d+)?|inf|infinity)$", re.IGNORECASE)


def toml_value(text: str) -> Any:
    """Read a value from the command line.

    Args:
        text: A TOML value such as 3, 0.5, false, [1, 2] or { c1 = 2 }. A decimal may also be written as .5 or 5.

    Returns:
        The value, or the unchanged text if it is no such value, as with a file's name or the name 007.
    """
    if text in ("True", "False"):
        return text == "True"
    completed = _QUOTED_OR_SHORT_DECIMAL.sub(_complete_decimal, text)
    try:
        return tomllib.loads(f"value = {completed}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _complete_decimal(match: re.Match[str]) -> str:
    """Turn .5 into 0.5 and 5. into 5.0, and leave a quoted text as it is."""
    decimal = match["decimal"]
    if decimal is None:
        return match[0]
    whole, fraction = decimal.split(".")
    return f"{whole or 0}.{fraction or 0}{match['exponent'] or ''}"


def _accept_negative_numbers(parser: argparse._ActionsContainer) -> None:
    """Let values such as -5. and -1e3 through. Left to itself, argparse takes them for unknown flags."""
    parser._negative_number_matcher = _NEGATIVE_NUMBER


def _assignment(text: str) -> tuple[str, Any]:
    """Read KEY=VALUE as the name of an argument and its value."""
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    return key.strip().replace("-", "_"), toml_value(value)


def _condition(text: str) -> tuple[str, str]:
    """Read COLUMN=VALUE. The value stays a text."""
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not COLUMN=VALUE")
    return column.strip(), value.strip()


@dataclass(frozen=True)
class _Flag:
    """How argparse reads a flag's values, and the flag's help."""

    options: dict[str, Any]
    help: str


_VALUE = {"type": toml_value, "metavar": "X"}
_TEXT = {"metavar": "X"}
_TEXTS: dict[str, Any] = {"metavar": "X", "nargs": "+", "action": "extend"}
_SWITCH = {"action": "store_true", "default": None}
_RANGE = {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")}
_CONDITIONS = {"type": _condition, "metavar": "COLUMN=VALUE", "action": "append"}
_WORDS = {"type": _condition, "metavar": "WORD=NUMBER", "nargs": "+", "action": "extend"}
_ENV_FLAGS = {
    "num_tasks": _Flag(_VALUE, "M"),
    "dim": _Flag(_VALUE, "d"),
    "rank": _Flag(_VALUE, "the instance's rank k, which agents are told"),
    "stated_rank": _Flag(_VALUE, "another rank to tell agents, which leaves the instance as it is"),
    "delta": _Flag(_VALUE, "the allowed error probability"),
    "epsilon": _Flag(_VALUE, "how far below the best an answer may be"),
    "goal": _Flag(_TEXT, "best-arm (default), mean-regret, overall, cheapest, versus, top:3, above:0.7 or below:0.7"),
    "task_weights": _Flag(_VALUE, "for overall: equal (default), size, or a list of numbers"),
    "margin": _Flag(_VALUE, "for cheapest and versus: how far behind an arm may be, and still do"),
    "baseline": _Flag(_VALUE, "for versus: the arm to compare with"),
    "prices": _Flag(_VALUE, "what a pull of each arm costs, as a list; in a study also as {name = price}"),
    "max_spend": _Flag(_VALUE, "the most that all pulls may cost"),
    "noise_std": _Flag(_VALUE, "the noise level, or a list of one for each task"),
    "noise": _Flag(_TEXT, "gaussian, uniform, rademacher, student, bernoulli, replay, items or file.py:function"),
    "noise_df": _Flag(_VALUE, "the degrees of freedom of student noise, above 2 (default 3)"),
    "item_std": _Flag(_VALUE, "the size of a Gaussian effect of each item, which all arms share"),
    "reward_range": _Flag(_RANGE, "bounds that no reward leaves"),
    "reveal_noise": _Flag(_VALUE, "false hides the noise level from agents"),
    "theta_bound": _Flag(_VALUE, "the bound on the norm of theta that agents are told"),
    "budget": _Flag(_VALUE, "the most pulls over all tasks"),
    "instance_seed": _Flag(_VALUE, "fixes a random instance"),
    "shuffle_seed": _Flag(_VALUE, "puts the tasks and arms in a random order"),
}
TABLE_FLAGS = {
    "minimize": _Flag(_SWITCH, "lower is better"),
    "minimize_tasks": _Flag(_TEXTS | {"nargs": "*"}, "the tasks in which lower is better"),
    "transpose": _Flag(_SWITCH, "the rows are arms, and the columns tasks"),
    "task_column": _Flag(_TEXTS, "the columns that name the tasks"),
    "arm_column": _Flag(_TEXTS, "the columns that name the arms"),
    "reward_column": _Flag(_TEXT, "a long table's column of rewards"),
    "count_column": _Flag(_TEXT, "the column with the trials of which each reward is the total"),
    "item_column": _Flag(_TEXTS, "the columns that name the questions, folds or seeds"),
    "drop_columns": _Flag(_TEXTS, "columns to leave out"),
    "drop_rows": _Flag(_TEXTS, "rows to leave out, by name"),
    "where": _Flag(_CONDITIONS, "keep only these rows"),
    "missing_values": _Flag(_TEXTS, "numbers or texts that mean no value"),
    "missing": _Flag(_TEXT, "unavailable (default), complete to keep a complete block, or error"),
    "features": _Flag(_TEXT, "a table of arm features"),
    "task": _Flag(_TEXT, "the name of a table's one task"),
    "arm": _Flag(_TEXT, "the name of a long table's one arm"),
    "reward_words": _Flag(_WORDS, "the numbers that words stand for, such as C=1 I=0"),
    "sheet": _Flag(_TEXT, "a workbook's sheet, or a list in a JSON object"),
    "encoding": _Flag(_TEXT, "a table's text encoding"),
    "decimal": _Flag(_TEXT, "a table's decimal mark"),
}
_FLAGS = _ENV_FLAGS | TABLE_FLAGS


def add_pairs(parser: argparse._ActionsContainer, flag: str, help_text: str) -> None:
    """Add a flag that takes KEY=VALUE, and may be repeated."""
    parser.add_argument(flag, type=_assignment, action="append", default=[], metavar="KEY=VALUE", help=help_text)


def add_flags(parser: argparse._ActionsContainer, names: Iterable[str]) -> None:
    """Add the flags of these env or table arguments."""
    _accept_negative_numbers(parser)
    for name in names:
        flag = _FLAGS[name]
        parser.add_argument(_flag_of(name), help=flag.help, **flag.options)


def _flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def with_flags_spelled(message: str, args: argparse.Namespace | None) -> str:
    """Add to an error's message the flags of this command for the table's options that it names."""
    named = [name for name in TABLE_FLAGS if "_" in name and hasattr(args, name) and re.search(rf"\b{name}\b", message)]
    return f"{message} (here: {', '.join(map(_flag_of, named))})" if named else message


def flag_values(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The values of those env or table arguments among `names` whose flags were given."""
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    if "where" in given:
        values_by_column: dict[str, list[str]] = {}
        for column, value in given["where"]:
            values_by_column.setdefault(column, []).append(value)
        given["where"] = values_by_column
    if "reward_words" in given:
        given["reward_words"] = {word: toml_value(number) for word, number in given["reward_words"]}
    if isinstance(given.get("prices"), str):
        example = """'{"org/model" = 20}'"""
        raise InputError(f"--prices {given['prices']} cannot be read; give a list, or quote each name, as in {example}")
    if "minimize_tasks" in given:
        if "minimize" in given:
            raise InputError("--minimize is for all tasks, and --minimize-tasks for some; keep one of the two")
        given["minimize"] = given.pop("minimize_tasks")
    return given


def add_env(parser: argparse.ArgumentParser, default_id: str) -> None:
    """Add the flags that `env_arguments` reads."""
    _accept_negative_numbers(parser)
    env_group = parser.add_argument_group("env")
    env_group.add_argument("--env", default=default_id, metavar="ID", help=f"default {default_id}")
    source = env_group.add_mutually_exclusive_group()
    source.add_argument("--instance", metavar="NAME", help="a named instance, or a file")
    about_tables = "tables, tools' logs, folders of either, or a saved .npz instance"
    source.add_argument("--table", nargs="+", action="extend", metavar="PATH", help=about_tables)
    add_flags(env_group, _ENV_FLAGS)
    add_flags(parser.add_argument_group("table"), TABLE_FLAGS)
    add_pairs(env_group, "--env-param", "any other argument of the env or its instance")


def source_of(paths: list[str]) -> Path | list[Path]:
    """One path by itself, or several as a list."""
    return Path(paths[0]) if len(paths) == 1 else [Path(path) for path in paths]


def env_arguments(args: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    """The env's id and arguments, for `gym.make`."""
    if ":" in args.env:  # "module:Id" names another package's env.
        require_trust(args.env)
    else:
        checks.one_of("env", args.env, ENV_IDS)
    from_flags = flag_values(args, _FLAGS)
    if args.table is not None:
        from_flags["instance"] = source_of(args.table)
    elif args.instance is not None:
        from_flags["instance"] = args.instance
    from_pairs = dict(args.env_param)
    set_twice = from_flags.keys() & from_pairs.keys()
    if set_twice:
        raise InputError(f"{checks.listing(set_twice)} is set by its own flag and by --env-param; keep one of the two")
    return args.env, from_flags | from_pairs
