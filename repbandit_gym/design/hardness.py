"""The design that is optimal for known gaps, whose value is the hardness rho*."""

from typing import NamedTuple

import numpy as np

from ..util.checks import Array
from .linalg import blocks
from .targets import Directions
from .xy import solve


class OracleDesigns(NamedTuple):
    """The (T, n) weights of T designs, and (T,) proven lower bounds on their optimal values, which ties make huge."""

    weights: Array
    hardness: Array


def oracle_designs(arms: Array, means: Array, answers: Array, epsilon: float, tol: float = 0.01) -> OracleDesigns:
    """Minimise, for each task, the largest |answer - x|^2 in A(weights)^-1 over (gap + epsilon)^2.

    Args:
        arms: (n, r) whitened arms.
        means: (T, n) their means.
        answers: (T,) an arm of each task that is within epsilon of the best.
        epsilon: The allowed simple regret.
        tol: The gap to prove.

    Returns:
        Each task's design and hardness.
    """
    weights = np.empty(means.shape)
    hardness = np.empty(len(means))
    for tasks in blocks(len(means), arms.size):
        answer_means = np.take_along_axis(means[tasks], answers[tasks, None], axis=1)
        margins = answer_means - means[tasks] + epsilon  # (tasks, n)
        # A tie would divide by zero.
        margins = np.maximum(margins, 1e-12 * margins.max(axis=1, keepdims=True) + 1e-60)
        differences = arms[answers[tasks], None] - arms  # (tasks, n, r)
        # Arms that differ by rounding error alone are one arm.
        differences[np.vecdot(differences, differences) < 1e-24] = 0
        designs = solve(arms, Directions(differences / margins[..., None]), tol)
        weights[tasks] = designs.weights
        hardness[tasks] = designs.values / (1 + designs.gaps)
    return OracleDesigns(weights, hardness)
