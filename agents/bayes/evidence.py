"""The data as the model sees it: for each task, independent Gaussian estimates of theta's coordinates."""

from dataclasses import dataclass

import numpy as np

from repbandit_gym.design.linalg import gram
from repbandit_gym.util.checks import Array

from .kernels import condition

_ARM_WEIGHT = 6  # The pulls that count for an arm being as noisy as any other.
_TASK_WEIGHT, _CELL_WEIGHT = 6, 20  # The pulls that the variance of all tasks, and of one, count as in the next.


@dataclass(frozen=True, eq=False)
class Evidence:
    """What T tasks' pulls say, in coordinates of each task's own in which the errors are independent.

    Attributes:
        precisions: (T, r), 0 where nothing is known.
        estimates: (T, r).
        axes: (T, r, r) those coordinates' axes as columns, or None for one-hot arms, whose axes are the arms.
    """

    precisions: Array
    estimates: Array
    axes: Array | None

    @classmethod
    def of(cls, arms: Array | None, weights: Array, moments: Array) -> "Evidence":
        """From (T, n) pulls and sums, each over its reward's variance, on (n, r) arms or on one-hot ones."""
        if arms is not None:
            return cls.of_fits(gram(arms, weights), moments @ arms)
        return cls(weights, np.divide(moments, weights, out=np.zeros(moments.shape), where=weights > 0), None)

    @classmethod
    def of_fits(cls, grams: Array, moments: Array) -> "Evidence":
        """From (T, r, r) and (T, r) normal equations, at unit noise."""
        precisions, axes = np.linalg.eigh(grams)
        plain = cls.of(None, precisions * (precisions > 1e-13 * precisions[:, -1:]), (moments[:, None] @ axes)[:, 0])
        return cls(plain.precisions, plain.estimates, axes)

    def rotate(self, columns: Array) -> Array:
        """The (r, c) columns in each task's coordinates, as (T, r, c) or (1, r, c)."""
        return np.ascontiguousarray(columns[None] if self.axes is None else self.axes.mT @ columns)

    def unrotate(self, vectors: Array) -> Array:
        """Each task's (r,) vector, back in the common coordinates."""
        return vectors if self.axes is None else (self.axes @ vectors[..., None])[..., 0]

    def condition(self, rotated: Array, spreads: Array) -> tuple[Array, Array, Array]:
        """The log-likelihoods, and z's means and roots of covariances: see `kernels.condition`."""
        shape, size = (len(self.precisions), spreads.shape[1]), rotated.shape[2] - 1
        outputs = np.empty(shape), np.empty((*shape, size)), np.empty((*shape, size, size))
        condition(self.precisions, self.estimates, rotated, np.ascontiguousarray(spreads), *outputs)
        return outputs


def variance_prior(scatter: Array, freedom: Array, vague: float, share: bool) -> tuple[float, float]:
    """The variance that each task's own is shrunk to, and the pulls that it counts as. Alone, that is `vague`."""
    if not share:
        return vague, 1
    return (scatter.sum() + vague) / (freedom.sum() + 1), min(_TASK_WEIGHT, 1 + freedom.sum())


def reward_variances(
    counts: Array, sums: Array, scatter: Array, ends: tuple[float, float] | None, guesses: Array | None, share: bool
) -> Array:
    """(M, n) the variance of one reward where no level is stated, erring on the high side.

    Args:
        counts: (M, n) pulls.
        sums: (M, n) the sums of their rewards.
        scatter: (M, n) their scatter about each cell's mean.
        ends: The range of rewards, or None.
        guesses: (M, n) the last posterior means, or None.
        share: Whether the tasks' variances may inform each other.
    """
    freedom, total = np.maximum(counts - 1, 0), counts.sum(axis=1, keepdims=True)
    means = sums / np.maximum(counts, 1)
    if ends:
        span = ends[1] - ends[0]
        rates = (means - ends[0]) / span
        if (counts * rates * (1 - rates) - scatter / span**2).sum() < 1e-9 * total.sum():  # Every reward is at an end.
            rates = np.clip(rates if guesses is None else (guesses - ends[0]) / span, 0, 1)
            weights = counts + total / counts.shape[1]
            return span**2 * (weights * rates + 1) * (weights * (1 - rates) + 1) / (weights + 2) ** 2
    if not ends:  # Equal rewards may be a coarse scale's, such as 0 and 1, and do not show that there is no noise.
        freedom = freedom * (scatter > 1e-24 * counts * means**2)
    between = (counts * (means - sums.sum() / total.sum()) ** 2).sum() / total.sum()
    vague = between / 2 or (span**2 / 4 if ends else 1.0)  # Until cells repeat, noise and signal look alike.
    pooled, weight = variance_prior(scatter, freedom, vague, share)
    own_freedom = freedom.sum(axis=1, keepdims=True) + weight
    factors = np.ones(counts.shape[1])  # An arm may be noisier than the others in every task.
    for _ in range(3):
        own = ((scatter / factors).sum(axis=1, keepdims=True) + weight * pooled) / own_freedom
        if share:
            factors = ((scatter / own).sum(axis=0) + _ARM_WEIGHT) / (freedom.sum(axis=0) + _ARM_WEIGHT)
    variances = (scatter + _CELL_WEIGHT * own * factors) / (freedom + _CELL_WEIGHT)
    variances *= 1 + 6 / own_freedom  # Student's tails.
    return np.minimum(variances, span**2 / 4) if ends else variances
