"""The paper's two estimators Z of the mean of theta theta' over the tasks. Its top directions span the subspace."""

import numpy as np

from repbandit_gym.design.linalg import whiten
from repbandit_gym.util.checks import Array

from ..common.estimators import least_squares


def second_moment(arms: Array, counts: Array, sums: Array) -> Array:
    """FeatRecover's Z: the mean outer product of least-squares estimates, less their covariance.

    Args:
        arms: (n, d) the arms.
        counts: (n,) the pulls behind each estimate, which must span R^d.
        sums: (R, n) the sums of rewards at unit noise. Each row gives one estimate.

    Returns:
        (d, d) Z.
    """
    root, _ = whiten(np.sqrt(counts.astype(float))[:, None] * arms)  # root root' is the inverse Gram matrix.
    estimates = sums @ (arms @ root) @ root.T
    return estimates.T @ estimates / len(sums) - root @ root.T


def cross_moment(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """C-FeatRecover's Z: the mean outer product of two independent estimates, whose errors cancel on average.

    Args:
        first: The (R, d, d) Gram matrices and (R, d) moments of one sample of each row.
        second: Those of another sample.

    Returns:
        (d, d) Z.
    """
    first_estimates = least_squares(*first)
    second_estimates = least_squares(*second)
    return first_estimates.T @ second_estimates / len(first_estimates)
