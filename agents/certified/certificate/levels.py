"""How delta is split."""

from typing import Any, NamedTuple

FALSE_ALARMS = 0.001
"""The part of delta with which the data may refute a true claim."""


class Levels(NamedTuple):
    """The probabilities with which the parts of a certificate may fail.

    Attributes:
        subspace: For all looks at the subspace.
        task: For one task's bets, or for one of its tracks.
        contexts: For one task's tests on fresh contexts.
        noise: For the bound on a noise level that is not known.
    """

    subspace: float
    task: float
    contexts: float
    noise: float


def noise_share(delta: float) -> float:
    """The probability with which the bound on a noise level that is not known may fail."""
    return 0.1 * delta * (1 - FALSE_ALARMS)


def split_delta(delta: float, num_tasks: int, *, sharing: bool, contexts: bool, unknown_noise: bool = False) -> Levels:
    """A quarter each for the subspace and the contexts, a tenth for the noise, where used. The tasks get the rest."""
    usable = delta * (1 - FALSE_ALARMS)
    for_subspace = 0.25 * usable if sharing else 0.0
    for_contexts = 0.25 * usable if contexts else 0.0
    for_noise = noise_share(delta) if unknown_noise else 0.0
    num_tracks = 2 if sharing and contexts else 1
    for_track = (usable - for_subspace - for_contexts - for_noise) / num_tracks
    return Levels(for_subspace, for_track / num_tasks, for_contexts / num_tasks, for_noise)


def look_level(delta: float, look: Any) -> Any:
    """The part of `delta` for look 1, 2, ... These sum to `delta`."""
    return delta / (look * (look + 1.0))
