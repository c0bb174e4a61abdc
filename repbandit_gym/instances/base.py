"""Instances: the ground truth, which envs hold and agents do not see."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.masks import availability

MAX_TASKS = 1_000_000
MAX_ARMS = 100_000
MAX_CONTEXTS = 100_000
MAX_DIM = 2_000
ROUNDING = 1e-13
"""The rounding error allowed in a mean, as a part of the sum of its terms' magnitudes."""
_RANK_TOLERANCE = 1e-10


def check_sizes(num_tasks: Any, num_contexts: Any, num_arms: Any, dim: Any) -> None:
    """Refuse an instance past the size limits, before anything is allocated."""
    tasks = checks.whole("num_tasks", num_tasks, 1, MAX_TASKS)
    dim = checks.whole("dim", dim, 1, MAX_DIM)
    contexts = checks.whole("num_contexts", num_contexts, 1, MAX_CONTEXTS)
    arms = checks.whole("num_arms", num_arms, 1, MAX_ARMS)
    checks.size_within("contexts x arms x dim", contexts, arms, dim)
    checks.size_within("tasks x dim", tasks, dim)
    checks.size_within("tasks x arms", tasks, arms)
    checks.size_within("tasks x contexts", tasks, contexts)


def _names(what: str, names: Sequence[Any] | None, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    texts = tuple(str(name) for name in names)
    if len(texts) != count or len(set(texts)) != count:
        raise InputError(f"{what} has {len(set(texts))} distinct names in {len(texts)}; give {count} distinct")
    return texts


class Instance:
    """What `BAIInstance` and `BPIInstance` share. RepBAI is the case of one context."""

    setting: str
    noise_std: float | None = None
    offsets: Array | None = None
    replicates: "Replicates | None" = None
    minimize = rates = continuous = False
    source: str | None = None
    """The table that it was read from."""
    notes: tuple[str, ...] = ()
    """What was skipped or assumed on the way."""

    def __init__(
        self,
        features: Array,
        context_probs: Array,
        thetas: Any,
        rank: int | None,
        task_names: Sequence[Any] | None,
        arm_names: Sequence[Any] | None,
    ) -> None:
        self.features, self.context_probs = features, context_probs
        self.thetas = checks.array("thetas", thetas, "(M, d)")
        self.num_contexts, self.num_arms, self.dim = features.shape
        self.num_tasks = len(self.thetas)
        if self.thetas.shape[1] != self.dim:
            raise InputError(
                f"thetas has shape {self.thetas.shape} but the arms have dim={self.dim}; "
                f"pass thetas of shape (M, {self.dim})"
            )
        check_sizes(self.num_tasks, self.num_contexts, self.num_arms, self.dim)
        self.available, self.complete = availability(None, self.num_tasks, self.num_arms), True
        self.rank = min(self.num_tasks, self.dim) if rank is None else checks.rank_within(rank, self.dim)
        self.task_names = _names("task_names", task_names, self.num_tasks)
        self.arm_names = _names("arm_names", arm_names, self.num_arms)
        with np.errstate(over="ignore"):
            self.theta_bound = float(np.linalg.norm(self.thetas, axis=1).max())
            largest_mean = self.theta_bound * float(np.linalg.norm(features, axis=-1).max())
        if not largest_mean < 1e100:
            raise InputError("mean rewards may pass 1e100; rescale the arms or the thetas")
        self.tolerance = 2 * ROUNDING * largest_mean  # No comparison is allowed more.

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.num_tasks} tasks, {self.num_contexts} contexts, "
            f"{self.num_arms} arms, dim {self.dim}, rank {self.rank}>"
        )

    def task_name(self, task: int) -> str:
        """The task's name, or its number."""
        return self.task_names[task] if self.task_names else str(task)

    def arm_name(self, arm: int) -> str:
        """The arm's name, or its number."""
        return self.arm_names[arm] if self.arm_names else str(arm)

    def require_available(self, tasks: Array | int, arms: Array | int) -> None:
        """Refuse any of these (task, arm) pairs whose arm is unavailable."""
        if not (allowed := self.available[tasks, arms]).all():
            task, arm = (np.ravel(numbers)[allowed.argmin()] for numbers in (tasks, arms))
            raise InputError(
                f"arm {self.arm_name(arm)} is unavailable in task {self.task_name(task)}; keep to `problem.available`, "
                'or use missing="complete"'
            )

    def in_own_units(self, rewards: Array) -> Array:
        """Rewards as people know them: costs again, if they are minimised."""
        return 0.0 - rewards if self.minimize else rewards

    def mean_table(self, tasks: slice = slice(None)) -> Array:
        """The (tasks, S, A) mean rewards, with -inf for an unavailable arm."""
        table = self.thetas[tasks] @ self.features.reshape(-1, self.dim).T
        if self.offsets is not None:
            table += self.offsets[tasks]
        if not self.complete:
            table[~self.available[tasks]] = -np.inf
        return table.reshape(-1, self.num_contexts, self.num_arms)

    def rounding_table(self, tasks: slice = slice(None)) -> Array:
        """The (tasks, S, A) rounding errors allowed in the means. No other cell bears on a cell's own."""
        table = np.abs(self.thetas[tasks]) @ np.abs(self.features).reshape(-1, self.dim).T
        if self.offsets is not None:
            table += np.abs(self.offsets[tasks])
        return ROUNDING * table.reshape(-1, self.num_contexts, self.num_arms)

    def mean_blocks(self) -> Iterator[tuple[slice, Array]]:
        """`mean_table` in blocks of tasks, since the whole may not fit in memory."""
        size = max(1, 2**20 // (self.num_contexts * self.num_arms))
        for start in range(0, self.num_tasks, size):
            tasks = slice(start, start + size)
            yield tasks, self.mean_table(tasks)

    @functools.cached_property
    def gaps(self) -> Array:
        """(M,) each task's least gap between its two best arms, over the contexts that can occur."""
        gaps = np.full(self.num_tasks, np.inf)
        if self.num_arms > 1:
            for tasks, means in self.mean_blocks():
                top = np.partition(means[:, self.context_probs > 0], -2, axis=-1)
                gaps[tasks] = (top[..., -1] - top[..., -2]).min(axis=1)
        return gaps

    def tied_tasks(self, epsilon: float = 0.0) -> Array:
        """The tasks in which neither `epsilon` nor the gap between the two best arms exceeds rounding error."""
        tied, possible = np.zeros(self.num_tasks, dtype=bool), self.context_probs > 0
        if epsilon <= self.tolerance and self.gaps.min() <= self.tolerance:
            for tasks, means in self.mean_blocks():
                top = np.argpartition(means, -2, axis=-1)[..., -2:]
                gaps = np.diff(np.take_along_axis(means, top, axis=-1))[..., 0]
                allowed = np.take_along_axis(self.rounding_table(tasks), top, axis=-1).sum(axis=-1)
                tied[tasks] = (np.maximum(gaps, epsilon) <= allowed)[:, possible].any(axis=1)
        return np.flatnonzero(tied)

    @functools.cached_property
    def true_rank(self) -> int:
        """The rank of the thetas, each scaled to length 1 so that a huge one hides no other."""
        lengths = np.linalg.norm(self.thetas, axis=1, keepdims=True)
        values = np.linalg.svd(self.thetas / np.where(lengths > 0, lengths, 1), compute_uv=False)
        return int((values > _RANK_TOLERANCE * values[0]).sum())

    @functools.cached_property
    def _svd(self) -> tuple[Array, Array]:
        _, values, directions = np.linalg.svd(self.thetas, full_matrices=self.num_tasks < self.rank)
        return values, directions

    @property
    def spectrum(self) -> Array:
        """The singular values of the (M, d) thetas."""
        return self._svd[0]

    @property
    def basis(self) -> Array:
        """B: a (d, k) orthonormal basis of the subspace of the stated rank that fits the thetas best."""
        return self._svd[1][: self.rank].T

    @property
    def diversity(self) -> float:
        """The k-th eigenvalue of mean(theta theta'), of the paper's Assumption 1."""
        return float(self.spectrum[self.rank - 1] ** 2 / self.num_tasks) if self.rank <= len(self.spectrum) else 0.0

    @property
    def rank_residual(self) -> float:
        """The part of the thetas outside `basis`, as a fraction of their Frobenius norm."""
        if self.true_rank <= self.rank:
            return 0.0
        return max(float(np.linalg.norm(self.spectrum[self.rank :]) / np.linalg.norm(self.spectrum)), 1e-16)


def require_instance(value: Any) -> None:
    """Refuse anything but an instance."""
    if not isinstance(value, Instance):
        raise InputError(f"{value!r} is not an instance; pass env.unwrapped.instance, or use rb.make_instance")


class Replicates:
    """The observations behind a table of means, as deviations from their cell's mean.

    Args:
        counts: (M, n) observations in each cell: 0 for an unavailable arm, and else at least 1.
        deviations: All deviations, cell after cell in row-major order.
    """

    def __init__(self, counts: Any, deviations: Any) -> None:
        self.counts = checks.array("replicate counts", counts, "(M, n)").astype(np.int64)
        self.deviations = checks.array("replicate deviations", deviations, "(N,)")
        if self.counts.min() < 0 or self.counts.sum() != len(self.deviations):
            raise InputError("replicate counts must not be negative, and must sum to the number of deviations")
        self.starts = (np.cumsum(self.counts) - self.counts.ravel()).reshape(self.counts.shape)

    def reordered(self, cells: tuple[Array, ...]) -> "Replicates":
        """Those of the table `means[cells]`."""
        counts = self.counts[cells]
        shifts = self.starts[cells].ravel() - (np.cumsum(counts) - counts.ravel())
        return Replicates(counts, self.deviations[np.arange(counts.sum()) + np.repeat(shifts, counts.ravel())])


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
    ) -> None:
        self.arms = checks.array("arms", arms, "(n, d)")
        super().__init__(self.arms[None], np.ones(1), thetas, rank, task_names, arm_names)
        self.noise_std = None if noise_std is None else checks.real("noise_std", noise_std)
        if offsets is not None:
            self.offsets = checks.array("offsets", offsets, "(M, n)")
            self.tolerance += 2 * ROUNDING * float(np.abs(self.offsets).max())
        self.replicates = replicates
        shape = (self.num_tasks, self.num_arms)
        for name, table in (("offsets", self.offsets), ("replicates", replicates.counts if replicates else None)):
            if table is not None and table.shape != shape:
                raise InputError(f"{name} has shape {table.shape}; pass (tasks, arms) = {shape}")
        self.available, self.minimize = availability(available, *shape), checks.flag("minimize", minimize)
        self.complete, self.rates = bool(self.available.all()), checks.flag("rates", rates)
        if replicates and not replicates.counts[self.available].all():
            raise InputError("an available arm has no replicate; give it one, or mark it in `available`")

    @property
    def means(self) -> Array:
        """The (M, n) mean rewards, with -inf for an unavailable arm."""
        return self.mean_table()[:, 0]


class BPIInstance(Instance):
    """A RepBPI instance: in context s, task m's action a has the mean reward `features[s, a] @ thetas[m]`.

    Args:
        features: (S, A, d) features.
        context_probs: (S,) the probability of each context.
        thetas: (M, d) reward parameters.
        rank: The rank that agents are told. By default min(M, d), which claims nothing.
        task_names: M names for output.
        arm_names: A names for output.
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
