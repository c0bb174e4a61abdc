"""The hierarchical model of a RepBPI problem: from normal equations to the risk of each task's policy."""

import numpy as np
from scipy.special import chdtrc

from repbandit_gym.design.linalg import blocks, gram
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array

from ..common.contexts import Features
from .evidence import Evidence
from .hierarchy import Hierarchy
from .policy_kernels import safe_radii
from .posterior import Mixture
from .prior import pick
from .variances import task_variances

_TILT = 0.9  # How strongly the sampled directions lean to those in which the regret grows fastest.


class PolicyModel(Hierarchy):
    """The hierarchy for contexts, in coordinates in which the first contexts met are white.

    Attributes:
        features: Those coordinates.
        variances: (M,) the variance of one reward, as of the last `take`.
        thetas: (M, d) the posterior means, as of each task's last verdict.
        covariances: (M, d, d) likewise, the posterior's where it is in doubt.
        slopes: (M, d, d) likewise, how the expected regret grows with that covariance.
    """

    def __init__(
        self, problem: Problem, share: bool, stopping: bool, rng: np.random.Generator, contexts: Array, counts: Array
    ) -> None:
        moment = gram(contexts.reshape(-1, problem.dim), np.repeat(counts / counts.sum(), problem.num_arms))
        scales = np.sqrt(np.where(np.diag(moment) > 0, np.diag(moment), problem.feature_bound**2))
        values, vectors = np.linalg.eigh(moment / np.outer(scales, scales))
        widths = np.sqrt(np.maximum(values, 1e-4) * problem.dim / problem.num_arms)  # A direction may yet show.
        self.features = Features(problem, vectors / widths / scales[:, None])
        super().__init__(problem, share, stopping, rng, problem.dim, one_hot=False)
        self.thetas = np.zeros((problem.num_tasks, problem.dim))
        self.covariances, self.slopes = np.zeros((2, problem.num_tasks, problem.dim, problem.dim))

    def take(self, grams: Array, moments: Array, totals: Array) -> None:
        """Take each task's normal equations in the problem's features, and the (3, M) sums of 1, reward and square."""
        transform, (pulls, _, squares) = self.features.transform, totals
        self._fits = fits = Evidence.of_fits(transform.T @ grams @ transform, moments @ transform)
        self._powers, self.variances = squares / np.maximum(pulls, 1), np.ones(len(pulls))
        if self.estimates_noise:
            self.variances = task_variances(totals, fits, self._ends, self._share)

    def judge(self, tasks: Array, contexts: Array, probs: Array, draws: int) -> None:
        """Bring these tasks' figures up to date, on (S, A, d) contexts that have these probabilities."""
        table, size = self.features.of(contexts), self._size
        each = len(self._spreads.grid) * size * (self._draws[0].columns.shape[1] * len(self._draws) + size)
        for block in blocks(len(tasks), each + table[..., 0].size * max(draws, size), 2**19):
            some = tasks[block]
            mixture = Mixture.of(self._evidence(some), np.eye(size), self._spreads, self._draws)
            assert mixture.arms is not None
            inner = mixture.loadings @ mixture.loadings.mT + (mixture.own[..., None] * np.eye(size))
            ridge = 1e-12 * np.einsum("tgii->tg", inner)[..., None, None] * np.eye(size)
            roots = mixture.arms[:, None] @ np.linalg.cholesky(inner + ridge)
            self.thetas[some] = (mixture.weights[:, None] @ mixture.means)[:, 0]
            self._judge_block(some, mixture.weights, mixture.means, roots, table, probs, draws)

    def _judge_block(
        self, tasks: Array, weights: Array, means: Array, roots: Array, table: Array, probs: Array, draws: int
    ) -> None:
        thetas, epsilon = self.thetas[tasks], self._problem.epsilon / self._problem.reward_unit
        policies = np.einsum("sad,td->tsa", table, thetas).argmax(axis=2)
        leads = (table[np.arange(len(table)), policies][:, :, None] - table).reshape(len(tasks), -1, self._size)
        spreads = roots @ roots.mT + (shifts := means - thetas[:, None])[..., None] * shifts[:, :, None]
        overall = np.einsum("tg,tgij->tij", weights, spreads)
        # A wrong answer takes an error of several deviations, so comparisons that far off count while stopping.
        self.slopes[tasks] = slopes = _slopes(leads, thetas, overall * (9 if self._delta else 1), probs)
        parts = weights
        if draws:
            parts = chances_of_error(weights, means, roots, slopes, leads, probs, epsilon, draws, self._rng)
            self.risks[tasks] = np.minimum(parts.sum(axis=1), 1)
            parts = parts + 1e-290 * weights
        self.covariances[tasks] = spreads[np.arange(len(tasks)), pick(parts, self._rng)]

    def _as_thetas(self, columns: Array) -> Array:
        return self.features.transform @ columns

    def _evidence(self, tasks: Array) -> Evidence:
        fits = self._fits
        assert fits.axes is not None
        return Evidence(fits.precisions[tasks] / self.variances[tasks, None], fits.estimates[tasks], fits.axes[tasks])

    def _scales(self) -> tuple[float, Array]:
        fits, size = self._fits, self._size
        information = fits.precisions.sum(axis=1)
        explained = np.vecdot(fits.precisions, fits.estimates**2) / np.maximum(information, 1e-300)
        typical = np.average(explained + size * self.variances / np.maximum(information, 1), weights=information + 1e-9)
        return max(4 * typical, float(np.minimum(explained, size * self._powers).max())), 2 * np.sqrt(
            [typical, typical]
        )


