"""A batch's leaders and stakes as a study stores them, so that they can be settled again after a change.

A record names tasks and arms by their numbers, and so keeps its meaning when others are added or retired. Its keys
are part of the format of studies:

- `tasks`: (T, 1) the tasks that bet.
- `leaders`: (K, 2) a task, and an arm of its candidate answer.
- `pairs`: (K, 3) a task, the arm that it bets on, and the arm that it bets against. A threshold is the arm -1.
- `stakes`: (K,) the stake on each of those pairs.
- `strict_pairs`, `strict_stakes`: The same for the pairs that say that an arm is beyond a margin. They may be absent.
- `cells`: (K, 2) a task and an arm, for a bet on fresh draws in a range.
- `guesses`: (K, 3) the mean, the precision and the kind of bound that such a bet has chosen for each of those cells.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from repbandit_gym.interface.goals import restricted
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array

from .bets import Bet, DrawBet
from .bounded import Guesses
from .e_processes import EProcesses
from .numerics import UNBOUNDED

Record = Mapping[str, Array]

_THRESHOLD = -1
_ABSENT = -2
_VALUES = {"pairs": "stakes", "strict_pairs": "strict_stakes", "cells": "guesses"}  # The values of these tables' rows.
NO_BETS: Record = {
    "tasks": np.zeros((0, 1), dtype=np.intp),
    "leaders": np.zeros((0, 2), dtype=np.intp),
    "pairs": np.zeros((0, 3), dtype=np.intp),
    "stakes": np.zeros(0),
    "strict_pairs": np.zeros((0, 3), dtype=np.intp),
    "strict_stakes": np.zeros(0),
    "cells": np.zeros((0, 2), dtype=np.intp),
    "guesses": np.zeros((0, 3)),
}


def record_bet(bet: Bet, wealth: EProcesses, problem: Problem) -> Record:
    """Write down the leaders and stakes of a placed batch."""
    if not bet.stakes.size:
        return NO_BETS
    tasks = bet.tasks
    record = dict(NO_BETS)
    record["tasks"] = tasks[:, None]
    rows, arms = np.nonzero(problem.goal.chosen(wealth.leaders[tasks], problem.num_arms))
    record["leaders"] = np.column_stack([tasks[rows], arms])
    highs, lows = _compared_arms(wealth, tasks, problem.num_arms)
    for key, is_of_the_kind in _kinds_of_pairs(wealth, tasks).items():
        rows, columns = np.nonzero(bet.stakes * is_of_the_kind)
        record[key] = np.column_stack([tasks[rows], highs[rows, columns], lows[rows, columns]])
        record[_VALUES[key]] = bet.stakes[rows, columns]
    return record


def record_guesses(bet: DrawBet) -> Record:
    """Write down the guesses of a bet in a range. Other bets have none."""
    if not bet.means.size:
        return {}
    rows, arms = np.indices(bet.means.shape).reshape(2, -1)
    return {
        "cells": np.column_stack([bet.tasks[rows], arms]),
        "guesses": np.column_stack([bet.means.ravel(), bet.precisions.ravel(), bet.binary[rows]]),
    }


def _kinds_of_pairs(wealth: EProcesses, tasks: Array) -> dict[str, Array]:
    """Give the mask of the comparisons that each of a record's two tables of pairs holds."""
    is_strict = wealth.comparisons(tasks).is_strict
    return {"pairs": ~is_strict, "strict_pairs": is_strict}


def _compared_arms(wealth: EProcesses, tasks: Array, num_arms: int) -> tuple[Array, Array]:
    """Find the (T, P) arms on each side of these tasks' comparisons."""
    from_one = np.tile(np.arange(1, num_arms + 1), (len(tasks), 1))  # `sides` gives 0 for a threshold.
    highs, lows = np.broadcast_arrays(*wealth.comparisons(tasks).sides(from_one))
    return highs - 1, lows - 1


def joined(records: Iterable[Record]) -> Record:
    """Join the records of different tasks."""
    records = [NO_BETS, *records]
    return {key: np.concatenate([record[key] for record in records]) for key in NO_BETS}


