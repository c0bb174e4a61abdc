"""Each task's posterior: a mixture, over psi, of Gaussians that include the spread over the prior's draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from repbandit_gym.util.checks import Array

from .evidence import Evidence
from .prior import Draw
from .spreads import Spreads


@dataclass(frozen=True, eq=False)
class Mixture:
    """T tasks' posteriors of the arms' means. Component g has the covariance diag(own) + loadings loadings' of theta.

    Attributes:
        arms: (T, n, r) in each task's coordinates, or None for one-hot arms.
        weights: (T, G).
        means: (T, G, n).
        own: (T, G, r).
        loadings: (T, G, r, c).
    """

    arms: Array | None
    weights: Array
    means: Array
    own: Array
    loadings: Array

    @classmethod
    def of(cls, evidence: Evidence, arms: Array | None, spreads: Spreads, draws: list[Draw]) -> "Mixture":
        """Condition on each draw, and match the moments over the draws."""
        (tasks, size), grid, count = evidence.precisions.shape, spreads.grid, draws[0].columns.shape[1]
        kept = 1 / (1 + grid[:, None] * evidence.precisions[:, None])  # The prior's part in each coordinate.
        chances = np.empty((tasks, len(grid), len(draws)))
        parts = np.empty((tasks, len(grid), size, len(draws), count))  # A draw's mean, then its loadings.
        for index, draw in enumerate(draws):
            columns = evidence.rotate(draw.columns)
            scores, factors, roots = evidence.condition(columns, grid[None])
            chances[..., index] = spreads.of_tasks(scores, draw.weights)
            parts[..., index, 0] = columns[:, None, :, 0] + factors @ columns[..., 1:].mT
            parts[..., index, 1:] = columns[:, None, :, 1:] @ roots
        weights = chances.sum(axis=2) + 1e-300
        chances = chances / weights[..., None]
        priors = (parts[..., 0] @ chances[..., None])[..., 0]
        parts[..., 0] = (parts[..., 0] - priors[..., None]) * np.sqrt(len(draws) / max(len(draws) - 3, 1))  # Student's.
        parts *= (kept[..., None] * np.sqrt(chances)[:, :, None])[..., None]
        means = kept * priors + (1 - kept) * evidence.estimates[:, None]
        rotated = None if arms is None else arms @ evidence.axes
        means = means if rotated is None else means @ rotated.mT
        return cls(rotated, weights / len(draws), means, grid[:, None] * kept, parts.reshape(*kept.shape, -1))

    def variances(self, leaders: Array) -> tuple[Array, Array]:
        """(T, G, n) the variances of each arm's mean, and of the leader's lead over it."""
        tasks = np.arange(len(leaders))
        if self.arms is None:
            plain = self.own + np.vecdot(self.loadings, self.loadings)
            shared = (self.loadings @ self.loadings[tasks, :, leaders, :, None])[..., 0]
            shared[tasks, :, leaders] = plain[tasks, :, leaders]
        else:
            covariances = self.loadings @ self.loadings.mT + self.own[..., None] * np.eye(self.own.shape[2])
            images = self.arms[:, None] @ covariances
            plain, shared = (
                np.vecdot(images, self.arms[:, None]),
                np.vecdot(images, self.arms[tasks, leaders, None, None]),
            )
        both = plain + plain[tasks, :, leaders, None]
        return plain, np.maximum(both - 2 * shared, 0) + 1e-15 * both + 1e-300

    def sample(self, task: int, count: int, rng: np.random.Generator) -> Array:
        """(count, n) draws of one task's means."""
        draws = []
        for component, size in enumerate(rng.multinomial(count, self.weights[task] / self.weights[task].sum())):
            own, loadings = np.sqrt(self.own[task, component]), self.loadings[task, component]
            errors = (
                own * rng.standard_normal((size, len(own)))
                + rng.standard_normal((size, loadings.shape[1])) @ loadings.T
            )
            draws.append(self.means[task, component] + (errors if self.arms is None else errors @ self.arms[task].T))
        return np.vstack(draws)

    def covariances(self, components: Array, candidates: Array) -> Array:
        """(T, C, C) those of the (T, C) candidate arms' means, in one component for each task."""
        tasks = np.arange(len(components))
        own, loadings = self.own[tasks, components], self.loadings[tasks, components]
        if self.arms is None:
            rows = loadings[tasks[:, None], candidates]
            return rows @ rows.mT + own[tasks[:, None], candidates, None] * np.eye(candidates.shape[1])
        arms = self.arms[tasks[:, None], candidates]
        return arms @ (loadings @ loadings.mT + own[..., None] * np.eye(own.shape[1])) @ arms.mT


@dataclass(frozen=True, eq=False)
class Verdict:
    """What a mixture says of T tasks' answers.

    Attributes:
        means: (T, n) posterior means.
        deviations: (T, n) posterior standard deviations.
        leaders: (T,) the available arms with the best means.
        margins: (T, G, n) the leader's lead over each arm in each component.
        widths: (T, G, n) the standard deviations of those leads.
        doubts: (T, G, n) the chance that the arm is more than epsilon ahead; 0 for the leader and the unavailable.
        risks: (T, G) each component's part in the chance that the answer is wrong.
    """

    means: Array
    deviations: Array
    leaders: Array
    margins: Array
    widths: Array
    doubts: Array
    risks: Array

    @classmethod
    def of(cls, mixture: Mixture, available: Array, epsilon: float) -> "Verdict":
        """The rivals count as independent. Their leads share the leader's error, so that overstates the risk."""
        weights, tasks = mixture.weights[:, None], np.arange(len(available))
        means = (weights @ mixture.means)[:, 0]
        leaders = np.where(available, means, -np.inf).argmax(axis=1)
        plain, variances = mixture.variances(leaders)
        deviations = np.sqrt((weights @ (np.abs(plain) + (mixture.means - means[:, None]) ** 2))[:, 0])
        margins, widths = mixture.means[tasks, :, leaders, None] - mixture.means, np.sqrt(variances)
        rivals = available & (np.arange(means.shape[1]) != leaders[:, None])
        doubts = ndtr(-(margins + epsilon) / widths) * rivals[:, None]
        risks = -mixture.weights * np.expm1(np.log1p(-np.minimum(doubts, 1 - 1e-15)).sum(axis=2))
        return cls(means, deviations, leaders, margins, widths, doubts, risks)
