"""Contexts and their features, alike for a table of them and for continuous ones."""

from typing import NamedTuple

import numpy as np

from repbandit_gym.design.linalg import blocks, whiten
from repbandit_gym.interface.batches import Tally
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.streams import contexts_kept
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from .estimators import normal_equations, span_basis
from .state import Stateful


class Lines(NamedTuple):
    """A tally as data for least squares: each line's row, (r,) features, weight and mean reward."""

    rows: Array
    features: Array
    weights: Array
    means: Array


class Features(Stateful):
    """A problem's features in other coordinates: x @ transform, for a (d, r) transform, by default the identity."""

    STATE = ("transform",)

    def __init__(self, problem: Problem, transform: Array | None = None) -> None:
        self.problem, self.transform = problem, np.eye(problem.dim) if transform is None else transform

    @classmethod
    def spanned(cls, problem: Problem) -> "Features":
        """In an orthonormal basis of their span, as far as that is known."""
        return cls(problem, None if problem.continuous else span_basis(problem.features))

    @classmethod
    def whitened(cls, problem: Problem) -> tuple["Features", Array]:
        """In coordinates in which a table's Gram matrix is I; and the (r, d) map of a theta to those."""
        if problem.continuous:
            return cls(problem) / problem.feature_bound, np.eye(problem.dim) * problem.feature_bound
        transform, back = whiten(problem.features.reshape(-1, problem.dim))
        return (
            (cls(problem, transform), back)
            if transform.size
            else (cls(problem, zero := np.zeros((problem.dim, 1))), zero.T)
        )

    def __matmul__(self, matrix: Array) -> "Features":
        return Features(self.problem, self.transform @ matrix)

    def __truediv__(self, scale: float) -> "Features":
        return Features(self.problem, self.transform / scale)

    @property
    def size(self) -> int:
        """r."""
        return self.transform.shape[1]

    @property
    def table(self) -> Array:
        """(S, A, r) all of a finite problem's."""
        return self.of(self.problem.features)

    @property
    def longest(self) -> float:
        """A norm that none passes."""
        if self.problem.continuous:
            return float(self.problem.feature_bound * checks.NORM_SLACK * np.linalg.norm(self.transform, 2))
        return float(np.linalg.norm(self.table, axis=-1).max())

    def of(self, vectors: Array) -> Array:
        """The problem's (..., d) vectors as (..., r)."""
        return (vectors.reshape(-1, self.problem.dim) @ self.transform).reshape(*vectors.shape[:-1], self.size)

    def lines(self, tally: Tally) -> Lines:
        """Their squared residuals sum to the pulls' own, less a finite problem's `tally.scatter`."""
        if tally.factors is None:
            counts, pulled = tally.counts.astype(float), self.problem.features[tally.contexts, tally.actions]
            return Lines(tally.rows, self.of(pulled), counts, tally.sums / counts)
        lines = tally.factors.reshape(-1, self.problem.dim + 1)
        return Lines(np.arange(len(lines)) // lines.shape[1], self.of(lines[:, :-1]), np.ones(len(lines)), lines[:, -1])

    def normal_equations(self, tally: Tally, num_rows: int) -> tuple[Array, Array]:
        """The (R, r, r) Gram matrices and (R, r) moment vectors of a tally's rows."""
        if tally.factors is None:
            return normal_equations(tally, self.table, num_rows)
        pulled = self.of(tally.factors[..., :-1])
        return pulled.mT @ pulled, (pulled.mT @ tally.factors[..., -1:])[..., 0]

    def answers(self, thetas: Array) -> Array:
        """The recommendation that is greedy for (T, r) thetas: (T, S) actions, or (T, d) weights."""
        if self.problem.continuous:
            return thetas @ self.transform.T * self.problem.reward_unit
        table = self.table
        policies = np.empty((len(thetas), len(table)), dtype=np.int64)
        for block in blocks(len(thetas), table[..., 0].size):
            policies[block] = (
                (thetas[block] @ table.reshape(-1, self.size).T).reshape(-1, *table.shape[:2]).argmax(axis=2)
            )
        return policies


class ContextLog:
    """The contexts that some pulls have met: all of a table's, or the first `most` continuous ones."""

    def __init__(self, problem: Problem, most: int | None = None) -> None:
        self._most = most or contexts_kept(problem.num_arms, problem.dim)
        self._table, self._counts = np.asarray(problem.features), np.zeros(problem.num_contexts)

    def add(self, tally: Tally) -> None:
        """Take those of a batch."""
        if tally.seen is None:
            np.add.at(self._counts, tally.contexts, tally.counts.astype(float))
        elif (room := self._most - len(self._table)) > 0:
            self._table = np.concatenate([self._table, tally.seen[:room]])
            self._counts = np.ones(len(self._table))

    def met(self) -> tuple[Array, Array]:
        """(C, A, d) contexts, and how often each came."""
        met = np.flatnonzero(self._counts)
        return self._table[met], self._counts[met]

    def typical(self, most: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """At most `most` of them, with weights that stand for their distribution."""
        weights = self._counts / self._counts.sum()
        if np.count_nonzero(weights) > most:
            weights = rng.multinomial(most, weights) / most
        chosen = np.flatnonzero(weights)
        return self._table[chosen], weights[chosen]
