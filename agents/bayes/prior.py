"""The prior that the tasks share, and a Gibbs sampler for it.

    theta_m = mu + W z_m + e_m,   z_m ~ N(0, I),   e_m ~ N(0, psi_m I).

Each column of (mu, W) is N(0, tau^2 I) with a scale tau of its own. With one-hot arms, the last column is a constant.
psi_m lies on a grid, by a distribution that is one of `Spreads`' many. e_m is always summed out.
"""

from dataclasses import dataclass

import numpy as np

from repbandit_gym.util.checks import Array

from .evidence import Evidence
from .spreads import Spreads, relative

_MOST_FACTORS = 12
_EVIDENCE = 3.0  # What a factor must add to the log-likelihood to be kept.
_MOST_UNKNOWNS = 600  # In one joint draw of all columns, which arms in general position need.


@dataclass(frozen=True, eq=False)
class Draw:
    """One sample of the prior: the (r, 1 + K) columns (mu, W), and the (L,) weights of the `Spreads`."""

    columns: Array
    weights: Array


class Chain:
    """The sampler. It goes on from where it was when the data grows.

    Args:
        size: r.
        num_tasks: M.
        one_hot: Whether each task has a free constant.
        rng: For all draws.

    Attributes:
        keeps_constant_wide: Whether the constant's column stays at its widest, so that nothing is learned of it.
    """

    keeps_constant_wide = False

    def __init__(self, size: int, num_tasks: int, one_hot: bool, rng: np.random.Generator) -> None:
        affordable = size if one_hot else max(1, _MOST_UNKNOWNS // size - 1)
        self._most = min(size - one_hot, num_tasks - 1, _MOST_FACTORS, affordable)
        self._free, self._one_hot, self._rng = 1, one_hot, rng
        self._columns, self._scales = np.zeros((size, 1 + one_hot)), np.zeros(0)
        self._spare = rng.standard_normal(size)

    def run(self, evidence: Evidence, spreads: Spreads, widest: Array, burn_in: int, draws: int) -> list[Draw]:
        """Try one more factor for `burn_in` sweeps, keep those that the data shows, and draw with them.

        `widest` has the half-normal prior scales of tau: that of the free columns, and the constant's.
        """
        if not len(self._scales):
            self._scales = widest[: 1 + self._one_hot] / 8
            self._columns[:] = self._scales
        while True:
            before = self._free
            if self._free <= self._most:
                self._add_factor(evidence, spreads)
            for _ in range(burn_in):
                self._sweep(evidence, spreads, widest)
            self._drop_factors(evidence, spreads)
            if self._free <= before:
                return [self._sweep(evidence, spreads, widest) for _ in range(1 + draws)][1:]

    def _add_factor(self, evidence: Evidence, spreads: Spreads) -> None:
        """Start one along the leading direction of the residuals, by a few steps of the power method."""
        rotated = evidence.rotate(self._columns)
        scores, factors, _ = evidence.condition(rotated, spreads.grid[None])
        level = int((spreads.learn(scores) @ spreads.tables).argmax())
        fitted = rotated[..., 0] + (rotated[..., 1:] @ factors[:, level, :, None])[..., 0]
        weights = evidence.precisions / (1 + spreads.grid[level] * evidence.precisions)
        pulls = evidence.unrotate(weights * (evidence.estimates - fitted))
        direction, total = self._spare, weights.sum(axis=0) + 1 / spreads.grid[-1]
        if evidence.axes is not None:
            total = ((evidence.axes * weights[:, None]) @ evidence.axes.mT).sum(axis=0) + np.eye(
                len(total)
            ) / spreads.grid[-1]
        for _ in range(8):
            direction = (
                np.linalg.solve(total, pulls.T @ (pulls @ direction))
                if total.ndim == 2
                else pulls.T @ (pulls @ direction) / total
            )
            direction = direction / (np.linalg.norm(direction) or 1.0) + 1e-9 * self._spare
        information = (weights * evidence.rotate(direction[:, None])[..., 0] ** 2).sum(axis=1)
        excess = max(((pulls @ direction) ** 2 - information).sum(), information.sum() / np.sqrt(len(pulls)))
        length = np.sqrt(excess / (information @ information + 1e-300)) + 1e-6 * np.sqrt(spreads.grid[0])
        self._columns = np.insert(self._columns, self._free, length * direction, axis=1)
        self._scales = np.insert(self._scales, self._free, length / np.sqrt(len(direction)))
        self._free += 1

    def _drop_factors(self, evidence: Evidence, spreads: Spreads) -> None:
        """Turn the factors to their principal axes, and drop the weakest while it adds too little to the likelihood."""

        def likelihood(columns: Array) -> float:
            return spreads.evidence(evidence.condition(evidence.rotate(columns), spreads.grid[None])[0])

        loadings = self._columns[:, 1 : self._free]
        axes = np.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
        loadings[:] = loadings @ (axes * np.where(axes[:1] < 0, -1, 1))
        self._scales[1 : self._free] = np.sqrt((loadings**2).mean(axis=0)) + 1e-9 * np.sqrt(spreads.grid[0])
        present = likelihood(self._columns)
        while self._free > 1:
            fewer = np.delete(self._columns, self._free - 1, axis=1)
            if present - (without := likelihood(fewer)) > _EVIDENCE:
                return
            self._spare, self._free = self._columns[:, self._free - 1] / self._scales[self._free - 1], self._free - 1
            self._columns, self._scales, present = fewer, np.delete(self._scales, self._free), without

    def _sweep(self, evidence: Evidence, spreads: Spreads, widest: Array) -> Draw:
        if self.keeps_constant_wide:
            self._columns[:, -1] = widest[1]
            self._scales[-1] = widest[1]
        bounds = np.append(np.full(self._free, widest[0]), widest[1:][: self._one_hot])
        rng, tasks = self._rng, np.arange(len(evidence.precisions))
        scores, means, roots = evidence.condition(evidence.rotate(self._columns), spreads.grid[None])
        draw = Draw(self._columns.copy(), spreads.learn(scores))
        levels = pick(relative(scores) * spreads.tables[pick(draw.weights[None], rng)[0]], rng)
        factors = means[tasks, levels] + (roots[tasks, levels] @ rng.standard_normal((*means[:, 0].shape, 1)))[..., 0]
        factors = np.column_stack([np.ones(len(tasks)), self._stretch(factors, bounds)])
        weights = evidence.precisions / (1 + spreads.grid[levels, None] * evidence.precisions)
        regress = self._regress_by_arm if evidence.axes is None else self._regress_jointly
        curvature, slope = regress(evidence, weights, factors)

        # Draw the scales again with the columns' shapes held, and then with the columns held. Either alone sticks.
        stretches = _gaussian(curvature + np.diag((self._scales / bounds) ** 2), slope, rng)
        self._columns *= stretches
        self._scales = np.abs(self._scales * stretches) + 1e-9 * bounds
        free = self._columns[:, : self._free]
        proposals = np.sqrt((free**2).sum(axis=0) / rng.chisquare(max(len(free) - 1, 1), self._free))
        accepted = self._accept(self._scales[: self._free], proposals, bounds[: self._free])
        self._scales[: self._free][accepted] = proposals[accepted] + 1e-9 * bounds[0]
        return draw

    def _stretch(self, factors: Array, bounds: Array) -> Array:
        """Trade each factor's size against its column's. That leaves every theta as it is, and speeds mixing."""
        stretches = np.sqrt((factors**2).sum(axis=0) / self._rng.chisquare(max(len(factors) - 1, 1), factors.shape[1]))
        stretches[~self._accept(self._scales[1:], self._scales[1:] * stretches, bounds[1:])] = 1
        self._columns[:, 1:] *= stretches
        self._scales[1:] *= stretches
        return factors / stretches

    def _accept(self, scales: Array, proposals: Array, bounds: Array) -> Array:
        """Metropolis's test for proposals that were drawn under a flat prior."""
        return (proposals**2 - scales**2) / (2 * bounds**2) < self._rng.standard_exponential(len(scales))

    def _regress_by_arm(self, evidence: Evidence, weights: Array, factors: Array) -> tuple[Array, Array]:
        """Draw the free columns given z. Return the normal equations of a factor by which to stretch each column."""
        free, columns, count = self._free, self._columns, factors.shape[1]
        grams = (weights.T @ (factors[:, :, None] * factors[:, None]).reshape(len(factors), -1)).reshape(
            -1, count, count
        )
        moments = (weights * evidence.estimates).T @ factors
        rest = moments[:, :free] - (grams[:, :free, free:] @ columns[:, free:, None])[..., 0]
        columns[:, :free] = _gaussian(grams[:, :free, :free] + np.diag(self._scales[:free] ** -2.0), rest, self._rng)
        return (grams * columns[:, :, None] * columns[:, None]).sum(axis=0), (moments * columns).sum(axis=0)

    def _regress_jointly(self, evidence: Evidence, weights: Array, factors: Array) -> tuple[Array, Array]:
        """The same for arms in general position, whose coordinates do not separate."""
        assert evidence.axes is not None
        (size, count), weighted = self._columns.shape, evidence.axes * weights[:, None]
        products = (factors[:, :, None] * factors[:, None]).reshape(len(factors), -1)
        grams = (weighted @ evidence.axes.mT).reshape(len(factors), -1).T @ products
        grams = grams.reshape(size, size, count, count).transpose(0, 2, 1, 3)
        moments = (weighted @ evidence.estimates[..., None])[..., 0].T @ factors
        precision = grams.reshape(size * count, -1) + np.diag(np.tile(self._scales**-2.0, size))
        self._columns = columns = _gaussian(precision, moments.ravel(), self._rng).reshape(size, count)
        return np.einsum("ikl,ik->kl", np.einsum("ikjl,jl->ikl", grams, columns), columns), (moments * columns).sum(
            axis=0
        )


def pick(weights: Array, rng: np.random.Generator) -> Array:
    """(T,) one index for each row of (T, G) weights."""
    sums = weights.cumsum(axis=1)
    return (sums >= rng.random((len(sums), 1)) * sums[:, -1:]).argmax(axis=1)


def _gaussian(precisions: Array, moments: Array, rng: np.random.Generator) -> Array:
    """A draw with these (..., c, c) precisions, and the mean precisions^-1 moments."""
    lower = np.linalg.cholesky(precisions * (1 + 1e-11 * np.eye(moments.shape[-1])))
    shaken = moments[..., None] + lower @ rng.standard_normal((*moments.shape, 1))
    return np.linalg.solve(lower @ lower.mT, shaken)[..., 0]
