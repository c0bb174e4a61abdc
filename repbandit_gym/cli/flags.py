"""The flags that describe an env, and KEY=VALUE pairs."""

import argparse
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .. import ENV_IDS
from ..util import checks
from ..util.errors import InputError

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
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    return key.strip().replace("-", "_"), toml_value(value)


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not COLUMN=VALUE")
    return column.strip(), value.strip()


_VALUE: dict[str, Any] = {"type": toml_value, "metavar": "X"}
_TEXT: dict[str, Any] = {"metavar": "X"}
_TEXTS: dict[str, Any] = {"metavar": "X", "nargs": "+", "action": "extend"}
_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
_FLAGS = {
    "env": {
        "num_tasks": (_VALUE, "M"),
        "dim": (_VALUE, "d"),
        "rank": (_VALUE, "the rank k that agents are told"),
        "delta": (_VALUE, "the allowed error probability"),
        "epsilon": (_VALUE, "the allowed simple regret"),
        "noise_std": (_VALUE, "the noise level, or a list of one for each task"),
        "noise": (_TEXT, "gaussian, uniform, rademacher, bernoulli or replay"),
        "reward_range": ({"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")}, "bounds that no reward leaves"),
        "reveal_noise": (_VALUE, "false hides the noise level from agents"),
        "theta_bound": (_VALUE, "the bound on the norm of theta that agents are told"),
        "budget": (_VALUE, "the most pulls over all tasks"),
        "instance_seed": (_VALUE, "fixes a random instance"),
        "shuffle_seed": (_VALUE, "puts the tasks and arms in a random order"),
    },
    "table": {
        "minimize": (_SWITCH, "lower is better"),
        "transpose": (_SWITCH, "the rows are arms, and the columns tasks"),
        "task_column": (_TEXTS, "the columns that name the tasks"),
        "arm_column": (_TEXTS, "the columns that name the arms"),
        "reward_column": (_TEXT, "a long table's column of rewards"),
        "count_column": (_TEXT, "the column with the trials of which each reward is the total"),
        "drop_columns": (_TEXTS, "columns to leave out"),
        "drop_rows": (_TEXTS, "rows to leave out, by name"),
        "where": ({"type": _condition, "metavar": "COLUMN=VALUE", "action": "append"}, "keep only these rows"),
        "missing_values": (_TEXTS, "numbers or texts that mean no value"),
        "missing": (_TEXT, "unavailable (default), complete to keep a complete block, or error"),
        "features": (_TEXT, "a table of arm features"),
        "sheet": (_TEXT, "a workbook's sheet"),
        "encoding": (_TEXT, "a table's text encoding"),
        "decimal": (_TEXT, "a table's decimal mark"),
    },
}


def add_pairs(parser: argparse._ActionsContainer, flag: str, text: str) -> None:
    """Add a flag that takes KEY=VALUE, and may be repeated."""
    parser.add_argument(flag, type=_assignment, action="append", default=[], metavar="KEY=VALUE", help=text)


def add_flags(parser: argparse._ActionsContainer, names: Iterable[str]) -> None:
    """Add the flags of these env or table arguments."""
    _accept_negative_numbers(parser)
    for name in names:
        kind, text = (_FLAGS["env"] | _FLAGS["table"])[name]
        parser.add_argument(f"--{name.replace('_', '-')}", help=text, **kind)


def flag_values(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of them that were given."""
    given = {name: value for name in names if (value := getattr(args, name)) is not None}
    if pairs := given.get("where"):
        given["where"] = {key: [value for column, value in pairs if column == key] for key, _ in pairs}
    return given


def add_env(parser: argparse.ArgumentParser, default: str) -> None:
    """Add the flags that `env_arguments` reads."""
    _accept_negative_numbers(parser)
    groups = {title: parser.add_argument_group(title) for title in _FLAGS}
    groups["env"].add_argument("--env", default=default, metavar="ID", help=f"default {default}")
    source = groups["env"].add_mutually_exclusive_group()
    source.add_argument("--instance", metavar="NAME", help="a named instance, or a file")
    source.add_argument(
        "--table", metavar="FILE", help="a text, xlsx, JSON Lines or Parquet table, or a saved .npz instance"
    )
    for title, flags in _FLAGS.items():
        add_flags(groups[title], flags)
    add_pairs(groups["env"], "--env-param", "any other argument of the env or its instance")


def env_arguments(args: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    """The env's id and arguments."""
    given = flag_values(args, _FLAGS["env"] | _FLAGS["table"])
    given["instance"] = args.instance if args.table is None else Path(args.table)
    env_id = args.env if ":" in args.env else checks.one_of("env", args.env, ENV_IDS)
    given = {name: value for name, value in given.items() if value is not None}
    if twice := given.keys() & dict(args.env_param):
        raise InputError(f"{checks.listing(twice)} is set by its own flag and by --env-param; keep one of the two")
    return env_id, given | dict(args.env_param)
