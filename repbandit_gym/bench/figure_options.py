"""An experiment's sections [[figures]], which change how the report's figures look and change no run."""

from collections.abc import Collection
from typing import Any

from ..util import checks
from ..util.errors import InputError
from .values import place, tables_of, text_of

KINDS = ("means", "stopping", "regret", "errors")
_TEXTS = ("title", "x_label", "y_label")
_SCALES = ("x_scale", "y_scale")


def read_figure_options(sections: Any, envs: Collection[str], agents: Collection[str]) -> list[dict[str, Any]]:
    """Check the sections against the labels of the experiment's envs and agents, and return them."""
    choices = {"env": envs, "kind": KINDS} | dict.fromkeys(_SCALES, ("linear", "log"))
    for number, section in enumerate(tables_of("figures", sections), 1):
        with place(f"[[figures]] number {number}"):
            for key, value in section.items():
                checks.one_of("key", key, [*choices, *_TEXTS, "agents", "bounds"])
                if key in _TEXTS:
                    text_of(key, value)
                elif key in choices:
                    checks.one_of(key, value, choices[key])
                elif key == "bounds":
                    checks.flag(key, value)
                else:
                    _check_agents(value, agents)
    return sections


def _check_agents(labels: Any, agents: Collection[str]) -> None:
    if not isinstance(labels, list) or not labels:
        raise InputError(f"agents={labels!r} is not allowed; use a list of one or more agents' labels")
    for label in labels:
        checks.one_of("agent", label, agents)


def options_for(sections: list[dict[str, Any]], env: str, kind: str) -> dict[str, Any]:
    """The options of one env's figures of one kind. A section without `env` or `kind` is for all, and the last wins."""
    options: dict[str, Any] = {}
    for section in sections:
        if section.get("env", env) == env and section.get("kind", kind) == kind:
            options |= section
    return options
