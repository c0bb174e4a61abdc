"""The distribution, over the tasks, of psi: the variance of the part of theta that is a task's own."""

from dataclasses import dataclass

import numpy as np

from repbandit_gym.util.checks import Array

_GRID = 3.0 ** np.arange(-11, 1)  # psi, as a part of the largest that a task could need.
_WIDTHS = {0.6: 0.9, 1.2: 0.1}  # The deviations of log psi between tasks, with their prior weights.
_STRAYS = {0.01: 0.97, 2.0: 0.03}  # The expected numbers of tasks that follow no level, likewise.
_WIDER = {0.6: 0.8, 1.2: 0.15, 2.4: 0.05}, {0.01: 0.7, 20.0: 0.3}  # The same two for a run that spends a budget.
_MOST_EXACT, _LAX = 0.75, 0.02  # The prior chance of an exactly low rank, and the delta from which it is 0.


@dataclass(frozen=True, eq=False)
class Spreads:
    """The candidate distributions of psi.

    Attributes:
        grid: (G,) the values of psi.
        tables: (L, G) each candidate's probabilities.
        weights: (L,) their prior weights.
    """

    grid: Array
    tables: Array
    weights: Array

    @classmethod
    def up_to(cls, largest: float, num_tasks: int, share: bool, delta: float | None) -> "Spreads":
        """Log-normals with a few strays, for a run that stops at `delta` or else spends a budget. One alone strays.

        To reach a small delta, a run must be ready to believe in an exactly low rank. At a lax one, that belief alone
        would let it stop. A run that spends a budget would cease to explore, so its prior leans to large levels.
        """
        exact = 0.0 if delta is None else np.clip(1 - delta / _LAX, 0, _MOST_EXACT)
        logs, anywhere = np.log(_GRID), np.sqrt(_GRID) / np.sqrt(_GRID).sum()
        if not share:
            return cls(largest * _GRID, anywhere[None], np.ones(1))
        levels, tables, weights = np.linspace(logs[0], logs[-1], 2 * len(logs) - 1), [], []
        level_weights = np.exp((1.5 if delta is None else 0.5) * levels)
        level_weights[0] += level_weights.sum() * exact / (1 - exact)
        widths, stray_counts = _WIDER if delta is None else (_WIDTHS, _STRAYS)
        for width, width_weight in widths.items():
            bells = np.exp(-(((logs - levels[:, None]) / width) ** 2) / 2)
            for strays, stray_weight in stray_counts.items():
                part = strays / (num_tasks + strays)
                tables.append((1 - part) * bells / bells.sum(axis=1, keepdims=True) + part * anywhere)
                weights.append(level_weights * width_weight * stray_weight)
        return cls(largest * _GRID, np.vstack(tables), np.concatenate(weights))

    def learn(self, scores: Array) -> Array:
        """The (L,) posterior weights, from (T, G) log-likelihoods."""
        logs = np.log(relative(scores) @ self.tables.T).sum(axis=0) + np.log(self.weights)
        return relative(logs) / relative(logs).sum()

    def evidence(self, scores: Array) -> float:
        """The log-likelihood of all tasks, with psi and its distribution summed out."""
        logs = np.log(relative(scores) @ self.tables.T).sum(axis=0) + np.log(self.weights)
        return float(np.logaddexp.reduce(logs) + scores.max(axis=1).sum())

    def of_tasks(self, scores: Array, weights: Array) -> Array:
        """(T, G) each task's posterior on the grid, under these posterior weights."""
        likelihoods = relative(scores)
        return likelihoods * ((weights / (likelihoods @ self.tables.T)) @ self.tables)


def relative(logs: Array) -> Array:
    """Likelihoods from their logarithms, over the largest of each row."""
    return np.exp(logs - logs.max(axis=-1, keepdims=True))
