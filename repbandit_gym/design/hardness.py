"""The design that is optimal for known gaps, whose value is the hardness rho*."""

import numpy as np

from ..util.checks import Array
from .linalg import blocks
from .targets import Directions
from .xy import solve


def oracle_designs(arms: Array, means: Array, answers: Array, epsilon: float, tol: float = 0.01) -> tuple[Array, Array]:
    """Minimise, for each task, the largest |answer - x|^2 in A(weights)^-1 over (gap + epsilon)^2.

    Args:
        arms: (n, r) whitened arms.
        means: (T, n) their means.
        answers: (T,) an arm of each task that is within epsilon of the best.
        epsilon: The slack.
        tol: The gap to prove.

    Returns:
        The (T, n) designs and (T,) proven lower bounds on their optimal values, which ties make huge.
    """
    weights, bounds = np.empty(means.shape), np.empty(len(means))
    for block in blocks(len(means), arms.size):
        own = answers[block]
        margins = np.take_along_axis(means[block], own[:, None], axis=1) - means[block] + epsilon
        margins = np.maximum(margins, 1e-12 * margins.max(axis=1, keepdims=True) + 1e-60)
        leads = arms[own, None] - arms
        leads[np.vecdot(leads, leads) < 1e-24] = 0  # Arms that differ by rounding error alone are one arm.
        directions = leads / margins[..., None]
        weights[block], values, gaps = solve(arms, Directions(directions), tol)
        bounds[block] = values / (1 + gaps)
    return weights, bounds
