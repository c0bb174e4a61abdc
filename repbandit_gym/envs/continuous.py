"""`RepBPI-Continuous-v0`: RepBPI whose contexts are drawn afresh."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.random import Generator

from ..instances.continuous import FAMILY, ContinuousInstance
from ..interface.batches import Batch, Pulls, Tally
from ..interface.streams import MAX_DRAWN, Stream
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError, ScheduleError
from .core import RepBanditEnv
from .rewards import Rewards
from .simulator import Simulator


class ContinuousSimulator(Simulator):
    """A `Simulator` whose contexts are their own (A, d) features."""

    instance: ContinuousInstance

    def __init__(self, instance: ContinuousInstance, rewards: Rewards) -> None:
        super().__init__(instance, rewards)
        self._chunk = max(1, 2**18 // (instance.num_arms * instance.dim))
        self.most_ahead = min(self._chunk, 1024)

    def contexts(self, rng: Generator, size: int) -> Array:
        return self.instance.sample(rng, size)

    def observations(self, rng: Generator, size: int) -> list[Any]:
        return list(self.contexts(rng, size))

    def means(self, tasks: Array | int, contexts: Any, actions: Array | int) -> Array:
        pulled = contexts[actions] if contexts.ndim == 2 else contexts[np.arange(len(contexts)), actions]
        means = np.vecdot(pulled, self.instance.thetas[tasks])
        if self.model.range:
            self.model.require_room(means, tasks, actions)
        return means

    def answer(self, batch: Batch, limit: int, context: Any, context_rng: Generator, noise_rng: Generator) -> Tally:
        actions, dim = self.instance.num_arms, self.instance.dim
        if limit * actions * dim > MAX_DRAWN:
            most = MAX_DRAWN / actions / dim
            raise ScheduleError(f"{limit:.3g} pulls pass the limit of {most:.1e} for these contexts; set a `budget`")
        stream = Stream(len(batch.tasks), actions, dim)
        ends = np.cumsum(batch.first(limit).astype(np.int64)) if isinstance(batch, Pulls) else np.zeros(0)
        for start in range(0, limit, self._chunk):
            contexts = self.contexts(context_rng, size := min(self._chunk, limit - start))
            if start == 0:
                contexts[0] = context
            if isinstance(batch, Pulls):
                cells = np.searchsorted(ends, np.arange(start, start + size), side="right")
            else:
                from .kernels import follow_rule

                cells = follow_rule(batch, batch.view(contexts), np.arange(size), start)
            rows, arms = np.divmod(cells, actions)
            stream.add(
                rows, contexts, arms, self.rewards(batch.tasks[rows], contexts, arms, self.draws(noise_rng, size))
            )
        return stream.tally()


class RepBPIContinuousEnv(RepBanditEnv):
    """Find a near-best policy for each task, where no table of contexts is known. See `RepBanditEnv`.

    Observation:
        `Box` of shape (A, d): the features of the next pull's context.

    The recommendation is (M, d) weights. Their greedy policies are scored on fresh contexts.
    """

    setting, family, default_instance = "BPI", FAMILY, "sphere"
    default_epsilon = 0.1
    simulator_class = ContinuousSimulator

    def __init__(self, instance: Any = "sphere", **params: Any) -> None:
        super().__init__(instance, **params)
        bound = self.problem.feature_bound * checks.NORM_SLACK
        self.observation_space = Box(-bound, bound, self.problem.features.shape[1:], np.float64)

    @property
    def context(self) -> Array:
        """A copy, so that no agent can change its own pull's mean."""
        return self._context.copy()

    def _told_of_contexts(self) -> dict[str, Any]:
        assert isinstance(self.instance, ContinuousInstance)
        return {"features": self.instance.features[:0], "feature_limit": self.instance.feature_bound}

    def pull_batch(self, batch: Batch) -> Tally:
        if not isinstance(batch, Pulls) and batch.features.ndim == 3:
            raise InputError("there is no table of contexts for a rule to read; give RulePulls a (d, k) map instead")
        return super().pull_batch(batch)
