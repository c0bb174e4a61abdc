"""What a problem claims about its rewards, and the tests of those claims against the data."""

import math

import numpy as np

from repbandit_gym.interface.batches import Tally
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array

from ...common.state import Stateful
from .levels import FALSE_ALARMS
from .noise import NoiseEvidence
from .subspace import UNBOUNDED


class Refuted(Exception):
    """The data contradicts a claim, which `Claims` has then dropped.

    Attributes:
        claim: "reward_range", "noise_std" or "theta_bound".
    """

    def __init__(self, claim: str, evidence: str) -> None:
        super().__init__(evidence)
        self.claim = claim


class Claims(Stateful):
    """The range, noise level and norm bound that a certificate may lean on, in the agent's units.

    Attributes:
        bounded: Whether rewards lie between `low` and `high`.
        known_noise: Whether their variance proxy is at most 1.
        norm_bound: The bound on theta, or `UNBOUNDED`.
    """

    STATE = ("bounded", "known_noise", "norm_bound", "_spread")

    def __init__(self, problem: Problem) -> None:
        self.problem, self.unit = problem, problem.reward_unit
        self.bounded, self.known_noise = problem.reward_range is not None, problem.given("noise_std")
        self.low, self.high = np.divide(problem.reward_range or (0, 0), self.unit).tolist()
        self.norm_bound = problem.theta_bound / self.unit if problem.given("theta_bound") else UNBOUNDED
        self.epsilon, self._level, self._spread = (
            problem.epsilon / self.unit,
            FALSE_ALARMS * problem.delta / 2,
            NoiseEvidence(),
        )

    @property
    def unknown_noise(self) -> bool:
        """Whether the level has to be bounded from the data."""
        return not (self.bounded or self.known_noise)

    def test_range(self, tally: Tally, scatter: Array) -> None:
        """Refute a range that a reward has left, or in which a cell's mean and scatter are impossible."""
        if not self.bounded:
            return
        counts, span = tally.counts.astype(float), self.high - self.low
        means, slack = tally.sums / self.unit / counts, 1e-9 * span + 1e-13 * abs(self.high)
        if tally.strays or (scatter / counts > (means - self.low + slack) * (self.high + slack - means)).any():
            self.bounded = self.known_noise = False
            raise Refuted("reward_range", f"some rewards lie outside reward_range={self.problem.reward_range}")

    def test_noise(self, squares: float, freedom: float) -> None:
        """Add residuals that are at most a chi-square of this freedom at a true level, and refute one too low."""
        if self.known_noise and not self.bounded:
            self._spread.add(squares, freedom)
            if (least := self._spread.lower(self._level)) > 1:
                self.known_noise = False
                raise Refuted(
                    "noise_std",
                    f"the noise level is at least {least * self.unit:.3g}, not noise_std={self.problem.noise_std:g}",
                )

    def test_norm_by_cells(self, counts: Array, sums: Array, scatter: Array, level: float) -> None:
        """Refute a norm bound below what the (T, n) cells' means show, each moved towards 0 by its radius.

        The radii follow the scatter where that is larger than `level`, so that a false level is not blamed on theta.
        """
        if self.norm_bound < UNBOUNDED and (freedom := np.maximum(counts - 1, 0).sum()):
            level = max(level, math.sqrt(scatter.sum() / freedom) * (1 + 3 / math.sqrt(freedom)))
            logarithm = 2 * math.log(self.problem.available.size / self._level) + np.log1p(counts)
            radii = self._proxy(level) * np.sqrt((1 + counts) * logarithm)
            means = np.sign(sums) * np.maximum(np.abs(sums) - radii, 0) / np.maximum(counts, 1)
            means = means[means.any(axis=1)]
            self._test_norm(np.vecdot(means, means) / (np.linalg.norm(means @ self.problem.arms, axis=1) + 1e-100))

    def test_norm_by_fits(self, grams: Array, moments: Array, level: float) -> None:
        """The same from T tasks' normal equations, by the self-normalised bound of Abbasi-Yadkori et al. (2011)."""
        if self.norm_bound < UNBOUNDED:
            ridge = self.problem.feature_bound**2
            inverse = np.linalg.inv(grams + ridge * np.eye(grams.shape[1]))
            thetas = (inverse @ moments[..., None])[..., 0]
            lengths = np.linalg.norm(thetas, axis=1) + 1e-100
            logarithm = 2 * math.log(self.problem.num_tasks / self._level) - np.linalg.slogdet(ridge * inverse)[1]
            variances = np.abs(np.vecdot(thetas, (inverse @ thetas[..., None])[..., 0])) / lengths**2
            self._test_norm(lengths - self._proxy(level) * np.sqrt(logarithm * variances))

    def _proxy(self, level: float) -> float:
        return (self.high - self.low) / 2 if self.bounded else level

    def _test_norm(self, norms: Array) -> None:
        if (least := norms.max(initial=0)) > self.norm_bound * (1 + 1e-9):
            self.norm_bound = UNBOUNDED
            raise Refuted(
                "theta_bound",
                f"a theta has a norm of at least {least * self.unit:.3g}, above "
                f"theta_bound={self.problem.theta_bound:g}",
            )
