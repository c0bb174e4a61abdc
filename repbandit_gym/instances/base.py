"""Instances: the ground truth, which envs hold and agents do not see."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.masks import availability
from .limits import check_sizes
from .pools import Pools
from .replicates import Replicates

ROUNDING = 1e-13
"""The rounding error allowed in a mean, as a part of the sum of its terms' magnitudes."""
# A singular value below this fraction of the largest one is rounding error.
_RANK_TOLERANCE = 1e-10
# The squares of larger means, summed over many pulls, could overflow.
_LARGEST_MEAN = 1e100
_MEANS_AT_ONCE = 2**20  # This bounds memory.


def _check_names(what: str, names: Sequence[Any] | None, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    texts = tuple(str(name) for name in names)
    if len(texts) != count or len(set(texts)) != count:
        raise InputError(f"{what} has {len(set(texts))} distinct names in {len(texts)}; give {count} distinct")
    return texts


class _Decomposition(NamedTuple):
    """The thetas' singular values in falling order, and their right singular vectors as rows."""

    values: Array
    directions: Array


class Instance:
    """What `BAIInstance` and `BPIInstance` share. RepBAI is the case of one context.

    There are M tasks, S contexts and A arms (n in RepBAI), whose features have d dimensions. The rank is k.

    Attributes:
        features: (S, A, d) each arm's features in each context.
        context_probs: (S,) the probability of each context.
        thetas: (M, d) each task's reward parameters.
        rank: The rank that agents are told, which may be false.
        available: (M, A) the arms that each task may pull.
        complete: Whether every arm is available in every task.
        theta_bound: The largest norm of a theta.
        tolerance: The most rounding error that any comparison of two means is allowed.
        source: The table that the instance was read from, or None.
        notes: What was skipped or assumed while that table was read.
    """

    setting: str
    continuous = False
    # `BAIInstance` describes the next eight.
    noise_std: float | None = None
    offsets: Array | None = None
    replicates: Replicates | None = None
    minimize = False
    rates = False
    pools: Pools | None = None
    on_items = False
    candidates: Array | None = None
    source: str | None = None
    notes: tuple[str, ...] = ()

    def __init__(
        self,
        features: Array,
        context_probs: Array,
        thetas: Any,
        rank: int | None,
        task_names: Sequence[Any] | None,
        arm_names: Sequence[Any] | None,
    ) -> None:
        self.features = features
        self.context_probs = context_probs
        self.thetas = checks.array("thetas", thetas, "(M, d)")
        self.num_contexts, self.num_arms, self.dim = features.shape
        self.num_tasks = len(self.thetas)
        if self.thetas.shape[1] != self.dim:
            raise InputError(
                f"thetas has shape {self.thetas.shape} but the arms have dim={self.dim}; "
                f"pass thetas of shape (M, {self.dim})"
            )
        check_sizes(self.num_tasks, self.num_contexts, self.num_arms, self.dim)
        self.available = availability(None, self.num_tasks, self.num_arms)
        self.complete = True
        self.rank = min(self.num_tasks, self.dim) if rank is None else checks.rank_within(rank, self.dim)
        self.task_names = _check_names("task_names", task_names, self.num_tasks)
        self.arm_names = _check_names("arm_names", arm_names, self.num_arms)
        with np.errstate(over="ignore"):
            self.theta_bound = float(np.linalg.norm(self.thetas, axis=1).max())
            largest_mean = self.theta_bound * float(np.linalg.norm(features, axis=-1).max())
        if not largest_mean < _LARGEST_MEAN:
            raise InputError("mean rewards may pass 1e100; rescale the arms or the thetas")
        self.tolerance = 2 * ROUNDING * largest_mean

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.num_tasks} tasks, {self.num_contexts} contexts, "
            f"{self.num_arms} arms, dim {self.dim}, rank {self.rank}>"
        )

    @property
    def options(self) -> "Instance":
        """The instance whose arms are what the answers choose among: this one, unless it has candidates."""
        return self

    def task_name(self, task: int) -> str:
        """The task's name, or its number."""
        return self.task_names[task] if self.task_names else str(task)

    def arm_name(self, arm: int) -> str:
        """The arm's name, or its number."""
        return self.arm_names[arm] if self.arm_names else str(arm)

    def require_available(self, tasks: Array | int, arms: Array | int) -> None:
        """Refuse any of these (task, arm) pairs whose arm is unavailable."""
        allowed = self.available[tasks, arms]
        if not allowed.all():
            first_fault = allowed.argmin()
            task = np.ravel(tasks)[first_fault]
            arm = np.ravel(arms)[first_fault]
            raise InputError(
                f"arm {self.arm_name(arm)} is unavailable in task {self.task_name(task)}; keep to `problem.available`, "
                'or use missing="complete"'
            )

    def in_own_units(self, rewards: Array) -> Array:
        """Rewards as people know them: costs again, if they are minimised."""
        return 0.0 - rewards if self.minimize else rewards  # A plain minus sign would turn 0 into -0.

    def mean_table(self, tasks: slice = slice(None)) -> Array:
        """The (tasks, S, A) mean rewards, with -inf for an unavailable arm."""
        table = self.thetas[tasks] @ self.features.reshape(-1, self.dim).T
        if self.offsets is not None:
            table += self.offsets[tasks]
        if not self.complete:
            table[~self.available[tasks]] = -np.inf
        return table.reshape(-1, self.num_contexts, self.num_arms)

    def rounding_table(self, tasks: slice = slice(None)) -> Array:
        """The (tasks, S, A) rounding errors allowed in the means. Each depends only on its own mean's terms."""
        table = np.abs(self.thetas[tasks]) @ np.abs(self.features).reshape(-1, self.dim).T
        if self.offsets is not None:
            table += np.abs(self.offsets[tasks])
        if self.pools is not None:
            table += self.pools.magnitudes[tasks]
        return ROUNDING * table.reshape(-1, self.num_contexts, self.num_arms)

    def mean_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Slices of the tasks, each with its `mean_table`, since the whole table may not fit in memory."""
        size = max(1, _MEANS_AT_ONCE // (self.num_contexts * self.num_arms))
        for start in range(0, self.num_tasks, size):
            tasks = slice(start, start + size)
            yield tasks, self.mean_table(tasks)

    @functools.cached_property
    def gaps(self) -> Array:
        """(M,) each task's least gap between its two best arms, over the contexts that can occur."""
        gaps = np.full(self.num_tasks, np.inf)
        if self.num_arms > 1:
            for tasks, means in self.mean_blocks():
                best_last = np.partition(means[:, self.context_probs > 0], -2, axis=-1)
                gaps[tasks] = (best_last[..., -1] - best_last[..., -2]).min(axis=1)
        return gaps

    def tied_tasks(self, epsilon: float = 0.0) -> Array:
        """The tasks in which neither `epsilon` nor the gap between the two best arms exceeds rounding error."""
        tied = np.zeros(self.num_tasks, dtype=bool)
        may_have_ties = epsilon <= self.tolerance and self.gaps.min() <= self.tolerance
        if may_have_ties:
            for tasks, means in self.mean_blocks():
                top_two = np.argpartition(means, -2, axis=-1)[..., -2:]  # (tasks, S, 2)
                gaps = np.diff(np.take_along_axis(means, top_two, axis=-1))[..., 0]
                rounding = np.take_along_axis(self.rounding_table(tasks), top_two, axis=-1).sum(axis=-1)
                tied_in_context = np.maximum(gaps, epsilon) <= rounding
                tied[tasks] = tied_in_context[:, self.context_probs > 0].any(axis=1)
        return np.flatnonzero(tied)

    @functools.cached_property
    def true_rank(self) -> int:
        """The rank of the thetas, each scaled to length 1 so that a huge one hides no other."""
        lengths = np.linalg.norm(self.thetas, axis=1, keepdims=True)
        values = np.linalg.svd(self.thetas / np.where(lengths > 0, lengths, 1), compute_uv=False)
        return int((values > _RANK_TOLERANCE * values[0]).sum())

    @functools.cached_property
    def _svd(self) -> _Decomposition:
        # With fewer tasks than the stated rank, the thetas alone give too few directions for `basis`.
        _, values, directions = np.linalg.svd(self.thetas, full_matrices=self.num_tasks < self.rank)
        return _Decomposition(values, directions)

    @property
    def spectrum(self) -> Array:
        """The singular values of the (M, d) thetas."""
        return self._svd.values

    @property
    def basis(self) -> Array:
        """B: a (d, k) orthonormal basis of the subspace of the stated rank that fits the thetas best."""
        return self._svd.directions[: self.rank].T

    @property
    def diversity(self) -> float:
        """The k-th eigenvalue of mean(theta theta'), of the paper's Assumption 1."""
        if self.rank > len(self.spectrum):
            return 0.0
        return float(self.spectrum[self.rank - 1] ** 2 / self.num_tasks)

    @property
    def rank_residual(self) -> float:
        """The part of the thetas outside `basis`, as a fraction of their Frobenius norm."""
        if self.true_rank <= self.rank:
            return 0.0
        residual = float(np.linalg.norm(self.spectrum[self.rank :]) / np.linalg.norm(self.spectrum))
        return max(residual, 1e-16)  # The rank is false, so the residual must not round to 0.


def require_instance(value: Any) -> None:
    """Refuse anything but an instance."""
    if not isinstance(value, Instance):
        raise InputError(f"{value!r} is not an instance; pass env.unwrapped.instance, or use rb.make_instance")
