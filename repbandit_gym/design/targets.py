"""The directions that a design must estimate, for many designs at once.

Each class holds T sets of directions in whitened coordinates, and finds the worst ones under a design
without the solver having to hold them all.
"""

from typing import NamedTuple

import numpy as np

from ..util.checks import Array
from .linalg import blocks

_PAIRS_AT_ONCE = 2**17  # This many distances stay in the processor's cache.


class Worst(NamedTuple):
    """For each of T designs, (T,) the largest variance of any direction, and (T, c, r) directions with large ones."""

    variances: Array
    directions: Array


def top(scores: Array, count: int) -> Array:
    """(T, count) indices of each row's largest scores, in any order; fewer if the rows are shorter."""
    count = min(count, scores.shape[1])
    return np.argpartition(scores, -count, axis=1)[:, -count:]


def pick(vectors: Array, indices: Array) -> Array:
    """The (T, c, r) rows at (T, c) indices of (T, m, r) vectors."""
    return vectors[np.arange(len(vectors))[:, None], indices]


class Directions:
    """(T, m, r) explicit directions."""

    def __init__(self, vectors: Array) -> None:
        self.vectors = vectors

    def __getitem__(self, designs: Array) -> "Directions":
        return type(self)(self.vectors[designs])

    def worst(self, roots: Array, count: int) -> Worst:
        """Find the directions y that T designs estimate worst.

        Args:
            roots: (T, r, r) or (r, r) from `inverse_root`, so that y has the variance |y' roots|^2.
            count: The most directions to return for each design.
        """
        scaled = self.vectors @ roots
        variances = np.vecdot(scaled, scaled)
        return Worst(variances.max(axis=1), pick(self.vectors, top(variances, count)))

    def first(self, roots: Array, count: int) -> Array:
        """The (T, c, r) directions to start from: the worst, and as many spread over the set in case of ties."""
        if self.vectors.shape[1] <= 2 * count:
            return self.vectors
        spread = np.linspace(0, self.vectors.shape[1] - 1, count, dtype=int)
        return np.concatenate([self.worst(roots, count).directions, self.vectors[:, spread]], axis=1)


class Pairs(Directions):
    """All differences of (T, s, r) points."""

    def worst(self, roots: Array, count: int) -> Worst:
        """As for `Directions`, from each point's farthest partner, found block by block."""
        points = (self.vectors - self.vectors[:, :1]) @ roots
        squared_norms = np.vecdot(points, points)
        num_designs, num_points = squared_norms.shape
        # |p - q|^2 - |p|^2 = (p, 1) . (-2 q, |q|^2), so one product ranks the partners q.
        left = np.concatenate([points, np.ones((num_designs, num_points, 1))], axis=2)
        right = np.ascontiguousarray(np.concatenate([-2 * points, squared_norms[..., None]], axis=2).mT)
        partners = np.empty((num_designs, num_points), dtype=np.intp)
        for designs in blocks(num_designs, num_points * num_points, _PAIRS_AT_ONCE):
            for rows in blocks(num_points, num_points, _PAIRS_AT_ONCE):
                partners[designs, rows] = (left[designs, rows] @ right[designs]).argmax(axis=2)
        return Directions(self.vectors - pick(self.vectors, partners)).worst(roots, count)

    def first(self, roots: Array, count: int) -> Array:
        """The worst pairs and a ring through the points: the worst alone often share one point."""
        ring = self.vectors[:, :count]
        return np.concatenate([self.worst(roots, count).directions, ring - np.roll(ring, 1, axis=1)], axis=1)
