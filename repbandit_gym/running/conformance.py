"""Checking that an agent keeps the protocol."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np

from ..envs.core import core_of
from ..instances import make_instance
from ..interface.goals import load_goal
from ..interface.registry import GOALS_WITH_TERMS, describe_agent, make_agent
from ..util import checks
from .runner import agent_rng, prepare

# The pulls within which an agent must stop. More would pass slower agents, and make a failing check take longer.
_MAX_PULLS_TO_STOP = 1_000_000
# The budget of the other checks. A larger one reaches more of an agent's stages, and takes longer.
_SHORT_BUDGET = 600
_SETTING_OF_ENV = {"RepBAI-v0": "BAI", "RepBPI-v0": "BPI", "RepBPI-Continuous-v0": "BPI"}


@dataclass(frozen=True)
class Finding:
    """One check's outcome.

    Attributes:
        check: The rule that was checked.
        fault: What to mend. It is empty if the check passed.
    """

    check: str
    fault: str


class _Fault(Exception):
    """An agent has broken a rule. The message says what to mend."""


def check_agent(name: str, /, env_params: dict[str, Any] | None = None, **params: Any) -> list[Finding]:
    """Run an agent on small, easy problems, pull by pull, and report on each rule of the protocol.

    Args:
        name: As for `make_agent`.
        env_params: Changes to the test env, for an agent that is tied to certain sizes. `id` names another env.
            With the `goal` "mean-regret", the agent's `regret_bound` is checked too.
        **params: The agent's parameters.

    Returns:
        A finding for each rule, whether the agent keeps it or not.

    Example:
        >>> [finding for finding in check_agent("RandomPulls") if finding.fault]
        []
    """
    env_params = env_params or {}
    name_or_goal = env_params.get("goal", "best-arm")
    checker = _Checker(lambda: make_agent(name, **params), env_params)
    rules = {
        "the answer's shape": checker.check_answers,
        "valid actions": checker.check_actions,
        "seeding": checker.check_seeding,
        "reuse after reset": checker.check_reuse,
        "stopping": checker.check_stopping,
    }
    if name_or_goal not in GOALS_WITH_TERMS and not load_goal(name_or_goal).is_by_task:
        rules["the regret bound"] = checker.check_regret_bound
    return [Finding(rule, _fault_found_by(check)) for rule, check in rules.items()]


def _fault_found_by(check: Callable[[], None]) -> str:
    """What a check says to mend, or where the agent raised an error. It is "" if the check passes."""
    try:
        check()
    except _Fault as fault:
        return str(fault)
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__} at {frame.filename}:{frame.lineno}: {error}"
    return ""


@dataclass(frozen=True)
class _Transcript:
    """What an agent did in a run. `ended` is false if the run was broken off."""

    actions: list[tuple[int, int]]
    answer: Any
    ended: bool


class _Checker:
    """The checks of one agent. Each `check_` method raises `_Fault` if the agent breaks its rule."""

    def __init__(self, new_agent: Callable[[], Any], env_params: dict[str, Any]) -> None:
        declared = describe_agent(new_agent())
        self._new_agent = new_agent
        self._mode = declared["mode"]
        self._env_params = dict(env_params)
        usual_id = "RepBPI-v0" if declared["setting"] == "BPI" else "RepBAI-v0"
        self._env_id = checks.one_of("env to check on", self._env_params.pop("id", usual_id), _SETTING_OF_ENV)

    def check_answers(self) -> None:
        """The answer is valid before any pull, and after a few."""
        for max_pulls in (0, 1, 7):
            _play(self._new_agent(), self._new_env(_SHORT_BUDGET), seed=0, max_pulls=max_pulls)

    def check_actions(self) -> None:
        """The agent pulls, and every pull is valid."""
        if not self._short_run(self._new_agent(), seed=0).actions:
            raise _Fault("act returned None at once; return (task, arm) until it is time to stop")

    def check_seeding(self) -> None:
        """One seed gives one run."""
        if not self._repeats_itself():
            raise _Fault("two runs with one seed differ; draw all randomness from the `rng` that reset is given")

    def check_reuse(self) -> None:
        """A run on another problem leaves no trace after `reset`."""
        if not self._repeats_itself():
            return  # The check of seeding reports that, and nothing can be compared until it is mended.
        used = self._new_agent()
        _play(used, self._new_env(2 * _SHORT_BUDGET, num_tasks=5), seed=2, max_pulls=_SHORT_BUDGET)
        if self._short_run(used, seed=1) != self._short_run(self._new_agent(), seed=1):
            raise _Fault("a used agent acts differently from a new one; set up all state in reset, not in __init__")

    def check_stopping(self) -> None:
        """The run ends: at the budget for an agent that spends one, and otherwise by the agent's own choice."""
        env = self._new_env(_SHORT_BUDGET if self._mode == "fixed-budget" else None)
        if not _play(self._new_agent(), env, seed=3, max_pulls=_MAX_PULLS_TO_STOP).ended:
            raise _Fault(
                f"it did not stop in {_MAX_PULLS_TO_STOP:,} pulls on an easy problem; return None from act when done, "
                "or declare mode = 'fixed-budget'"
            )

    def check_regret_bound(self) -> None:
        """Any `regret_bound` is None or a number of at least 0, before any pull and later."""
        for max_pulls in (0, 1, 7, _SHORT_BUDGET):
            agent = self._new_agent()
            transcript = _play(agent, self._new_env(_SHORT_BUDGET), seed=0, max_pulls=max_pulls)
            bound = getattr(agent, "regret_bound", None)
            is_valid = isinstance(bound, Real) and not isinstance(bound, bool) and float(bound) >= 0
            if bound is not None and not is_valid:
                raise _Fault(
                    f"regret_bound is {bound!r} after {len(transcript.actions)} pulls; make it an attribute or a "
                    "property that is a number of at least 0, or math.inf while nothing is proven"
                )

    def _repeats_itself(self) -> bool:
        first = self._short_run(self._new_agent(), seed=1)
        second = self._short_run(self._new_agent(), seed=1)
        return first == second

    def _short_run(self, agent: Any, seed: int) -> _Transcript:
        return _play(agent, self._new_env(_SHORT_BUDGET), seed, max_pulls=_SHORT_BUDGET)

    def _new_env(self, budget: int | None, num_tasks: int = 4) -> gym.Env:
        """A small, easy env, with the user's changes."""
        sizes = {"num_tasks": num_tasks, "dim": 3, "rank": 1}
        params: dict[str, Any] = {"delta": 0.1, "epsilon": 0.3, "budget": budget}
        if "instance" not in self._env_params:
            if self._env_params.keys() & sizes.keys():
                params["instance"] = "paper"  # The env builds it, at the user's sizes.
            else:
                params["instance"] = make_instance("paper", _SETTING_OF_ENV[self._env_id], seed=0, **sizes)
        return gym.make(self._env_id, **(params | self._env_params))


def _play(agent: Any, env: gym.Env, seed: int, max_pulls: int) -> _Transcript:
    """Run an agent for up to `max_pulls` pulls, and raise `_Fault` at an invalid action or answer."""
    core = core_of(env)
    observation, _ = env.reset(seed=seed)
    agent.reset(prepare(agent, env), agent_rng(seed))
    actions: list[tuple[int, int]] = []
    ended = False
    while not ended and len(actions) < max_pulls:
        action = agent.act(observation)
        if action is None:
            ended = True
            break
        try:
            actions.append(core.check_action(action))
        except ValueError as error:
            raise _Fault(f"act returned {action!r} at pull {len(actions) + 1}: {error}") from None
        next_observation, reward, _, ended, _ = env.step(action)
        agent.observe(observation, action, reward)
        observation = next_observation
    answer = agent.recommend()
    try:
        core.score(answer)  # The problem's goal says what a valid answer is.
    except ValueError as error:
        raise _Fault(f"recommend must be valid at any time, but after {len(actions)} pulls {error}") from None
    return _Transcript(actions, np.asarray(answer).tolist(), ended)
