"""Pieces of the state that a resumable agent stores. Its keys are part of the format of studies."""

from collections.abc import Mapping
from typing import Any

from repbandit_gym.util.checks import Array

_STAGE_PULLS = "pulls."


def prefixed(prefix: str, state: Mapping[str, Any]) -> dict[str, Any]:
    """The entries with `prefix` before each key."""
    return {prefix + key: value for key, value in state.items()}


def part(state: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    """The entries whose keys start with `prefix`, without it."""
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}


def stage_pulls_as_state(stage_pulls: Mapping[str, int]) -> dict[str, Any]:
    """An agent's pulls by stage, in the form in which they are stored."""
    return prefixed(_STAGE_PULLS, stage_pulls)


def stage_pulls_in(state: Mapping[str, Array]) -> dict[str, int]:
    """The pulls by stage that a state holds."""
    return {stage: int(pulls) for stage, pulls in part(state, _STAGE_PULLS).items()}
