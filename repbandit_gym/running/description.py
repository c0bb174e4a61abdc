"""An env's diagnostics, with what the agents would plan on it."""

from typing import Any

import gymnasium as gym
import numpy as np

from ..envs.core import RepBanditEnv, core_of
from ..instances.diagnostics import diagnose
from ..instances.reading import describe_reading
from ..interface.problem import Problem
from ..interface.registry import agent_names, describe_agent, load_agent
from ..util.errors import InputError


def describe_env(env: gym.Env) -> dict[str, Any]:
    """What `repbandit info` shows: the env's problem, `diagnose` for its instance, and the agents' schedules."""
    core = core_of(env)
    problem = core.problem
    schedules = _schedules(problem)
    rewards = core.simulator.model
    gaussian_level = rewards.level if rewards.plain_gaussian else None  # The lower bounds hold for no other noise.
    return {
        "format_version": 1,
        "delta": problem.delta,
        "epsilon": problem.epsilon,
        "goal": problem.goal.name,
        "is_by_task": problem.goal.is_by_task,
        "promise": problem.goal.promise(problem.epsilon),
        "stated_rank": problem.rank,
        "noise": rewards.kind,
        "noise_std": problem.noise_std,
        "reward_range": own_range(core),
        **item_facts(problem),
        **diagnose(core.instance, problem.delta, problem.epsilon, gaussian_level, problem.goal),
        "schedules": schedules,
        "reading": describe_reading(core.instance),
    }


def item_facts(problem: Problem) -> dict[str, Any]:
    """What agents are told of items, as plain values."""
    num_items = None if problem.num_items is None else problem.num_items.tolist()
    return {"paired": problem.paired, "num_items": num_items, "item_std": problem.item_std}


def _schedules(problem: Problem) -> dict[str, Any]:
    """For each preset of each registered agent that has any, its schedule or why it refuses the problem."""
    schedules: dict[str, Any] = {}
    if not problem.complete or problem.goal.kind or problem.candidates is not None or problem.noise_std is None:
        return schedules
    for name in agent_names():
        try:
            factory: Any = load_agent(name)
        except InputError:
            continue  # `repbandit list` shows why.
        if describe_agent(factory)["setting"] != problem.setting:
            continue
        for preset in getattr(factory, "presets", ()):
            label = f"{name}, {preset}"
            try:
                schedules[label] = factory(constants=preset).schedule(problem)
            except InputError as error:
                schedules[label] = str(error)
    return schedules


def own_range(core: RepBanditEnv) -> list[float] | None:
    """The env's [low, high] of rewards in the units of the user's data, or None if it has no range."""
    reward_range = core.problem.reward_range
    if reward_range is None:
        return None
    ends = core.instance.in_own_units(np.array(reward_range))
    return sorted(ends.tolist())  # A table that is minimised has the opposite sign.
