"""Unavailable arms, for any agent that works task by task: the tasks with the same arms form a problem of their own.

Batches and rewards flow down to the agents of the groups. Whoever owns the groups reads the results from them.
"""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from repbandit_gym.interface.batches import Pulls, Tally
from repbandit_gym.interface.goals import restricted
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array
from repbandit_gym.util.masks import groups_of


def task_budgets(problem: Problem) -> Array:
    """(M,) the budget in parts that differ by at most one pull."""
    assert problem.budget is not None
    each, extra = divmod(problem.budget, problem.num_tasks)
    return np.array([each + (task < extra) for task in range(problem.num_tasks)])


def part_of(problem: Problem, tasks: Array, arms: Array, budget: int | None) -> Problem:
    """The problem of these tasks with only these arms: their share of delta, and no claim of low rank."""
    prices = None if problem.prices is None else problem.prices[np.ix_(tasks, arms)]
    return dataclasses.replace(
        problem,
        features=problem.features if len(arms) == problem.num_arms else problem.features[:, arms],
        num_tasks=len(tasks),
        rank=problem.dim,
        delta=problem.delta / (problem.num_tasks / len(tasks)),
        goal=restricted(problem.goal, tasks, arms),
        budget=budget,
        prices=prices if prices is not None and prices.any() else None,
        max_spend=None,
        available=None,
        num_items=None,  # The agents that work in parts know nothing of items.
        paired=False,
    )


@dataclass(frozen=True, eq=False)
class Group:
    """Some tasks, the arms that they have, and the batched agent that works on them."""

    tasks: Array
    arms: Array
    agent: Any

    @property
    def cells(self) -> Any:
        """The index of the group's tasks and arms in an (M, n) table."""
        return np.ix_(self.tasks, self.arms)


StartAgent = Callable[[int, Problem, Any], Any]
"""Gives a started agent for the group with this number, problem and `Group.cells`."""


class Groups:
    """Runs the groups' agents side by side, and merges their batches.

    Args:
        problem: The whole problem.
        start_agent: Makes each group's agent.
        splits_budget: Whether each group gets its tasks' part of the budget.

    Attributes:
        members: The groups.
    """

    def __init__(self, problem: Problem, start_agent: StartAgent, splits_budget: bool) -> None:
        self._problem = problem
        self._waiting: list[tuple[Group, Pulls]] = []  # The batches that the merged one is made of.
        self.members: list[Group] = []
        budgets = task_budgets(problem) if splits_budget else None
        for number, (tasks, arms) in enumerate(groups_of(problem.available)):
            budget = None if budgets is None else max(1, budgets[tasks].sum())
            agent = start_agent(number, part_of(problem, tasks, arms, budget), np.ix_(tasks, arms))
            self.members.append(Group(tasks, arms, agent))

    def plan(self) -> Plan:
        """The groups' batches, merged by stage. Each merged batch's tally must go to `record`."""
        while True:
            asked = [(group, group.agent.next_batch()) for group in self.members]
            asked = [(group, batch) for group, batch in asked if isinstance(batch, Pulls)]
            if not asked:
                return
            stage = asked[0][1].stage
            self._waiting = [(group, batch) for group, batch in asked if batch.stage == stage]
            yield self._merged(stage)

    @property
    def waiting(self) -> list[Group]:
        """The groups that have a part in the batch that is out."""
        return [group for group, _ in self._waiting]

    def take_instead(self, batch: Pulls) -> bool:
        """Let each waiting group follow its part of this batch, which must have their tasks in their order."""
        if not np.array_equal(batch.tasks, self._merged(batch.stage).tasks):
            return False
        tables = np.split(batch.counts, np.cumsum([len(own.tasks) for _, own in self._waiting])[:-1])
        return all(
            group.agent.take_instead(Pulls(table[:, group.arms], own.tasks, own.stage))
            for (group, own), table in zip(self._waiting, tables, strict=True)
        )

    def _merged(self, stage: str) -> Pulls:
        kind = np.result_type(*{batch.counts.dtype for _, batch in self._waiting})
        tables = []
        for group, batch in self._waiting:
            table = np.zeros((len(batch.tasks), self._problem.num_arms), kind)
            table[:, group.arms] = batch.counts
            tables.append(table)
        tasks = np.concatenate([group.tasks[batch.tasks] for group, batch in self._waiting])
        return Pulls(np.vstack(tables), tasks, stage)

    def record(self, tally: Tally) -> None:
        """Hand each group its part of the merged batch's tally."""
        first_rows = np.cumsum([0, *(len(batch.tasks) for _, batch in self._waiting)])
        edges = np.searchsorted(tally.rows, first_rows)
        for index, (group, _) in enumerate(self._waiting):
            own = tally[edges[index] : edges[index + 1]]
            rows = own.rows - first_rows[index]
            actions = np.searchsorted(group.arms, own.actions)
            group.agent.observe_batch(dataclasses.replace(own, rows=rows, actions=actions))

    def recommend(self) -> Array:
        """The groups' answers, in the arms of the whole problem."""
        answers = [(group.tasks, group.arms, group.agent.recommend()) for group in self.members]
        return joined_answers(self._problem, answers)


def joined_answers(problem: Problem, parts: Iterable[tuple[Any, Array, Any]]) -> Array:
    """The answers to a problem, from the (tasks, arms, answers) of its parts, which number only their own arms."""
    chosen = np.zeros(problem.available.shape, dtype=bool)
    for tasks, arms, answers in parts:
        chosen[np.ix_(tasks, arms)] = problem.goal.chosen(np.asarray(answers), len(arms))
    return chosen if problem.goal.has_masks else chosen.argmax(axis=1)
