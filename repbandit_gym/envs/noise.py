"""Reward noise: single draws, and sums of many draws at a cost that does not grow with their number."""

import numpy as np
from numpy.random import Generator

from ..instances.base import Replicates
from ..util.checks import Array

KINDS = ("gaussian", "uniform", "rademacher", "replay")

EXACT_LIMIT = 2**46
"""Sums of more draws than this are drawn as Gaussian, as NumPy's binomial loses accuracy near 2^53.

The two distribution functions then differ by about 1e-7 at most.
"""
_DIGITS = 53  # A uniform double is this many fair binary digits.


def draw(kind: str, rng: Generator, size: int) -> Array:
    """Single draws with mean 0 and variance 1. For "replay", uniform numbers for `replay` to use."""
    if kind == "gaussian":
        return rng.standard_normal(size)
    if kind == "rademacher":
        return 2.0 * rng.integers(2, size=size) - 1
    return rng.random(size) if kind == "replay" else np.sqrt(12) * (rng.random(size) - 0.5)


def draw_sums(kind: str, rng: Generator, counts: Array) -> Array:
    """For each entry of the (C,) `counts`, the sum of that many draws."""
    if kind == "gaussian":
        return np.sqrt(counts.astype(float)) * rng.standard_normal(len(counts))
    exact, huge = _split(counts)
    if kind == "rademacher":
        sums = 2.0 * rng.binomial(exact, 0.5) - exact
    elif exact.max(initial=0) <= 1:
        sums = exact * draw(kind, rng, len(exact))
    else:
        digits = (0.5**place * (rng.binomial(exact, 0.5) - exact / 2) for place in range(1, _DIGITS + 1))
        sums = np.sqrt(12) * sum(digits)
    return sums + draw_sums("gaussian", rng, huge)


def replay(replicates: Replicates, tasks: Array | int, arms: Array | int, uniforms: Array | float) -> Array:
    """The deviation of one real observation from each (task, arm) cell."""
    chosen = np.asarray(uniforms * replicates.counts[tasks, arms]).astype(np.intp)
    return replicates.deviations[replicates.starts[tasks, arms] + chosen]


def replay_sums(replicates: Replicates, rng: Generator, tasks: Array, arms: Array, counts: Array) -> Array:
    """For each cell, the sum of `counts` deviations drawn with replacement: a multinomial, by binomials."""
    left, huge = _split(counts)
    sizes, starts = replicates.counts[tasks, arms], replicates.starts[tasks, arms]
    sums, variances = np.zeros(len(left)), np.zeros(len(left))
    for index in range(sizes.max(initial=0)):
        cells = np.flatnonzero(sizes > index)
        deviations = replicates.deviations[starts[cells] + index]
        taken = rng.binomial(left[cells], 1 / (sizes[cells] - index))
        left[cells] -= taken
        sums[cells] += taken * deviations
        variances[cells] += deviations**2 / sizes[cells]
    return sums + np.sqrt(variances) * draw_sums("gaussian", rng, huge)


def _split(counts: Array) -> tuple[Array, Array]:
    """The counts up to `EXACT_LIMIT` and those past it, each with zeros in the other's places."""
    huge = counts > EXACT_LIMIT
    return np.where(huge, 0, counts).astype(np.int64), np.where(huge, counts, 0)
