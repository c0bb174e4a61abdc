"""The least-squares fit of a rank to all tasks' rewards. It only steers bets, and no proof leans on it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from repbandit_gym.design.linalg import gram, inverse_root
from repbandit_gym.util.checks import Array

from .settings import SETTINGS

_ALTERNATIONS = 3
_RIDGE = 1e-12  # As a part of a matrix's trace, so that a direction which no task has leaves it invertible.


class LowRankFit(NamedTuple):
    """The fit to M tasks, at unit noise and in coordinates in which the pulls that all have had give the identity.

    Attributes:
        arms: (n, d) the arms.
        grams: (M, d, d) the tasks' Gram matrices.
        moments: (M, d) their moment vectors.
        basis: (d, k) orthonormal columns that span the fitted subspace.
        coordinates: (M, k) each task's fit in that basis.
        misfits: (M,) the squared errors that the rank adds. Each is about chi-square with d - k degrees of freedom.
    """

    arms: Array
    grams: Array
    moments: Array
    basis: Array
    coordinates: Array
    misfits: Array

    @classmethod
    def of(cls, arms: Array, counts: Array, sums: Array, rank: int) -> "LowRankFit":
        """Fit (M, n) pulls and sums of rewards by alternating least squares."""
        arms = arms @ inverse_root(gram(arms, counts.min(axis=0)))
        grams = gram(arms, counts)
        moments = sums @ arms
        thetas = np.linalg.solve(grams, moments[..., None])[..., 0]
        basis = np.linalg.eigh(thetas.T @ thetas).eigenvectors[:, -rank:]
        for step in range(_ALTERNATIONS + 1):
            coordinates = np.linalg.solve(basis.T @ grams @ basis, (moments @ basis)[..., None])[..., 0]
            if step < _ALTERNATIONS:
                basis = _best_basis(grams, moments, coordinates)
        errors = thetas - coordinates @ basis.T
        misfits = np.vecdot(errors, (grams @ errors[..., None])[..., 0])
        return cls(arms, grams, moments, basis, coordinates, misfits)

    @property
    def is_outlier(self) -> Array:
        """(M,) the tasks for which the rank may be false."""
        dim, rank = self.basis.shape
        return self.misfits > chdtri(dim - rank, SETTINGS.false_outliers)

    @property
    def is_refuted(self) -> bool:
        """Whether the tasks together lie further from the subspace than noise would put them."""
        dim, rank = self.basis.shape
        freedom = (len(self.misfits) - rank) * (dim - rank)
        return bool(self.misfits.sum() > chdtri(freedom, SETTINGS.false_outliers))

    @property
    def shows_every_direction(self) -> bool:
        """Whether even the weakest direction stands out from the noise."""
        coordinates = self.coordinates[~self.is_outlier]
        return stands_out(np.linalg.eigvalsh(coordinates.T @ coordinates)[0], len(coordinates), len(self.basis))

    def best_weights(self) -> Array:
        """Give the (M, k) orthonormal weights by which the others best stand in for a task. Outliers get none."""
        return np.linalg.qr(self.coordinates * ~self.is_outlier[:, None]).Q

    def sums(self, weights: Array) -> Array:
        """Forecast the (k, k) coordinates of A, the sums of the thetas by these weights.

        The fit has taken up noise, so each direction is shrunk as by Gavish and Donoho (2017) for the squared error.
        """
        num_tasks, dim = self.moments.shape
        strengths, directions = np.linalg.eigh(self.coordinates.T @ self.coordinates)
        above_the_noise = np.maximum(strengths - num_tasks - dim, 0)
        kept = np.sqrt(np.maximum(above_the_noise**2 - 4 * num_tasks * dim, 0)) / np.maximum(strengths, _RIDGE)
        return (directions * kept) @ directions.T @ self.coordinates.T @ weights

    def leverages(self, weights: Array) -> Array:
        """Give each task's (M,) |c|^2, with theta = A c for the sums A of the others' thetas by these weights."""
        # By Sherman and Morrison, leaving the task's own term out of A divides c by 1 - w' c.
        factors = self.coordinates @ np.linalg.pinv(self.sums(weights)).T
        rest = 1 - np.vecdot(weights, factors)
        return np.vecdot(factors, factors) / np.maximum(rest**2, _RIDGE)

    def estimates(self, tasks: Array, doubts: Array) -> tuple[Array, Array]:
        """Give the (T, d) thetas and their (T, d, d) covariances, if each lies in the subspace up to its doubt."""
        outside = np.eye(len(self.basis)) - self.basis @ self.basis.T
        covariances = np.linalg.inv(self.grams[tasks] + outside / doubts[:, None, None])
        return (covariances @ self.moments[tasks, :, None])[..., 0], covariances


def stands_out(strength: float, num_tasks: int, dim: int) -> bool:
    """Whether a squared singular value of M estimates is well above the largest that unit noise gives."""
    return bool(strength > SETTINGS.least_strength * (math.sqrt(num_tasks) + math.sqrt(dim)) ** 2)


def _best_basis(grams: Array, moments: Array, coordinates: Array) -> Array:
    """Solve the normal equations sum_m V_m B x_m x_m' = sum_m b_m x_m' for B, and give a basis of its span."""
    num_tasks, dim = moments.shape
    rank = coordinates.shape[1]
    squares = (coordinates[:, :, None] * coordinates[:, None, :]).reshape(num_tasks, -1)
    normal = (grams.reshape(num_tasks, -1).T @ squares).reshape(dim, dim, rank, rank)
    normal = normal.transpose(0, 2, 1, 3).reshape(dim * rank, dim * rank)
    ridge = (_RIDGE * np.trace(normal) or 1) * np.eye(dim * rank)
    solution = np.linalg.solve(normal + ridge, (moments.T @ coordinates).ravel())
    return np.linalg.qr(solution.reshape(dim, rank)).Q
