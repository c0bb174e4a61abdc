"""The limit at which double precision ends a run, as it must where arms tie and epsilon is 0."""

import warnings
from typing import Any

from repbandit_gym.interface.guarantees import UNFINISHED, weaker
from repbandit_gym.util.errors import AssumptionWarning

MAX_PHASES = 40
"""The most times that an agent halves its accuracy. Past 2^-40 of the noise level, doubles cannot tell means apart."""


def warn_unseparated(agent: Any, count: int) -> None:
    """Warn that the agent gives up on `count` tasks, and mark any proof in `agent.guarantee` as unfinished."""
    agent.guarantee = weaker(agent.guarantee, UNFINISHED)
    warnings.warn(
        f"{type(agent).__name__} could not separate the arms of {count} tasks within double precision, and returns "
        "an unproven guess for them; set a larger `epsilon`",
        AssumptionWarning,
        stacklevel=2,
    )
