"""Gymnasium envs for multi-task pure exploration in linear bandits with a shared low-rank representation."""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium
from gymnasium.envs.registration import WrapperSpec

if TYPE_CHECKING:
    from .envs.scoring import Score
    from .harnesses.inspect_ai import InspectHarness
    from .harnesses.lm_eval import LmEvalHarness
    from .instances import make_instance
    from .instances.arms import BAIInstance
    from .instances.contextual import BPIInstance
    from .instances.continuous import ContinuousInstance
    from .instances.diagnostics import diagnose, lower_bound
    from .instances.storage import load_instance, save_instance
    from .interface.abilities import BoundsRegret, Certifies, GivesPosterior, LearnsFromEarlier, Posterior, Resumable
    from .interface.batches import Pulls, Tally
    from .interface.goals import BestArm, Goal, MeanRegret, Overall
    from .interface.margin_goals import Cheapest, Versus
    from .interface.pair_goal import PairGoal
    from .interface.problem import Problem
    from .interface.protocol import Agent, BatchedAgent
    from .interface.registry import agent_names, make_agent
    from .interface.set_goals import Above, Below, Top
    from .running.runner import Result, run
    from .studies.records import Pull
    from .studies.status.summary import Status
    from .studies.study import Study
    from .suite.scenario_env import suite_env
    from .suite.scorecard import Scorecard
    from .suite.scoring import score
    from .util.errors import (
        AssumptionWarning,
        InputError,
        MeasurementError,
        MissingExtraError,
        ReplayError,
        ScheduleError,
        TieWarning,
    )
    from .util.totals import Totals

__version__ = "0.4.0"

__all__ = [
    "ENV_IDS",
    "Above",
    "Agent",
    "AssumptionWarning",
    "BAIInstance",
    "BPIInstance",
    "BatchedAgent",
    "Below",
    "BestArm",
    "BoundsRegret",
    "Certifies",
    "Cheapest",
    "ContinuousInstance",
    "GivesPosterior",
    "Goal",
    "InputError",
    "InspectHarness",
    "LearnsFromEarlier",
    "LmEvalHarness",
    "MeanRegret",
    "MeasurementError",
    "MissingExtraError",
    "Overall",
    "PairGoal",
    "Posterior",
    "Problem",
    "Pull",
    "Pulls",
    "ReplayError",
    "Result",
    "Resumable",
    "ScheduleError",
    "Score",
    "Scorecard",
    "Status",
    "Study",
    "Tally",
    "TieWarning",
    "Top",
    "Totals",
    "Versus",
    "agent_names",
    "diagnose",
    "load_instance",
    "lower_bound",
    "make_agent",
    "make_instance",
    "run",
    "save_instance",
    "score",
    "suite_env",
]

_ENTRY_POINTS = {
    "RepBAI-v0": ("envs.core:RepBAIEnv", "envs.vector:RepBAIVectorEnv"),
    "RepBPI-v0": ("envs.core:RepBPIEnv", "envs.vector:RepBPIVectorEnv"),
    "RepBAI-FixedBudget-v0": ("rl.episodic:FixedBudgetBAIEnv", None),
    "RepBPI-FixedBudget-v0": ("rl.episodic:FixedBudgetBPIEnv", None),
    "RepBAI-FixedConfidence-v0": ("rl.episodic:FixedConfidenceBAIEnv", None),
    "RepBPI-Continuous-v0": ("envs.continuous:RepBPIContinuousEnv", "envs.vector:RepBPIContinuousVectorEnv"),
}
ENV_IDS = tuple(_ENTRY_POINTS)

_FIT_BUDGET = WrapperSpec("fit_budget", f"{__name__}.rl.episodic:fit_budget", {})

# Gymnasium's two default wrappers would take 40% of a step. The envs check the order of calls themselves.
for _id, (_single, _vector) in _ENTRY_POINTS.items():
    gymnasium.register(
        _id,
        f"{__name__}.{_single}",
        vector_entry_point=_vector and f"{__name__}.{_vector}",
        order_enforce=False,
        disable_env_checker=True,
        additional_wrappers=() if _vector else (_FIT_BUDGET,),
    )

# This env is only for learners. Agents and commands need the `problem` that those of `ENV_IDS` have.
gymnasium.register(
    "RepBAI-Shared-v0",
    f"{__name__}.rl.shared_envs:SharedBAIEnv",
    vector_entry_point=f"{__name__}.rl.shared_envs:SharedBAIVectorEnv",
    order_enforce=False,
    disable_env_checker=True,
)

# The public names load on first use, so that registering the envs costs next to nothing.
_MODULES = {
    "Above": "interface.set_goals",
    "Agent": "interface.protocol",
    "AssumptionWarning": "util.errors",
    "BAIInstance": "instances.arms",
    "Below": "interface.set_goals",
    "BPIInstance": "instances.contextual",
    "BatchedAgent": "interface.protocol",
    "BestArm": "interface.goals",
    "BoundsRegret": "interface.abilities",
    "Certifies": "interface.abilities",
    "GivesPosterior": "interface.abilities",
    "Goal": "interface.goals",
    "LearnsFromEarlier": "interface.abilities",
    "MeanRegret": "interface.goals",
    "Overall": "interface.goals",
    "Cheapest": "interface.margin_goals",
    "Versus": "interface.margin_goals",
    "PairGoal": "interface.pair_goal",
    "Posterior": "interface.abilities",
    "Pull": "studies.records",
    "Resumable": "interface.abilities",
    "Status": "studies.status.summary",
    "Top": "interface.set_goals",
    "Totals": "util.totals",
    "ContinuousInstance": "instances.continuous",
    "InputError": "util.errors",
    "InspectHarness": "harnesses.inspect_ai",
    "LmEvalHarness": "harnesses.lm_eval",
    "MissingExtraError": "util.errors",
    "Problem": "interface.problem",
    "Pulls": "interface.batches",
    "Result": "running.runner",
    "ScheduleError": "util.errors",
    "Score": "envs.scoring",
    "MeasurementError": "util.errors",
    "ReplayError": "util.errors",
    "Study": "studies.study",
    "Tally": "interface.batches",
    "TieWarning": "util.errors",
    "agent_names": "interface.registry",
    "diagnose": "instances.diagnostics",
    "load_instance": "instances.storage",
    "lower_bound": "instances.diagnostics",
    "make_agent": "interface.registry",
    "make_instance": "instances",
    "run": "running.runner",
    "save_instance": "instances.storage",
    "Scorecard": "suite.scorecard",
    "score": "suite.scoring",
    "suite_env": "suite.scenario_env",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals().setdefault(name, getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name))


def __dir__() -> list[str]:
    return __all__
