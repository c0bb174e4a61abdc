"""One batch, taken pull by pull."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..util.checks import Array
from ..util.errors import InputError
from .batches import Batch, Pulls, RulePulls, Tally
from .problem import Problem
from .streams import Stream, contexts_kept

# Pulls with continuous contexts reach the stream in pieces of this size. A larger piece is faster, and takes memory.
_MAX_BUFFERED_PULLS = 4096


@dataclass(slots=True)
class _Cell:
    """The rewards so far of one (row, context, arm). With continuous contexts, the stream keeps the first three."""

    count: int = 0
    sum: float = 0.0
    scatter: float = 0.0
    repeats: int = 0
    last_reward: float | None = None
    rewards: list[float] = dataclasses.field(default_factory=list)  # Only for a batch that asks for them.


class _BufferedStream:
    """Collects single pulls with continuous contexts, and passes them to a `Stream` in pieces."""

    def __init__(self, num_rows: int, problem: Problem) -> None:
        self._stream = Stream(num_rows, problem.num_arms, problem.dim)
        self._capacity = min(_MAX_BUFFERED_PULLS, contexts_kept(problem.num_arms, problem.dim))
        self._pulls: list[tuple[int, Array, int, float]] = []

    def add(self, row: int, features: Array, arm: int, reward: float) -> None:
        """Take one pull, made in a context with these (A, d) features."""
        self._pulls.append((row, features.copy(), arm, reward))
        if len(self._pulls) == self._capacity:
            self._flush()

    def tally(self, strays: bool) -> Tally:
        """The pulls so far."""
        self._flush()
        return self._stream.tally(strays)

    def _flush(self) -> None:
        if self._pulls:
            rows, contexts, arms, rewards = zip(*self._pulls, strict=True)
            self._stream.add(np.array(rows), np.array(contexts), np.array(arms), np.array(rewards))
            self._pulls.clear()


class Steps:
    """Chooses each pull of a batch, and keeps the batch's tally.

    Attributes:
        batch: The batch.
        left: The number of its pulls that are still to be made.
        left_at_budget: What `left` will be when the budget ends.
        asked: The (task, arm) whose reward is awaited, or None.
    """

    def __init__(self, batch: Batch, problem: Problem) -> None:
        self.batch = batch
        self.left = batch.total
        self.left_at_budget = 0
        self.asked: tuple[int, int] | None = None
        self._asked_row = 0
        self._problem = problem
        self._tasks = batch.tasks.tolist()
        if isinstance(batch, Pulls):
            self._fixed_order = _in_passes(batch.counts)
        else:
            self._rule_features = batch.view(np.asarray(problem.features))  # (S, A, k)
        self._cells: dict[tuple[int, int, int], _Cell] = {}  # By (row, context, arm).
        self._stream = _BufferedStream(len(self._tasks), problem) if problem.continuous else None
        self._low, self._high = problem.reward_range or (-math.inf, math.inf)
        self._strays = False
        self._keeps_rewards = isinstance(batch, Pulls) and batch.by_item

    def choose(self, context: Any) -> tuple[int, int]:
        """The (task, arm) of the next pull. It stays the same until `add` takes its reward."""
        if self.asked is None:
            if isinstance(self.batch, Pulls):
                row, arm = next(self._fixed_order)
            else:
                row, arm = self._ask_rule(self.batch, context)
            self._asked_row = row
            self.asked = (self._tasks[row], arm)
        return self.asked

    def _ask_rule(self, batch: RulePulls, context: Any) -> tuple[int, int]:
        """The (row, arm) that the batch's rule chooses in this context."""
        if self._stream is None:
            features = self._rule_features
        else:  # A continuous context comes as a table of one.
            features = batch.view(self._problem.features_of(context)[None])
            context = 0
        if not 0 <= context < len(features):
            raise InputError(f"context {context} is out of range; use 0 to {len(features) - 1}")
        pulls_made = batch.total - self.left
        if batch.chooses_row:
            cell = batch.rule(features, int(context), batch.states, pulls_made)
            return divmod(cell, features.shape[1])
        row = pulls_made // batch.count
        return row, batch.rule(features, int(context), batch.states, row)

    def add(self, context: Any, reward: float) -> None:
        """Take the reward of the pull that was asked for."""
        assert self.asked is not None
        arm = self.asked[1]
        context_index = int(context) if self._stream is None else 0
        key = (self._asked_row, context_index, arm)
        cell = self._cells.get(key)
        if cell is None:
            cell = _Cell()
            self._cells[key] = cell
        if reward == cell.last_reward:
            cell.repeats += 1
        cell.last_reward = reward
        if self._keeps_rewards:
            cell.rewards.append(reward)
        if self._stream is None:
            count = cell.count
            if count:  # Welford's update of the squared distances from the mean.
                cell.scatter += (reward - cell.sum / count) ** 2 * count / (count + 1)
            cell.count += 1
            cell.sum += reward
        else:
            self._stream.add(self._asked_row, self._problem.features_of(context), arm, reward)
        if not self._low <= reward <= self._high:
            self._strays = True
        self.left -= 1
        self.asked = None

    def tally(self) -> Tally:
        """The pulls so far."""
        keys = sorted(self._cells)
        cells = [self._cells[key] for key in keys]
        repeats = np.array([cell.repeats for cell in cells], dtype=float)
        if self._stream is not None:
            return dataclasses.replace(self._stream.tally(self._strays), repeats=repeats)
        rows, contexts, actions = np.array(keys, dtype=np.intp).reshape(-1, 3).T
        return Tally(
            rows,
            contexts,
            actions,
            counts=np.array([cell.count for cell in cells], dtype=np.int64),
            sums=np.array([cell.sum for cell in cells], dtype=float),
            scatter=np.array([cell.scatter for cell in cells], dtype=float),
            strays=self._strays,
            repeats=repeats,
            rewards=np.array([reward for cell in cells for reward in cell.rewards]) if self._keeps_rewards else None,
        )


def _in_passes(counts: Array) -> Iterator[tuple[int, int]]:
    """The (row, arm) of each pull of these (R, n) counts, in the order that `Pulls` defines."""
    passes_made = 0
    # Between one distinct count and the next, every pass visits the same cells.
    for count in np.unique(counts[counts > 0]).tolist():
        cells = [(row, arm) for row, arm in np.argwhere(counts >= count).tolist()]
        for _ in range(count - passes_made):
            yield from cells
        passes_made = count
