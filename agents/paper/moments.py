"""The paper's two estimators of mean(theta theta')."""

import numpy as np

from repbandit_gym.design.linalg import whiten
from repbandit_gym.util.checks import Array

from ..common.estimators import least_squares


def second_moment(arms: Array, counts: Array, sums: Array) -> Array:
    """FeatRecover's Z: the mean outer product of least-squares estimates, less their covariance.

    Args:
        arms: (n, d) arms.
        counts: (n,) the pulls behind each estimate, which span R^d.
        sums: (R, n) sums of rewards with unit noise, one estimate a row.
    """
    root = whiten(np.sqrt(counts.astype(float))[:, None] * arms)[0]  # root root' is the Gram's inverse.
    estimates = sums @ (arms @ root) @ root.T
    return estimates.T @ estimates / len(sums) - root @ root.T


def cross_moment(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """C-FeatRecover's Z, from the normal equations of two independent samples of each row."""
    return least_squares(*first).T @ least_squares(*second) / len(first[1])
