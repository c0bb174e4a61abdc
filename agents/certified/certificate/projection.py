"""The bias of least squares inside an estimated subspace: Lemma 2 of docs/certified.md."""

import numpy as np

from repbandit_gym.util.checks import Array

from ...common.geometry import at, geometry_of
from .subspace import cone_factors


class Projection:
    """The arms, split into their parts inside a subspace and outside it.

    Args:
        arms: (n, d) arms, in the whitened coordinates of the subspace.
        basis: (d, k) its orthonormal basis.
        scales: (k,) the diagonal of Lemma 1's G.

    Attributes:
        scaled: (k, k) the map from an estimate in `geometry`'s coordinates to one of G x.
    """

    def __init__(self, arms: Array, basis: Array, scales: Array) -> None:
        self.geometry = geometry_of(arms @ basis)
        self.scaled = scales[:, None] * np.linalg.lstsq(arms @ basis, self.geometry.arms)[0]
        self._outside = arms - arms @ basis @ basis.T
        self._products = (self.geometry.arms[:, :, None] * self._outside[:, None]).reshape(len(arms), -1)

    def slopes(self, counts: Array, inverse: Array) -> Array:
        """(T, k, d) C: the bias of the estimate, for each unit of theta outside the subspace."""
        return inverse @ (counts @ self._products).reshape(len(counts), self.geometry.size, -1)

    def length_terms(self, counts: Array, inverse: Array, tangent: float) -> tuple[Array, Array]:
        """(T,) tau, and the (T, k) rising eigenvalues of the covariance of the estimate of G x."""
        factors = cone_factors(tangent, self.scaled @ self.slopes(counts, inverse))
        return factors, np.linalg.eigvalsh(self.scaled @ inverse @ self.scaled.T)

    def lengths(self, inverse: Array, sums: Array, shifts: Array | None = None) -> Array:
        """(T, n) or (T, 1) lengths of the estimates of G x, each first moved by inverse @ the (T, n, k) `shifts`."""
        moments = (sums @ self.geometry.arms)[:, None]
        return np.linalg.norm((moments if shifts is None else moments + shifts) @ inverse @ self.scaled.T, axis=2)

    def exposures(self, counts: Array, inverse: Array, leaders: Array) -> Array:
        """(T, n) |v|: the bias of each estimated lead, for each unit of theta outside the subspace.

        With C the regression of the arms' outside parts r on their inside parts z under `counts`, and
        the misfit e = C'z - r, v is the leader's misfit less the arm's. The square is expanded, so that no
        (T, n, d) array is built.
        """
        inside, outside = self.geometry.arms, self._outside
        slopes = self.slopes(counts, inverse)
        plain = self.geometry.own_variances(slopes @ slopes.mT) + np.vecdot(outside, outside)
        squares = plain - 2 * slopes.reshape(len(counts), -1) @ self._products.T
        misfit = (inside[leaders, None] @ slopes)[:, 0] - outside[leaders]
        shared = (slopes @ misfit[..., None])[..., 0] @ inside.T - misfit @ outside.T
        rounding = 1e-13 * (plain + at(plain, leaders))
        return np.sqrt(np.maximum(squares + at(squares, leaders) - 2 * shared, 0) + rounding)
