"""The commands. Each turns arguments into a call, and prints the outcome. Docstrings are the help texts."""

import contextlib
import json
import sys
from argparse import Namespace
from pathlib import Path

import gymnasium as gym

from .. import bench as benchmark
from ..bench.catalogue import catalogue
from ..bench.reproduce import reproduce as reproduce_figure
from ..envs.core import core_of
from ..instances.reading import describe_reading
from ..interface.registry import make_agent
from ..rl import training
from ..running import conformance, runner
from ..running.description import describe_env
from ..util.errors import InputError
from ..util.terminal import say
from . import views
from .flags import env_arguments


def print_readings(*readings: str | None) -> None:
    """Say once how each table was read, apart from the output that scripts read."""
    for reading in dict.fromkeys(readings):
        if reading:
            say(reading, sys.stderr)


def _make_env(args: Namespace) -> gym.Env:
    env_id, params = env_arguments(args)
    env = gym.make(env_id, **params)
    print_readings(describe_reading(core_of(env).instance))
    return env


def _print_report(folder: str | Path, baseline: str | None = None) -> None:
    print(benchmark.report(folder, baseline), end="\n\n")
    say(f"The report, with all columns and the figures, is {Path(folder) / 'report.html'}")


def run(args: Namespace) -> None:
    """Run one agent once, and print its pulls, its correctness and its answer."""
    with contextlib.redirect_stdout(sys.stderr):  # What an agent prints must not mix with the result.
        agent = make_agent(args.agent, **dict(args.param))
        env = _make_env(args)
        result = runner.run(agent, env, seed=args.seed, stepwise=args.stepwise)
    facts = views.run_facts(result, core_of(env), agent)
    facts.update(env=args.env, agent=args.agent, seed=args.seed)
    print(json.dumps(facts) if args.json else views.run_text(facts))


def info(args: Namespace) -> None:
    """Show an instance's gaps, spectrum, assumptions, schedules and lower bounds."""
    facts = describe_env(_make_env(args))
    print(json.dumps(facts) if args.json else views.info_text(facts))


def list_all(_: Namespace) -> None:
    """List the envs, instances, agents and built-in experiments."""
    print(views.catalogue_text(catalogue()))


def check_agent(args: Namespace) -> int:
    """Test that an agent keeps the protocol, and say what to mend."""
    env_params = dict(args.env_param)
    if args.env:
        env_params["id"] = args.env
    if args.goal is not None:
        if "goal" in env_params:
            raise InputError("goal is set by its own flag and by --env-param; keep one of the two")
        env_params["goal"] = args.goal
    findings = conformance.check_agent(args.agent, env_params, **dict(args.param))
    for finding in findings:
        say(f"FAIL  {finding.check}: {finding.fault}" if finding.fault else f"ok    {finding.check}", indent=" " * 6)
    return 1 if any(finding.fault for finding in findings) else 0


def bench(args: Namespace) -> int:
    """Run or resume an experiment, and write its report."""
    changes = {key: getattr(args, key) for key in ("runs", "baseline") if getattr(args, key) is not None}
    experiment = benchmark.load_experiment(args.experiment, **changes)
    print_readings(*(cell.reading for cell in experiment.cells))
    out = Path(args.out) if args.out else Path("out", Path(args.experiment).stem)
    outcome = benchmark.bench(
        experiment,
        out,
        jobs=args.jobs,
        scheduler=args.scheduler,
        retry_failed=args.retry_failed,
        redo_changed=args.redo_changed,
        progress=True,
    )
    _print_report(out)
    say(f"Of the {outcome.stored:,} runs asked for, {outcome.new:,} are new and {outcome.failed:,} failed.")
    return 1 if outcome.failed == outcome.stored else 0


def report(args: Namespace) -> None:
    """Print a benchmark's table, and write its page, figures, CSV and LaTeX."""
    _print_report(args.folder, args.baseline)


def reproduce(args: Namespace) -> None:
    """Run both panels of the paper's Figure 1."""
    table = reproduce_figure(args.out, quick=args.quick, jobs=args.jobs, progress=True)
    print(table, end="\n\n")
    say(f"The figure is {Path(args.out) / 'figure1.png'}, with a PDF and its numbers as CSV beside it.")


def train(args: Namespace) -> None:
    """Train a stable-baselines3 policy, and save it for the SB3 agent or for LearnedRepBAI."""
    env_id, params = env_arguments(args)
    if args.agent == "LearnedRepBAI":
        if params or (env_id, args.algorithm) != ("RepBAI-FixedBudget-v0", "PPO"):
            raise InputError("LearnedRepBAI has its own instances and algorithm; give only --out, --steps and --seed")
        path = training.train_learned(args.out, steps=args.steps, seed=args.seed, progress=True)
        say(f"The weights are {path}. Use them with: --agent LearnedRepBAI --param weights={path}")
        return
    path = training.train(
        env_id, args.out, algorithm=args.algorithm, steps=args.steps, seed=args.seed, progress=True, **params
    )
    say(f"The model is {path}. Use it with: --agent SB3 --param model={path}")
