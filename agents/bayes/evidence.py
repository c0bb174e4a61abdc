"""The data as the model sees it: for each task, independent Gaussian estimates of theta's coordinates."""

from dataclasses import dataclass

import numpy as np

from repbandit_gym.design.linalg import gram
from repbandit_gym.util.checks import Array

from .kernels import condition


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
