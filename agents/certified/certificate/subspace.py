"""A confidence bound on the shared subspace: Lemma 1 of docs/certified.md."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from repbandit_gym.util.checks import Array

UNBOUNDED = 1e40
"""Stands for infinity, in units of the noise, where a product with zero must stay a number."""


def gaussian_norm_bound(rows: int, columns: int, level: float) -> float:
    """A number that the spectral norm of a standard Gaussian matrix passes with probability at most `level`.

    It is the less of two bounds: Davidson and Szarek's, and the integral of Edelman's bound on the density
    of a Wishart matrix's largest eigenvalue, which is exact for one row.
    """
    concentration = math.sqrt(rows) + math.sqrt(columns) + math.sqrt(2 * math.log(1 / level))
    freedom = rows + columns - 1
    log_factor = math.lgamma(0.5) + math.lgamma(freedom / 2) - math.lgamma(rows / 2) - math.lgamma(columns / 2)
    tail = level * math.exp(-log_factor)
    return min(concentration, math.sqrt(chdtri(freedom, tail))) if tail > 1e-280 else concentration


@dataclass(frozen=True, eq=False)
class Subspace:
    """What M whitened estimates with unit Gaussian noise prove about the subspace of their means.

    Attributes:
        rows: (M, d) the estimates, T.
        values: (d,) the eigenvalues of T'T, largest first.
        basis: (d, k) the leading eigenvectors, U.
        edge: c, the bound on an eigenvalue that is only noise.
        tau: The bound on the noise that correlates with the signal.
        radius: R, the bound on the norm of every row's noise.
    """

    rows: Array
    values: Array
    basis: Array
    edge: float
    tau: float
    radius: float

    @classmethod
    def estimate(cls, rows: Array, rank: int | str, level: float) -> "Subspace":
        """Bounds that all hold with probability 1 - `level`. "auto" takes the least rank not refuted."""
        count, dim = rows.shape
        values, vectors = np.linalg.eigh(rows.T @ rows)
        values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
        if isinstance(rank, str):
            ranks = (k for k in range(1, dim) if values[k] <= gaussian_norm_bound(count, dim - k, level / 3) ** 2)
            rank = next(ranks, dim - 1)
        return cls(
            rows,
            values,
            vectors[:, :rank],
            edge=gaussian_norm_bound(count, dim - rank, level / 3) ** 2,
            tau=gaussian_norm_bound(rank, dim - rank, level / 3),
            radius=gaussian_norm_bound(1, dim, level / (3 * count)),
        )

    @property
    def rank(self) -> int:
        """k."""
        return self.basis.shape[1]

    @property
    def refuted(self) -> bool:
        """Whether the data has more than k directions above the noise."""
        return bool(self.values[self.rank] > self.edge)

    @property
    def sine(self) -> float:
        """s, the bound on the sine of the largest angle between `basis` and the true subspace."""
        weakest = float(self.values[self.rank - 1])
        return min(1.0, self.tau * math.sqrt(weakest) / (weakest - self.edge)) if weakest > self.edge else 1.0

    @property
    def tangent(self) -> float:
        """t: no theta's part outside `basis` is longer than t |G x|, where x is its part inside."""
        return self.sine / math.sqrt(1 - self.sine**2) if self.sine < 1 else UNBOUNDED

    @property
    def scales(self) -> Array:
        """(k,) the diagonal of G, at most 1: a direction in which the tasks are strong is known better."""
        values = np.maximum(self.values[: self.rank], 1e-300)
        return np.sqrt(values[-1] / values)

    @property
    def lengths(self) -> Array:
        """(M,) each row's own estimate of |G x|."""
        return np.linalg.norm(self.rows @ self.basis * self.scales, axis=1)

    def leaks(self, norm_bound: float) -> Array:
        """(M,) bounds on the norm of each row's mean outside `basis`, if no mean is longer than `norm_bound`."""
        return np.minimum(self.sine * norm_bound, self.tangent * (self.lengths + self.radius))


def cone_factors(tangent: float, slopes: Array) -> Array:
    """(T,) tau, by which the mean of an estimate of G x bounds the leak, if its bias is the (T, k, d) `slopes` @ z."""
    room = 1 - tangent * np.linalg.norm(slopes, axis=(1, 2))
    return np.where((room > 1e-9) & (tangent < UNBOUNDED), tangent / np.maximum(room, 1e-9), UNBOUNDED)
