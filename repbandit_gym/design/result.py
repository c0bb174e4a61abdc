"""What the solvers return."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..util import checks
from ..util.checks import Array

PRUNE_LEVELS = (3e-3, 1e-4, 1e-6)
"""Weights below these fractions of the largest are tried as zeros, the boldest cut first."""


@dataclass(frozen=True, eq=False)
class Design:
    """A design and its certificate.

    Attributes:
        weights: (n,) non-negative, summing to 1.
        value: The objective at `weights`.
        gap: A proven bound on value / optimum - 1, from a feasible point of the dual problem.
    """

    weights: Array
    value: float
    gap: float


class Designs(NamedTuple):
    """T designs over one set of n arms: their (T, n) weights, (T,) values and (T,) proven gaps, as in `Design`."""

    weights: Array
    values: Array
    gaps: Array


def pruned(weights: Array, level: float) -> Array:
    """The (..., n) designs without their weights below `level` times the largest, scaled to sum to 1 again."""
    kept = np.where(weights > level * weights.max(axis=-1, keepdims=True), weights, 0)
    return kept / kept.sum(axis=-1, keepdims=True)


def check_tolerance(tol: Any) -> float:
    """Check the gap that a solver is to prove. Gaps below 1e-8 are beyond double precision."""
    return checks.real("tol", tol, 1e-8, 1e3)


def certified(weights: Array, value: float, gap: float, tol: float) -> Design:
    """The design, with a warning if the solver could not reach `tol`."""
    if not gap <= tol:
        warnings.warn(f"the design's proven gap is {gap:.3g}, above tol={tol:g}", RuntimeWarning, stacklevel=3)
    return Design(weights, float(value), float(gap))
