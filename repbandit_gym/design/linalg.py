"""Linear algebra in the span of the data, shared by solvers and agents."""

from collections.abc import Iterator

import numpy as np

from ..util.checks import Array

_EPS = float(np.finfo(float).eps)


def whiten(vectors: Array) -> tuple[Array, Array]:
    """Coordinates in which the (n, d) vectors have the identity as Gram matrix.

    Columns are scaled first, so that coordinates in very different units are not taken for zero.

    Returns:
        A (d, r) transform, where r is the dimension of the vectors' span, and a (r, d) map back:
        `x @ transform @ back` is x for each x in the span.
    """
    scale = np.abs(vectors).max(axis=0)
    scale[scale == 0] = 1
    _, values, directions = np.linalg.svd(vectors / scale, full_matrices=False)
    kept = values > 64 * np.sqrt(max(vectors.shape)) * _EPS * values[0]
    values, directions = values[kept, None], directions[kept]
    return (directions / values / scale).T, directions * values * scale


def whiten_matrix(gram: Array) -> tuple[Array, Array]:
    """As `whiten`, from the (d, d) Gram matrix of the vectors."""
    scale = np.sqrt(np.abs(np.diag(gram)))
    scale[scale == 0] = 1
    values, directions = np.linalg.eigh(gram / np.outer(scale, scale))
    kept = values > 64 * len(gram) * _EPS * abs(values[-1])
    roots, directions = np.sqrt(values[kept, None]), directions.T[kept]
    return (directions / roots / scale).T, directions * roots * scale


def in_span(vectors: Array) -> Array:
    """The (..., d) vectors in whitened coordinates of their span; one zero column if all are zero."""
    transform, _ = whiten(vectors.reshape(-1, vectors.shape[-1]))
    return vectors @ transform if transform.size else np.zeros((*vectors.shape[:-1], 1))


def project(vectors: Array, basis: Array) -> Array:
    """`vectors @ basis`, without the directions and columns of mere rounding error, which `whiten` would scale up."""
    inside, rounding = vectors @ basis, 1e-12 * np.linalg.norm(vectors, axis=1).max()
    _, values, directions = np.linalg.svd(inside, full_matrices=False)
    if len(real := directions[values > rounding]) < len(values):
        inside = inside @ real.T @ real
    return inside * (np.abs(inside).max(axis=0) > rounding)


def spanning_rows(vectors: Array) -> Array:
    """Indices of r well-conditioned rows of the (n, r) vectors of rank r, by greedy pivoting."""
    rest, chosen = vectors.copy(), []
    for _ in range(vectors.shape[1]):
        norms = np.vecdot(rest, rest)
        # Rounding errors must not break ties, or rotating the arms would change the choice.
        row = int(np.argmax(norms >= norms.max() * (1 - 1e-9)))
        chosen.append(row)
        rest -= np.outer(rest @ rest[row], rest[row] / (norms[row] or 1.0))
    return np.array(chosen, dtype=np.intp)


def gram(vectors: Array, weights: Array) -> Array:
    """sum_i weights[..., i] x_i x_i' for (..., n, r) vectors."""
    if vectors.ndim == 2 and weights.size > vectors.size:
        size = vectors.shape[1]
        return (weights @ _outer(vectors)).reshape(*weights.shape[:-1], size, size)
    return (vectors * weights[..., None]).mT @ vectors


def quadratic(vectors: Array, matrices: Array) -> Array:
    """x_i' A x_i for (n, r) vectors and (..., r, r) matrices, as (..., n)."""
    if matrices.size > vectors.shape[1] ** 3:
        return matrices.reshape(*matrices.shape[:-2], -1) @ _outer(vectors).T
    return np.einsum("...ij,ij->...i", vectors @ matrices, vectors)


def _outer(vectors: Array) -> Array:
    """(n, r * r) outer products. For more matrices than dimensions, one large product beats many small."""
    return (vectors[:, :, None] * vectors[:, None, :]).reshape(len(vectors), -1)


def inverse_root(grams: Array, outside: Array | float = 0.0) -> Array:
    """R with R R' the inverse of each (..., r, r) Gram matrix on its range.

    Directions outside the range get the variance `outside` / (largest eigenvalue). Zero gives the
    pseudo-inverse; a huge value makes what cannot be estimated look that uncertain.
    """
    values, directions = np.linalg.eigh(grams)
    largest = np.maximum(values[..., -1:], 1e-100)
    kept = values > 1e-13 * largest
    variances = np.where(kept, 1 / np.where(kept, values, 1), outside / largest)
    return directions * np.sqrt(variances)[..., None, :]


def blocks(count: int, entries_each: int, entries: int = 2**20) -> Iterator[slice]:
    """Slices of `count` items, each holding about `entries` numbers, to bound memory."""
    size = max(1, entries // max(1, entries_each))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
