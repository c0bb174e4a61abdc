"""Where the next pulls go. They are chosen in *chunks*: several pulls of one arm in one task."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from repbandit_gym.interface.batches import INT64_SAFE
from repbandit_gym.util.checks import Array

from ..model import Judged
from ..posterior.mixture import Mixture, Verdict
from ..posterior.pairs import PairVerdict
from ..prior.gibbs import pick

# The kernel's gains leave out the constant 1 / (2 sqrt(2 pi)) of the normal density's derivative.
_LOG_GAIN_TO_LOSS = float(np.log(2 * np.sqrt(2 * np.pi)))
GOLDEN_RATIO = (np.sqrt(5) - 1) / 2
"""Its multiples spread evenly over the unit interval, once their whole parts are dropped."""
_MOST_PAIRS = 64  # Of a set's pairs, only so many of the most doubtful steer a batch. More are slower.


@dataclass(frozen=True)
class ChunkRequest:
    """How many chunks to choose for each task, and to what end.

    Attributes:
        lowers_regret: Whether to lower the expected regret, rather than the chance of a wrong answer.
        num_chunks: The chunks to choose for each task.
        num_candidates: The arms of a task to consider, besides the informative ones.
        chunks_a_rival: The chunks that one rival can still hope for. A lead that those cannot overturn is left alone.
    """

    lowers_regret: bool
    num_chunks: int
    num_candidates: int = 40
    chunks_a_rival: float = np.inf


@dataclass(frozen=True, eq=False)
class Chunks:
    """For each of T tasks, a sequence of chunks, the most useful first.

    Attributes:
        arms: (T, num_chunks) the arm of each.
        gains: (T, num_chunks) the logarithm of what each is expected to gain.
    """

    arms: Array
    gains: Array


def greedy_chunks(
    judged: Judged,
    sizes: Array,
    informative: Array,
    prices: Array | None,
    request: ChunkRequest,
    rng: np.random.Generator,
) -> Chunks:
    """Choose each task's chunks one by one, each on the arm that most lowers the task's doubts.

    Args:
        judged: The T tasks' posteriors.
        sizes: (T, 1) the pulls in a chunk.
        informative: (w,) arms to consider even if they cannot be best, since they tell of others.
        prices: (T, w) what a pull costs, or None if all cost the same. Gains count for each unit of that.
        request: What to choose.
        rng: Draws the component of its mixture that each task plans for, and breaks ties.
    """
    mixture = judged.mixture
    verdict = judged.verdict
    noises = judged.noise / sizes  # The variance of a chunk's mean reward.
    effects = judged.effect_variances
    tasks = np.arange(len(noises))
    lowers_regret = request.lowers_regret
    shares = _shares_of_the_loss(mixture, verdict, lowers_regret)
    components = pick(shares, rng)
    margins = verdict.margins[tasks, components] + (0 if lowers_regret else judged.slacks)
    scores = margins / verdict.widths[tasks, components] + 0.01 * rng.random(margins.shape)
    if isinstance(verdict, PairVerdict):
        focus = _focus_on_pairs(verdict, components, margins, scores, noises)
    else:
        most = request.num_candidates + int(informative.sum())
        focus = _focus_on_rivals(judged, components, margins, np.where(informative, -1e300, scores), noises, most)

    chosen = np.empty((len(tasks), request.num_chunks), dtype=np.int64)
    gains = np.empty(chosen.shape)
    from .kernels import choose_greedily  # Late, since it loads numba.

    prices = np.ones(noises.shape) if prices is None else prices
    prices_of_points = np.take_along_axis(prices, focus.arms, axis=1)
    tables = map(np.ascontiguousarray, (focus.covariances, focus.pairs, focus.margins, focus.noises, prices_of_points))
    choose_greedily(*tables, effects, float(lowers_regret), request.chunks_a_rival, chosen, gains)
    if effects.any():
        gains = _share_the_first_gains(gains)
    # A chunk is taken only after those before it, so it is worth no more than they are.
    chunks = Chunks(np.take_along_axis(focus.arms, chosen, axis=1), np.minimum.accumulate(gains, axis=1))
    if judged.jumps is None:
        return chunks
    log_scales = np.full(sizes.shape, _LOG_GAIN_TO_LOSS)
    if lowers_regret:
        return _with_chunks_for_jumps(chunks, judged.jumps.expected_regrets, sizes, prices, log_scales)
    # The drawn component stands for the whole mixture, so its gains count by its weight over its chance to be drawn.
    chances = shares[tasks, components] / shares.sum(axis=1)
    log_scales[:, 0] += np.log(chances / mixture.weights[tasks, components])
    return _with_chunks_for_jumps(chunks, judged.jumps.remaining_risks, sizes, prices, log_scales)


class _Focus(NamedTuple):
    """The C points of each task that the choice of chunks considers, and the P leads between them.

    Attributes:
        arms: (T, C) the arm to pull for each point.
        covariances: (T, C, C) of the points' means.
        pairs: (T, P, 2) the two points of each lead.
        margins: (T, P) the leads, plus any slack.
        noises: (T, C) the variance of a chunk's mean reward, or infinity.
    """

    arms: Array
    covariances: Array
    pairs: Array
    margins: Array
    noises: Array


def _focus_on_rivals(
    judged: Judged, components: Array, margins: Array, scores: Array, noises: Array, most: int
) -> _Focus:
    """The leader, and then the arms with the least (T, w) scores, up to `most` in all."""
    scores[np.isinf(noises)] = np.inf
    scores[np.arange(len(scores)), judged.verdict.leaders] = -np.inf
    count = min(most, int(np.isfinite(noises).sum(axis=1).max()))
    arms = np.argsort(scores, axis=1, kind="stable")[:, :count]
    noises = np.take_along_axis(noises, arms, axis=1)
    rivals = np.arange(count) * np.isfinite(noises)
    pairs = np.stack([np.zeros_like(rivals), rivals], axis=2)
    covariances = judged.mixture.covariances(components, arms)
    return _Focus(arms, covariances, pairs, np.take_along_axis(margins, arms, axis=1), noises)


def _focus_on_pairs(verdict: PairVerdict, components: Array, margins: Array, scores: Array, noises: Array) -> _Focus:
    """All points, and the needed pairs with the least (T, P) scores."""
    tasks = np.arange(len(scores))[:, None]
    kept = np.argsort(np.where(verdict.is_needed, scores, np.inf), axis=1, kind="stable")[:, :_MOST_PAIRS]
    pairs = np.stack([verdict.highs, verdict.lows], axis=2) * verdict.is_needed[..., None]
    covariances = verdict.covariances[tasks[:, 0], components]
    all_noises = np.full(covariances.shape[:2], np.inf)
    all_noises[:, : noises.shape[1]] = noises
    # Where no point gains, the first is chosen, and that may be an unavailable arm.
    arms = np.where(np.isfinite(all_noises), np.arange(len(covariances[0])), noises.argmin(axis=1)[:, None])
    return _Focus(arms, covariances, pairs[tasks, kept], margins[tasks, kept], all_noises)


def _share_the_first_gains(log_gains: Array) -> Array:
    """Under a shared effect, a task's first chunk gains little by itself. So its first few get their best mean gain."""
    places = np.arange(log_gains.shape[1])
    log_means = np.logaddexp.accumulate(log_gains, axis=1) - np.log(places + 1)
    last = log_means.argmax(axis=1, keepdims=True)
    return np.where(places <= last, log_means.max(axis=1, keepdims=True), log_gains)


