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
from ..util.threads import map_behind
from .core import RepBanditEnv
from .rewards import Rewards
from .simulator import Simulator

# A batch draws this many features at a time. More would save calls, and take more memory.
_FEATURES_AT_ONCE = 2**18
_MOST_CONTEXTS_AHEAD = 1024


class ContinuousSimulator(Simulator):
    """A `Simulator` whose contexts are their own (A, d) features."""

    instance: ContinuousInstance

    def __init__(self, instance: ContinuousInstance, rewards: Rewards) -> None:
        super().__init__(instance, rewards)
        self._contexts_at_once = max(1, _FEATURES_AT_ONCE // (instance.num_arms * instance.dim))
        self.most_ahead = min(self._contexts_at_once, _MOST_CONTEXTS_AHEAD)

    def contexts(self, rng: Generator, size: int) -> Array:
        """(size, A, d) independent contexts."""
        return self.instance.sample(rng, size)

    def observations(self, rng: Generator, size: int) -> list[Any]:
        """Independent contexts, each an (A, d) array."""
        return list(self.contexts(rng, size))

    def means(self, tasks: Array | int, contexts: Any, actions: Array | int) -> Array:
        """The mean of one pull in an (A, d) context, or the (N,) means of pulls in (N, A, d) contexts."""
        is_one_pull = contexts.ndim == 2
        pulled = contexts[actions] if is_one_pull else contexts[np.arange(len(contexts)), actions]
        means = np.vecdot(pulled, self.instance.thetas[tasks])
        if self.model.range:
            self.model.require_room(means, tasks, actions)
        return means

    def answer(self, batch: Batch, limit: int, context: Any, context_rng: Generator, noise_rng: Generator) -> Tally:
        """As for `Simulator`, but every pull draws a context and a reward of its own."""
        num_actions = self.instance.num_arms
        dim = self.instance.dim
        if limit * num_actions * dim > MAX_DRAWN:
            most = MAX_DRAWN / num_actions / dim
            raise ScheduleError(f"{limit:.3g} pulls pass the limit of {most:.1e} for these contexts; set a `budget`")
        stream = Stream(len(batch.tasks), num_actions, dim)
        if isinstance(batch, Pulls):
            # The cells are pulled one after another. (R * A,) the number of the pull before which each is done.
            cell_ends = np.cumsum(batch.first(limit).astype(np.int64))

        def draw(start: int) -> tuple[int, Array]:
            contexts = self.contexts(context_rng, min(self._contexts_at_once, limit - start))
            if start == 0:
                contexts[0] = context
            return start, contexts

        def pull_in(piece: tuple[int, Array]) -> None:
            start, contexts = piece
            size = len(contexts)
            if isinstance(batch, Pulls):
                cells = np.searchsorted(cell_ends, np.arange(start, start + size), side="right")
            else:
                from .kernels import follow_rule

                cells = follow_rule(batch, batch.view(contexts), np.arange(size), start)
            rows, actions = np.divmod(cells, num_actions)
            rewards = self.rewards(batch.tasks[rows], contexts, actions, self.draws(noise_rng, size))
            stream.add(rows, contexts, actions, rewards)

        # The user's sampler always runs in the calling thread. It draws one piece while the last is being pulled.
        starts = range(0, limit, self._contexts_at_once)
        for _ in (map_behind if len(starts) > 1 else map)(pull_in, map(draw, starts)):
            pass
        return stream.tally()


class RepBPIContinuousEnv(RepBanditEnv):
    """Find a near-best policy for each task, where no table of contexts is known. See `RepBanditEnv`.

    Observation:
        `Box` of shape (A, d): the features of the next pull's context.

    The recommendation is (M, d) weights. Their greedy policies are scored on fresh contexts.
    """

    setting = "BPI"
    family = FAMILY
    default_instance = "sphere"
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
        """A table without any context, whose shape gives A and d; and the bound on the features."""
        assert isinstance(self.instance, ContinuousInstance)
        return {"features": self.instance.features[:0], "feature_limit": self.instance.feature_bound}

    def pull_batch(self, batch: Batch) -> Tally:
        """As for `RepBanditEnv`, but a rule must read the contexts through a (d, k) map."""
        if not isinstance(batch, Pulls) and batch.features.ndim == 3:
            raise InputError("there is no table of contexts for a rule to read; give RulePulls a (d, k) map instead")
        return super().pull_batch(batch)
