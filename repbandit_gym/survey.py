"""Descriptions that draw on envs, instances and agents together."""

import inspect
from typing import Any

import gymnasium as gym

from . import ENV_IDS
from .bench.experiment import built_in_names
from .envs.core import core_of
from .errors import InputError
from .instances.diagnostics import diagnose
from .instances.named import BUILDERS
from .registry import agent_names, describe_agent, load_agent

__all__ = ["catalogue", "describe_env"]


def _summary(thing: Any) -> str:
    return (thing.__doc__ or "").strip().partition("\n")[0]


def describe_env(env: gym.Env) -> dict[str, Any]:
    """`diagnose` for an env's instance, with the schedule of each preset of each agent that states one."""
    core = core_of(env)
    problem, schedules = core.problem, dict[str, Any]()
    for name in agent_names():
        try:
            factory: Any = load_agent(name)
        except InputError:
            continue  # `repbandit list` shows why.
        for preset in getattr(factory, "presets", ()) if describe_agent(factory)["setting"] == problem.setting else ():
            try:
                schedules[f"{name}, {preset}"] = factory(constants=preset).schedule(problem)
            except InputError as error:
                schedules[f"{name}, {preset}"] = str(error)
    goal = {"delta": problem.delta, "epsilon": problem.epsilon, "noise_std": problem.noise_std}
    return {"format_version": 1} | goal | diagnose(core.instance, **goal) | {"schedules": schedules}


def catalogue() -> dict[str, list[dict[str, str]]]:
    """Rows that describe the envs, the named instances, the registered agents and the built-in experiments."""
    agents = []
    for name in agent_names():
        try:
            factory = load_agent(name)
            agents.append({"name": name, **describe_agent(factory), "about": _summary(factory)})
        except InputError as error:
            agents.append({"name": name, **dict.fromkeys(describe_agent(None), "?"), "about": str(error)})
    instances = [
        {
            "name": name,
            "setting": setting,
            "parameters": ", ".join(
                f"{p.name}={p.default}" for p in inspect.signature(builder).parameters.values() if p.name != "rng"
            ),
        }
        for setting, builders in BUILDERS.items()
        for name, builder in builders.items()
    ]
    return {
        "Envs": [{"id": env_id} for env_id in ENV_IDS],
        "Instances": instances,
        "Agents": agents,
        "Experiments": [{"name": name} for name in built_in_names()],
    }