def _with_chunks_for_jumps(
    chunks: Chunks, losses: Callable[[Array], Array], sizes: Array, prices: Array, log_scales: Array
) -> Chunks:
    """Merge in the chunks that would best rule out unseen extremes, wherever they gain more.

    Args:
        chunks: Those chosen by the Gaussian posterior.
        losses: Gives the (T, w) losses from unseen extremes that would remain after (T, w) more pulls.
        sizes: (T, 1) the pulls in a chunk.
        prices: (T, w) what a pull costs.
        log_scales: (T, 1) what turns the logarithm of a fall in those losses into one of the chunks' gains.
    """
    num_tasks, num_chunks = chunks.arms.shape
    tasks = np.arange(num_tasks)
    arms = np.empty_like(chunks.arms)
    falls = np.empty_like(chunks.gains)
    planned = np.zeros_like(losses(sizes))
    for place in range(num_chunks):
        possible_falls = (losses(planned) - losses(planned + sizes)) / prices
        arms[:, place] = possible_falls.argmax(axis=1)
        falls[:, place] = possible_falls[tasks, arms[:, place]]
        planned[tasks, arms[:, place]] += sizes[:, 0]
    gains = np.log(falls, out=np.full(falls.shape, -np.inf), where=falls > 0) + log_scales

    all_arms = np.hstack([chunks.arms, arms])
    all_gains = np.hstack([chunks.gains, gains])
    best = np.argsort(-all_gains, axis=1, kind="stable")[:, :num_chunks]
    return Chunks(np.take_along_axis(all_arms, best, axis=1), np.take_along_axis(all_gains, best, axis=1))


