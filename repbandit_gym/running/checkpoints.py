"""Scoring an agent's best guess on the way, without changing its run."""

import copy
from typing import Any

import numpy as np

from ..envs.core import RepBanditEnv
from ..envs.item_batches import answer_on_items
from ..envs.scoring import Score
from ..interface.batches import Batch, RulePulls, Tally
from ..interface.protocol import BatchedAgent
from ..util import checks
from ..util.errors import InputError

# Sets the checkpoints' random stream apart from the other streams that derive from the run's seed.
_SPAWN_KEY = 6
# Each checkpoint costs a recommendation, and a place in the run's record.
_MAX_CHECKPOINTS = 1000


def check_checkpoints(pulls: Any) -> list[int]:
    """Check a user's list of checkpoints, and return its distinct numbers of pulls in rising order."""
    if np.ndim(pulls) != 1 or len(pulls) > _MAX_CHECKPOINTS:
        raise InputError(
            f"checkpoints={pulls!r} is not allowed; use a list of up to {_MAX_CHECKPOINTS:,} numbers of pulls"
        )
    return sorted({checks.whole("a checkpoint", count) for count in pulls})


class Checkpoints:
    """Scores an agent's best guess as its run passes certain numbers of pulls.

    Args:
        pulls: The checkpoints, in rising order.
        env: The env of the run, without wrappers.
        seed: The run's seed.

    Attributes:
        due: The next checkpoint, or infinity.
    """

    def __init__(self, pulls: list[int], env: RepBanditEnv, seed: int | None) -> None:
        self._pulls = pulls
        self._env = env
        self._scores: dict[int, Score] = {}
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_SPAWN_KEY,)))
        self.due = self._next_checkpoint()

    def _next_checkpoint(self) -> float:
        taken = len(self._scores)
        return self._pulls[taken] if taken < len(self._pulls) else np.inf

    def take(self, agent: Any) -> None:
        """Score the agent's present guess for the checkpoint that is due."""
        self._scores[int(self.due)] = self._env.score(agent.recommend())
        self.due = self._next_checkpoint()

    def take_within(self, agent: BatchedAgent, batch: Batch) -> None:
        """Take the checkpoints that come before the last pull of a batch that is about to be made."""
        end_of_batch = min(self._env.pulls + batch.total, self._env.problem.budget or np.inf)
        while self.due < end_of_batch:
            with agent.supposing(self._draw_until_due(batch)):
                self.take(agent)

    def _draw_until_due(self, batch: Batch) -> Tally | None:
        """A tally of the batch's pulls up to the next checkpoint, if any. It leaves no trace in the batch or env."""
        count = int(self.due) - self._env.pulls
        if count == 0:
            return None
        trial = copy.copy(batch)
        if isinstance(trial, RulePulls):
            trial.states = trial.states.copy()
        if self._env.supply:
            return answer_on_items(self._env.supply.trial(), trial, count, self._rng, self._rng)
        return self._env.simulator.answer(trial, count, self._env.context, self._rng, self._rng)

    def scores(self, final: Score) -> dict[int, Score]:
        """The score at every checkpoint. A checkpoint that the run did not reach has the `final` score."""
        return {pulls: self._scores.get(pulls, final) for pulls in self._pulls}
