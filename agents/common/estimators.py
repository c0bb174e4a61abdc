"""The normal equations of a tally, their solutions, and bases of subspaces."""

import numpy as np

from repbandit_gym.design.linalg import gram, inverse_root, whiten
from repbandit_gym.interface.batches import Tally
from repbandit_gym.util.checks import Array

# A tally is laid out as a full table if at least one cell in this many was pulled. That is faster than a loop over
# its rows, but takes memory for every cell.
_MAX_CELLS_PER_PULLED_CELL = 16


def normal_equations(tally: Tally, features: Array, num_rows: int) -> tuple[Array, Array]:
    """The normal equations of each row of a tally.

    Args:
        tally: Pulls in a table of contexts.
        features: (S, A, r) the features of each action in each context.
        num_rows: R, the rows of the batch.

    Returns:
        The (R, r, r) sums of x x', and the (R, r) sums of x times the reward.
    """
    num_cells = num_rows * features.shape[0] * features.shape[1]
    if num_cells <= _MAX_CELLS_PER_PULLED_CELL * len(tally.rows):
        return _from_full_table(tally, features, num_rows)
    return _row_by_row(tally, features, num_rows)


def _from_full_table(tally: Tally, features: Array, num_rows: int) -> tuple[Array, Array]:
    num_contexts, num_actions, size = features.shape
    counts = np.zeros((num_rows, num_contexts * num_actions))
    sums = np.zeros(counts.shape)
    cells = (tally.rows, tally.contexts * num_actions + tally.actions)
    counts[cells] = tally.counts
    sums[cells] = tally.sums
    vectors = features.reshape(-1, size)
    return gram(vectors, counts), sums @ vectors


def _row_by_row(tally: Tally, features: Array, num_rows: int) -> tuple[Array, Array]:
    size = features.shape[2]
    grams = np.zeros((num_rows, size, size))
    moments = np.zeros((num_rows, size))
    starts = np.searchsorted(tally.rows, np.arange(num_rows + 1))  # A tally is sorted by row.
    for row in range(num_rows):
        cells = slice(starts[row], starts[row + 1])
        vectors = features[tally.contexts[cells], tally.actions[cells]]
        grams[row] = gram(vectors, tally.counts[cells])
        moments[row] = tally.sums[cells] @ vectors
    return grams, moments


def least_squares(grams: Array, moments: Array) -> Array:
    """(T, r) the solutions of least norm, for (T, r, r) Gram matrices and (T, r) moments."""
    roots = inverse_root(grams)
    return (roots @ (roots.mT @ moments[..., None]))[..., 0]


def top_directions(moment: Array, rank: int, *, signed: bool) -> Array:
    """The leading directions of a (d, d) matrix, as (d, rank) orthonormal columns.

    Args:
        moment: The matrix, which must be symmetric if `signed`.
        rank: The number of directions.
        signed: Take the eigenvectors of the largest eigenvalues. Otherwise take the leading left singular vectors,
            among which a large negative eigenvalue counts too.
    """
    if signed:
        descending = np.linalg.eigh(moment).eigenvectors[:, ::-1]
        return descending[:, :rank]
    return np.linalg.svd(moment).U[:, :rank]


def span_basis(vectors: Array) -> Array:
    """A (d, r) orthonormal basis of the span of (..., d) vectors. It is the identity if they span all or nothing."""
    dim = vectors.shape[-1]
    _, spanning = whiten(vectors.reshape(-1, dim))  # (r, d)
    if len(spanning) in (0, dim):
        return np.eye(dim)
    return np.linalg.qr(spanning.T).Q
