"""The design that is optimal for known gaps, whose value is the hardness rho*."""

from typing import NamedTuple

import numpy as np

from ..util.checks import Array
from .linalg import blocks
from .targets import Directions, pick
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
        differences = arms[answers[tasks], None] - arms  # (tasks, n, r)
        weights[tasks], hardness[tasks] = margin_designs(arms, differences, margins, tol)
    return OracleDesigns(weights, hardness)


def margin_designs(arms: Array, directions: Array, margins: Array, tol: float = 0.01) -> OracleDesigns:
    """Minimise, for each task, the largest |direction|^2 in A(weights)^-1 over its margin^2.

    Args:
        arms: (n, r) whitened arms.
        directions: (T, P, r) in the same coordinates, or (P, r) for all tasks alike.
        margins: (T, P) their margins. An infinite one leaves its direction out.
        tol: The gap to prove.
    """
    weights = np.empty((len(margins), len(arms)))
    hardness = np.empty(len(margins))
    directions = np.broadcast_to(directions, (*margins.shape, arms.shape[1]))
    matters = np.isfinite(margins)
    # A tie would divide by zero.
    margins = np.maximum(margins, 1e-12 * margins.max(axis=1, keepdims=True, where=matters, initial=0) + 1e-60)
    kept = np.argsort(~matters, axis=1, kind="stable")[:, : max(matters.sum(axis=1).max(initial=0), 1)]
    for tasks in blocks(len(margins), kept.shape[1] * arms.shape[1]):
        own = pick(directions[tasks], kept[tasks])
        own[np.vecdot(own, own) < 1e-24] = 0  # Arms that differ by rounding error alone are one arm.
        own_margins = np.take_along_axis(margins[tasks], kept[tasks], axis=1)
        designs = solve(arms, Directions(own / own_margins[..., None]), tol)
        weights[tasks] = designs.weights
        hardness[tasks] = designs.values / (1 + designs.gaps)
    return OracleDesigns(weights, hardness)