def _slopes(leads: Array, thetas: Array, covariances: Array, probs: Array) -> Array:
    """(T, d, d) the sum over (T, S * A, d) leads y of y y' times the density of a tie."""
    variances = np.vecdot(leads @ covariances, leads)
    scores = np.divide(
        (leads @ thetas[..., None])[..., 0] ** 2, variances, np.full(variances.shape, 1e300), where=variances > 0
    )
    densities = np.exp(-np.minimum(scores / 2, 300 + np.log1p(scores))) / np.sqrt(variances + 1e-300)
    return gram(leads, densities * np.repeat(probs, leads.shape[1] // len(probs)))


def chances_of_error(
    weights: Array,
    means: Array,
    roots: Array,
    slopes: Array,
    leads: Array,
    probs: Array,
    epsilon: float,
    draws: int,
    rng: np.random.Generator,
) -> Array:
    """(T, G) the chance that theta is from each Gaussian of a mixture, and gives a policy a regret above epsilon.

    The regret is convex in theta, so along a ray from a Gaussian's mean it passes epsilon at one radius, whose tail is
    a chi's. Components and rays are drawn by importance, which `slopes` guides. They affect only the variance.

    Args:
        weights: (T, G) of the components.
        means: (T, G, d).
        roots: (T, G, d, d) of their covariances.
        slopes: (T, d, d) roughly, the regret's curvature.
        leads: (T, S * A, d) the features of the policy's action less each action's.
        probs: (S,) of the contexts.
        epsilon: The regret allowed.
        draws: The rays for each task.
        rng: Draws them.
    """
    tasks, size = np.arange(len(weights))[:, None], means.shape[2]
    values, vectors = np.linalg.eigh(roots.mT @ slopes[:, None] @ roots)
    values = np.maximum(values, 0) + 1e-300
    guesses = weights * np.exp(-np.minimum(epsilon / values[..., -1], 300))
    proposal = guesses / guesses.sum(axis=1, keepdims=True) + weights**0.25 / (weights**0.25).sum(axis=1, keepdims=True)
    places = (np.arange(draws) + rng.random((len(weights), 1))) * 2 / draws
    chosen = (places[..., None] > proposal.cumsum(axis=1)[:, None, :-1]).sum(axis=2)
    precisions = 1 - _TILT * (values / values[..., -1:])[tasks, chosen]
    rays = rng.standard_normal(precisions.shape) / np.sqrt(precisions)
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    ratios = np.vecdot(rays * precisions, rays) ** (size / 2) / np.sqrt(precisions.prod(axis=2))
    steps = ((roots @ vectors)[tasks, chosen] @ rays[..., None])[..., 0]
    radii = np.empty((2, len(weights), draws))
    safe_radii((means @ leads.mT), chosen, steps @ leads.mT, probs, epsilon, radii)
    chances = chdtrc(size, radii**2).mean(axis=0) * ratios * (2 * weights / proposal)[tasks, chosen] / draws
    parts = np.zeros(weights.shape)
    np.add.at(parts, (tasks, chosen), chances)
    return parts
