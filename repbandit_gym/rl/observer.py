"""Statistics of the pulls so far, as a policy sees them. They hold no truth."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..interface.problem import Problem
from ..util import checks
from ..util.checks import Array

CELL_FEATURES = ("pulls", "estimate", "deviation", "leader", "doubt", "usefulness")
"""The numbers that are observed for each task and arm. docs/rl.md defines them."""
MAX_ONE_HOT = 32
"""Up to this many contexts, the observation ends with the context in one-hot form."""
_WIDEST_PRIOR = 1e5  # In noise levels. From a wider one, the first update would cancel the covariance to zero.


class Observer:
    """Ridge regression for each task, and the observation, answer and stopping rule that follow from it.

    Wrappers, the envs for RL and the `SB3` agent all use this class, so a policy sees the same numbers in
    training and in a benchmark.

    Attributes:
        space: The flat `Box` of `vector`, within [-1, 1].
        pulls: The pulls so far.
        progress: (M,) how near each RepBAI task is to the stopping rule, from 0 to 1.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.pulls = problem, 0
        tasks, arms, dim = problem.num_tasks, problem.num_arms, problem.dim
        checks.size_within("tasks x dim x dim", tasks, dim, dim)
        self._unit = problem.reward_unit
        bound = problem.theta_bound / self._unit or 1.0
        prior = min(bound, _WIDEST_PRIOR / problem.feature_bound)
        self._scale, self._ridge_bias = bound * problem.feature_bound, math.sqrt(dim) * bound / prior
        self._counts, self._thetas = np.zeros((tasks, arms)), np.zeros((tasks, dim))
        self._covariances = np.tile(np.eye(dim) * prior**2 / dim, (tasks, 1, 1))
        self._log_volumes, self.progress = np.zeros(tasks), np.zeros(tasks)
        self._one_hot = problem.num_contexts if 1 < problem.num_contexts <= MAX_ONE_HOT else 0
        size = tasks * arms * len(CELL_FEATURES) + tasks + 1 + self._one_hot
        self.space = Box(-1.0, 1.0, (size,), np.float32)

    @property
    def certified(self) -> Array:
        """(M,) the RepBAI tasks whose greedy arm is within epsilon. All such claims hold with probability 1 - delta."""
        return self.progress >= 1

    def update(self, context: Any, task: int, arm: int, reward: float) -> None:
        """Add one pull."""
        problem, pulled, reward = self.problem, self.problem.features_of(context)[arm], checks.reward(reward)
        gain = self._covariances[task] @ pulled
        spread = 1 + gain @ pulled
        self._thetas[task] += gain * ((reward / self._unit - self._thetas[task] @ pulled) / spread)
        self._covariances[task] -= gain[:, None] * (gain / spread)
        self._log_volumes[task] += math.log(spread)
        self._counts[task, arm] += 1
        self.pulls += 1
        if problem.setting == "BAI":
            # Abbasi-Yadkori, Pal and Szepesvari's ellipsoid, for this ridge and the confidence delta / M.
            radius = math.sqrt(2 * math.log(problem.num_tasks / problem.delta) + self._log_volumes[task])
            arms = problem.arms if problem.complete else problem.arms[problem.available[task]]
            means = arms @ self._thetas[task]
            leads = arms[means.argmax()] - arms
            widths = np.sqrt(np.abs(np.vecdot(leads @ self._covariances[task], leads)))
            ratios = (means.max() - means + problem.epsilon / self._unit + 1e-200) / (widths + 1e-300)
            self.progress[task] = min(1.0, ratios.min() / (radius + self._ridge_bias))

    def _compare(self, context: Any) -> tuple[Array, ...]:
        """(M, A) means, variances and leader flags; (M, A, d) leads and their images; (M, A) deviations and z."""
        features = self.problem.features_of(context)
        means, images = self._thetas @ features.T, features @ self._covariances
        tasks, leaders = np.arange(len(means)), np.where(self.problem.available, means, -np.inf).argmax(axis=1)
        lead_images = images[tasks, leaders, None] - images
        deviations = np.sqrt(np.abs(np.vecdot(lead_images, features[leaders, None] - features)))
        deviations *= self.problem.available
        scores = np.abs(means[tasks, leaders, None] - means) / (deviations + 1e-12 * self._scale)
        doubts = np.where(deviations > 1e-6 / math.sqrt(self.pulls + 1), np.exp(-(scores**2) / 2), 0)
        return means, np.abs(np.vecdot(images, features)), leaders, lead_images, deviations, scores, doubts

    def vector(self, context: Any) -> Array:
        """The observation before a pull in this context: a new float32 array."""
        problem = self.problem
        means, variances, leaders, lead_images, deviations, _, doubts = self._compare(context)
        # The variance that one pull of each arm would take from the doubtful comparisons.
        weighted = lead_images * np.sqrt(doubts / (deviations + 1e-12 * self._scale))[..., None]
        features = problem.features_of(context)
        usefulness = np.vecdot(features @ (weighted.mT @ weighted), features) / (1 + variances)
        usefulness *= problem.available
        cells = np.stack(
            [
                self._counts / (self._counts + 10),
                means / self._scale,
                np.sqrt(variances) / self._scale,
                np.arange(problem.num_arms) == leaders[:, None],
                doubts,
                usefulness / (usefulness.max() + 1e-300),
            ]
        )
        left = 1 - self.pulls / problem.budget if problem.budget else 1.0
        parts = (
            (cells * problem.available).ravel(),
            self.progress,
            [left],
            np.arange(self._one_hot) == (context if self._one_hot else 0),
        )
        return np.clip(np.concatenate(parts), -1, 1).astype(np.float32)

    def risk(self) -> float:
        """An estimate of the mean simple regret: each rival's expected excess over the leader, summed.

        It is averaged over the tasks and up to 8 evenly spaced contexts, in the units of the rewards.
        """
        from scipy.special import ndtr

        contexts = range(0, self.problem.num_contexts, math.ceil(self.problem.num_contexts / 8))
        total = 0.0
        for context in contexts:
            *_, deviations, scores, doubts = self._compare(context)
            total += (deviations * np.maximum(doubts / math.sqrt(2 * math.pi) - scores * ndtr(-scores), 0)).sum()
        return float(total * self._unit / (len(contexts) * self.problem.num_tasks))

    def could_give(self, vectors: Array) -> bool:
        """Whether these (..., size) observations may be as `vector` gave them: their leader flags are 0 or 1."""
        cells, block = self.problem.available.size, CELL_FEATURES.index("leader")
        return bool(np.isin(vectors[..., block * cells : (block + 1) * cells], (0, 1)).all())

    def action_mask(self, flat: bool = True) -> Array:
        """(M * n,) the pairs worth pulling: the available ones of uncertified tasks, or of all if there is none.

        If not `flat`, it is (M + n,): those tasks, and then all arms.
        """
        tasks = ~self.certified | self.certified.all()
        if flat:
            return (tasks[:, None] & self.problem.available).ravel()
        return np.append(tasks, np.ones(self.problem.num_arms, dtype=bool))

    def recommend(self) -> Array:
        """The greedy answer."""
        return self.problem.greedy(self._thetas * self._unit)
