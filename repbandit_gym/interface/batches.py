"""Many pulls stated at once, and the answer to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..util.checks import Array
from ..util.errors import InputError

INT64_SAFE = 2**62
"""The largest total kept as int64. It is half of that type's range, since totals are checked in floating point."""


def exact_counts(values: Any) -> Array:
    """Whole non-negative numbers as int64, or as Python integers if their sum could pass int64."""
    counts = np.asarray(values)
    if counts.dtype.kind not in "iufO":
        raise InputError(f"a batch's counts are of type {counts.dtype}; use whole numbers")
    approximate = counts.astype(float, copy=False)
    total = approximate.sum()
    fractional = counts.dtype.kind in "fO" and (approximate != np.floor(approximate)).any()
    if fractional or not np.isfinite(total) or approximate.min(initial=0) < 0:
        raise InputError("a batch's counts are negative, fractional or infinite; use whole numbers from 0")
    if total < INT64_SAFE:
        return counts.astype(np.int64)
    to_python_integers = np.frompyfunc(int, 1, 1)
    return np.asarray(to_python_integers(counts), dtype=object)


def _task_indices(tasks: Any, num_rows: int) -> Array:
    """(R,) the task of each row of a batch. Without `tasks`, row r is task r."""
    indices = np.arange(num_rows) if tasks is None else np.asarray(tasks)
    if indices.shape != (num_rows,) or indices.dtype.kind not in "iu":
        raise InputError(f"a batch of {num_rows} rows needs {num_rows} whole task numbers; got shape {indices.shape}")
    return indices.astype(np.intp)


class Pulls:
    """Pull arm `a` of task `tasks[r]` `counts[r, a]` times, whatever the contexts.

    The pulls are ordered in passes, each over the cells that still have pulls to make, so a budget that
    cuts the batch short cuts every task alike.

    Args:
        counts: (R, n) whole numbers of any size.
        tasks: (R,) the task of each row, by default 0 to R - 1. A task may have several rows.
        stage: The name under which the pulls are reported.
        by_item: Whether the tally is to have each single reward too, which an agent needs to pair them by item.

    Example:
        >>> batch = Pulls([[3, 1], [0, 2]])
        >>> batch.total
        6
        >>> batch.first(4).tolist()
        [[2, 1], [0, 1]]
    """

    def __init__(self, counts: Any, tasks: Any = None, stage: str = "pulls", by_item: bool = False) -> None:
        self.by_item = by_item
        self.counts = exact_counts(counts)
        if self.counts.ndim != 2:
            raise InputError(f"a batch's counts have shape {self.counts.shape}; use (tasks, arms)")
        self.tasks = _task_indices(tasks, len(self.counts))
        self.stage = stage
        self.total = int(self.counts.sum())

    def first(self, limit: int) -> Array:
        """The (R, n) counts of the batch's first `limit` pulls."""
        if limit >= self.total:
            return self.counts
        passes = self._whole_passes_within(limit)
        counts = np.minimum(self.counts, passes)
        # The pulls that remain go to the first cells of the next pass.
        remaining = limit - int(counts.sum())
        next_pass = np.flatnonzero(self.counts > passes)
        counts.flat[next_pass[:remaining]] += 1
        return exact_counts(counts)

    def _whole_passes_within(self, limit: int) -> int:
        """The most passes that take at most `limit` pulls, found by bisection. The limit is below the total."""
        fitting = 0
        too_many = int(self.counts.max())
        while too_many - fitting > 1:
            middle = (fitting + too_many) // 2
            if np.minimum(self.counts, middle).sum() <= limit:
                fitting = middle
            else:
                too_many = middle
        return fitting


class PullsByArm(Pulls):
    """The same pulls in another order: all of the first arm's, then all of the second's, and so on."""

    def first(self, limit: int) -> Array:
        """The (R, n) counts of the batch's first `limit` pulls."""
        by_arm = self.counts.T.ravel()
        before = np.cumsum(by_arm) - by_arm
        return exact_counts(np.clip(min(limit, self.total) - before, 0, by_arm).reshape(self.counts.T.shape).T)


class SinglePulls(Pulls):
    """One pull in each of a few tasks. A runner may answer them by `env.step` and `observe_one_pull`, without a tally.

    Args:
        actions: The task and the arm of each pull.
        num_arms: n.
    """

    def __init__(self, actions: list[tuple[int, int]], num_arms: int) -> None:
        self.actions = actions
        self.by_item = False
        self.stage = "pulls"
        self.total = len(actions)
        self._num_arms = num_arms

    def __getattr__(self, name: str) -> Array:
        """Build `tasks` and `counts` only when they are asked for, since that takes longer than the pulls do."""
        if name not in ("tasks", "counts"):
            raise AttributeError(name)
        self.tasks, arms = np.array(self.actions, dtype=np.intp).T
        self.counts = (np.arange(self._num_arms) == arms[:, None]).astype(np.int64)
        return getattr(self, name)


