"""Gymnasium envs for multi-task pure exploration in linear bandits with a shared low-rank representation."""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

if TYPE_CHECKING:
    from .batches import Pulls, Tally
    from .envs.scoring import Score
    from .errors import AssumptionWarning, InputError, MissingExtraError, ScheduleError, TieWarning
    from .instances import make_instance
    from .instances.base import BAIInstance, BPIInstance
    from .instances.diagnostics import diagnose, lower_bound
    from .instances.storage import load_instance, save_instance
    from .problem import Problem
    from .protocol import Agent, BatchedAgent
    from .registry import agent_names, make_agent
    from .runner import Result, run

__version__ = "0.1.0"

__all__ = [
    "ENV_IDS",
    "Agent",
    "AssumptionWarning",
    "BAIInstance",
    "BPIInstance",
    "BatchedAgent",
    "InputError",
    "MissingExtraError",
    "Problem",
    "Pulls",
    "Result",
    "ScheduleError",
    "Score",
    "Tally",
    "TieWarning",
    "agent_names",
    "diagnose",
    "load_instance",
    "lower_bound",
    "make_agent",
    "make_instance",
    "run",
    "save_instance",
]

_ENTRY_POINTS = {
    "RepBAI-v0": ("core:RepBAIEnv", "vector:RepBAIVectorEnv"),
    "RepBPI-v0": ("core:RepBPIEnv", "vector:RepBPIVectorEnv"),
    "RepBAI-FixedBudget-v0": ("episodic:FixedBudgetBAIEnv", None),
    "RepBPI-FixedBudget-v0": ("episodic:FixedBudgetBPIEnv", None),
    "RepBAI-FixedConfidence-v0": ("episodic:FixedConfidenceBAIEnv", None),
}
ENV_IDS = tuple(_ENTRY_POINTS)

# Gymnasium's two default wrappers would take 40% of a step. The envs check the order of calls themselves.
for _id, (_single, _vector) in _ENTRY_POINTS.items():
    gymnasium.register(
        _id,
        f"{__name__}.envs.{_single}",
        vector_entry_point=_vector and f"{__name__}.envs.{_vector}",
        order_enforce=False,
        disable_env_checker=True,
    )

# The public names load on first use, so that registering the envs costs next to nothing.
_MODULES = (
    "errors",
    "problem",
    "batches",
    "protocol",
    "registry",
    "instances",
    "instances.base",
    "envs.scoring",
    "runner",
    "instances.storage",
    "instances.diagnostics",
)


def __getattr__(name: str) -> Any:
    for module in _MODULES if name in __all__ else ():
        if name in (names := vars(importlib.import_module(f".{module}", __name__))):
            return globals().setdefault(name, names[name])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
