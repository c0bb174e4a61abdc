"""Normal equations of a tally, and bases of subspaces."""

import numpy as np

from repbandit_gym.design.linalg import gram, inverse_root, whiten
from repbandit_gym.interface.batches import Tally
from repbandit_gym.util.checks import Array


def normal_equations(tally: Tally, features: Array, num_rows: int) -> tuple[Array, Array]:
    """The (R, r, r) Gram matrices and (R, r) moment vectors of a tally's rows, in (S, A, r) features."""
    contexts, actions, size = features.shape
    if num_rows * contexts * actions <= 16 * len(tally.rows):
        counts, sums = np.zeros((2, num_rows, contexts * actions))
        cells = tally.rows, tally.contexts * actions + tally.actions
        counts[cells], sums[cells] = tally.counts, tally.sums
        flat = features.reshape(-1, size)
        return gram(flat, counts), sums @ flat
    grams, moments = np.zeros((num_rows, size, size)), np.zeros((num_rows, size))
    starts = np.searchsorted(tally.rows, np.arange(num_rows + 1))
    for row in range(num_rows):
        own = slice(starts[row], starts[row + 1])
        seen = features[tally.contexts[own], tally.actions[own]]
        grams[row], moments[row] = gram(seen, tally.counts[own]), tally.sums[own] @ seen
    return grams, moments


def least_squares(grams: Array, moments: Array) -> Array:
    """The (T, r) solutions of least norm."""
    roots = inverse_root(grams)
    return (roots @ (roots.mT @ moments[..., None]))[..., 0]


def top_directions(moment: Array, rank: int, *, signed: bool) -> Array:
    """The (d, k) leading eigenvectors if `signed`, or else the leading left singular vectors."""
    if signed:
        return np.linalg.eigh(moment)[1][:, ::-1][:, :rank]
    return np.linalg.svd(moment)[0][:, :rank]


def span_basis(vectors: Array) -> Array:
    """A (d, r) orthonormal basis of the span of (..., d) vectors: the identity if that is all, or nothing."""
    dim = vectors.shape[-1]
    back = whiten(vectors.reshape(-1, dim))[1]
    return np.eye(dim) if len(back) in (0, dim) else np.linalg.qr(back.T)[0]
