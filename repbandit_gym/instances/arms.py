"""RepBAI instances: one set of arms for all tasks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.masks import availability
from ..util.spans import checked_candidates
from .base import ROUNDING, Instance
from .pools import Pools, pools_of_arrays
from .replicates import Replicates


def _require_shape(name: str, table: Array, shape: tuple[int, int]) -> None:
    if table.shape != shape:
        raise InputError(f"{name} has shape {table.shape}; pass (tasks, arms) = {shape}")


class BAIInstance(Instance):
    """A RepBAI instance: task m's arm i has the mean reward `arms[i] @ thetas[m]`.

    Args:
        arms: (n, d) arms, shared by all tasks. They need not span R^d.
        thetas: (M, d) reward parameters.
        rank: The rank that agents are told. By default min(M, d), which claims nothing.
        task_names: M names for output.
        arm_names: n names for output.
        noise_std: The noise level that envs use unless they are given another.
        offsets: (M, n) added to the means, for tables that are not linear in the arms.
        replicates: Real observations, for `noise="replay"`. Long tables supply them.
        available: (M, n) the arms that each task may pull and recommend. By default all.
        minimize: Whether the means, as given here, are the negatives of a cost. Output then shows the cost.
        rates: Whether the means are rates of success, so that envs draw Bernoulli rewards by default.
        pools: Every arm's result on every item, for `noise="items"`. `of_items` and `item_column` supply them.
        on_items: Whether envs use the pools by default.
        candidates: (N, d) what the answers choose among, if not the arms. They cannot be pulled.
        candidate_names: N names for output.

    Example:
        >>> instance = BAIInstance(arms=[[1, 0], [0, 1], [1, 1]], thetas=[[2, -1]])
        >>> instance.means.tolist()
        [[2.0, -1.0, 1.0]]
    """

    setting = "BAI"

    def __init__(
        self,
        arms: Any,
        thetas: Any,
        rank: int | None = None,
        *,
        task_names: Sequence[Any] | None = None,
        arm_names: Sequence[Any] | None = None,
        noise_std: float | None = None,
        offsets: Any = None,
        replicates: Replicates | None = None,
        available: Any = None,
        minimize: bool = False,
        rates: bool = False,
        pools: Pools | None = None,
        on_items: bool = False,
        candidates: Any = None,
        candidate_names: Sequence[Any] | None = None,
    ) -> None:
        self.arms = checks.array("arms", arms, "(n, d)")
        super().__init__(self.arms[None], np.ones(1), thetas, rank, task_names, arm_names)
        self.noise_std = None if noise_std is None else checks.real("noise_std", noise_std)
        if offsets is not None:
            self.offsets = checks.array("offsets", offsets, "(M, n)")
            self.tolerance += 2 * ROUNDING * float(np.abs(self.offsets).max())
        self.replicates = replicates
        shape = (self.num_tasks, self.num_arms)
        if self.offsets is not None:
            _require_shape("offsets", self.offsets, shape)
        if replicates:
            _require_shape("replicates", replicates.counts, shape)
        self.available = availability(available, *shape)
        self.complete = bool(self.available.all())
        self.minimize = checks.flag("minimize", minimize)
        self.rates = checks.flag("rates", rates)
        if replicates and not replicates.counts[self.available].all():
            raise InputError("an available arm has no replicate; give it one, or mark it in `available`")
        self.pools = pools
        self.on_items = checks.flag("on_items", on_items) and pools is not None
        if pools is not None:
            _require_shape("pools", pools.means, shape)
            self.tolerance += 2 * ROUNDING * float(pools.magnitudes.max())
        self._of_candidates: BAIInstance | None = None
        if candidates is not None:
            if offsets is not None or pools is not None or not self.complete:
                raise InputError("candidates need linear means and every arm; leave out offsets, pools and `available`")
            self.candidates = checked_candidates(candidates, self.arms)
            self._of_candidates = BAIInstance(
                self.candidates, self.thetas, rank, task_names=task_names, arm_names=candidate_names, minimize=minimize
            )

    @property
    def options(self) -> "BAIInstance":
        """The instance whose arms are what the answers choose among: this one, unless it has candidates."""
        return self._of_candidates or self

    @staticmethod
    def of_items(
        pools: Any,
        available: Any = None,
        *,
        rank: int | None = None,
        task_names: Sequence[Any] | None = None,
        arm_names: Sequence[Any] | None = None,
        minimize: bool = False,
    ) -> "BAIInstance":
        """The instance whose truth is each arm's mean over each task's pool of items. Its arms are one-hot.

        Args:
            pools: For each of M tasks, an (items, n) array of every arm's results. Pools may differ in size.
            available: (M, n) the arms that each task has. The results of the others are ignored, and may be NaN.
            rank: The rank that agents are told. By default full.
            task_names: M names for output.
            arm_names: n names for output.
            minimize: Whether the results are costs.

        Example:
            >>> BAIInstance.of_items([[[1, 0], [1, 1]], [[0, 1]]]).means.tolist()
            [[1.0, 0.5], [0.0, 1.0]]
        """
        checked, available = pools_of_arrays(pools, available, minimize=checks.flag("minimize", minimize))
        replicates = checked.replicates(available)
        return BAIInstance(
            np.eye(available.shape[1]),
            checked.means,
            rank,
            task_names=task_names,
            arm_names=arm_names,
            noise_std=replicates.pooled_std(),
            replicates=replicates,
            available=available,
            minimize=minimize,
            pools=checked,
            on_items=True,
        )

    @property
    def means(self) -> Array:
        """The (M, n) mean rewards, with -inf for an unavailable arm."""
        return self.mean_table()[:, 0]
