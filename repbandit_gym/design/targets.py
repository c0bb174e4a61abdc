"""The directions that a design must estimate, for many designs at once.

Each class holds T sets of directions in whitened coordinates, and finds the worst ones under a design
without the solver having to hold them all.
"""

import numpy as np

from ..util.checks import Array
from .linalg import blocks


def top(scores: Array, count: int) -> Array:
    """(T, count) indices of each row's largest scores, in any order; fewer if the rows are shorter."""
    count = min(count, scores.shape[1])
    return np.argpartition(scores, -count, axis=1)[:, -count:]


def pick(vectors: Array, indices: Array) -> Array:
    """Rows (T, c) of (T, m, r) vectors."""
    return vectors[np.arange(len(vectors))[:, None], indices]


class Directions:
    """(T, m, r) explicit directions."""

    def __init__(self, vectors: Array) -> None:
        self.vectors = vectors

    def __getitem__(self, designs: Array) -> "Directions":
        return type(self)(self.vectors[designs])

    def worst(self, roots: Array, count: int) -> tuple[Array, Array]:
        """The (T,) largest variances |y' roots|^2, and (T, count, r) directions with large ones."""
        scaled = self.vectors @ roots
        variances = np.vecdot(scaled, scaled)
        return variances.max(axis=1), pick(self.vectors, top(variances, count))

    def first(self, roots: Array, count: int) -> Array:
        """The directions to start from: the worst, and as many spread over the set in case of ties."""
        if self.vectors.shape[1] <= 2 * count:
            return self.vectors
        spread = np.linspace(0, self.vectors.shape[1] - 1, count, dtype=int)
        return np.concatenate([self.worst(roots, count)[1], self.vectors[:, spread]], axis=1)


class Pairs(Directions):
    """All differences of (T, s, r) points."""

    def worst(self, roots: Array, count: int) -> tuple[Array, Array]:
        """As for `Directions`, from each point's farthest partner, found block by block."""
        points = (self.vectors - self.vectors[:, :1]) @ roots
        norms = np.vecdot(points, points)
        designs, size = norms.shape
        # |p - q|^2 - |p|^2 = (p, 1) . (-2 q, |q|^2), so one product ranks the partners q.
        left = np.concatenate([points, np.ones((designs, size, 1))], axis=2)
        right = np.ascontiguousarray(np.concatenate([-2 * points, norms[..., None]], axis=2).mT)
        partners = np.empty((designs, size), dtype=np.intp)
        for some in blocks(designs, size * size, 2**17):
            for rows in blocks(size, size, 2**17):
                partners[some, rows] = (left[some, rows] @ right[some]).argmax(axis=2)
        return Directions(self.vectors - pick(self.vectors, partners)).worst(roots, count)

    def first(self, roots: Array, count: int) -> Array:
        """The worst pairs and a ring through the points: the worst alone often share one point."""
        ring = self.vectors[:, :count]
        return np.concatenate([self.worst(roots, count)[1], ring - np.roll(ring, 1, axis=1)], axis=1)
