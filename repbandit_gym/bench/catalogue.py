"""All that can be named in a run or an experiment."""

import inspect
from typing import Any

from .. import ENV_IDS
from ..instances.named import BUILDERS
from ..instances.real import DATASETS
from ..interface.registry import agent_names, describe_agent, load_agent
from ..util.errors import InputError
from .experiment import built_in_names


def _summary(thing: Any) -> str:
    return (thing.__doc__ or "").strip().partition("\n")[0]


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
        "Real instances": [
            {"name": name, "about": _summary(dataset.builder), "credit": dataset.credit, "licence": dataset.licence}
            for name, dataset in DATASETS.items()
        ],
        "Agents": agents,
        "Experiments": [{"name": name} for name in built_in_names()],
    }
