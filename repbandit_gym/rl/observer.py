"""Statistics of the pulls so far, as a policy sees them. They hold no truth."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..interface.problem import Problem
from ..interface.registry import GOALS_WITH_TERMS
from ..interface.set_goals import with_bar
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError

CELL_FEATURES = ("pulls", "estimate", "deviation", "leader", "doubt", "usefulness")
"""The numbers that are observed for each task and arm. `StatisticsObservation` defines them."""
MAX_ONE_HOT = 32
"""Up to this many contexts, the observation ends with the context in one-hot form."""

# In noise levels. From a wider prior, the first update would cancel the covariance to zero.
_WIDEST_PRIOR = 1e5
# The "pulls" feature is one half at this count. A larger one tells many pulls apart better, and few pulls worse.
_PULLS_AT_HALF = 10
# A lead whose deviation is below this, over the root of its task's pulls, is only rounding, and is not in doubt.
_NEGLIGIBLE_DEVIATION = 1e-6
# Added to a deviation before dividing by it, as a share of the largest possible mean.
_RELATIVE_DEVIATION_FLOOR = 1e-12
# `risk` averages over at most this many contexts. More would make it smoother, and every shaped step slower.
_MAX_RISK_CONTEXTS = 8
# Added to a divisor that may be 0.
_TINY = 1e-300
# Added to a margin. It is far above `_TINY`, so that a rival with the leader's own features counts as beaten.
_TINY_MARGIN = 1e-200


@dataclass(eq=False, slots=True)
class _Leads:
    """How N options stand against their opponents in T tasks and one context. For a best arm, that is the leader.

    Attributes:
        features: (A, d) the context's features.
        means: (T, A) each arm's estimated mean.
        arm_covariances: (T, A, d) the covariance of each arm's mean with theta.
        chosen: (T, N) the options that the greedy answer chooses.
        lead_covariances: (T, N, d) the covariance with theta of the opponent's mean less the option's.
        deviations: (T, N) the standard deviation of that lead, or 0 for an option without an opponent.
        z_scores: (T, N) the size of that lead in standard deviations.
        doubts: (T, N) exp(-z^2 / 2), or 0 for an option without an opponent.
    """

    features: Array
    means: Array
    arm_covariances: Array
    chosen: Array
    lead_covariances: Array
    deviations: Array
    z_scores: Array
    doubts: Array


def _narrowed(allowed: Array, preferred: Array) -> Array:
    """The allowed cells that are also preferred, or all allowed cells if none is."""
    both = allowed & preferred
    return both if both.any() else allowed


class Observer:
    """Ridge regression for each task, and the observation, answer and stopping rule that follow from it.

    Wrappers, the envs for RL and the `SB3` agent all use this class, so a policy sees the same numbers in
    training and in a benchmark. Inside it, rewards are in units of the noise level.

    Attributes:
        problem: The problem that the statistics are of.
        space: The flat `Box` of `vector`, within [-1, 1].
        pulls: The pulls so far.
        progress: (M,) how near each RepBAI task is to the stopping rule, from 0 to 1.
    """

    def __init__(self, problem: Problem) -> None:
        num_tasks = problem.num_tasks
        dim = problem.dim
        checks.size_within("tasks x dim x dim", num_tasks, dim, dim)
        if problem.goal.kind in GOALS_WITH_TERMS or problem.max_spend is not None:
            raise InputError(
                'the observation for reinforcement learning knows no max_spend, nor the goals "overall", "cheapest" '
                'and "versus"; use RepBAI-v0, and an agent such as BayesRepBAI or Uniform'
            )
        self.problem = problem
        self.pulls = 0
        self.progress = np.zeros(num_tasks)

        self._unit = problem.reward_unit
        self._goal = problem.goal.in_units_of(self._unit)
        theta_bound = problem.theta_bound / self._unit or 1.0
        prior_norm = min(theta_bound, _WIDEST_PRIOR / problem.feature_bound)
        if problem.goal.as_sets.has_threshold and problem.noise_std is None:
            # A hidden level reads as the largest mean. That much shrinking would carry means across the threshold.
            prior_norm = _WIDEST_PRIOR / problem.feature_bound
        self._largest_mean = theta_bound * problem.feature_bound
        self._deviation_floor = _RELATIVE_DEVIATION_FLOOR * self._largest_mean
        # The ridge is lambda = d / prior_norm^2, and it adds sqrt(lambda) * theta_bound to the confidence radius.
        self._ridge_bias = math.sqrt(dim) * theta_bound / prior_norm

        self._tasks = np.arange(num_tasks)
        self._counts = np.zeros((num_tasks, problem.num_arms))
        self._thetas = np.zeros((num_tasks, dim))
        self._covariances = np.tile(np.eye(dim) * prior_norm**2 / dim, (num_tasks, 1, 1))  # (M, d, d) inverses of V.
        self._log_det_ratios = np.zeros(num_tasks)  # log(det V / det(lambda I))
        # `CELL_FEATURES` as last computed, with the usefulness unscaled, and the tasks that were pulled since.
        self._cells = np.zeros((len(CELL_FEATURES), num_tasks, problem.num_arms))
        self._is_outdated = np.ones(num_tasks, dtype=bool)

        self._one_hot_size = problem.num_contexts if 1 < problem.num_contexts <= MAX_ONE_HOT else 0
        size = self._counts.size * len(CELL_FEATURES) + num_tasks + 1 + self._one_hot_size
        self.space = Box(-1.0, 1.0, (size,), np.float32)

    @property
    def certified(self) -> Array:
        """(M,) the RepBAI tasks whose greedy answer is within epsilon. All such claims hold with probability 1 - delta.

        That needs fresh pulls. On items the rule is only a guide.
        """
        return self.progress >= 1

    def update(self, context: Any, task: int, arm: int, reward: float) -> None:
        """Add one pull."""
        pulled = self.problem.features_of(context)[arm]  # (d,)
        reward = checks.reward(reward)
        # Recursive least squares: the Sherman-Morrison formula, and the matrix determinant lemma.
        gain = self._covariances[task] @ pulled  # (d,)
        reward_variance = 1 + gain @ pulled
        residual = reward / self._unit - self._thetas[task] @ pulled
        self._thetas[task] += gain * (residual / reward_variance)
        self._covariances[task] -= gain[:, None] * (gain / reward_variance)
        self._log_det_ratios[task] += math.log(reward_variance)
        self._counts[task, arm] += 1
        self._is_outdated[task] = True
        self.pulls += 1
        if self.problem.setting == "BAI":
            self.progress[task] = self._progress_of(task)

    def _progress_of(self, task: int) -> float:
        """The greedy answer's smallest margin, as a share of the margin that certifies it, up to 1."""
        problem = self.problem
        # Abbasi-Yadkori, Pal and Szepesvari's ellipsoid, for this ridge and the confidence delta / M.
        radius = math.sqrt(2 * math.log(problem.num_tasks / problem.delta) + self._log_det_ratios[task])
        options = problem.options if problem.complete else problem.arms[problem.available[task]]  # (N, d)
        means = options @ self._thetas[task]
        answer = self._goal.answers(means)
        lows: Array | slice
        if self._goal.has_masks:
            sets = self._goal.as_sets
            highs, lows = (side[sets.needed(answer, np.ones_like(answer))] for side in sets.pairs(len(options)))
            options = with_bar(options.T, 0).T
            means = with_bar(means, sets.bar)
        else:  # The leader's own score is huge, so it need not be left out.
            highs = answer
            lows = slice(None)
        differences = options[highs] - options[lows]
        deviations = np.sqrt(np.abs(np.vecdot(differences @ self._covariances[task], differences)))
        margins = means[highs] - means[lows] + problem.epsilon / self._unit + _TINY_MARGIN
        z_scores = margins / (deviations + _TINY)
        return min(1.0, z_scores.min(initial=np.inf) / (radius + self._ridge_bias))

    def _leads(self, context: Any, tasks: Array) -> _Leads:
        """Make the comparisons that the problem's goal asks for, in this context and these tasks."""
        problem = self.problem
        features = problem.features_of(context)
        thetas = self._thetas[tasks]
        theta_covariances = self._covariances[tasks]
        eligible = problem.eligible[tasks]
        arm_means = thetas @ features.T
        arm_covariances = features @ theta_covariances
        options = features
        means = arm_means
        covariances = arm_covariances
        if problem.candidates is not None:
            options = problem.candidates
            means = thetas @ options.T
            covariances = options @ theta_covariances
        answers = self._goal.answers(means, eligible)
        chosen = self._goal.chosen(answers, len(options))

        rows = np.arange(len(tasks))[:, None]
        if self._goal.has_masks:
            sets = self._goal.as_sets
            opponents = sets.opponents(np.where(eligible, means, -np.inf), chosen)
            directions = with_bar(options.T, 0).T[opponents] - options
            leads = with_bar(means, sets.bar)[rows, opponents] - means
            lead_covariances = directions @ theta_covariances
        else:
            opponents = answers[:, None]
            directions = options[opponents] - options
            leads = means[rows, opponents] - means
            lead_covariances = covariances[rows, opponents] - covariances
        deviations = np.sqrt(np.abs(np.vecdot(lead_covariances, directions))) * eligible
        z_scores = np.abs(leads) / (deviations + self._deviation_floor)
        task_pulls = self._counts[tasks].sum(axis=1, keepdims=True)
        is_uncertain = deviations > _NEGLIGIBLE_DEVIATION / np.sqrt(task_pulls + 1)
        doubts = np.where(is_uncertain, np.exp(-(z_scores**2) / 2), 0)
        return _Leads(features, arm_means, arm_covariances, chosen, lead_covariances, deviations, z_scores, doubts)

    def _usefulness(self, leads: _Leads, variances: Array) -> Array:
        """(T, A) the variance that one pull of each arm, of these (T, A) variances, would take from doubtful leads.

        A pull of x takes cov(lead, x' theta)^2 / (1 + var(x' theta)) from the variance of a lead. The sum over the
        leads weights each by its doubt over its deviation.
        """
        root_weights = np.sqrt(leads.doubts / (leads.deviations + self._deviation_floor))
        weighted = leads.lead_covariances * root_weights[..., None]  # (T, A, d)
        squared_covariances = np.vecdot(leads.features @ (weighted.mT @ weighted), leads.features)
        return squared_covariances / (1 + variances)

    def _renew_cells(self, context: Any) -> None:
        """Compute `_cells` again where a pull has changed them, and with contexts everywhere."""
        problem = self.problem
        tasks = self._tasks[self._is_outdated] if problem.setting == "BAI" else self._tasks
        leads = self._leads(context, tasks)
        counts = self._counts[tasks]
        variances = np.abs(np.vecdot(leads.arm_covariances, leads.features))
        of_arms = problem.candidates is None  # No arm is chosen or in doubt where the answers are candidates.
        cells = np.array(
            [
                counts / (counts + _PULLS_AT_HALF),
                leads.means / self._largest_mean,
                np.sqrt(variances) / self._largest_mean,
                leads.chosen if of_arms else 0 * variances,
                leads.doubts if of_arms else 0 * variances,
                self._usefulness(leads, variances),
            ]
        )
        self._cells[:, tasks] = cells * problem.available[tasks]
        self._is_outdated[:] = False

    def vector(self, context: Any) -> Array:
        """The observation before a pull in this context.

        Returns:
            A new float32 array: (M, A) values of each of `CELL_FEATURES`, (M,) `progress`, the share of the budget
            that is left, and any one-hot context.
        """
        problem = self.problem
        self._renew_cells(context)
        statistics = self._cells[:-1]
        usefulness = self._cells[-1] / (self._cells[-1].max() + _TINY)
        budget_left = 1 - self.pulls / problem.budget if problem.budget else 1.0
        parts = [statistics.ravel(), usefulness.ravel(), self.progress, [budget_left]]
        if self._one_hot_size:
            parts.append(np.arange(self._one_hot_size) == context)
        return np.clip(np.concatenate(parts), -1, 1).astype(np.float32)

    def risk(self) -> float:
        """An estimate of the mean simple regret: each rival's expected excess over the leader, summed.

        It is averaged over the tasks and a few evenly spaced contexts, in the units of the rewards.
        """
        from scipy.special import ndtr

        num_contexts = self.problem.num_contexts
        contexts = range(0, num_contexts, math.ceil(num_contexts / _MAX_RISK_CONTEXTS))
        total = 0.0
        for context in contexts:
            leads = self._leads(context, self._tasks)
            # For a standard normal Z with density phi, E[max(Z - z, 0)] = phi(z) - z P(Z > z).
            densities = leads.doubts / math.sqrt(2 * math.pi)
            excesses = np.maximum(densities - leads.z_scores * ndtr(-leads.z_scores), 0)
            total += (leads.deviations * excesses).sum()
        return float(total * self._unit / (len(contexts) * self.problem.num_tasks))

    def could_give(self, vectors: Array, num_cells: int) -> bool:
        """Whether observations of so many cells may be as `vector` gave them: their leader flags are 0 or 1."""
        start = CELL_FEATURES.index("leader") * num_cells
        leader_flags = vectors[..., start : start + num_cells]
        return bool(np.isin(leader_flags, (0, 1)).all())

    def action_mask(self, flat: bool = True) -> Array:
        """The actions worth taking: the available arms of uncertified tasks, or of all tasks if all are certified.

        A cell that has met its whole pool is left out, as long as any other has not.

        Args:
            flat: Whether an action is one number, task * n + arm.

        Returns:
            (M * n,) booleans if `flat`. Otherwise (M + n,): the open tasks, and then all arms.
        """
        allowed = self.problem.available
        if self.problem.num_items is not None:
            allowed = _narrowed(allowed, self._counts < self.problem.num_items[:, None])
        allowed = _narrowed(allowed, ~self.certified[:, None])
        if flat:
            return allowed.flatten()
        return np.append(allowed.any(axis=1), np.ones(self.problem.num_arms, dtype=bool))

    def recommend(self) -> Array:
        """The greedy answer."""
        return self.problem.greedy(self._thetas * self._unit)
