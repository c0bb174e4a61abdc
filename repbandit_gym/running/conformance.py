"""Checking that an agent keeps the protocol."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from ..envs.core import core_of
from ..instances import make_instance
from ..interface.registry import describe_agent, make_agent
from ..util import checks
from .runner import agent_rng, prepare

_PATIENCE = 1_000_000
_SHORT = 600
_SETTINGS = {"RepBAI-v0": "BAI", "RepBPI-v0": "BPI", "RepBPI-Continuous-v0": "BPI"}


@dataclass(frozen=True)
class Finding:
    """One check's outcome. `fault` says what to mend, and is empty if the check passed."""

    check: str
    fault: str


class _Fault(Exception):
    """What to mend."""


def check_agent(name: str, /, env_params: dict[str, Any] | None = None, **params: Any) -> list[Finding]:
    """Run an agent on small, easy problems, pull by pull, and report on each rule of the protocol.

    Args:
        name: As for `make_agent`.
        env_params: Changes to the test env, for an agent that is tied to certain sizes. `id` names another env.
        **params: The agent's parameters.
    """
    declared = describe_agent(make_agent(name, **params))
    trial = _Trial(lambda: make_agent(name, **params), declared, env_params or {})
    rules = {
        "the answer's shape": trial.answers,
        "valid actions": trial.acts,
        "seeding": trial.is_seeded,
        "reuse after reset": trial.is_reusable,
        "stopping": trial.stops,
    }
    findings = []
    for title, check in rules.items():
        try:
            check()
            findings.append(Finding(title, ""))
        except _Fault as fault:
            findings.append(Finding(title, str(fault)))
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            findings.append(Finding(title, f"{type(error).__name__} at {frame.filename}:{frame.lineno}: {error}"))
    return findings


class _Trial:
    def __init__(self, build: Callable[[], Any], declared: dict[str, str], env_params: dict[str, Any]) -> None:
        self.build, self.mode, self.env_params = build, declared["mode"], dict(env_params)
        usual = "RepBPI-v0" if declared["setting"] == "BPI" else "RepBAI-v0"
        self.env_id = checks.one_of("env to check on", self.env_params.pop("id", usual), _SETTINGS)
        self.setting = _SETTINGS[self.env_id]

    def env(self, budget: int | None, num_tasks: int = 4) -> gym.Env:
        sizes = {"num_tasks": num_tasks, "dim": 3, "rank": 1}
        instance = (
            {} if "instance" in self.env_params else {"instance": make_instance("paper", self.setting, seed=0, **sizes)}
        )
        params: dict[str, Any] = {"delta": 0.1, "epsilon": 0.3, "budget": budget} | instance | self.env_params
        if "instance" not in self.env_params and self.env_params.keys() & sizes.keys():
            params["instance"] = "paper"
        return gym.make(self.env_id, **params)

    def play(self, agent: Any, env: gym.Env, seed: int, limit: int) -> tuple[list[Any], bool]:
        """The actions of up to `limit` pulls, followed by the answer; and whether the run ended."""
        observation, _ = env.reset(seed=seed)
        agent.reset(prepare(agent, env), agent_rng(seed))
        history: list[Any] = []
        ended = False
        while not ended and len(history) < limit:
            if (action := agent.act(observation)) is None:
                ended = True
                break
            try:
                history.append(core_of(env).check_action(action))
            except ValueError as error:
                raise _Fault(f"act returned {action!r} at pull {len(history) + 1}: {error}") from None
            following, reward, _, ended, _ = env.step(action)
            agent.observe(observation, action, reward)
            observation = following
        answer = agent.recommend()
        try:
            core_of(env).score(answer)
        except ValueError as error:
            raise _Fault(f"recommend must be valid at any time, but after {len(history)} pulls {error}") from None
        return [*history, np.asarray(answer).tolist()], ended

    def answers(self) -> None:
        for limit in (0, 1, 7):
            self.play(self.build(), self.env(_SHORT), 0, limit)

    def acts(self) -> None:
        if len(self.play(self.build(), self.env(_SHORT), 0, _SHORT)[0]) == 1:
            raise _Fault("act returned None at once; return (task, arm) until it is time to stop")

    def _repeats(self) -> bool:
        first, second = (self.play(self.build(), self.env(_SHORT), 1, _SHORT) for _ in range(2))
        return first == second

    def is_seeded(self) -> None:
        if not self._repeats():
            raise _Fault("two runs with one seed differ; draw all randomness from the `rng` that reset is given")

    def is_reusable(self) -> None:
        if not self._repeats():
            return  # The check of seeding reports that, and nothing can be compared until it is mended.
        used = self.build()
        self.play(used, self.env(2 * _SHORT, num_tasks=5), 2, _SHORT)
        if self.play(used, self.env(_SHORT), 1, _SHORT) != self.play(self.build(), self.env(_SHORT), 1, _SHORT):
            raise _Fault("a used agent acts differently from a new one; set up all state in reset, not in __init__")

    def stops(self) -> None:
        env = self.env(_SHORT if self.mode == "fixed-budget" else None)
        if not self.play(self.build(), env, 3, _PATIENCE)[1]:
            raise _Fault(
                f"it did not stop in {_PATIENCE:,} pulls on an easy problem; return None from act when done, "
                "or declare mode = 'fixed-budget'"
            )
