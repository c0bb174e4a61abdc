"""How delta is split."""

from typing import Any, NamedTuple


class Levels(NamedTuple):
    """The probabilities with which the parts of a certificate may fail.

    Attributes:
        subspace: For all looks at the subspace.
        task: For one task's bets, or for one of its tracks.
        contexts: For one task's tests on fresh contexts.
    """

    subspace: float
    task: float
    contexts: float


def split_delta(delta: float, num_tasks: int, *, sharing: bool, contexts: bool) -> Levels:
    """A quarter for the subspace and a quarter for the contexts, where they are used. The tasks get the rest."""
    for_subspace, for_contexts = 0.25 * sharing, 0.25 * contexts
    tracks = 2 if sharing and contexts else 1
    for_track = (1 - for_subspace - for_contexts) / tracks
    return Levels(for_subspace * delta, for_track * delta / num_tasks, for_contexts * delta / num_tasks)


def look_level(delta: float, look: Any) -> Any:
    """The part of `delta` for look 1, 2, ... These sum to `delta`."""
    return delta / (look * (look + 1.0))