def renumbered(record: Record, task_numbers: Array, arm_numbers: Array) -> Record:
    """Give task i the number `task_numbers[i]`, and likewise the arms. What `numbers_among` left out is dropped."""
    arm_numbers = np.append(arm_numbers, _THRESHOLD)
    record = {**NO_BETS, **record}
    new = {}
    for key in ("tasks", "leaders", *_VALUES):
        numbers = np.column_stack([task_numbers[record[key][:, 0]], arm_numbers[record[key][:, 1:]]])
        is_kept = (numbers != _ABSENT).all(axis=1)
        new[key] = numbers[is_kept]
        if key in _VALUES:
            new[_VALUES[key]] = record[_VALUES[key]][is_kept]
    return new


def numbers_among(kept: Array, count: int) -> Array:
    """Number those of `count` tasks or arms that are kept by their places in `kept`, and mark the others as absent."""
    numbers = np.full(count, _ABSENT)
    numbers[kept] = np.arange(len(kept))
    return numbers


class RecordedBets:
    """A record's bets on some tasks, as far as today's problem allows them.

    Which bets are left out depends on the problem and the record alone, never on their rewards. So the rest stay fair.

    Args:
        record: What `record_bet` gave.
        problem: The problem as it now stands.
        tasks: (T,) the tasks of the batch.

    Attributes:
        tasks: As given.
        has_a_bet: (T,) the tasks that are in the record.
    """

    def __init__(self, record: Record, problem: Problem, tasks: Array) -> None:
        self.tasks = tasks
        self._problem = problem
        self._by_row = renumbered(record, numbers_among(tasks, problem.num_tasks), np.arange(problem.num_arms))
        self.has_a_bet = np.isin(np.arange(len(tasks)), self._by_row["tasks"])

    def leaders(self) -> tuple[Array, Array]:
        """Give the tasks whose candidate answers are still allowed, and those answers."""
        problem = self._problem
        available = problem.available[self.tasks]
        chosen = np.zeros(available.shape, dtype=bool)
        chosen[tuple(self._by_row["leaders"].T)] = True
        answers = restricted(problem.goal, self.tasks).answers(np.where(chosen, UNBOUNDED, -UNBOUNDED), available)
        is_allowed = self.has_a_bet & (problem.goal.chosen(answers, problem.num_arms) == chosen).all(axis=1)
        return self.tasks[is_allowed], answers[is_allowed]

    def stakes(self, wealth: EProcesses) -> Array:
        """Give the (T, P) stakes on the present comparisons. A retired arm has no part in any."""
        highs, lows = _compared_arms(wealth, self.tasks, self._problem.num_arms)
        rows = np.arange(len(self.tasks))[:, None]
        stakes = np.zeros(highs.shape)
        for key, is_of_the_kind in _kinds_of_pairs(wealth, self.tasks).items():
            present = np.where(is_of_the_kind, self._key(rows, highs, lows), -1).ravel()
            recorded = self._key(*self._by_row[key].T)
            _, of_recorded, of_present = np.intersect1d(recorded, present, return_indices=True)
            stakes.flat[of_present] = self._by_row[_VALUES[key]][of_recorded]
        is_allowed = np.column_stack([self._problem.available[self.tasks], np.ones(len(rows), dtype=bool)])
        return stakes * is_allowed[rows, highs] * is_allowed[rows, lows]

    def _key(self, rows: Array, highs: Array, lows: Array) -> Array:
        """One number for each row and pair."""
        base = self._problem.num_arms + 1
        return (rows * base + highs + 1) * base + lows + 1

    def guesses(self, rows: Array) -> Guesses:
        """Give the guesses of some rows of a bet in a range. A new arm had no pull, so any guess will do."""
        shape = (len(self.tasks), self._problem.num_arms)
        means = np.full(shape, 0.5)
        precisions = np.ones(shape)
        binary = np.zeros(shape, dtype=bool)
        cells = tuple(self._by_row["cells"].T)
        means[cells], precisions[cells], binary[cells] = self._by_row["guesses"].T
        return Guesses(means[rows], precisions[rows], binary[rows].max(axis=1))
