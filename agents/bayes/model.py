"""The hierarchical model of a RepBAI problem: from totals by cell to every task's verdict."""

from collections.abc import Iterator

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import Totals

from ..common.geometry import geometry_of
from .evidence import Evidence
from .hierarchy import Hierarchy
from .posterior import Mixture, Verdict
from .prior import Draw
from .variances import reward_variances

_WIDE_CONSTANT = 4.0  # How many times wider than the arms' differences a prior must be to leave a task's level free.


class Model(Hierarchy):
    """The hierarchy for arms.

    Attributes:
        geometry: The arms.
        variances: (M, n) the variance of one reward, as of the last `take`.
        means: (M, n) the posterior means, as of each task's last verdict.
        deviations: (M, n) likewise.
        judged_on: The number of rewards by which every task was last judged, or 0 if some verdicts are older.
    """

    def __init__(self, problem: Problem, share: bool, stopping: bool, rng: np.random.Generator) -> None:
        self.geometry = geometry = geometry_of(problem.arms)
        super().__init__(problem, share, stopping, rng, geometry.size, geometry.independent)
        self._arms = None if geometry.independent else geometry.arms * np.sqrt(problem.num_arms / geometry.size)
        self.means, self.deviations = np.zeros(problem.available.shape), np.full(problem.available.shape, np.inf)
        # Where nothing says how large rewards are, the size of a task's rewards must say nothing of its arms.
        ones = np.ones(problem.num_arms)
        spans_a_constant = np.allclose(geometry.arms @ (ones @ geometry.arms), ones)
        self._centres_tasks = spans_a_constant and problem.reward_range is None and self.estimates_noise
        self._chain.keeps_constant_wide = self._centres_tasks and geometry.independent
        self._centres = np.zeros((problem.num_tasks, 1))
        self.judged_on = 0.0

    def take(self, data: Totals) -> None:
        """Take the (M, n) totals of all pulls so far, of which there must be some."""
        self.judged_on = 0.0
        self._counts, self._sums = data.counts, data.sums
        self.variances = np.ones(data.counts.shape)
        if self.estimates_noise:
            guesses = self.means if self.ready else None
            self.variances = reward_variances(data, self._ends, guesses, self._share)
        if self._centres_tasks:
            cells = (data.counts > 0).sum(axis=1)
            centres = data.means.sum(axis=1) / np.maximum(cells, 1)
            self._centres = np.where(cells > 0, centres, centres[cells > 0].mean())[:, None]
            self._sums = data.sums - self._centres * data.counts

    def judge(self, tasks: Array) -> Iterator[tuple[Array, Mixture, Verdict]]:
        """Bring these tasks' figures up to date, block by block."""
        problem, columns = self._problem, self._draws[0].columns
        each = len(self._spreads.grid) * (
            columns.size * len(self._draws) + problem.num_arms * (1 if self._arms is None else len(columns))
        )
        for block in blocks(len(tasks), each, 2**19):
            some = tasks[block]
            mixture = Mixture.of(self._evidence(some), self._arms, self._spreads, self._draws)
            verdict = Verdict.of(mixture, problem.available[some], problem.epsilon / problem.reward_unit, problem.goal)
            self.means[some] = verdict.means + self._centre + self._centres[some]
            unmeasured = ~self._counts[some].any(axis=1, keepdims=True)  # Such a task could lie at any other's level.
            self.deviations[some] = np.hypot(verdict.deviations, unmeasured * self._centres.std())
            self.risks[some] = verdict.risks.sum(axis=1)
            yield some, mixture, verdict

    def judge_all(self, data: Totals) -> None:
        """Take the (M, n) totals, and bring every task's figures up to date."""
        self.take(data)
        if not self.ready:
            self.learn()
        for _ in self.judge(np.arange(self._problem.num_tasks)):
            pass
        self.judged_on = data.counts.sum()

    def confidences(self) -> Array:
        """(M,) the chance that each answer is within epsilon. A large risk is overstated, and so is sampled instead."""
        problem, rng, confidences = self._problem, np.random.default_rng(0), np.clip(1 - self.risks, 0, 1)
        for some, mixture, verdict in self.judge(np.flatnonzero(self.risks > 0.05)) if self.ready else ():
            for row, (task, leader) in enumerate(zip(some, verdict.leaders, strict=True)):
                draws = mixture.sample(row, 1000, rng)
                regrets = draws[:, problem.available[task]].max(axis=1) - draws[:, leader]
                confidences[task] = np.mean(regrets <= problem.epsilon / problem.reward_unit)
        return confidences

    def _columns_of(self, draw: Draw) -> Array:
        columns = super()._columns_of(draw)
        if self._chain.keeps_constant_wide:  # The tasks' own levels take the place of that prior.
            columns -= columns.mean(axis=0)
            columns[:, 0] += self._centres.mean()
            columns[:, -1] = self._centres.std()
        return columns

    def _as_thetas(self, columns: Array) -> Array:
        return np.linalg.lstsq(self._problem.arms, columns if self._arms is None else self._arms @ columns)[0]

    def _evidence(self, tasks: Array) -> Evidence:
        counts, variances = self._counts[tasks], self.variances[tasks]
        return Evidence.of(self._arms, counts / variances, (self._sums[tasks] - self._centre * counts) / variances)

    def _scales(self) -> tuple[float, Array]:
        """It also sets the centre."""
        seen = self._counts > 0
        cells, means = np.maximum(seen.sum(axis=1), 1), self._sums / np.maximum(self._counts, 1)
        self._centre = means[seen].mean() if self._arms is None else 0.0
        offsets = np.where(seen, means - self._centre, 0).sum(axis=1) / cells * (self._arms is None)
        squares = np.where(seen, means - self._centre - offsets[:, None], 0) ** 2
        floor = (self.variances / np.maximum(self._counts, 1))[seen].mean()  # Chance may hide a signal of this size.
        typical = squares.sum() / seen.sum() + floor
        largest = max(4 * typical, (squares.sum(axis=1) / cells).max())
        if self._centres_tasks:
            return largest, 2 * np.sqrt([typical, _WIDE_CONSTANT**2 * typical])
        return largest, 2 * np.sqrt([typical, (offsets**2).mean() + typical])
