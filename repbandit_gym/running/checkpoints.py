"""Scoring an agent's best guess on the way, without changing its run."""

import copy
from typing import Any

import numpy as np

from ..envs.core import RepBanditEnv
from ..envs.scoring import Score
from ..interface.batches import Batch, RulePulls
from ..interface.protocol import BatchedAgent
from ..util import checks
from ..util.errors import InputError

_STREAM = 6


def check_checkpoints(pulls: Any) -> list[int]:
    """Check for up to 1,000 numbers of pulls, and sort them."""
    if np.ndim(pulls) != 1 or len(pulls) > 1000:
        raise InputError(f"checkpoints={pulls!r} is not allowed; use a list of up to 1,000 numbers of pulls")
    return sorted({checks.whole("a checkpoint", count) for count in pulls})


class Checkpoints:
    """Takes the scores as a run passes these numbers of pulls.

    Attributes:
        due: The next of them, or infinity.
    """

    def __init__(self, pulls: list[int], env: RepBanditEnv, seed: int | None) -> None:
        self._pulls, self._env, self._scores = pulls, env, dict[int, Score]()
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
        self.due: float = pulls[0] if pulls else np.inf

    def take(self, agent: Any) -> None:
        """Score the agent's guess, as that at `due`."""
        self._scores[int(self.due)] = self._env.score(agent.recommend())
        self.due = self._pulls[len(self._scores)] if len(self._scores) < len(self._pulls) else np.inf

    def before(self, agent: BatchedAgent, batch: Batch) -> None:
        """Take those before a batch's last pull, each on a draw of its first pulls that is then thrown away."""
        env = self._env
        while self.due < min(env.pulls + batch.total, env.problem.budget or np.inf):
            if isinstance(trial := copy.copy(batch), RulePulls):
                trial.states = trial.states.copy()
            count = int(self.due) - env.pulls
            with agent.supposing(
                env.simulator.answer(trial, count, env.context, self._rng, self._rng) if count else None
            ):
                self.take(agent)

    def scores(self, final: Score) -> dict[int, Score]:
        """All of them. Those that the run did not reach have its final score."""
        return {pulls: self._scores.get(pulls, final) for pulls in self._pulls}
