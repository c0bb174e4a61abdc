"""An env's diagnostics, with what the agents would plan on it."""

from typing import Any

import gymnasium as gym

from ..envs.core import core_of
from ..instances.diagnostics import diagnose
from ..instances.reading import describe_reading
from ..interface.registry import agent_names, describe_agent, load_agent
from ..util.errors import InputError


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
                if problem.complete:  # A schedule is that of tasks with every arm.
                    schedules[f"{name}, {preset}"] = factory(constants=preset).schedule(problem)
            except InputError as error:
                schedules[f"{name}, {preset}"] = str(error)
    goal = {"delta": problem.delta, "epsilon": problem.epsilon, "noise_std": problem.noise_std}
    return (
        {"format_version": 1}
        | goal
        | diagnose(core.instance, **goal)
        | {"schedules": schedules, "reading": describe_reading(core.instance)}
    )
