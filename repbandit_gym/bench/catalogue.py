"""All that can be named in a run or an experiment."""

import inspect
from typing import Any

from .. import ENV_IDS
from ..instances.named import BUILDERS
from ..instances.real import DATASETS
from ..interface.registry import agent_names, describe_agent, load_agent
from ..util.errors import InputError
from .experiment import built_in_names


def catalogue() -> dict[str, list[dict[str, str]]]:
    """Describe the envs, the named instances, the registered agents and the built-in experiments.

    Returns:
        By the title of each kind of thing, a row of texts for each thing of that kind.

    Example:
        >>> catalogue()["Envs"][0]
        {'id': 'RepBAI-v0'}
    """
    return {
        "Envs": [{"id": env_id} for env_id in ENV_IDS],
        "Envs only for learners": [{"id": "RepBAI-Shared-v0"}],
        "Instances": [
            {"name": name, "setting": setting, "parameters": _parameters_of(builder)}
            for setting, builders in BUILDERS.items()
            for name, builder in builders.items()
        ],
        "Real instances": [
            {"name": name, "about": _summary_of(dataset.builder), "credit": dataset.credit, "licence": dataset.licence}
            for name, dataset in DATASETS.items()
        ],
        "Agents": [_agent_row(name) for name in agent_names()],
        "Experiments": [{"name": name} for name in built_in_names()],
    }


def _summary_of(documented: Any) -> str:
    """The first line of a docstring."""
    return (documented.__doc__ or "").strip().partition("\n")[0]


def _parameters_of(builder: Any) -> str:
    """The parameters of an instance that a user can set, with their defaults."""
    parameters = inspect.signature(builder).parameters
    return ", ".join(f"{name}={parameter.default}" for name, parameter in parameters.items() if name != "rng")


def _agent_row(name: str) -> dict[str, str]:
    """What an agent declares. For one that cannot be loaded, the row says why."""
    try:
        factory = load_agent(name)
    except InputError as error:
        return {"name": name, "setting": "?", "mode": "?", "guarantee": "?", "about": str(error)}
    return {"name": name, **describe_agent(factory), "about": _summary_of(factory)}
