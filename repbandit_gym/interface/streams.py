"""The tally of a batch with continuous contexts, in memory that does not grow with its pulls."""

import numpy as np

from ..util.checks import Array
from ..util.totals import scatter_between, totals_by_cell
from .batches import INT64_SAFE, Tally
from .problem import Problem

MAX_DRAWN = 3 * 10**11
"""The most features of continuous contexts that a run may plan to draw: about an hour's work."""


def most_pulls(problem: Problem) -> int:
    """The most pulls with contexts that can be simulated."""
    return MAX_DRAWN // (problem.num_arms * problem.dim) if problem.continuous else INT64_SAFE


def contexts_kept(num_arms: int, dim: int) -> int:
    """The most contexts that a tally holds: 16 MiB of them."""
    return max(1, 2**21 // (num_arms * dim))


class Stream:
    """Takes a batch's pulls piece by piece."""

    def __init__(self, num_rows: int, num_arms: int, dim: int) -> None:
        self._counts, self._sums, self._scatter = np.zeros((3, num_rows * num_arms))
        self._factors, self._num_arms = np.zeros((num_rows, dim + 1, dim + 1)), num_arms
        self._seen, self._room = [np.zeros((0, num_arms, dim))], contexts_kept(num_arms, dim)

    def add(self, rows: Array, contexts: Array, actions: Array, rewards: Array) -> None:
        """Add N pulls, made in these (N, A, d) contexts."""
        if self._room > 0:
            self._seen.append(contexts[: self._room].copy())
            self._room -= len(contexts)
        cells, counts, sums, scatter = totals_by_cell(rows * self._num_arms + actions, rewards)
        self._scatter[cells] += scatter + scatter_between(self._counts[cells], self._sums[cells], counts, sums)
        self._counts[cells] += counts
        self._sums[cells] += sums
        self._factorise(rows, np.column_stack([contexts[np.arange(len(rows)), actions], rewards]))

    def _factorise(self, rows: Array, lines: Array) -> None:
        """A QR decomposition for each row, which unlike sums of products keeps small residuals exact."""
        own, starts, counts = np.unique(rows[order := np.argsort(rows)], return_index=True, return_counts=True)
        lines, heights = np.vstack([lines[order], 0 * lines[:1]]), np.frexp(counts)[1]
        for height in np.unique(heights):  # Rows with about as many lines are padded alike, and go together.
            some = heights == height
            places = np.arange(counts[some].max())
            padded = lines[np.where(places < counts[some, None], starts[some, None] + places, -1)]
            self._factors[own[some]] = np.linalg.qr(np.hstack([self._factors[own[some]], padded]), mode="r")

    def tally(self, strays: bool = False) -> Tally:
        """The pulls so far."""
        cells = np.flatnonzero(self._counts)
        rows, actions = np.divmod(cells, self._num_arms)
        counts, sums, scatter = self._counts[cells].astype(np.int64), self._sums[cells], self._scatter[cells]
        kept = {"factors": self._factors.copy(), "seen": np.concatenate(self._seen)}
        return Tally(rows, np.zeros_like(rows), actions, counts, sums, scatter=scatter, strays=strays, **kept)
