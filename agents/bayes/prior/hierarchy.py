"""Learning the shared prior, whatever the tasks' data looks like."""

from dataclasses import dataclass

import numpy as np

from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array

from ..posterior.evidence import Evidence
from ..settings import SETTINGS
from .gibbs import Chain, Draw
from .spreads import Spreads


@dataclass(frozen=True)
class Sweeps:
    """How many sweeps of the sampler to discard, and how many to keep as draws. More are steadier, and slower."""

    discarded: int
    kept: int


FIRST_SWEEPS = Sweeps(discarded=10, kept=8)
_QUICK = Sweeps(discarded=3, kept=8)
_THOROUGH = Sweeps(discarded=4, kept=24)


class Hierarchy:
    """A subclass gives the evidence and its scales. All is in the agent's units, and every scale is from the data.

    Args:
        problem: What the agent was told.
        share: Whether to learn a prior across the tasks.
        stopping: Whether the run stops at delta, and does not spend a budget regardless.
        rng: For all draws.
        size: r, the dimension of a theta in the model's coordinates.
        one_hot: Whether those coordinates are the arms' means.

    Attributes:
        estimates_noise: Whether the variance of a reward is taken from the data.
        risks: (M,) the chance that each task's answer is wrong, as of its last verdict.
    """

    def __init__(
        self, problem: Problem, share: bool, stopping: bool, rng: np.random.Generator, size: int, one_hot: bool
    ) -> None:
        self.estimates_noise = problem.reward_range is not None or not problem.given("noise_std")
        self.risks = np.ones(problem.num_tasks)
        self._problem = problem
        self._share = share and problem.num_tasks > 1
        self._rng = rng
        self._delta = problem.delta if stopping else None
        self._size = size
        self._one_hot = one_hot
        self._chain = Chain(size, problem.num_tasks, one_hot, rng)
        self._sample = np.sort(rng.permutation(problem.num_tasks)[: SETTINGS.most_tasks])  # The tasks to learn from.
        self._draws: list[Draw] = []
        self._least_draws = 0
        self._learned_at = 0.0  # The pulls when the prior was last sampled.
        self._centre = 0.0  # What is taken off every mean before the model sees it.
        self._ends: tuple[float, float] | None = None
        if problem.reward_range is not None:
            low, high = problem.reward_range
            self._ends = (low / problem.reward_unit, high / problem.reward_unit)

    @property
    def shares(self) -> bool:
        """Whether a prior is learned across tasks."""
        return self._share

    @property
    def ready(self) -> bool:
        """Whether there is a prior to judge by."""
        return bool(self._draws)

    def refresh(self, pulls: float, *, thorough: bool = False, always: bool = False) -> bool:
        """Sample the prior again if that is due, and say whether it was.

        Args:
            pulls: All pulls so far.
            thorough: Take more draws, and do so whether or not it is due.
            always: Sample whether or not it is due.
        """
        if not self.ready:
            self.learn()
        elif not (thorough or always) and pulls < SETTINGS.relearn_growth * self._learned_at:
            return False
        self.learn(_THOROUGH if thorough else _QUICK)
        self._learned_at = pulls
        return True

    def learn(self, sweeps: Sweeps = FIRST_SWEEPS) -> None:
        """Sample the prior anew."""
        largest, widest = self._scales()
        spreads = Spreads.up_to(largest, self._problem.num_tasks, self._share, self._delta)
        self._spreads: Spreads = spreads.without_low_levels(self._grid_weights()) if self.ready else spreads
        if self._share:
            evidence = self._evidence(self._sample)
            num_draws = max(sweeps.kept, self._least_draws)
            self._draws = self._chain.run(evidence, self._spreads, widest, sweeps.discarded, num_draws)
        else:  # Alone, the prior has a mean of 0 and no factor but any constant.
            mean = np.zeros((self._size, 1))
            constant = np.full((self._size, int(self._one_hot)), widest[1])
            self._draws = [Draw(np.hstack([mean, constant]), np.ones(1))]

    def _grid_weights(self) -> Array:
        """(G,) the share of the tasks at each value of psi, as last learned."""
        return np.mean([draw.weights @ self._spreads.tables for draw in self._draws], axis=0)

    def directions(self) -> Array | None:
        """(d, k) the directions in which the thetas are far stronger than a task's own part, the strongest first."""
        if not self._share or not self.ready:
            return None
        columns = np.hstack([self._columns_of(draw) for draw in self._draws])
        values, vectors = np.linalg.eigh(columns @ columns.T / len(self._draws))
        mean_psi = self._grid_weights() @ self._spreads.grid
        # The tasks' own parts alone give eigenvalues up to psi (1 + sqrt(r / M))^2, by Marchenko and Pastur's law.
        least = max(4 * mean_psi * (1 + np.sqrt(len(values) / len(self._sample))) ** 2, 0.01 * values[-1])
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
        """What the pulls of these tasks say."""
        raise NotImplementedError

    def _scales(self) -> tuple[float, Array]:
        """The largest psi, and the prior scales of the columns and of the constant."""
        raise NotImplementedError
