"""Unavailable arms, for any agent that works task by task: one copy of it for the tasks with the same arms."""

import copy
import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from repbandit_gym.interface.batches import Pulls, Tally
from repbandit_gym.interface.guarantees import weaker
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array
from repbandit_gym.util.masks import groups_of

if TYPE_CHECKING:
    from .base import BAIAgent


def task_budgets(problem: Problem) -> Array:
    """(M,) the budget in parts that differ by at most one pull."""
    assert problem.budget is not None
    each, extra = divmod(problem.budget, problem.num_tasks)
    return np.array([each + (task < extra) for task in range(problem.num_tasks)])


def part_of(problem: Problem, num_tasks: int, arms: Array, budget: int | None) -> Problem:
    """The problem of that many tasks with only these arms: their share of delta, and no claim of low rank."""
    features = problem.features if len(arms) == problem.num_arms else problem.features[:, arms]
    delta = problem.delta / (problem.num_tasks / num_tasks)
    return dataclasses.replace(
        problem, features=features, num_tasks=num_tasks, rank=problem.dim, delta=delta, budget=budget, available=None
    )


class Group(NamedTuple):
    """Some tasks, the arms that they have, and the agent that works on them."""

    tasks: Array
    arms: Array
    agent: "BAIAgent"


class Groups:
    """Runs the copies side by side, and merges their batches.

    Attributes:
        members: The groups.
    """

    def __init__(self, agent: "BAIAgent") -> None:
        problem, groups = agent.problem, groups_of(agent.problem.available)
        budgets = task_budgets(problem) if agent.mode == "fixed-budget" else None
        self._problem, self.members = problem, [Group(*group, copy.copy(agent)) for group in groups]
        for index, (tasks, arms, member) in enumerate(self.members):
            member.parent, member.cells = agent, np.ix_(tasks, arms)
            budget = None if budgets is None else max(1, budgets[tasks].sum())
            agent.start_member(index, member, part_of(problem, len(tasks), arms, budget), agent.rng.spawn(1)[0])
        self._waiting: list[tuple[Group, Pulls]] = []

    def plan(self, agent: "BAIAgent") -> Plan:
        """The copies' batches, merged by stage."""
        while batches := [
            (group, batch) for group in self.members if isinstance(batch := group.agent.next_batch(), Pulls)
        ]:
            stage = batches[0][1].stage
            self._waiting = [(group, batch) for group, batch in batches if batch.stage == stage]
            kind = np.result_type(*{batch.counts.dtype for _, batch in self._waiting})
            tables = [np.zeros((len(batch.tasks), self._problem.num_arms), kind) for _, batch in self._waiting]
            for table, (group, batch) in zip(tables, self._waiting, strict=True):
                table[:, group.arms] = batch.counts
            yield Pulls(
                np.vstack(tables), np.concatenate([group.tasks[batch.tasks] for group, batch in self._waiting]), stage
            )
        for tasks, arms, member in self.members:
            agent.active_arms[np.ix_(tasks, arms)] = member.active_arms
            agent.guarantee = weaker(agent.guarantee, member.guarantee)
        agent.end_phase(open_tasks=len(agent.open_tasks()))

    def record(self, tally: Tally) -> None:
        """Hand each copy its part of the merged batch's tally."""
        firsts = np.cumsum([0, *(len(batch.tasks) for _, batch in self._waiting)])
        edges = np.searchsorted(tally.rows, firsts)
        for index, (group, _) in enumerate(self._waiting):
            part = tally[edges[index] : edges[index + 1]]
            actions = np.searchsorted(group.arms, part.actions)
            group.agent.observe_batch(dataclasses.replace(part, rows=part.rows - firsts[index], actions=actions))

    def recommend(self) -> Array:
        """(M,) the copies' answers."""
        answers = np.empty(self._problem.num_tasks, dtype=np.intp)
        for tasks, arms, member in self.members:
            answers[tasks] = arms[member.recommend()]
        return answers
