"""RepBPI instances with a table of contexts."""

from collections.abc import Sequence
from typing import Any

from ..util import checks
from ..util.checks import Array
from .base import Instance


class BPIInstance(Instance):
    """A RepBPI instance: in context s, task m's action a has the mean reward `features[s, a] @ thetas[m]`.

    Args:
        features: (S, A, d) features.
        context_probs: (S,) the probability of each context.
        thetas: (M, d) reward parameters.
        rank: The rank that agents are told. By default min(M, d), which claims nothing.
        task_names: M names for output.
        arm_names: A names for output.

    Example:
        >>> instance = BPIInstance(features=[[[1], [0]], [[0], [2]]], context_probs=[0.9, 0.1], thetas=[[3]])
        >>> instance.means.tolist()
        [[[3.0, 0.0], [0.0, 6.0]]]
    """

    setting = "BPI"

    def __init__(
        self,
        features: Any,
        context_probs: Any,
        thetas: Any,
        rank: int | None = None,
        *,
        task_names: Sequence[Any] | None = None,
        arm_names: Sequence[Any] | None = None,
    ) -> None:
        features = checks.array("features", features, "(S, A, d)")
        probs = checks.probabilities(context_probs, len(features))
        super().__init__(features, probs, thetas, rank, task_names, arm_names)

    @property
    def means(self) -> Array:
        """The (M, S, A) mean rewards."""
        return self.mean_table()
