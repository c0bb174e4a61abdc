"""What a release offers, as one fact a line. Run this file at a release to print the new lines to pin."""

import argparse
import contextlib
import csv
import dataclasses
import functools
import importlib
import inspect
import io
import itertools
import json
import re
import tempfile
from pathlib import Path

import gymnasium as gym

import repbandit_gym as rb
from repbandit_gym.bench import bench, read_results, report
from repbandit_gym.cli import main
from repbandit_gym.cli.parser import build_parser
from repbandit_gym.instances import instance_parameters
from repbandit_gym.rl.episodes import Episodes
from repbandit_gym.survey import catalogue

HERE = Path(__file__).parent
SUBMODULES = ("bench", "conformance", "design", "survey", "training", "wrappers")
MODULES = ("repbandit_gym", *(f"repbandit_gym.{name}" for name in SUBMODULES), "repbandit_agents")
AGENT_METHODS = ("reset", "act", "observe", "recommend", "reveal", "schedule", "preset")
AGENT_ATTRIBUTES = (
    "setting",
    "mode",
    "guarantee",
    "assumes",
    "stage_pulls",
    "finished",
    "trace",
    "basis",
    "certified",
    "regret_bound",
)


def signature(name, function):
    yield f"{name} exists"
    with contextlib.suppress(ValueError):  # Exceptions have no signature.
        parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
        for place, p in enumerate(parameters):
            if p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
                yield f"{name} takes {p.kind.description} arguments"
                continue
            if p.kind is not p.KEYWORD_ONLY:
                yield f"{name} takes {p.name} at {place}"
            if p.kind is not p.POSITIONAL_ONLY:
                yield f"{name} takes {p.name} by name"
            yield f"{name} requires {p.name}" if p.default is p.empty else f"{name} defaults {p.name} to {p.default!r}"


def members(name, cls, only=None):
    for member, value in inspect.getmembers(cls):
        ours = str(getattr(value, "__module__", "")).startswith("repbandit")
        if not member.startswith("_") and (only is None or member in only):
            if inspect.isroutine(value) and callable(value) and ours:
                yield from signature(f"{name}.{member}", value)
            elif isinstance(value, property | functools.cached_property):
                yield f"{name}.{member} exists"
    if dataclasses.is_dataclass(cls):
        yield from (f"{name}.{field.name} exists" for field in dataclasses.fields(cls))
    yield from (f"{name} is a {base.__name__}" for base in cls.__mro__[1:] if issubclass(base, Exception))


def names():
    for module in map(importlib.import_module, MODULES):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            yield from signature(name, value) if callable(value) else [f"{name} exists"]
            if inspect.isclass(value):
                yield from members(name, value, AGENT_METHODS if module.__name__ == "repbandit_agents" else None)


def attributes(name, thing):
    return (f"{name} has {key}" for key in dir(thing) if not key.startswith("_"))


def envs():
    for env_id in rb.ENV_IDS:
        env = gym.make(env_id).unwrapped
        yield from signature(env_id, type(env))
        for key in ("problem", "instance", "score", "pull_batch", "render"):
            yield from [f"{env_id} has {key}"] * hasattr(env, key)
        for key in ("num_tasks", "num_arms", "dim", "rank", "delta", "epsilon", "noise_std", "budget"):
            yield f"{env_id} defaults problem.{key} to {getattr(env.problem, key)!r}"
        if gym.spec(env_id).vector_entry_point:
            yield from signature(f"vector:{env_id}", type(gym.make_vec(env_id)))
    # This env hands its arguments to `Episodes`, by name.
    shared_env = gym.make("RepBAI-Shared-v0")
    yield from (fact for fact in signature(shared_env.spec.id, Episodes) if not re.search(r" count\b| at \d", fact))
    yield from (f"{shared_env.spec.id} observes {key}" for key in shared_env.observation_space)
    for setting in ("BAI", "BPI"):
        yield from attributes(f"{setting}Instance", rb.make_instance("paper", setting))
    for row in catalogue()["Instances"]:
        yield from (f"instance:{row['setting']}:{row['name']} defaults {p}" for p in row["parameters"].split(", "))
    yield from (f"table takes {option}" for option in instance_parameters("table.csv", "BAI"))


