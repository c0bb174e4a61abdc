"""E-processes that depend on an unknown unit vector g: Lemma 20 of docs/proofs/dependence.md."""

from typing import NamedTuple

import numpy as np

from repbandit_gym.util.checks import Array

# An eigenvalue is lowered by this part of its matrix's norm, which covers the rounding of both.
_EIGENVALUE_ROUNDING = 1e-13
_PLAIN, _CREDITED = 0, 1


class Forms(NamedTuple):
    """The log e-values of R bets, each a quadratic form in g.

    Attributes:
        tasks: (R,) each bet's task.
        comparisons: (R,) its comparison. No two bets have the same task and comparison.
        stakes: (R,) its stake.
        matrices: (R, k + 1, k + 1) the forms.
    """

    tasks: Array
    comparisons: Array
    stakes: Array
    matrices: Array


class Surpluses:
    """For each e-process, a matrix S with the least eigenvalue 0, such that its wealth at g is exp(g' S g) times more.

    Args:
        matrices: (2, M, P, k + 1, k + 1) those of the plain e-processes, and of the credited ones.
    """

    def __init__(self, matrices: Array) -> None:
        self.matrices = matrices

    def add(self, forms: Forms, epsilon: float) -> Array:
        """Add the forms, and take out the (2, R) least eigenvalues, which the e-processes gain whatever g is."""
        totals = self.matrices[:, forms.tasks, forms.comparisons] + forms.matrices
        totals[_CREDITED, :, 0, 0] += forms.stakes * epsilon  # A bet stakes lambda c0^2 on its lead.
        eigenvalues = np.linalg.eigvalsh(totals)
        steps = eigenvalues[..., 0] - _EIGENVALUE_ROUNDING * np.abs(eigenvalues).max(axis=-1)
        self.matrices[:, forms.tasks, forms.comparisons] = totals - steps[..., None, None] * np.eye(totals.shape[-1])
        return steps

    def dilute(self, tasks: Array, shares: Array) -> None:
        """Follow a deposit, after which the old wealth is these (2, T, P) shares of the new. Only it has a surplus."""
        self.matrices[:, tasks] *= shares[..., None, None]

    def lose_credit(self, tasks: Array) -> None:
        """Follow the credited e-processes of these tasks as they fall back to the plain ones."""
        self.matrices[_CREDITED, tasks] = self.matrices[_PLAIN, tasks]
