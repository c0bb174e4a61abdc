"""The tally of a batch with continuous contexts, in memory that does not grow with its pulls."""

import numpy as np

from ..util.checks import Array
from ..util.totals import scatter_between, totals_by_cell
from .batches import INT64_SAFE, Tally
from .problem import Problem

MAX_DRAWN = 3 * 10**11
"""The most features of continuous contexts that a run may plan to draw: about an hour's work."""

# The floats of contexts that a tally keeps: 16 MiB. More would describe their distribution better, and take memory.
_MAX_KEPT_FLOATS = 2**21


def most_pulls(problem: Problem) -> int:
    """The most pulls with contexts that can be simulated."""
    if problem.continuous:
        return MAX_DRAWN // (problem.num_arms * problem.dim)
    return INT64_SAFE


def contexts_kept(num_arms: int, dim: int) -> int:
    """The most contexts of this size that a tally holds."""
    return max(1, _MAX_KEPT_FLOATS // (num_arms * dim))


class Stream:
    """Takes a batch's pulls piece by piece, and keeps only what its `Tally` needs.

    Args:
        num_rows: R, the rows of the batch.
        num_arms: A.
        dim: d.
    """

    def __init__(self, num_rows: int, num_arms: int, dim: int) -> None:
        self._num_arms = num_arms
        # (R A,) totals, in which the cell of a row and an action is row * A + action.
        self._counts = np.zeros(num_rows * num_arms)
        self._sums = np.zeros(num_rows * num_arms)
        self._scatter = np.zeros(num_rows * num_arms)
        self._factors = np.zeros((num_rows, dim + 1, dim + 1))
        self._kept_contexts = [np.zeros((0, num_arms, dim))]
        self._room_for_contexts = contexts_kept(num_arms, dim)

    def add(self, rows: Array, contexts: Array, actions: Array, rewards: Array) -> None:
        """Add N pulls.

        Args:
            rows: (N,) the batch's row of each pull.
            contexts: (N, A, d) the features that each pull chose from.
            actions: (N,) the actions chosen.
            rewards: (N,) their rewards.
        """
        if self._room_for_contexts > 0:
            self._kept_contexts.append(contexts[: self._room_for_contexts].copy())
            self._room_for_contexts -= len(contexts)
        cells, counts, sums, scatter = totals_by_cell(rows * self._num_arms + actions, rewards)
        self._scatter[cells] += scatter + scatter_between(self._counts[cells], self._sums[cells], counts, sums)
        self._counts[cells] += counts
        self._sums[cells] += sums
        chosen_features = contexts[np.arange(len(rows)), actions]  # (N, d)
        self._update_factors(rows, np.column_stack([chosen_features, rewards]))

    def _update_factors(self, rows: Array, lines: Array) -> None:
        """Fold (N, d + 1) lines of (features, reward) into the triangular factors of their rows.

        A row's new factor is the R of a QR decomposition of its old factor stacked on its new lines. Unlike sums of
        products, that keeps small residuals exact.
        """
        order = np.argsort(rows)
        distinct_rows, starts, counts = np.unique(rows[order], return_index=True, return_counts=True)
        zero_line = 0 * lines[:1]
        sorted_lines = np.vstack([lines[order], zero_line])  # Index -1 is padding, which changes no factor.
        # Rows whose counts have the same binary exponent are padded to one height, and decomposed in one call.
        _, exponents = np.frexp(counts)
        for exponent in np.unique(exponents):
            in_group = exponents == exponent
            group_rows = distinct_rows[in_group]  # (G,)
            offsets = np.arange(counts[in_group].max())  # (H,)
            indices = np.where(offsets < counts[in_group, None], starts[in_group, None] + offsets, -1)  # (G, H)
            stacked = np.hstack([self._factors[group_rows], sorted_lines[indices]])  # (G, d + 1 + H, d + 1)
            self._factors[group_rows] = np.linalg.qr(stacked, mode="r")

    def tally(self, strays: bool = False) -> Tally:
        """The pulls so far. `strays` says whether any reward has left the problem's range."""
        cells = np.flatnonzero(self._counts)
        rows, actions = np.divmod(cells, self._num_arms)
        return Tally(
            rows=rows,
            contexts=np.zeros_like(rows),
            actions=actions,
            counts=self._counts[cells].astype(np.int64),
            sums=self._sums[cells],
            scatter=self._scatter[cells],
            strays=strays,
            factors=self._factors.copy(),
            seen=np.concatenate(self._kept_contexts),
        )
