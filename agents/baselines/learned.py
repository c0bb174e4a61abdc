"""LearnedRepBAI: a learned posterior and allocation for any size, which run without torch."""

import math
import os

import numpy as np

from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.rl.cells import LOG_RANGE, SHARPNESS, cells_of
from repbandit_gym.rl.sharing import EM_STEPS, Evidence, fit_prior, output_of
from repbandit_gym.rl.weights import SHIPPED, Weights
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from .fixed_budget import FixedBudgetAgent

_ROUNDS = 16
_LEAST_CHOICES_A_ROUND = 3
_LEARNED_PARTS = ("both", "inference", "nothing")


class LearnedRepBAI(FixedBudgetAgent):
    """Spend a budget by a trained policy, and answer by a trained posterior that shares. The guarantee is heuristic.

    The policy was trained pull by pull. Here it works in 16 rounds, and within one it sees its own pulls but not their
    rewards.

    Args:
        weights: A file that `repbandit train --agent LearnedRepBAI` wrote. By default the one that is shipped.
        learned: "both"; "inference" for the greedy rule on the learned posterior; or "nothing" for that on plain EM.
        share: False lets the tasks share only the size of their thetas.
    """

    def __init__(
        self, weights: str | os.PathLike[str] | None = None, learned: str = "both", share: bool = True
    ) -> None:
        self.weights = weights
        self.learned = checks.one_of("learned part", learned, _LEARNED_PARTS)
        self.share = checks.flag("share", share)
        self._networks = Weights.load(SHIPPED if weights is None else weights)

    def clear(self, problem: Problem) -> None:
        checks.size_within(
            "tasks x arms or dim x dim", problem.num_tasks, max(problem.num_arms, problem.dim), problem.dim
        )
        self.keeps_scatter = not problem.given("noise_std")
        super().clear(problem)

    def _new_plan(self) -> Plan:
        return self.plan()  # Unavailable arms need no groups.

    def plan(self) -> Plan:
        """Choose each round's pulls by the posterior so far."""
        budget = self.problem.budget or 0
        for round_number in range(1, _ROUNDS + 1):
            size = math.ceil(budget * round_number / _ROUNDS) - int(self.counts.sum())
            if size:
                yield from self.pull(self._choose(size), None, "learned")

    def best_guess(self) -> Array:
        """Each task's arm with the best posterior mean."""
        in_mid_batch = self.unrecorded()
        counts, sums = self.data.counts_and_sums_with(*in_mid_batch) if in_mid_batch else (self.counts, self.sums)
        thetas, _ = self._posterior(counts, sums)
        return self.problem.goal.answers(thetas[0] @ self.problem.arms.T, self.problem.available)

    def _noise_level(self) -> float:
        """Give 1 if the level is known. Otherwise pool the cells' scatter, with their means' spread as a prior."""
        if not self.keeps_scatter or not self.counts.any():
            return 1.0
        is_pulled = self.counts > 0
        spread = np.var(self.sums[is_pulled] / self.counts[is_pulled])
        freedom = (self.counts - 1)[is_pulled].sum()
        return math.sqrt((self.data.scatter.sum() + spread) / (freedom + 1)) or 1.0

    def _posterior(self, counts: Array, sums: Array) -> tuple[Array, Array]:
        data = (self.problem.arms[None], counts[None], sums[None] / self._noise_level())
        network = None if self.learned == "nothing" else self._networks.inference
        return fit_prior(*data, network, EM_STEPS * self.share).posterior(Evidence.of(*data))

    def _choose(self, size: int) -> Array:
        """Give (M, n) pulls of this total. Each choice adds a chunk to the best cell in half of the tasks."""
        problem = self.problem
        arms = problem.arms[None]
        thetas, covariances = self._posterior(self.counts, self.sums)
        num_chosen = math.ceil(problem.num_tasks / 2)
        chunk = math.ceil(size / (num_chosen * max(_LEAST_CHOICES_A_ROUND, problem.dim // 2)))
        pulls = np.zeros(self.counts.shape)
        while left := size - int(pulls.sum()):
            counts = self.counts + pulls
            pulls_left = np.array([((problem.budget or 0) - counts.sum()) / problem.num_tasks])
            inputs = cells_of(arms, thetas, covariances, counts[None], problem.available[None], pulls_left).inputs[0]
            scores = LOG_RANGE * inputs[..., 0] + self.rng.gumbel(size=counts.shape) / SHARPNESS  # The policy's draw.
            if self.learned == "both":
                scores += output_of(self._networks.allocation, inputs)
            scores = np.where(problem.available, scores, -np.inf)
            tasks = np.argsort(-scores.max(axis=1), kind="stable")[: min(num_chosen, math.ceil(left / chunk))]
            chosen = scores[tasks].argmax(axis=1)
            sizes = np.minimum(chunk, left - chunk * np.arange(len(tasks)))
            pulls[tasks, chosen] += sizes
            # By Sherman and Morrison, these pulls lower the covariances whatever their rewards are.
            gains = (covariances[0, tasks] @ problem.arms[chosen, :, None])[..., 0]
            noises = 1 / sizes + np.vecdot(gains, problem.arms[chosen])
            covariances[0, tasks] -= gains[:, :, None] * gains[:, None, :] / noises[:, None, None]
        return pulls
