"""Where double precision ends a run."""

import warnings
from typing import Any

from repbandit_gym.interface.guarantees import UNFINISHED, weaker
from repbandit_gym.util.errors import AssumptionWarning

MAX_PHASES = 40
"""Past 2^-40 of the noise level, double precision no longer tells means apart."""


def warn_unseparated(agent: Any, count: int) -> None:
    """Say that the agent gives up on `count` tasks, which leaves any proof unfinished."""
    agent.guarantee = weaker(agent.guarantee, UNFINISHED)
    warnings.warn(
        f"{type(agent).__name__} could not separate the arms of {count} tasks within double precision, and returns "
        "an unproven guess for them; set a larger `epsilon`",
        AssumptionWarning,
        stacklevel=2,
    )