def _shares_of_the_loss(mixture: Mixture, verdict: Verdict, lowers_regret: bool) -> Array:
    """(T, G) each component's part in its task's risk or expected regret. None is quite 0."""
    shares = verdict.risks
    if lowers_regret:
        shares = mixture.weights * (verdict.widths * verdict.doubts).sum(axis=2)
    return shares + 1e-290 * mixture.weights


def evenly(total: int, weights: Array, rng: np.random.Generator) -> Array:
    """(M, n) pulls in proportion to each task's weights, with the tasks and the arms as even as they can be."""
    num_tasks, num_arms = weights.shape
    each, extra = divmod(total, num_tasks)
    totals = np.array([each + (place < extra) for place in rng.permutation(num_tasks).tolist()])[:, None]
    order = rng.permutation(num_arms)
    shares = (weights / weights.sum(axis=1, keepdims=True))[:, order]

    # Systematic sampling: an arm's count is the number of whole numbers in its stretch of the cumulated shares.
    offsets = (np.arange(num_tasks) * GOLDEN_RATIO % 1)[:, None]
    edges = np.minimum(np.floor(np.cumsum(shares, axis=1) * totals + offsets), totals)
    later_shares = np.cumsum(shares[:, ::-1], axis=1)[:, ::-1] - shares
    edges = np.where(later_shares > 1e-12, edges.astype(totals.dtype), totals)  # The last arm ends at the exact total.
    counts = np.zeros(weights.shape, dtype=totals.dtype)
    counts[:, order] = np.diff(edges, axis=1, prepend=0)
    return counts


def best_chunks(chunks: Chunks, total: int, chunk_size: int, num_arms: int) -> Array:
    """(T, n) pulls that sum to `total`: of all tasks' chunks, those with the largest gains."""
    num_tasks = len(chunks.arms)
    num_taken = -(-total // chunk_size)
    best = np.argsort(-chunks.gains.T.ravel(), kind="stable")[:num_taken]
    places, tasks = np.divmod(best, num_tasks)
    counts = np.zeros((num_tasks, num_arms), dtype=np.int64 if total < INT64_SAFE else object)
    last_size = total - chunk_size * (len(best) - 1)
    sizes = np.array([chunk_size] * (len(best) - 1) + [last_size], dtype=counts.dtype)
    np.add.at(counts, (tasks, chunks.arms[tasks, places]), sizes)
    return counts


def first_chunks(arms: Array, totals: Array, chunk_sizes: Array, num_arms: int) -> Array:
    """(T, n) pulls: as many of each task's (T, num_chunks) chunks as reach its total."""
    is_taken = np.arange(arms.shape[1]) * chunk_sizes[:, None] < totals[:, None]
    counts = np.zeros((len(arms), num_arms))
    np.add.at(counts, (np.arange(len(arms))[:, None], arms), chunk_sizes[:, None] * is_taken)
    return counts


def with_room(chunks: Chunks, chunk_sizes: Array, room: Array) -> Chunks:
    """The chunks, with those last and worthless that would start beyond their cells' (T, n) room."""
    rows = np.arange(len(room))
    room = room.astype(float)
    fits = np.empty(chunks.arms.shape, dtype=bool)
    for place, arms in enumerate(chunks.arms.T):
        fits[:, place] = room[rows, arms] > 0
        room[rows, arms] -= chunk_sizes
    order = np.argsort(~fits, axis=1, kind="stable")
    gains = np.where(fits, chunks.gains, -np.inf)
    return Chunks(np.take_along_axis(chunks.arms, order, axis=1), np.take_along_axis(gains, order, axis=1))


def topped_up(counts: Array, total: int, room: Array) -> Array:
    """The (T, n) pulls, raised to `total` as far as the room allows, in proportion to the room that they leave."""
    spare = (room - counts).astype(np.int64)
    missing = min(total - int(counts.sum()), int(spare.sum()))
    if missing <= 0:
        return counts
    edges = np.cumsum(spare) * missing // spare.sum()
    return counts + np.diff(edges, prepend=0).reshape(counts.shape)