class RulePulls:
    """Pull each task `count` times in a row, with a compiled rule choosing the action for each context.

    The env calls `rule(features, context, states, row)` once for each pull, so the rule never sees a
    context before its turn. The rule returns the action, and may update `states[row]`. A continuous context comes
    as a table of one.

    Args:
        rule: A function compiled by `repbandit_gym.envs.kernels.compile_rule`.
        features: (S, A, k) floats for the rule to read; or, in any env, a (d, k) map of the problem's features to them.
        states: (R, p, q) floats, C-contiguous, for the rule to keep its state in.
        count: Pulls for each row.
        tasks: (R,) the task of each row, by default 0 to R - 1.
        stage: The name under which the pulls are reported.
        chooses_row: Whether the rule chooses the row too. `count` is then the pulls of all rows, the rule is given
            the pull's number for `row`, and it returns row * A + action.
    """

    def __init__(
        self,
        rule: Callable[[Array, int, Array, int], int],
        features: Array,
        states: Array,
        count: int,
        tasks: Any = None,
        stage: str = "pulls",
        chooses_row: bool = False,
    ) -> None:
        self.rule = rule
        self.chooses_row = chooses_row
        self.features = np.require(features, float, ["C_CONTIGUOUS", "WRITEABLE"])
        self.states = states
        self.count = int(count)
        self.tasks = _task_indices(tasks, len(states))
        self.stage = stage
        self.total = self.count if chooses_row else self.count * len(self.tasks)

    def view(self, table: Array) -> Array:
        """The (S, A, k) features that the rule reads, for these (S, A, d) contexts of the problem."""
        if self.features.ndim == 3:
            return self.features
        num_contexts, num_actions, dim = table.shape
        mapped = table.reshape(-1, dim) @ self.features  # (S A, k)
        return mapped.reshape(num_contexts, num_actions, self.features.shape[1])


Batch = Pulls | RulePulls


@dataclass(frozen=True, eq=False)
class Tally:
    """The answer to a batch: one entry for each (row, context, action) that was pulled, sorted by row.

    Attributes:
        rows: (C,) the row of the batch.
        contexts: (C,) always 0 in RepBAI, and with continuous contexts.
        actions: (C,) the arm.
        counts: (C,) the number of pulls.
        sums: (C,) the sum of their rewards.
        squares: (C,) the sum of their squares.
        scatter: (C,) the sum of their squared distances from their own mean. Unlike a difference of `squares` and
            `sums`, it keeps its precision at a large offset. Given `squares` or `scatter`, the other is derived.
        strays: Whether any single reward was seen to leave the problem's `reward_range`.
        factors: With continuous contexts, (R, d + 1, d + 1) for each row a few lines of (features, reward) that have
            the same sums of products as all its pulls, and so the same least squares. Otherwise None.
        seen: With continuous contexts, the first (K, A, d) that the batch met, up to `contexts_kept`. Otherwise None.
        repeats: (C,) how many of the rewards equal the one before them, where they came one by one. Otherwise None.
        rewards: For a batch with `by_item`, every reward: entry after entry, and within one in the order of its
            pulls, and so of their items. Otherwise None.
        lost: Where a study has lost results on items, the mask of those `rewards` that are only guesses at them. The
            totals include the guesses. Otherwise None.

    Example:
        In row 0, arm 1 gave the rewards 1 and 3.

        >>> row, context, arm = np.array([[0], [0], [1]])
        >>> tally = Tally(row, context, arm, counts=np.array([2]), sums=np.array([4.0]), squares=np.array([10.0]))
        >>> tally.scatter.tolist()
        [2.0]
        >>> tally.table((1, 2)).tolist()
        [[0.0, 4.0]]
    """

    rows: Array
    contexts: Array
    actions: Array
    counts: Array
    sums: Array
    squares: Any = None
    scatter: Any = None
    strays: bool = False
    factors: Any = None
    seen: Any = None
    repeats: Any = None
    rewards: Any = None
    lost: Any = None

    def __post_init__(self) -> None:
        if self.squares is None and self.scatter is not None:
            object.__setattr__(self, "squares", self.scatter + self._squares_of_means())
        elif self.scatter is None and self.squares is not None:
            object.__setattr__(self, "scatter", np.maximum(self.squares - self._squares_of_means(), 0))

    def _squares_of_means(self) -> Array:
        """(C,) count * mean^2, which is the difference between `squares` and `scatter`."""
        return np.square(self.sums, dtype=float) / np.maximum(self.counts, 1).astype(float)

    def __getitem__(self, entries: slice | Array) -> "Tally":
        arrays = {name: value[entries] for name, value in vars(self).items() if np.ndim(value)}
        for name in arrays.keys() & {"rewards", "lost"}:
            is_kept = np.zeros(len(self.rows), dtype=bool)
            is_kept[entries] = True
            arrays[name] = getattr(self, name)[np.repeat(is_kept, self.counts)]
        return replace(self, **arrays)

    @property
    def total(self) -> int:
        """The number of pulls made."""
        return int(self.counts.sum())

    def count_repeats(self) -> Array:
        """(C,) `repeats`, or else the repeats that the totals show: without scatter, all rewards after the first."""
        if self.repeats is not None:
            return self.repeats
        if self.scatter is None:
            return np.zeros(len(self.rows))
        return np.where(self.scatter == 0, self.counts.astype(float) - 1, 0)

    def table(self, shape: tuple[int, ...], values: Array | None = None) -> Array:
        """Add up the entries of each row and arm, over all contexts.

        Args:
            shape: (R, n), the batch's rows and the problem's arms.
            values: (C,) what to add up, by default the sums of rewards.

        Returns:
            (R, n) totals, with 0 where nothing was pulled.
        """
        if values is None:
            values = self.sums
        cells = self.rows * shape[1] + self.actions
        return np.bincount(cells, weights=np.asarray(values, float), minlength=shape[0] * shape[1]).reshape(shape)
