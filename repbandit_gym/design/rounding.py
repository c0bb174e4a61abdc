"""Rounding a design to whole pulls.

The contract: the counts sum to N, and sum(counts_i Q_i) >= N A(weights) / (1 + zeta) as matrices.
"""

import math
import warnings
from fractions import Fraction
from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import AssumptionWarning, InputError
from .eigen import combine, whiten_items
from .linalg import whiten_matrix

MAX_REGRET_PULLS = 10**6
"""The most pulls for `round_regret`, which takes an eigendecomposition for each."""
# Past this total, floats are too coarse to apportion single pulls, and the far slower fractions take over.
_FLOAT_EXACT = 2**48


def ceil(value: float) -> int:
    """The ceiling as a Python integer of any size, ignoring rounding error just above a whole number."""
    return math.ceil(value * (1 - 1e-13))


def least_pulls(support: int, zeta: float) -> int:
    """The N from which `round_efficient` keeps the contract on a support of this size."""
    return ceil(support * (1 + zeta) / zeta)


def _check_weights(weights: Any) -> Array:
    checked = checks.array("weights", weights, "(n,)")
    if checked.min() < 0 or abs(checked.sum() - 1) > 1e-6:
        raise InputError(f"weights sum to {checked.sum():g}; pass non-negative numbers that sum to 1")
    return checked / checked.sum()


def round_efficient(weights: Any, total: int) -> Array:
    """Pukelsheim's efficient apportionment, at a cost that does not depend on `total`.

    Args:
        weights: (n,) a design with a support of size s.
        total: N, of any size. The contract holds once N >= s (1 + zeta) / zeta. Below s, some arms get
            no pull and the design may be singular, so there is a warning.

    Returns:
        (n,) counts: int64, or Python integers if N is huge.

    Example:
        >>> round_efficient([0.5, 0.3, 0.2], 7).tolist()
        [3, 2, 2]
    """
    weights = _check_weights(weights)
    total = checks.whole("total", total, 0)
    support_size = np.count_nonzero(weights)
    if 0 < total < support_size:
        _warn_singular(total, f"the design's {support_size} arms", f"at least {support_size}, or round_regret")
    return apportion(weights[None], [total])[0]


def _warn_singular(total: int, what: str, cure: str) -> None:
    message = f"{total} pulls cannot cover {what}, so the rounded design may be singular; use {cure}"
    warnings.warn(message, AssumptionWarning, stacklevel=3)


def apportion_spanning(arms: Array, weights: Array, totals: list[int]) -> Array:
    """`apportion`, but by `round_regret` where a total is below the support's size and could lose a direction.

    Args:
        arms: (n, d) the arms.
        weights: (T, n) designs.
        totals: The T numbers of pulls.

    Returns:
        (T, n) counts.
    """
    counts = apportion(weights, totals)
    already_rounded: dict[tuple[bytes, int], Array] = {}
    for row in np.flatnonzero(np.count_nonzero(weights, axis=1) > totals):
        key = (weights[row].tobytes(), totals[row])
        if key not in already_rounded:
            already_rounded[key] = round_regret(arms, weights[row], totals[row])
        counts[row] = already_rounded[key]
    return counts


def apportion(weights: Array, totals: list[int]) -> Array:
    """The (T, n) counts of `round_efficient`, for (T, n) designs and T totals."""
    if max(totals) > _FLOAT_EXACT:
        return np.array([_apportion_huge(row, total) for row, total in zip(weights, totals, strict=True)])
    support = weights > 0
    divisors = np.where(support, weights, 1)
    # Start from ceil((N - s / 2) weight), whose sum is within s / 2 of N. Then add or remove one pull at a time.
    multipliers = np.array(totals) - support.sum(axis=1) / 2
    counts = np.ceil(np.maximum(multipliers, 0)[:, None] * weights).astype(np.int64)
    missing = np.array(totals) - counts.sum(axis=1)
    while missing.any():
        rows = np.flatnonzero(missing)
        signs = np.sign(missing[rows])
        # Add where counts / weight is least, or remove where (counts - 1) / weight is most.
        scores = np.where(signs[:, None] > 0, counts[rows], 1 - counts[rows]) / divisors[rows]
        scores[~support[rows]] = np.inf
        # Ties at zero occur only when N < s: keep the heaviest arms.
        scores = np.where(scores == 0, -1e-300 * signs[:, None] * weights[rows], scores)
        counts[rows, scores.argmin(axis=1)] += signs
        missing[rows] -= signs
    return counts


