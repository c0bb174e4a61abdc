"""Where the next pulls go."""

from typing import NamedTuple

import numpy as np

from repbandit_gym.interface.batches import INT64_SAFE
from repbandit_gym.util.checks import Array

from .kernels import choose_greedily
from .posterior import Mixture, Verdict
from .prior import pick


class Aim(NamedTuple):
    """What a round's pulls are for, and how they are chosen.

    Attributes:
        epsilon: The slack, to lower the chance of a wrong answer; or None, to lower the expected regret.
        steps: The chunks to choose for each task.
        breadth: The arms of a task to consider, besides the helpful ones.
        reach: The chunks that one rival can still hope for.
    """

    epsilon: float | None
    steps: int
    breadth: int = 40
    reach: float = np.inf


def greedy_chunks(
    mixture: Mixture, verdict: Verdict, noises: Array, helpful: Array, aim: Aim, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For each task, the (T, steps) arms of a sequence of chunks of pulls, and the logarithms of their gains.

    Each task plans for one component of its mixture, drawn by its part in the task's doubts.

    Args:
        mixture: The tasks' posteriors.
        verdict: What they say.
        noises: (T, n) the variance of a chunk's mean reward; infinite for an unavailable arm.
        helpful: (n,) arms to consider even if they cannot be best, since they tell of others.
        aim: What to choose.
        rng: Draws the components.
    """
    tasks, parts, epsilon, steps = np.arange(len(noises)), verdict.risks, aim.epsilon, aim.steps
    if epsilon is None:
        parts = mixture.weights * (verdict.widths * verdict.doubts).sum(axis=2)
    parts = parts + 1e-290 * mixture.weights
    components = pick(parts, rng)
    margins = verdict.margins[tasks, components] + (epsilon or 0)
    order = np.where(helpful, -1e300, margins / verdict.widths[tasks, components] + 0.01 * rng.random(noises.shape))
    order[np.isinf(noises)], order[tasks, verdict.leaders] = np.inf, -np.inf
    count = min(aim.breadth + int(helpful.sum()), int(np.isfinite(noises).sum(axis=1).max()))
    candidates = np.argsort(order, axis=1, kind="stable")[:, :count]
    chosen, gains = np.empty((len(tasks), steps), dtype=np.int64), np.empty((len(tasks), steps))
    own = (np.ascontiguousarray(np.take_along_axis(table, candidates, axis=1)) for table in (margins, noises))
    choose_greedily(mixture.covariances(components, candidates), *own, float(epsilon is None), aim.reach, chosen, gains)
    return np.take_along_axis(candidates, chosen, axis=1), np.minimum.accumulate(gains, axis=1)


def holding_the_excess(risks: Array, pulls: Array, allowed: float) -> Array:
    """The tasks to pull so that the others' risks sum to at most `allowed`. A costly task may keep more risk."""
    order = np.argsort(risks / (pulls + 1), kind="stable")
    return np.sort(order[np.cumsum(risks[order]) > allowed])


def evenly(total: int, weights: Array, rng: np.random.Generator) -> Array:
    """(M, n) pulls in proportion to each task's weights, with the tasks and the arms as even as they can be."""
    tasks, arms = weights.shape
    totals = np.array([total // tasks + (rank < total % tasks) for rank in rng.permutation(tasks).tolist()])
    order, counts = rng.permutation(arms), np.zeros(weights.shape, dtype=totals.dtype)
    shares = (weights / weights.sum(axis=1, keepdims=True))[:, order]
    phases = (np.arange(tasks) * (np.sqrt(5) - 1) / 2 % 1)[:, None]  # Systematic sampling, with evenly spread starts.
    edges = np.minimum(np.floor(np.cumsum(shares, axis=1) * totals[:, None] + phases), totals[:, None])
    edges = np.where(
        np.cumsum(shares[:, ::-1], axis=1)[:, ::-1] - shares > 1e-12, edges.astype(totals.dtype), totals[:, None]
    )
    counts[:, order] = np.diff(edges, axis=1, prepend=0)
    return counts


def best_chunks(arms: Array, gains: Array, total: int, chunk: int, num_arms: int) -> Array:
    """(T, n) pulls that sum to `total`: the chunks with the largest gains, of all tasks' (T, steps) sequences."""
    steps, rows = np.divmod(np.argsort(-gains.T.ravel(), kind="stable")[: -(-total // chunk)], len(arms))
    counts = np.zeros((len(arms), num_arms), dtype=np.int64 if total < INT64_SAFE else object)
    sizes = np.array([chunk] * (len(rows) - 1) + [total - chunk * (len(rows) - 1)], dtype=counts.dtype)
    np.add.at(counts, (rows, arms[rows, steps]), sizes)
    return counts


def first_chunks(arms: Array, totals: Array, chunks: Array, num_arms: int) -> Array:
    """(T, n) pulls: as many of each task's (T, steps) chunks, of the (T,) sizes `chunks`, as reach its total."""
    counts, taken = np.zeros((len(arms), num_arms)), np.arange(arms.shape[1]) * chunks[:, None] < totals[:, None]
    np.add.at(counts, (np.arange(len(arms))[:, None], arms), chunks[:, None] * taken)
    return counts
