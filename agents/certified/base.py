"""How much the certified agents spend on the subspace. Nothing here bears on their guarantee."""

from typing import Any

import numpy as np

from repbandit_gym.interface.problem import Problem
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from ..common.base import LinearAgent
from .certificate.subspace import Subspace, check_rank

GROWTHS = np.array([1, 1.25, 1.6, 2, 3, 4, 6, 10, 16, 32, 64, 256, 1024])
"""The multiples of the subspace data whose worth is forecast."""
FORECAST_TASKS = 64
"""The open tasks that a forecast samples."""
_PATIENCE = 0.05  # While it has cost less than this part of working alone, a hopeless forecast may be noise.


def worth_another_look(spent: float, shared: Array, alone: Array, open_fraction: float) -> bool:
    """Whether more common pulls are forecast to save more than they cost.

    Args:
        spent: The pulls of each task so far.
        shared: (growths, T) the further pulls that sampled open tasks would need inside the subspace.
        alone: (growths, T) the same in the full dimension.
        open_fraction: The part of the tasks that is open. Common pulls are paid for all.
    """
    totals = (GROWTHS - 1) * spent + open_fraction * _trimmed_mean(np.minimum(shared, alone))
    now_alone = open_fraction * _trimmed_mean(alone)[0]
    if totals[0] > 0.9 * now_alone and spent < _PATIENCE * now_alone:
        return True
    return bool(totals[1:].min() < 0.99 * totals[0])


def _trimmed_mean(costs: Array) -> Array:
    """Each row's mean with its top twentieth cut back, as noise makes a few easy tasks look very hard."""
    return np.minimum(costs, np.quantile(costs, 0.95, axis=1, keepdims=True, method="lower")).mean(axis=1)


class SharingAgent(LinearAgent):
    """The arguments and the trace that both certified agents have."""

    guarantee = "proven"

    def __init__(self, share: bool = True, rank: int | str | None = None) -> None:
        self.share, self.rank = checks.flag("share", share), check_rank(rank)
        self.assumes: tuple[str, ...] = ("gaussian",) if self.share or self.setting == "BPI" else ()
        if self.share:
            self.assumes += ("rank",)
        if self.share and self.rank == "auto":
            self.guarantee = "heuristic"

    def rank_to_share(self, problem: Problem, dim: int) -> int | str | None:
        """The rank to look for in a span of dimension `dim`, or None, traced, if sharing cannot help."""
        rank = self.rank or problem.rank
        least = 1 if isinstance(rank, str) else checks.rank_within(rank, problem.dim)
        reasons = {
            "share=False": not self.share,
            "the rank is not below the dimension": least >= dim,
            "there are no more tasks than the rank": least >= problem.num_tasks,
        }
        for reason, holds in reasons.items():
            if holds:
                self.end_phase(sharing=False, fallback=reason)
                return None
        return rank

    def sample(self, tasks: Array) -> Array:
        """Some of `tasks`, to forecast for."""
        return self.rng.permutation(tasks)[:FORECAST_TASKS]

    def trace_subspace(self, subspace: Subspace | None, looks: int, sharing_tasks: int) -> None:
        """Record how the first stage ended, and why any fallback happened."""
        facts: dict[str, Any] = {"sharing": sharing_tasks > 0, "sharing_tasks": sharing_tasks, "looks": looks}
        if subspace is None:
            facts["fallback"] = "the contexts seen do not cover the features"
        else:
            facts |= {"rank": subspace.rank, "sine_bound": subspace.sine()}
            if subspace.refuted:
                facts["fallback"] = f"the data refutes rank {subspace.rank}"
            elif subspace.sine() == 1 and not sharing_tasks:
                facts["fallback"] = "the tasks are too few or too alike to certify the subspace"
            elif not sharing_tasks:
                facts["fallback"] = "sharing is not forecast to save pulls"
        self.end_phase(**facts)
