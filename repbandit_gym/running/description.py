"""An env's diagnostics, with what the agents would plan on it."""

from typing import Any

import gymnasium as gym
import numpy as np

from ..envs.core import RepBanditEnv, core_of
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
                if problem.complete and problem.noise_std is not None:  # Otherwise there is no one schedule.
                    schedules[f"{name}, {preset}"] = factory(constants=preset).schedule(problem)
            except InputError as error:
                schedules[f"{name}, {preset}"] = str(error)
    rewards, goal = core.simulator.model, {"delta": problem.delta, "epsilon": problem.epsilon}
    facts = diagnose(core.instance, problem.delta, problem.epsilon, rewards.level if rewards.plain_gaussian else None)
    told = {"noise": rewards.kind, "noise_std": problem.noise_std, "reward_range": own_range(core)}
    return {
        "format_version": 1,
        **goal,
        **told,
        **facts,
        "schedules": schedules,
        "reading": describe_reading(core.instance),
    }


def own_range(core: RepBanditEnv) -> list[float] | None:
    """The env's range of rewards, in the units that people know."""
    ends = core.problem.reward_range
    return sorted(core.instance.in_own_units(np.array(ends)).tolist()) if ends else None