def _apportion_huge(weights: Array, total: int) -> Array:
    """`apportion` for one (n,) design in exact arithmetic, for a total past `_FLOAT_EXACT`."""
    support = np.flatnonzero(weights)
    shares = [Fraction(weight) for weight in weights[support].tolist()]
    multiplier = max(total - Fraction(len(support), 2), Fraction(0)) / sum(shares)
    counts = [math.ceil(multiplier * share) for share in shares]
    places = range(len(counts))
    while sum(counts) != total:
        if sum(counts) < total:
            counts[min(places, key=lambda i: counts[i] / shares[i])] += 1
        else:
            counts[max(places, key=lambda i: (counts[i] - 1) / shares[i])] -= 1
    result = np.zeros(len(weights), dtype=object)
    result[support] = counts
    return result


def round_regret(arms: Any, weights: Any, total: int, *, zeta: float = 0.1) -> Array:
    """Rounding by regret minimisation (Allen-Zhu, Li, Singh and Wang, 2017), one pull at a time.

    It also works when N is below the size of the support. The paper asks for N >= 180 d / zeta^2.

    Args:
        arms: (n, d) vectors, or (n, d, d) positive semi-definite matrices.
        weights: (n,) a design.
        total: N, at most 1,000,000.
        zeta: The allowed loss.

    Returns:
        (n,) counts. There is a warning if they do not span all that the design spans.

    Example:
        >>> round_regret([[1, 0], [2, 0], [0, 1]], [0.4, 0.4, 0.2], total=2).tolist()
        [0, 1, 1]
    """
    weights = _check_weights(weights)
    items, _ = whiten_items(arms)
    total = checks.whole("total", total, 0, MAX_REGRET_PULLS)
    zeta = checks.real("zeta", zeta, strict=True)
    if len(weights) != len(items):
        raise InputError(f"there are {len(weights)} weights for {len(items)} arms; pass one for each arm")
    # In these coordinates, N pulls by the design itself have the identity as Gram matrix.
    transform = whiten_matrix(total * combine(items, weights)).transform if items.size else np.empty((0, 0))
    dim = transform.shape[1]
    if dim == 0:
        return apportion(weights[None], [total])[0]
    support = np.flatnonzero(weights)
    items = items[support]
    if items.ndim == 2:
        items = items[:, :, None] * items[:, None]
    matrices = transform.T @ items @ transform  # (s, r, r)
    flat_matrices = matrices.reshape(len(support), -1)
    learning_rate = 8 * math.sqrt(dim) / zeta

    counts = np.zeros(len(weights), dtype=np.int64)
    gram_so_far = np.zeros((dim, dim))
    for _ in range(total):
        # The adversary plays A = (c I + learning_rate * gram_so_far)^-2, of trace 1. It stresses the weak directions.
        values, directions = np.linalg.eigh(learning_rate * gram_so_far)
        root_spectrum = _unit_trace_inverse(values - values[0])
        play_root = (directions * root_spectrum) @ directions.T
        play = (directions * root_spectrum**2) @ directions.T
        # The next pull maximises <A, Q> / (1 + learning_rate <A^1/2, Q>).
        gains = flat_matrices @ play.ravel() / (1 + learning_rate * flat_matrices @ play_root.ravel())
        chosen = np.argmax(gains)
        counts[support[chosen]] += 1
        gram_so_far += matrices[chosen]
    if total and np.linalg.matrix_rank(gram_so_far) < dim:
        _warn_singular(total, f"the design's {dim} dimensions", "more pulls")
    return counts


def _unit_trace_inverse(values: Array) -> Array:
    """1 / (c + values), with c such that the squares sum to 1. The least value is 0."""
    shift = 1.0
    while True:  # Newton's method on 1 / norm, which is concave, rises to the root.
        spectrum = 1 / (shift + values)
        norm = math.sqrt(spectrum @ spectrum)
        if norm < 1 + 1e-10:
            return spectrum
        shift += (norm - 1) * norm**2 / (spectrum**3).sum()
