"""Finding agents by name."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

from ..util import checks
from ..util.errors import InputError
from ..util.loading import load_callable, require_trust

GROUP = "repbandit_gym.agents"
METHODS = ("reset", "act", "observe", "recommend")
ALL_GOALS = ("top", "threshold", "candidates")
"""The built-in questions that an agent may list in its `goals`, besides the best arm, which every agent takes."""
ANY_PAIRS = (*ALL_GOALS, "pairs")
"""The `goals` of an agent that also takes a user's `PairGoal`."""
GOALS_WITH_TERMS = ("overall", "cheapest", "versus")
"""The further built-in goals, which have weights, prices or a baseline."""

# What is taken for an agent that declares nothing. Silence proves nothing.
_UNDECLARED = {"setting": "any", "mode": "any", "guarantee": "heuristic"}


@functools.cache
def _registered() -> dict[str, set[str]]:
    """The `module:Class` targets of each registered name. A name has several if packages clash over it."""
    from importlib.metadata import entry_points

    targets: dict[str, set[str]] = {}
    for point in entry_points(group=GROUP):
        targets.setdefault(point.name, set()).add(point.value)
    return targets


def agent_names() -> list[str]:
    """The names that installed packages register in the entry-point group `repbandit_gym.agents`.

    Example:
        >>> "DouExpDes" in agent_names()
        True
    """
    return sorted(_registered())


def load_agent(name: str) -> Callable[..., Any]:
    """The class behind a registered name, `module:Class` or `path/to/file.py:Class`."""
    target = target_of(name)
    is_registered = any(target in targets for targets in _registered().values())
    if not is_registered:
        require_trust(name)
    return load_callable("agent", target)


def target_of(name: str) -> str:
    """The `module:Class` that a registered name stands for. A name with a colon is returned as it is."""
    if str(name).endswith(".py"):
        raise InputError(f"{name} names a file but no class; write {name}:ClassName")
    if isinstance(name, str) and ":" in name:
        return name
    registered_name = checks.one_of("agent", name, agent_names())
    targets = sorted(_registered()[registered_name])
    if len(targets) > 1:
        raise InputError(f"several packages register {name!r}; name one of {', '.join(targets)}")
    return targets[0]


def make_agent(name: str, /, **params: Any) -> Any:
    """Build an agent.

    Args:
        name: A registered name, `module:Class` or `path/to/file.py:Class`.
        **params: Arguments of the agent's constructor.

    Returns:
        A new agent, which has no problem yet.

    Example:
        >>> make_agent("DouExpDes", constants="tight").setting
        'BAI'
    """
    factory = load_agent(name)
    _check_params(name, factory, params)
    return check_methods(factory(**params))


def _check_params(name: str, factory: Callable[..., Any], params: dict[str, Any]) -> None:
    """Refuse a parameter that the agent's constructor does not take, and the lack of one that it needs."""
    signature = inspect.signature(factory)
    takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())
    if not takes_any_keyword:
        for key in params:
            checks.one_of(f"{name} parameter", key, checks.parameter_names(factory))
    try:
        signature.bind(**params)
    except TypeError as error:
        raise InputError(f"{name} cannot be built: {error}; pass it as a parameter") from None


def check_methods(agent: Any) -> Any:
    """Return `agent` if it is an object with the protocol's four methods, and a valid setting and mode."""
    if isinstance(agent, str | type):
        raise InputError(f"{agent!r} is a name or a class, not an agent; build it with rb.make_agent")
    missing = [method for method in METHODS if not callable(getattr(agent, method, None))]
    if missing:
        raise InputError(f"{type(agent).__name__} lacks {', '.join(missing)}; agents need {', '.join(METHODS)}")
    declared = describe_agent(agent)
    checks.one_of(f"{type(agent).__name__}.setting", declared["setting"], ("BAI", "BPI", "any"))
    checks.one_of(f"{type(agent).__name__}.mode", declared["mode"], ("fixed-confidence", "fixed-budget", "any"))
    return agent


def describe_agent(agent: Any) -> dict[str, str]:
    """The `setting`, `mode` and `guarantee` that an agent or its class declares."""
    description = {}
    for key, default in _UNDECLARED.items():
        declared = getattr(agent, key, None)
        description[key] = declared if isinstance(declared, str) else default
    return description


def declared_goals(agent: Any) -> set[str]:
    """The kinds and names of goals that an agent or its class lists in its `goals`."""
    goals = getattr(agent, "goals", ())
    return {str(goal) for goal in goals} if isinstance(goals, tuple | list | set | frozenset) else set()


def agents_for(goals: set[str]) -> list[str]:
    """The names of the registered agents that declare all of these goals."""
    names = []
    for name in agent_names():
        with contextlib.suppress(InputError):  # `repbandit list` shows why it cannot be loaded.
            if goals <= declared_goals(load_agent(name)):
                names.append(name)
    return names
