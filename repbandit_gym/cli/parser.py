"""The commands' arguments."""

import argparse
import tomllib
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__
from ..util.errors import InputError
from . import commands


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def _value(text: str) -> Any:
    """A TOML value such as 3, 0.5, false or { c1 = 2 }; anything else is text."""
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    return key.strip().replace("-", "_"), _value(value)


def _add_pairs(parser: argparse.ArgumentParser, flag: str, text: str) -> None:
    parser.add_argument(flag, type=_assignment, action="append", default=[], metavar="KEY=VALUE", help=text)


def _add_env(parser: argparse.ArgumentParser, default: str) -> None:
    group = parser.add_argument_group("env")
    group.add_argument("--env", default=default, metavar="ID", help=f"default {default}")
    source = group.add_mutually_exclusive_group()
    source.add_argument("--instance", metavar="NAME", help="a named instance, or a file")
    source.add_argument("--table", metavar="FILE", help="a CSV, TSV or xlsx table, or a saved .npz instance")
    for name, text in commands.ENV_FLAGS.items():
        kind = str if name in commands.TEXT_FLAGS else _value
        group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar="X", help=text)
    _add_pairs(group, "--env-param", "any other argument of the env or its instance")  # type: ignore[arg-type]


def build_parser() -> argparse.ArgumentParser:
    """The parser. Each command sets `command` to the function that carries it out."""
    parser = _Parser(
        prog="repbandit", description="Multi-task pure exploration in low-rank linear bandits.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, command: Callable[[argparse.Namespace], int | None]) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
        sub.add_argument("--debug", action="store_true", help="show the traceback of an error")
        sub.set_defaults(command=command)
        return sub

    agent_help = "a registered name, module:Class or path/to/file.py:Class"
    run = add("run", commands.run)
    run.add_argument("--agent", required=True, metavar="NAME", help=agent_help)
    run.add_argument("--stepwise", action="store_true", help="send every pull through env.step")
    info = add("info", commands.info)
    add("list", commands.list_all)
    check = add("check-agent", commands.check_agent)
    check.add_argument("agent", metavar="NAME", help=agent_help)
    _add_pairs(check, "--env-param", "a change to the test env")
    bench = add("bench", commands.bench)
    bench.add_argument("experiment", help="a TOML file, or a built-in experiment's name")
    bench.add_argument("--out", metavar="DIR", help="the folder of results; default out/NAME")
    bench.add_argument("--runs", type=int, help="instead of the experiment's")
    bench.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    bench.add_argument("--retry-failed", action="store_true", help="make failed runs again")
    add("report", commands.report).add_argument("folder", metavar="DIR")
    reproduce = add("reproduce", commands.reproduce)
    reproduce.add_argument("--out", default="out/figure1", metavar="DIR", help="default out/figure1")
    reproduce.add_argument("--quick", action="store_true", help="3 runs at 3 sizes instead of 50 at 7")
    train = add("train", commands.train)
    train.add_argument("--out", required=True, metavar="FILE", help="the model's .zip file")
    train.add_argument("--algorithm", default="PPO", help="PPO (default), A2C, DQN or MaskablePPO")
    train.add_argument("--steps", type=_value, default=400_000, help="default 400000")

    for sub in (run, check):
        _add_pairs(sub, "--param", "a parameter of the agent, such as constants=tight")
    for sub in (run, info):
        sub.add_argument("--json", action="store_true", help="print JSON, for scripts")
        _add_env(sub, "RepBAI-v0")
    for sub in (run, train):
        sub.add_argument("--seed", type=int, default=0, help="default 0")
    for sub in (bench, reproduce):
        sub.add_argument("--jobs", type=int, help="worker processes; default one for each core")
    _add_env(train, "RepBAI-FixedBudget-v0")
    return parser
