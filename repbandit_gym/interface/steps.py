"""One batch, taken pull by pull."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..util.checks import Array
from ..util.errors import InputError
from .batches import Batch, Pulls, RulePulls, Tally
from .problem import Problem
from .streams import Stream, contexts_kept


class Steps:
    """Chooses each pull of a batch, and keeps its tally.

    Attributes:
        batch: That batch.
        left: Its pulls that are still to be made.
        left_at_budget: What `left` will be when the budget ends.
        asked: The (task, arm) whose reward is awaited, or None.
    """

    def __init__(self, batch: Batch, problem: Problem) -> None:
        self._problem, self._range, self._strays = problem, problem.reward_range or (-math.inf, math.inf), False
        self.batch, self.left, self.left_at_budget = batch, batch.total, 0
        self.asked: tuple[int, int] | None = None
        self._cells: dict[tuple[int, int, int], list[float]] = {}
        self._last_rewards: dict[tuple[int, int, int], float] = {}
        self._repeats = Counter[tuple[int, int, int]]()
        self._tasks, self._row = batch.tasks.tolist(), 0
        self._order = _in_passes(batch.counts) if isinstance(batch, Pulls) else iter(())
        self._table = batch.view(np.asarray(problem.features)) if isinstance(batch, RulePulls) else problem.features
        self._stream = Stream(len(self._tasks), problem.num_arms, problem.dim) if problem.continuous else None
        self._waiting: list[tuple[int, Array, int, float]] = []
        self._most_waiting = min(4096, contexts_kept(problem.num_arms, problem.dim))

    def choose(self, context: Any) -> tuple[int, int]:
        """The next pull."""
        if self.asked is None:
            batch = self.batch
            self._row, arm = next(self._order) if isinstance(batch, Pulls) else self._follow(batch, context)
            self.asked = (self._tasks[self._row], arm)
        return self.asked

    def _follow(self, batch: RulePulls, context: Any) -> tuple[int, int]:
        table, made = self._table, batch.total - self.left
        if self._stream:
            table, context = batch.view(self._problem.features_of(context)[None]), 0
        if not 0 <= context < len(table):
            raise InputError(f"context {context} is out of range; use 0 to {len(table) - 1}")
        if batch.chooses_row:
            return divmod(batch.rule(table, int(context), batch.states, made), table.shape[1])
        return made // batch.count, batch.rule(table, int(context), batch.states, made // batch.count)

    def add(self, context: Any, reward: float) -> None:
        """Take the reward of the pull that was asked for."""
        assert self.asked is not None
        key = (self._row, 0 if self._stream else int(context), self.asked[1])
        if self._last_rewards.get(key) == reward:
            self._repeats[key] += 1
        self._last_rewards[key] = reward
        if self._stream:
            self._waiting.append((self._row, self._problem.features_of(context).copy(), self.asked[1], reward))
            if len(self._waiting) == self._most_waiting:
                self._flush(self._stream)
        else:
            cell = self._cells.setdefault(key, [0, 0.0, 0.0])
            if count := cell[0]:  # Welford's update.
                cell[2] += (reward - cell[1] / count) ** 2 * count / (count + 1)
            cell[0] += 1
            cell[1] += reward
        self._strays |= not self._range[0] <= reward <= self._range[1]
        self.left -= 1
        self.asked = None

    def _flush(self, stream: Stream) -> None:
        if self._waiting:
            stream.add(*map(np.array, zip(*self._waiting, strict=True)))
            self._waiting.clear()

    def tally(self) -> Tally:
        """The pulls so far."""
        keys = sorted(self._last_rewards)
        repeats = np.array([self._repeats[key] for key in keys], dtype=float)
        if self._stream:
            self._flush(self._stream)
            return dataclasses.replace(self._stream.tally(self._strays), repeats=repeats)
        rows, contexts, actions = np.array(keys, dtype=np.intp).reshape(-1, 3).T
        counts, sums, scatter = np.array([self._cells[key] for key in keys]).reshape(-1, 3).T
        counts = counts.astype(np.int64)
        return Tally(rows, contexts, actions, counts, sums, scatter=scatter, strays=self._strays, repeats=repeats)


def _in_passes(counts: Array) -> Iterator[tuple[int, int]]:
    """The (row, arm) of each pull, in the order that `Pulls` defines."""
    made = 0
    for level in np.unique(counts[counts > 0]).tolist():
        cells = [(row, arm) for row, arm in np.argwhere(counts >= level).tolist()]
        for _ in range(level - made):
            yield from cells
        made = level
