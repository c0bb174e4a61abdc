"""The commands' arguments."""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__
from ..util.errors import InputError
from . import commands, study
from .flags import add_env, add_pairs, toml_value


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def build_parser() -> argparse.ArgumentParser:
    """The parser. Each command sets `command` to the function that carries it out."""
    parser = _Parser(
        prog="repbandit", description="Multi-task pure exploration in low-rank linear bandits.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(
        name: str, command: Callable[[argparse.Namespace], int | None], to: Any = subparsers
    ) -> argparse.ArgumentParser:
        sub = to.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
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
    check.add_argument("--env", metavar="ID", help="by default RepBAI-v0, or RepBPI-v0 for an agent of that setting")
    add_pairs(check, "--env-param", "a change to the test env")
    bench = add("bench", commands.bench)
    bench.add_argument("experiment", help="a TOML file, or a built-in experiment's name")
    bench.add_argument("--out", metavar="DIR", help="the folder of results; default out/NAME")
    bench.add_argument("--runs", type=int, help="instead of the experiment's")
    bench.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    bench.add_argument("--retry-failed", action="store_true", help="make failed runs again")
    bench.add_argument("--redo-changed", action="store_true", help="make again the runs of agents whose code changed")
    report = add("report", commands.report)
    report.add_argument("folder", metavar="DIR")
    for sub in (bench, report):
        sub.add_argument("--baseline", metavar="LABEL", help="the agent that the others are compared with")
    reproduce = add("reproduce", commands.reproduce)
    reproduce.add_argument("--out", default="out/figure1", metavar="DIR", help="default out/figure1")
    reproduce.add_argument("--quick", action="store_true", help="3 runs at 3 sizes instead of 50 at 7")
    train = add("train", commands.train)
    train.add_argument("--out", required=True, metavar="FILE", help="the model's .zip file")
    train.add_argument("--algorithm", default="PPO", help="PPO (default), A2C, DQN or MaskablePPO")
    train.add_argument("--steps", type=toml_value, default=400_000, help="default 400000")

    about = "Run an agent on real measurements, by sheets."
    studies = subparsers.add_parser("study", help=about, description=about).add_subparsers(
        required=True, metavar="COMMAND"
    )
    study.add_commands(functools.partial(add, to=studies))

    for sub in (run, check):
        add_pairs(sub, "--param", "a parameter of the agent, such as constants=tight")
    for sub in (run, info):
        sub.add_argument("--json", action="store_true", help="print JSON, for scripts")
        add_env(sub, "RepBAI-v0")
    for sub in (run, train):
        sub.add_argument("--seed", type=int, default=0, help="default 0")
    for sub in (bench, reproduce):
        sub.add_argument("--jobs", type=int, help="worker processes; default one for each core")
    add_env(train, "RepBAI-FixedBudget-v0")
    return parser