def agents():
    for name in rb.agent_names():
        yield f"agent:{name} exists"
        if name not in ("SB3", "Exhaustive"):  # One needs a model, and the other pools of items.
            agent = rb.make_agent(name)
            env = gym.make("RepBPI-v0" if agent.setting == "BPI" else "RepBAI-v0", num_tasks=3, budget=90)
            rb.run(agent, env, seed=0)
            yield from (f"agent:{name} has {key}" for key in AGENT_ATTRIBUTES if hasattr(agent, key))


def flags(name, parser):
    yield f"{name} exists"
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, subparser in action.choices.items():
                yield from flags(f"{name}:{command}", subparser)
            continue
        for flag in action.option_strings or [action.dest]:
            yield f"{name} takes {flag}" + (" alone" if action.nargs == 0 else " with a value")
            yield f"{name} requires {flag}" if action.required else f"{name} defaults {flag} to {action.default!r}"


def keys(name, value):
    for key, inner in value.items():
        yield f"{name} has {key!r}"
        if isinstance(inner, dict) and key not in ("answer", "cells", "agents"):
            yield from keys(f"{name}[{key!r}]", inner)


def printed_json(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main([*arguments, "--json"])
    return json.loads(printed.getvalue())


def outputs():
    for setting in ("BAI", "BPI"):
        for command in (["run", "--agent", f"CertifiedRep{setting}", "--num-tasks", "2"], ["info"]):
            yield from keys(f"json:{command[0]}:{setting}", printed_json(*command, "--env", f"Rep{setting}-v0"))
    with tempfile.TemporaryDirectory() as folder:
        rb.Study.create(f"{folder}/study", ["task"], ["owl", "fox"], budget=4)
        yield from keys("json:study:status", printed_json("study", "status", f"{folder}/study"))
    with tempfile.TemporaryDirectory() as folder:
        experiment = {"runs": 1, "env": {"id": "RepBAI-v0"}, "agents": [{"name": "IndRAGE"}]}
        yield from attributes("Outcome", bench(experiment, folder, jobs=1))
        report(folder)
        yield from keys("results.jsonl", next(read_results(folder)))
        yield from keys("experiment.json", json.loads(Path(folder, "experiment.json").read_text()))
        yield from keys("summary.csv", next(csv.DictReader(Path(folder, "summary.csv").read_text().splitlines())))


def facts():
    return {*names(), *envs(), *agents(), *flags("repbandit", build_parser()), *outputs()}


def promised(present, manual):
    """Leave out the members of classes that the manual's code never names: those are internal."""
    code = "\n".join(re.findall(r"```.*?```|`[^`]+`", manual, flags=re.DOTALL))
    named = {*re.findall(r"\w+", re.sub("#.*", "", code)), *AGENT_METHODS}
    member = re.compile(r"(?:[\w.]+\.[A-Z]\w+\.|\w+Instance has )(\w+)")
    return {fact for fact in present if not (found := member.match(fact)) or found[1] in named}


def releases(folder=HERE):
    """All the facts of each release, oldest first. A file holds only what its release added."""
    files = sorted(folder.glob("*.txt"), key=lambda pin: [int(part) for part in pin.stem.split(".")])
    return list(itertools.accumulate((set(pin.read_text(encoding="utf-8").splitlines()) for pin in files), set.union))


def breaks(pinned, present):
    """The pinned facts that no longer hold, and the new demands on callers of what was pinned."""
    subjects = {fact.split()[0] for fact in pinned}
    lost = {fact for fact in pinned - present if " requires " not in fact}
    return sorted(lost | {fact for fact in present - pinned if " requires " in fact and fact.split()[0] in subjects})


if __name__ == "__main__":
    pages = [HERE.parents[1] / "README.md", *HERE.parents[1].glob("docs/**/*.md")]
    manual = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    print("\n".join(sorted(promised(facts(), manual) - releases()[-1])))
