"""The adaptor that runs a single-task agent on each task."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from repbandit_gym.interface.guarantees import PROVEN, assumptions_of, proof_of, relabel, weaker
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import check_fit
from repbandit_gym.interface.registry import check_methods, declared_goals, describe_agent, make_agent
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import InputError

from ..common.groups import joined_answers, part_of, task_budgets
from .fixed_budget import require_budget


@dataclass
class _Copy:
    """The agent of one task.

    Attributes:
        agent: The copy of the user's agent.
        arms: The task's available arms. The agent knows each by its position here.
        pulls_left: What remains of the task's part of the budget. It is infinite if the budget is not divided.
    """

    agent: Any
    arms: Array
    pulls_left: float

    @property
    def spent(self) -> bool:
        return self.pulls_left == 0


class PerTask:
    """Give each task its own copy of an agent, at confidence delta / M, and let the copies pull in turn.

    A copy sees a problem with one task, its available arms, and no claim of low rank. A fixed-budget agent gets
    an equal part of the budget. The setting, mode, goals and guarantee are those of the agent.

    Args:
        agent: An agent, or its name.
        **params: Its parameters, if it is given by name.

    Example:
        >>> PerTask("LinGapE", threshold="heuristic").guarantee
        'heuristic'
    """

    guarantee = "the agent's"
    supports_unavailable = True

    def __init__(self, agent: Any = "LinGapE", **params: Any) -> None:
        if params and not isinstance(agent, str):
            raise InputError(f"the agent is already built, so {', '.join(params)} cannot be set; pass its name")
        self._template = make_agent(agent, **params) if isinstance(agent, str) else check_methods(agent)
        if hasattr(self._template, "reveal"):
            raise InputError("PerTask shows no truth to its copies; run the oracle agent directly")
        description = describe_agent(self._template)
        self.setting = description["setting"]
        self.mode = description["mode"]
        self.guarantee = description["guarantee"]
        self.goals = tuple(declared_goals(self._template) - {"overall"})
        self.needs_noise_std = getattr(self._template, "needs_noise_std", True)
        self.assumes = tuple(set(getattr(self._template, "assumes", ())) - {"rank"})
        self._copies: list[_Copy] = []

    def assumes_on(self, problem: Problem) -> set[str]:
        """What the agent's proof needs on one task of `problem`. One task's rank is never in doubt."""
        one_task = part_of(problem, np.arange(1), np.arange(problem.num_arms), problem.budget)
        assumed = set(assumptions_of(self._template, one_task))
        for member in self._copies:
            if getattr(member.agent, "refuted", None):  # A copy that has given up one claim may lean on others.
                assumed.update(assumptions_of(member.agent, one_task))
        return assumed - {"rank"}

    @property
    def refuted(self) -> list[str]:
        """The claims that every copy has refuted, and so that none leans on."""
        if not self._copies:
            return []
        by_copy = [set(getattr(member.agent, "refuted", ())) for member in self._copies]
        return sorted(set.intersection(*by_copy))

    @property
    def certified(self) -> Array:
        """(M,) the tasks whose copy has proven its answer. A copy that its budget has cut short has not."""
        waiting = set(self._queue)
        certified = np.zeros(len(self._copies), dtype=bool)
        for task, member in enumerate(self._copies):
            # Where a copy does not say, it has finished if it declined to pull, or if it meant to spend its budget.
            seems_finished = self.mode == "fixed-budget" if member.spent else task not in waiting
            stopped = getattr(member.agent, "finished", seems_finished)
            # For a single task, a proof of the mean regret is a proof of that task.
            certified[task] = proof_of(member.agent, 1, stopped=stopped, problem=self._problem).guarantee == PROVEN
        return certified

    @property
    def finished(self) -> bool:
        """Whether every copy has stopped, or has spent its part of the budget."""
        waiting = (self._copies[task] for task in self._queue)
        return all(member.spent or getattr(member.agent, "finished", False) for member in waiting)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Start a copy on each task of `problem`, with a random stream of its own from `rng`."""
        check_fit(self, problem)
        budgets = self._task_budgets(problem)
        self._copies = []  # What the last run's copies refuted must not reach the new label.
        relabel(self, problem)
        self._problem = problem
        self._has_all_arms = problem.complete
        self._queue = list(range(problem.num_tasks))  # The tasks whose copies may still want pulls.
        self._turn = 0  # The position in the queue of the task that pulls next.

        task_problems: dict[tuple[Any, ...], Problem] = {}  # Tasks that are alike share one problem.
        may_differ = problem.prices is not None or problem.goal.kind == "cheapest"
        for task, (budget, stream) in enumerate(zip(budgets, rng.spawn(problem.num_tasks), strict=True)):
            arms = np.flatnonzero(problem.available[task])
            kind = (arms.tobytes(), budget, may_differ and task)
            if kind not in task_problems:
                task_problems[kind] = part_of(problem, np.array([task]), arms, budget or problem.budget)
            agent = copy.deepcopy(self._template)
            agent.reset(task_problems[kind], stream)
            self._copies.append(_Copy(agent, arms, pulls_left=budget or math.inf))

    def _task_budgets(self, problem: Problem) -> list[int | None]:
        """Each task's part of the budget, or None for each if the copies are to stop by themselves."""
        if problem.budget is None or self.mode == "fixed-confidence":
            return [None] * problem.num_tasks
        require_budget(self, problem, each=1)
        return task_budgets(problem).tolist()

    def act(self, observation: Any) -> tuple[int, int] | None:
        """The (task, arm) of the next copy that wants a pull, or None when no copy does."""
        while self._queue:
            self._turn %= len(self._queue)
            task = self._queue[self._turn]
            member = self._copies[task]
            action = None if member.spent else member.agent.act(observation)
            if action is None:
                del self._queue[self._turn]
                continue
            arm = action[1]
            if not self._has_all_arms:
                position = checks.whole("arm", arm, 0, len(member.arms) - 1)
                arm = int(member.arms[position])
            return task, arm
        return None

    def observe(self, observation: Any, action: tuple[int, int], reward: float) -> None:
        """Pass the reward to the copy of the task that was pulled."""
        task, arm = action
        member = self._copies[task]
        position = arm if self._has_all_arms else int(np.searchsorted(member.arms, arm))
        member.agent.observe(observation, (0, position), checks.reward(reward))
        self.guarantee = weaker(self.guarantee, getattr(member.agent, "guarantee", ""))
        member.pulls_left -= 1
        self._turn += 1

    def recommend(self) -> Array:
        """The copies' answers, with one row for each task."""
        answers = [np.asarray(member.agent.recommend()) for member in self._copies]
        if self._has_all_arms:
            return np.concatenate(answers)
        parts = [([task], member.arms, answers[task]) for task, member in enumerate(self._copies)]
        return joined_answers(self._problem, parts)
