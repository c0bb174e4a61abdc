"""Makes the estimates of RepBPI's tasks, whose contexts differ, fit for Lemma 1 of docs/proofs/policies.md."""

from typing import NamedTuple

import numpy as np

from repbandit_gym.design.linalg import inverse_root
from repbandit_gym.util.checks import Array

# A common Gram matrix below this multiple of the mean one means that some direction has not been covered.
_LEAST_MULTIPLE = 1e-6


class Equalised(NamedTuple):
    """Estimates that all have the identity as covariance, in the coordinates of a common Gram matrix A.

    Attributes:
        kept: (M,) the tasks whose own Gram matrix is at least A.
        rows: (kept tasks, d) their estimates, A^1/2 theta + standard Gaussian noise.
        root: (d, d) R with R R' = A^-1, which maps features to the coordinates of the rows.
    """

    kept: Array
    rows: Array
    root: Array


def equalise(grams: Array, moments: Array, rng: np.random.Generator) -> Equalised | None:
    """Turn estimates with different Gram matrices into rows that all have the identity as covariance.

    The common Gram matrix A is the multiple of the mean one that keeps the most information, given that
    tasks with less than A are left out. The others' estimates get independent noise up to the covariance A^-1.

    Args:
        grams: (M, d, d) the tasks' Gram matrices.
        moments: (M, d) their moment vectors, with unit noise.
        rng: Draws the added noise.

    Returns:
        The rows, or None if the data does not cover every direction.
    """
    mean_root = inverse_root(grams.mean(axis=0))
    values, vectors = np.linalg.eigh(mean_root.T @ grams @ mean_root)  # Each task's, relative to the mean.

    # The i-th largest of the tasks' least eigenvalues is a multiple that keeps i tasks.
    multiples = np.sort(values[:, 0])[::-1]
    information = multiples * np.arange(1, len(multiples) + 1)
    multiple = multiples[np.argmax(information)]
    if multiple < _LEAST_MULTIPLE:
        return None
    kept = values[:, 0] >= multiple
    root = mean_root / np.sqrt(multiple)

    # Along its own eigenvectors, a task's estimate has the variances 1 / precisions, which are at most 1.
    precisions = values[kept] / multiple
    vectors = vectors[kept]
    estimates = ((moments[kept] @ root)[:, None] @ vectors)[:, 0] / precisions
    missing_variances = np.maximum(1 - 1 / precisions, 0)
    estimates += np.sqrt(missing_variances) * rng.standard_normal(precisions.shape)
    return Equalised(kept, rows=(vectors @ estimates[..., None])[..., 0], root=root)
