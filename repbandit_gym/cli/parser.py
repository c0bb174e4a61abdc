"""The commands' arguments."""

import argparse
import functools
from argparse import ArgumentParser
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__
from ..util.errors import InputError
from . import commands, compare, score, study
from .flags import add_env, add_flags, add_pairs, toml_value

_AGENT_HELP = "a registered name, module:Class or path/to/file.py:Class"


class _Parser(ArgumentParser):
    """Raises an `InputError` where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def build_parser() -> ArgumentParser:
    """The parser. Each command sets `command` to the function that carries it out."""
    parser = _Parser(
        prog="repbandit", description="Multi-task pure exploration in low-rank linear bandits.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    add_command = functools.partial(_add_command, subparsers)
    _run_arguments(add_command("run", commands.run))
    _info_arguments(add_command("info", commands.info))
    add_command("list", commands.list_all)
    _check_agent_arguments(add_command("check-agent", commands.check_agent))
    _score_arguments(add_command("score", score.score))
    _bench_arguments(add_command("bench", commands.bench))
    _report_arguments(add_command("report", commands.report))
    _reproduce_arguments(add_command("reproduce", commands.reproduce))
    _train_arguments(add_command("train", commands.train))
    compare.add_arguments(add_command("compare", compare.compare))

    about_studies = "Run an agent on real measurements, by sheets."
    study_parser = subparsers.add_parser("study", help=about_studies, description=about_studies)
    study_subparsers = study_parser.add_subparsers(required=True, metavar="COMMAND")
    study.add_commands(functools.partial(_add_command, study_subparsers))
    return parser


def _add_command(subparsers: Any, name: str, command: Callable[[argparse.Namespace], int | None]) -> ArgumentParser:
    """Add a command whose help is its function's docstring, and return its parser."""
    parser = subparsers.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
    parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    parser.set_defaults(command=command)
    return parser


def _run_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--agent", required=True, metavar="NAME", help=_AGENT_HELP)
    parser.add_argument("--stepwise", action="store_true", help="send every pull through env.step")
    _add_agent_params(parser)
    _add_json(parser)
    add_env(parser, "RepBAI-v0")
    _add_seed(parser)


def _info_arguments(parser: ArgumentParser) -> None:
    _add_json(parser)
    add_env(parser, "RepBAI-v0")


def _check_agent_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("agent", metavar="NAME", help=_AGENT_HELP)
    parser.add_argument("--env", metavar="ID", help="by default RepBAI-v0, or RepBPI-v0 for an agent of that setting")
    add_flags(parser, ["goal"])
    add_pairs(parser, "--env-param", "a change to the test env")
    _add_agent_params(parser)


def _score_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("agent", nargs="?", metavar="NAME", help=_AGENT_HELP)
    parser.add_argument("--track", help="such as confidence or budget; by default all that the agent fits")
    parser.add_argument("--seeds", default="scoring", help="scoring (default), or tuning while you develop the agent")
    parser.add_argument("--label", help="the agent's name in tables")
    parser.add_argument("--out", metavar="DIR", help="the folder of results; default out/score")
    parser.add_argument("--compare", nargs="+", metavar="FILE", help="set these results side by side, and run nothing")
    _add_agent_params(parser)
    _add_json(parser)
    _add_running(parser)


def _add_running(parser: ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    parser.add_argument("--retry-failed", action="store_true", help="make failed runs again")
    _add_jobs(parser)


def _bench_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("experiment", help="a TOML file, or a built-in experiment's name")
    parser.add_argument("--out", metavar="DIR", help="the folder of results; default out/NAME")
    parser.add_argument("--runs", type=int, help="instead of the experiment's")
    parser.add_argument("--redo-changed", action="store_true", help="make again the runs of agents whose code changed")
    _add_baseline(parser)
    _add_running(parser)


def _report_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    _add_baseline(parser)


def _reproduce_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", default="out/figure1", metavar="DIR", help="default out/figure1")
    parser.add_argument("--quick", action="store_true", help="3 runs at 3 sizes instead of 50 at 7")
    _add_jobs(parser)


def _train_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="FILE", help="the model's .zip file, or the weights' .npz")
    parser.add_argument("--agent", default="SB3", choices=("SB3", "LearnedRepBAI"), help="whose weights; default SB3")
    parser.add_argument("--algorithm", default="PPO", help="PPO (default), A2C, DQN or MaskablePPO")
    parser.add_argument("--steps", type=toml_value, default=400_000, help="default 400000")
    _add_seed(parser)
    add_env(parser, "RepBAI-FixedBudget-v0")


def _add_agent_params(parser: ArgumentParser) -> None:
    add_pairs(parser, "--param", "a parameter of the agent, such as constants=tight")


def _add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")


def _add_seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="default 0")


def _add_baseline(parser: ArgumentParser) -> None:
    parser.add_argument("--baseline", metavar="LABEL", help="the agent that the others are compared with")


def _add_jobs(parser: ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, help="worker processes; default one for each core")
