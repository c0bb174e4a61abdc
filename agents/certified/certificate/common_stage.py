"""Stage 1 of RepBAI: batches that pull all tasks alike, and the looks at the subspace between them."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from repbandit_gym.design.linalg import gram, inverse_root
from repbandit_gym.util.checks import Array

from ...common.geometry import Geometry, g_optimal
from ...common.state import Stateful
from .alphas import look_alpha
from .assumptions import Assumptions
from .numerics import ROUNDING, UNBOUNDED
from .projection import Projection
from .rules import require
from .subspace import Subspace

# A common batch, as a part of the pulls before it. Less overshoots less, but each further look widens the bounds.
_BATCH_GROWTH = 0.25
# Rounds to the nearest count. It is just below 1/2, so that rounding errors do not decide the halves.
_ROUNDING_OFFSET = 0.49


class CommonStage(Stateful):
    """The data of stage 1, whose pulls depend on no reward, and what Lemma 1 proved from it at the last look.

    Args:
        assumptions: The problem, and what it says of its rewards.
        geometry: Its arms, in the span in which the thetas are taken to lie.
        alpha: The probability with which any look may fail.

    Attributes:
        design: (n,) the weights by which every task is pulled.
        looks: The number of common batches before the last look, or 0 without a look.
        projection: The subspace of the last look.
        outside_norms: (M,) that look's bounds on the norm of each theta outside the subspace.
        tangent: That look's t.
        norm_bound: The bound on the norm of every theta, in that look's coordinates.
    """

    STORED: ClassVar = {
        "looks": "looks",
        "_common_batches": "_common_batches",
        "_common_counts": "_common_counts",
        "_common_sums": "_common_sums",
        "_white": "_white",
        "_basis": "_basis",
        "_scales": "_scales",
        "tangent": "tangent",
        "leaks": "outside_norms",
        "norm_bound": "norm_bound",
    }

    def __init__(self, assumptions: Assumptions, geometry: Geometry, alpha: float) -> None:
        self._assumptions = assumptions
        self._geometry = geometry
        self._alpha = alpha
        weights = np.ones(geometry.size) if geometry.independent else g_optimal(geometry.arms)
        self.design = weights / weights.sum()

        self._common_batches = 0
        self._common_counts = np.zeros(assumptions.problem.available.shape)  # (M, n)
        self._common_sums = np.zeros(assumptions.problem.available.shape)  # (M, n)

        self.looks = 0
        self._white = np.zeros(0)  # (n, d) the arms, in coordinates in which one task's Gram matrix is the identity.
        self._basis = np.zeros(0)  # (d, k) Lemma 1's U, in the whitened coordinates.
        self._scales = np.zeros(0)  # (k,) the diagonal of Lemma 1's G.
        self.outside_norms = np.zeros(0)
        self.tangent = 0.0
        self.norm_bound = 0.0

    def restore(self, state: Mapping[str, Array], prefix: str = "") -> None:
        """Take a stored state, and rebuild the projection of its last look."""
        super().restore(state, prefix)
        if self.looks:
            self.projection = Projection(self._white, self._basis, self._scales)

    @property
    def noise_level(self) -> float:
        """The level that all tasks share: 1 if it is known, and else its present bound, kept above rounding error."""
        if not self._assumptions.unknown_noise:
            return 1.0
        rounding = ROUNDING * float(np.abs(self._common_sums).max()) or ROUNDING
        return min(max(self._assumptions.noise_level, rounding), UNBOUNDED)

    @property
    def rank(self) -> int:
        """The dimension of the last look's subspace."""
        return len(self._scales)

    def unmeasured(self) -> Array:
        """The tasks that have had no common batch."""
        return np.flatnonzero(~self._common_counts.any(axis=1))

    def behind(self) -> Array:
        """The tasks that have not had the latest common batch."""
        pulls = self._common_counts.sum(axis=1)
        return np.flatnonzero(pulls < pulls.max())

    def next_batch(self, tasks: Array) -> Array:
        """(1, n) the next pulls of each of these tasks, which follow from the number of their batches alone."""
        spent = self._common_counts[tasks].sum(axis=1)
        require((spent == spent[0]).all(), "the tasks of a common batch have had the same pulls")
        first_task_counts = self._common_counts[0]
        if first_task_counts.sum() > spent[0]:
            # Catch up with the first task, whose design may have been computed on another processor.
            return (first_task_counts - self._common_counts[tasks[0]])[None]
        least_pulls = 2 if self._assumptions.unknown_noise else 1  # It takes a pair of rewards to show the noise.
        counts = np.floor(self.design * _BATCH_GROWTH * spent[0] + _ROUNDING_OFFSET)
        return np.maximum(counts, least_pulls * (self.design > 0))[None]

    def add(self, tasks: Array, counts: Array, sums: Array) -> None:
        """Take the (T, n) pulls and sums of a common batch. One that comes in parts counts with its first task."""
        if 0 in tasks:
            self._common_batches += 1
        self._common_counts[tasks] += counts
        self._common_sums[tasks] += sums

    def look(self, rank: int | str) -> Subspace:
        """Bound a subspace of this rank, or "auto", by Lemma 1. The result is in units of `noise_level`."""
        counts = self._common_counts[0]
        require(counts.any() and (self._common_counts == counts).all(), "a look needs the same pulls of every task")
        self.looks = self._common_batches  # Not the number of calls, or a planner could wait for a lucky look.
        noise = self.noise_level

        arms = self._geometry.arms
        self._white = arms @ inverse_root(gram(arms, counts))
        estimates = self._common_sums @ self._white / noise  # (M, d) least squares, with unit noise.
        subspace = Subspace.estimate(estimates, rank, look_alpha(self._alpha, self.looks))

        # Whitening stretches a theta by at most the spectral norm of the design matrix.
        stretch = np.linalg.norm(np.sqrt(counts)[:, None] * self._assumptions.problem.arms, 2)
        self.norm_bound = float(self._assumptions.norm_bound * stretch)
        self.outside_norms = noise * subspace.outside_norms(self.norm_bound / noise)
        self.tangent = subspace.tangent
        self._basis = subspace.basis
        self._scales = subspace.scales
        self.projection = Projection(self._white, self._basis, self._scales)
        return subspace

    def learned_basis(self) -> Array:
        """(d, k) an orthonormal basis of the subspace of the last look, in the problem's coordinates."""
        # Find the thetas that give the pulled arms the same means as the whitened basis vectors do.
        root_counts = np.sqrt(self._common_counts[0])[:, None]
        means = self._white @ self._basis  # (n, k)
        thetas = np.linalg.lstsq(root_counts * self._assumptions.problem.arms, root_counts * means)[0]
        return np.linalg.qr(thetas).Q
