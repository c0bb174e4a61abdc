"""Drawing contexts and rewards for an instance, one at a time or for whole batches."""

from array import array
from typing import Any

import numpy as np
from numpy.random import Generator

from ..instances.base import Instance
from ..interface.batches import INT64_SAFE, Batch, Pulls, RulePulls, Tally
from ..util.checks import Array
from ..util.errors import ScheduleError
from . import noise
from .rewards import Rewards

MAX_TABLE = 20_000_000
"""Past this many mean rewards, each is computed when it is needed."""
MAX_RULE_PULLS = 2 * 10**10
"""The most pulls under a rule, which takes tens of nanoseconds for each."""
_CHUNK = 2**16


def streams_of(rng: Generator) -> tuple[Generator, Generator]:
    """An env's generators of contexts and of noise."""
    first, second = rng.integers(2**63, size=2)
    return np.random.default_rng(first), np.random.default_rng(second)


class Simulator:
    """The sampling of one instance with one kind of noise. It holds no episode state."""

    most_ahead = 4096
    """The most contexts worth drawing before they are needed."""

    def __init__(self, instance: Instance, rewards: Rewards) -> None:
        self.instance, self.model, self.kind = instance, rewards, rewards.kind
        self.replicates = instance.replicates if self.kind == "replay" else None
        self.additive = rewards.one_level and rewards.range is None
        """Whether a reward is just its mean plus one of `draws`."""
        size = instance.num_tasks * instance.num_contexts * instance.num_arms
        # A plain array is the fastest to index one number at a time. NumPy reads it without a copy.
        self.flat_means = array("d")
        if not instance.continuous and (size <= MAX_TABLE or instance.num_contexts == 1):
            for _, means in instance.mean_blocks():
                self.flat_means.frombytes(means.tobytes())
        self._probs = instance.context_probs / instance.context_probs.sum()
        self._even = bool((self._probs == self._probs[0]).all())
        cumulative = np.cumsum(self._probs)
        self._cumulative = cumulative / cumulative[-1]

    def contexts(self, rng: Generator, size: int) -> Array:
        """Independent contexts."""
        if self._even:
            return rng.integers(len(self._probs), size=size)
        return np.searchsorted(self._cumulative, rng.random(size), side="right")

    def observations(self, rng: Generator, size: int) -> list[Any]:
        """The same as the env shows them."""
        return self.contexts(rng, size).tolist()

    def draws(self, rng: Generator, size: int) -> Array:
        """The random part of `size` single rewards, for `rewards`."""
        draws = noise.draw(self.kind, rng, size)
        return self.model.level * draws if self.model.one_level else draws

    def means(self, tasks: Array | int, contexts: Array | int, actions: Array | int) -> Array:
        """The mean reward of each (task, context, action)."""
        instance = self.instance
        if not self.flat_means:
            return np.vecdot(instance.features[contexts, actions], instance.thetas[tasks])
        cells = (tasks * instance.num_contexts + contexts) * instance.num_arms + actions
        return np.frombuffer(self.flat_means).take(cells)

    def rewards(self, tasks: Array | int, contexts: Array | int, actions: Array | int, draws: Array | float) -> Array:
        """One noisy reward for each (task, context, action)."""
        means = self.means(tasks, contexts, actions)
        if self.additive:
            return means + draws
        if self.kind == "bernoulli":
            return self.instance.in_own_units(1.0 * (draws < self.instance.in_own_units(means)))
        if self.replicates:
            draws = noise.replay(self.replicates, tasks, actions, draws)
        elif self.model.levels is not None:
            draws = draws * self.model.levels[tasks, actions]
        # The range has been checked, so this removes only rounding error.
        return np.clip(means + draws, *self.model.range) if self.model.range else means + draws

    def answer(self, batch: Batch, limit: int, context: int, context_rng: Generator, noise_rng: Generator) -> Tally:
        """Make the first `limit` pulls of a batch. The first of them meets the waiting `context`."""
        if isinstance(batch, Pulls):
            rows, contexts, actions, counts = self._fixed_cells(batch.first(limit), context, context_rng)
        else:
            rows, contexts, actions, counts = self._rule_cells(batch, limit, context, context_rng)
        tasks = batch.tasks[rows]
        sums, scatter = self._totals(tasks, actions, counts, self.means(tasks, contexts, actions), noise_rng)
        return Tally(rows, contexts, actions, counts, sums, scatter=scatter)

    def _totals(self, tasks: Array, actions: Array, counts: Array, means: Array, rng: Generator) -> noise.Totals:
        if self.kind == "bernoulli":
            ones, scatter = noise.bernoulli_totals(rng, counts, np.clip(self.instance.in_own_units(means), 0, 1))
            return self.instance.in_own_units(ones), scatter
        if self.replicates:
            errors, scatter = noise.replay_totals(self.replicates, rng, tasks, actions, counts)
        else:
            levels = self.model.level if self.model.levels is None else self.model.levels[tasks, actions]
            errors, scatter = noise.draw_totals(self.kind, rng, counts)
            errors, scatter = levels * errors, levels**2 * scatter
        return counts.astype(float) * means + errors, scatter

    def _fixed_cells(self, table: Array, context: int, rng: Generator) -> tuple[Array, ...]:
        rows, actions = np.nonzero(table)
        counts, num_contexts = table[rows, actions], self.instance.num_contexts
        if num_contexts == 1 or not len(rows):
            return rows, np.zeros_like(rows), actions, counts
        if counts.sum() >= INT64_SAFE:
            raise ScheduleError(f"a batch with contexts is limited to {INT64_SAFE:.1e} pulls; set a `budget`")
        if counts.sum() < len(counts) * num_contexts:
            drawn = self.contexts(rng, int(counts.sum()))
            drawn[0] = context
            keys, counts = np.unique(
                np.repeat(np.arange(len(counts)), counts) * num_contexts + drawn, return_counts=True
            )
        else:
            counts[0] -= 1
            split = rng.multinomial(counts, self._probs)
            split[0, context] += 1
            keys = np.flatnonzero(split)
            counts = split.ravel()[keys]
        cells, contexts = np.divmod(keys, num_contexts)
        return rows[cells], contexts, actions[cells], counts

    def _rule_cells(self, batch: RulePulls, limit: int, context: int, rng: Generator) -> tuple[Array, ...]:
        from .kernels import count_cells, follow_rule

        if limit > MAX_RULE_PULLS:
            raise ScheduleError(f"{limit:.3g} sequential pulls pass the limit of {MAX_RULE_PULLS:.0e}; set a `budget`")
        table = batch.view(self.instance.features)
        counts = np.zeros((len(table), len(batch.tasks) * table.shape[1]), dtype=np.int64)
        for start in range(0, limit, _CHUNK):
            drawn = self.contexts(rng, min(_CHUNK, limit - start))
            if start == 0:
                drawn[0] = context
            count_cells(follow_rule(batch, table, drawn, start), drawn, counts)
        by_row = counts.reshape(len(table), len(batch.tasks), table.shape[1]).swapaxes(0, 1)
        cells = np.nonzero(by_row)
        return *cells, by_row[cells]
