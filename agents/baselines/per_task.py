"""The adaptor that runs a single-task agent on each task."""

import copy
from typing import Any

import numpy as np

from repbandit_gym.interface.guarantees import assumptions_of, proof_of, relabel, weaker
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import check_fit
from repbandit_gym.interface.registry import check_methods, describe_agent, make_agent
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import InputError

from ..common.groups import part_of, task_budgets
from .fixed_budget import require_budget


class PerTask:
    """Give each task its own copy of an agent, at confidence delta / M, and let the copies pull in turn.

    A copy sees a problem with one task, its available arms, and no claim of low rank. A fixed-budget agent gets
    an equal part of the budget. The setting, mode and guarantee are those of the agent.

    Args:
        agent: An agent, or its name.
        **params: Its parameters, if it is given by name.
    """

    guarantee = "the agent's"
    supports_unavailable = True

    def __init__(self, agent: Any = "LinGapE", **params: Any) -> None:
        if params and not isinstance(agent, str):
            raise InputError(f"the agent is already built, so {', '.join(params)} cannot be set; pass its name")
        self._template = make_agent(agent, **params) if isinstance(agent, str) else check_methods(agent)
        if hasattr(self._template, "reveal"):
            raise InputError("PerTask shows no truth to its copies; run the oracle agent directly")
        self.setting, self.mode, self.guarantee = describe_agent(self._template).values()
        self._copies: list[Any] = []
        self.needs_noise_std = getattr(self._template, "needs_noise_std", True)
        self.assumes = tuple(set(getattr(self._template, "assumes", ())) - {"rank"})

    def assumes_on(self, problem: Problem) -> set[str]:
        """What the agent's proof needs on one task, whose rank is never in doubt."""
        one_task = part_of(problem, 1, np.arange(problem.num_arms), problem.budget)
        refuting = [agent for agent in self._copies if getattr(agent, "refuted", None)]
        assumed = set().union(*(assumptions_of(agent, one_task) for agent in (self._template, *refuting)))
        return assumed - {"rank"}

    @property
    def refuted(self) -> list[str]:
        """The claims that every copy has refuted, and so that none leans on."""
        by_copy = [set(getattr(agent, "refuted", ())) for agent in self._copies]
        return sorted(set.intersection(*by_copy)) if by_copy else []

    @property
    def certified(self) -> Array:
        """(M,) the tasks whose copy has proven its answer. One that has used up its part of the budget has not."""
        waiting = set(self._queue)
        certified = np.zeros(len(self._copies), dtype=bool)
        for task, agent in enumerate(self._copies):
            spent = self._left[task] == 0
            declined = task not in waiting and not spent
            stopped = getattr(agent, "finished", declined or (spent and self.mode == "fixed-budget"))
            certified[task] = proof_of(agent, 1, stopped=stopped).certified[0]
        return certified

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Start a copy on each task."""
        check_fit(self, problem)
        budgets: list[int | None] = [None] * problem.num_tasks
        if problem.budget is not None and self.mode != "fixed-confidence":
            require_budget(self, problem, 1)
            budgets = list(task_budgets(problem).tolist())
        self._copies = []
        relabel(self, problem)
        self._arms, self._complete = [np.flatnonzero(row) for row in problem.available], problem.complete
        self._copies = [copy.deepcopy(self._template) for _ in budgets]
        problems: dict[tuple[bytes, int | None], Problem] = {}
        for agent, arms, budget, stream in zip(self._copies, self._arms, budgets, rng.spawn(len(budgets)), strict=True):
            if (key := (arms.tobytes(), budget)) not in problems:
                problems[key] = part_of(problem, 1, arms, budget or problem.budget)
            agent.reset(problems[key], stream)
        self._left = [budget or -1 for budget in budgets]
        self._queue, self._next = list(range(len(budgets))), 0

    @property
    def finished(self) -> bool:
        """Whether every copy has stopped or spent its part."""
        return all(self._left[task] == 0 or getattr(self._copies[task], "finished", False) for task in self._queue)

    def act(self, observation: Any) -> tuple[int, int] | None:
        """The pull of the next copy that wants one."""
        while self._queue:
            self._next %= len(self._queue)
            task = self._queue[self._next]
            if self._left[task] and (action := self._copies[task].act(observation)) is not None:
                arms, arm = self._arms[task], action[1]
                return task, arm if self._complete else int(arms[checks.whole("arm", arm, 0, len(arms) - 1)])
            del self._queue[self._next]
        return None

    def observe(self, observation: Any, action: tuple[int, int], reward: float) -> None:
        """Pass the reward to the task's copy."""
        arm = action[1] if self._complete else int(np.searchsorted(self._arms[action[0]], action[1]))
        self._copies[action[0]].observe(observation, (0, arm), checks.reward(reward))
        self.guarantee = weaker(self.guarantee, getattr(self._copies[action[0]], "guarantee", ""))
        self._left[action[0]] -= 1
        self._next += 1

    def recommend(self) -> Array:
        """The copies' answers, stacked."""
        answers = np.concatenate([np.asarray(agent.recommend()) for agent in self._copies])
        if self._complete:
            return answers
        return np.array([arms[int(answer)] for arms, answer in zip(self._arms, answers, strict=True)])
