"""The first stage of a proof of mean regret: another agent explores, and proposes the answers."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from repbandit_gym.interface.batches import Pulls, Tally
from repbandit_gym.interface.one_by_one import OneByOne
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import BatchedAgent, as_told, check_fit
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import AssumptionWarning, InputError

from .settings import SETTINGS


class Proposal:
    """Runs a proposer, in batches if it has them, and otherwise pull by pull.

    Args:
        agent: The proposer, which is not yet reset.
        problem: The problem of the whole run.
        most_pulls: The proposer's budget. By default it has a part of the problem's.
        is_binding: Whether the first attempt must prove the proposer's answers as they are.
    """

    def __init__(self, agent: Any, problem: Problem, most_pulls: int | None, is_binding: bool) -> None:
        epsilon_factor = SETTINGS.kept_answers if is_binding else SETTINGS.first_guesses
        self._agent = agent
        self._pulls = 0
        self._is_batch = False
        problem = as_told(None, problem)
        if most_pulls is None and problem.budget is not None:
            most_pulls = max(int(SETTINGS.budget_to_learn * problem.budget), 1)
        if most_pulls is None and getattr(agent, "mode", None) == "fixed-budget":
            raise InputError(f"the proposer {type(agent).__name__} spends a fixed budget; set `proposer_pulls`")
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):  # It has been given once.
            self._problem = dataclasses.replace(
                problem, epsilon=epsilon_factor * problem.epsilon, budget=most_pulls, max_spend=None
            )
        check_fit(agent, self._problem)
        self._one_by_one = OneByOne(agent, self._problem)

    def start(self, rng: np.random.Generator, state: Mapping[str, Array] | None = None) -> None:
        """Reset the proposer, or resume it from what `state` gave."""
        if state is None:
            self._agent.reset(self._problem, rng)
            return
        self._pulls = int(state["proposed_pulls"])
        self._is_batch = True
        self._agent.resume(self._problem, rng, state)

    def state(self) -> dict[str, Any]:
        """The state of a resumable proposer whose batch is out."""
        return {**self._agent.state(), "proposed_pulls": self._pulls}

    @property
    def can_be_stored(self) -> bool:
        """Whether `state` may be called now."""
        return self._is_batch and hasattr(self._agent, "resume")

    def next_pulls(self) -> Pulls | None:
        """What the proposer asks for next, with each task once; or None when it has stopped or spent its budget."""
        batch = self._ask()
        if batch is not None and batch.counts[~self._problem.available[batch.tasks]].any():
            raise InputError("the proposer pulled an unavailable arm; use one that allows for missing cells")
        return batch

    def _ask(self) -> Pulls | None:
        budget = self._problem.budget
        if budget is not None and self._pulls >= budget:
            return None
        batch = self._agent.next_batch() if isinstance(self._agent, BatchedAgent) else None
        self._is_batch = isinstance(batch, Pulls) and len(np.unique(batch.tasks)) == len(batch.tasks)
        if isinstance(batch, Pulls) and self._is_batch:
            return batch if budget is None else Pulls(batch.first(budget - self._pulls), batch.tasks)
        return self._one_by_one.next_batch()

    def observe(self, tally: Tally) -> None:
        """Hand the proposer the rewards of `next_pulls`."""
        self._pulls += tally.total
        (self._agent if self._is_batch else self._one_by_one).observe_batch(tally)

    def answers(self) -> Array:
        """(M,) the proposer's answers."""
        problem = self._problem
        answers = problem.goal.check(self._agent.recommend(), problem.available.shape)
        if not problem.available[np.arange(len(answers)), answers].all():
            raise InputError("the proposer answered with an unavailable arm; use one that allows for missing cells")
        return answers
