"""Learning the shared prior, whatever the tasks' data looks like."""

import numpy as np

from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array

from .evidence import Evidence
from .prior import Chain, Draw
from .spreads import Spreads

_MOST_TASKS = 1500  # The prior is learned from at most this many.
_RELEARN = 1.15  # It is sampled again when the pulls have grown by this factor.
_FIRST, _USUAL, _CAREFUL = (10, 8), (3, 8), (4, 24)  # The sweeps that are discarded, and those that are kept.


class Hierarchy:
    """A subclass gives the evidence and its scales. All is in the agent's units, and every scale is from the data.

    Attributes:
        risks: (M,) the chance that each task's answer is wrong, as of its last verdict.
    """

    def __init__(
        self, problem: Problem, share: bool, stopping: bool, rng: np.random.Generator, size: int, one_hot: bool
    ) -> None:
        self._problem, self._share, self._rng = problem, share and problem.num_tasks > 1, rng
        self._delta, self._size, self._one_hot = problem.delta if stopping else None, size, one_hot
        self._chain = Chain(size, problem.num_tasks, one_hot, rng)
        self._sample = np.sort(rng.permutation(problem.num_tasks)[:_MOST_TASKS])
        self._draws: list[Draw] = []
        ends, unit = problem.reward_range, problem.reward_unit
        self._ends = (ends[0] / unit, ends[1] / unit) if ends else None
        self.estimates_noise = bool(ends) or not problem.given("noise_std")
        self.risks, self._learned_at, self._centre = np.ones(problem.num_tasks), 0.0, 0.0

    @property
    def ready(self) -> bool:
        """Whether there is a prior to judge by."""
        return bool(self._draws)

    def refresh(self, pulls: float, *, careful: bool = False, always: bool = False) -> bool:
        """Sample the prior again if that is due at this many pulls, and say whether it was."""
        if not self.ready:
            self.learn(*_FIRST)
        elif not (careful or always) and pulls < _RELEARN * self._learned_at:
            return False
        self.learn(*(_CAREFUL if careful else _USUAL))
        self._learned_at = pulls
        return True

    def learn(self, burn_in: int = _FIRST[0], draws: int = _FIRST[1]) -> None:
        """Sample the prior anew: first `burn_in` sweeps, and then one for each draw."""
        largest, widest = self._scales()
        self._spreads = Spreads.up_to(largest, self._problem.num_tasks, self._share, self._delta)
        if self._share:
            self._draws = self._chain.run(self._evidence(self._sample), self._spreads, widest, burn_in, draws)
        else:
            constant = np.full((self._size, int(self._one_hot)), widest[1])
            self._draws = [Draw(np.hstack([np.zeros((len(constant), 1)), constant]), np.ones(1))]

    def directions(self) -> Array | None:
        """(d, k) the directions in which the thetas are far stronger than a task's own part, the strongest first."""
        if not self._share or not self.ready:
            return None
        columns = np.hstack([self._columns_of(draw) for draw in self._draws])
        values, vectors = np.linalg.eigh(columns @ columns.T / len(self._draws))
        level = np.mean([draw.weights @ self._spreads.tables for draw in self._draws], axis=0) @ self._spreads.grid
        least = max(4 * level * (1 + np.sqrt(len(values) / len(self._sample))) ** 2, 0.01 * values[-1])
        return np.linalg.qr(self._as_thetas(vectors[:, values > least][:, ::-1]))[0]

    def _columns_of(self, draw: Draw) -> Array:
        """A draw's (r, c) columns for the rewards as they were given, before any centring."""
        columns = draw.columns.copy()
        columns[:, 0] += self._centre
        return columns

    def _as_thetas(self, columns: Array) -> Array:
        """The model's (r, c) columns in the problem's coordinates."""
        raise NotImplementedError

    def _evidence(self, tasks: Array) -> Evidence:
        raise NotImplementedError

    def _scales(self) -> tuple[float, Array]:
        """The largest psi, and the prior scales of the columns and of the constant."""
        raise NotImplementedError
