"""Reward noise: single draws, and the totals of many draws at a cost that does not grow with their number.

The totals of a cell are the sum of its draws, and their scatter about their own mean.
"""

import numpy as np
from numpy.random import Generator

from ..instances.base import Replicates
from ..util.checks import Array

KINDS = ("gaussian", "uniform", "rademacher", "bernoulli", "replay")
REACH = {"gaussian": np.inf, "uniform": np.sqrt(3), "rademacher": 1.0}
"""The kinds that are added to the mean, and how many standard deviations they can reach."""

EXACT_LIMIT = 2**46
"""Sums of more draws than this are drawn as Gaussian, as NumPy's binomial loses accuracy near 2^53.

The two distribution functions then differ by about 1e-7 at most.
"""
_DIGITS = 53  # A uniform double is this many fair binary digits.
_ONE_BY_ONE = 256  # Up to this many uniform draws are made singly.

Totals = tuple[Array, Array]


def draw(kind: str, rng: Generator, size: int) -> Array:
    """Single draws with mean 0 and variance 1. For "bernoulli" and "replay", uniform numbers from 0 to 1."""
    if kind == "gaussian":
        return rng.standard_normal(size)
    if kind == "rademacher":
        return 2.0 * rng.integers(2, size=size) - 1
    return np.sqrt(12) * (rng.random(size) - 0.5) if kind == "uniform" else rng.random(size)


def draw_totals(kind: str, rng: Generator, counts: Array) -> Totals:
    """For each entry of the (C,) positive `counts`, the totals of that many draws of a kind in `REACH`."""
    sizes = counts.astype(float)
    if kind == "gaussian":
        return np.sqrt(sizes) * rng.standard_normal(len(sizes)), 2 * rng.standard_gamma((sizes - 1) / 2)
    if kind == "rademacher":
        excess, scatter = _coin_totals(rng, counts, np.full(len(counts), 0.5))
        return 2 * excess, 4 * scatter
    (sums, scatter), few = np.zeros((2, len(counts))), sizes <= _ONE_BY_ONE
    for count in np.unique(sizes[few]).astype(int).tolist():
        cells = np.flatnonzero(sizes == count)
        for some in np.array_split(cells, 1 + len(cells) * count // 2**20):
            draws = draw(kind, rng, len(some) * count).reshape(-1, count)
            sums[some], scatter[some] = draws.sum(axis=1), count * draws.var(axis=1)
    if not few.all():
        sums[~few], scatter[~few] = _many_uniform_totals(rng, counts[~few])
    return sums, scatter


def _many_uniform_totals(rng: Generator, counts: Array) -> Totals:
    """The sum is exact, digit by digit. The scatter is a shifted gamma with its first three moments."""
    (exact, huge), freedom = _split(counts), counts.astype(float) - 1
    digits = (0.5**place * (rng.binomial(exact, 0.5) - exact / 2) for place in range(1, _DIGITS + 1))
    sums = np.sqrt(12) * sum(digits) + np.sqrt(huge) * rng.standard_normal(len(huge))
    shape = 9.8 * freedom  # A squared draw has the variance 4/5 and the third moment 16/35.
    return sums, freedom + 2 / 7 * (rng.standard_gamma(shape) - shape)


def bernoulli_totals(rng: Generator, counts: Array, rates: Array) -> Totals:
    """The numbers of ones among `counts` draws at these rates, and their scatter."""
    excess, scatter = _coin_totals(rng, counts, rates)
    return np.round(counts.astype(float) * rates + excess), scatter


def _coin_totals(rng: Generator, counts: Array, rates: Array) -> Totals:
    """The ones less their expected number, and the scatter."""
    (exact, huge), sizes = _split(counts), counts.astype(float)
    ones = rng.binomial(exact, rates)
    beyond = np.sqrt(huge * rates * (1 - rates)) * rng.standard_normal(len(huge))
    total = ones + np.clip(huge * rates + beyond, 0, huge)
    return ones - exact * rates + beyond, total * (sizes - total) / sizes


def replay(replicates: Replicates, tasks: Array | int, arms: Array | int, uniforms: Array | float) -> Array:
    """The deviation of one real observation from each (task, arm) cell."""
    chosen = np.asarray(uniforms * replicates.counts[tasks, arms]).astype(np.intp)
    return replicates.deviations[replicates.starts[tasks, arms] + chosen]


def replay_totals(replicates: Replicates, rng: Generator, tasks: Array, arms: Array, counts: Array) -> Totals:
    """For each cell, the totals of `counts` deviations drawn with replacement: a multinomial, by binomials."""
    left, huge = _split(counts)
    sizes, starts = replicates.counts[tasks, arms], replicates.starts[tasks, arms]
    sums, squares, variances = np.zeros((3, len(left)))
    for index in range(sizes.max(initial=0)):
        cells = np.flatnonzero(sizes > index)
        deviations = replicates.deviations[starts[cells] + index]
        taken = rng.binomial(left[cells], 1 / (sizes[cells] - index))
        left[cells] -= taken
        sums[cells] += taken * deviations
        squares[cells] += taken * deviations**2
        variances[cells] += deviations**2 / sizes[cells]
    sums += np.sqrt(variances * huge) * rng.standard_normal(len(huge))
    return sums, np.maximum(squares + variances * huge - sums**2 / counts.astype(float), 0)


def _split(counts: Array) -> tuple[Array, Array]:
    """The counts up to `EXACT_LIMIT` and, as floats, those past it, each with zeros in the other's places."""
    huge = counts > EXACT_LIMIT
    return np.where(huge, 0, counts).astype(np.int64), np.where(huge, counts, 0).astype(float)
