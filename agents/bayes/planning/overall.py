"""BayesRepBAI's rules for one best arm over all tasks. Each arm visits the tasks in one order, by their weights."""

import numpy as np

from repbandit_gym.interface.batches import Pulls
from repbandit_gym.util.checks import Array

from ..settings import SETTINGS
from .allocation import GOLDEN_RATIO, ChunkRequest, best_chunks, greedy_chunks, with_room
from .rounds import InGrowingRounds, InRounds

_BISECTIONS = 64


class OverallInRounds(InRounds):
    """Chooses arms as in a single task, whose means are the weighted ones."""

    def _first_round(self, tasks: Array, size: int) -> Array:
        eligible = self._problem.eligible[0]
        return self._over_the_tasks(np.ceil(size / eligible.sum()) * eligible, size)

    def _served_first(self, tasks: Array) -> Array:
        return np.ones(len(tasks), dtype=bool)

    def _is_sure(self, tasks: Array) -> bool:
        return bool(self._model.risks[0] <= self._pace.allowed_risk)

    def _choose_round(self, tasks: Array, size: int, pulls_left: int, rounds: int) -> Array:
        self._update_model(thorough=False)
        num_arms = self._problem.num_arms
        chunk_size = max(1, size // SETTINGS.most_chunks)
        sizes = np.full((1, 1), float(chunk_size))
        request = ChunkRequest(lowers_regret=not self._pace.stops_when_sure, num_chunks=-(-size // chunk_size))
        prices = self._budget.relative_prices()
        if prices is not None:
            prices = self._model.shares_of_tasks[None] @ prices
        chunks = greedy_chunks(self._model.judge_overall(), sizes, self._informative, prices, request, self._rng)
        if self._has_limits:
            chunks = with_room(chunks, sizes[0], self._room(tasks).sum(axis=0, keepdims=True))
        return self._over_the_tasks(best_chunks(chunks, size, chunk_size, num_arms)[0].astype(float), size)

    def _over_the_tasks(self, wanted: Array, size: int) -> Array:
        """Spread (n,) further pulls of each arm over the tasks, and give at most `size` of them as (M, n).

        By the time t, an arm is due floor(t w + u) pulls in a task with the weight w and the offset u. So arms that
        have had as many pulls have met the same items.
        """
        shares = self._model.shares_of_tasks[:, None]
        counts = self._data.counts
        offsets = np.arange(len(shares))[:, None] * GOLDEN_RATIO % 1
        room = self._room(np.arange(len(shares))) if self._has_limits else np.inf

        def due_by(times: Array) -> Array:
            return np.clip(np.floor(times * shares + offsets) - counts, 0, room)

        early = np.zeros(len(wanted))
        late = ((counts + wanted + 1) / shares).max(axis=0)
        for _ in range(_BISECTIONS):
            middle = (early + late) / 2
            is_enough = due_by(middle).sum(axis=0) >= wanted
            early = np.where(is_enough, early, middle)
            late = np.where(is_enough, middle, late)
        return Pulls(due_by(late) * (wanted > 0)).first(size)


class UntilSureOverall(OverallInRounds, InGrowingRounds):
    """The same in growing rounds, until the answer is surely within epsilon."""

    def _first_counts(self, tasks: Array) -> Array:
        return self._first_round(tasks, SETTINGS.first_pulls_overall * int(self._problem.eligible[0].sum()))
