"""Wrappers that make the envs fit reinforcement-learning libraries."""

from typing import Any

import gymnasium as gym
from gymnasium.spaces import Discrete
from gymnasium.utils import RecordConstructorArgs

from ..envs.core import core_of
from ..envs.scoring import as_info
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .observer import Observer


def _is_flat(env: gym.Env) -> bool:
    return isinstance(env.action_space, Discrete)


class FlatAction(gym.ActionWrapper, RecordConstructorArgs):
    """The action is `Discrete(M * n)`: task * n + arm.

    Example:
        >>> env = FlatAction(gym.make("RepBAI-FixedBudget-v0", num_tasks=2, num_arms=6))
        >>> env.action(8)
        (1, 2)
    """

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        if _is_flat(env):
            raise InputError("the env's action is already flat; apply FlatAction once")
        problem = core_of(env).problem
        self._num_arms = problem.num_arms
        self._num_actions = problem.num_tasks * problem.num_arms
        self.action_space = Discrete(self._num_actions)

    def action(self, action: Any) -> tuple[int, int]:
        """The (task, arm) of a flat action."""
        if getattr(action, "ndim", None) == 0:  # A scalar of numpy or torch.
            action = action.item()
        index = checks.whole("action", action, 0, self._num_actions - 1)
        return divmod(index, self._num_arms)


class StatisticsObservation(gym.Wrapper, RecordConstructorArgs):
    """The observation is a flat, bounded `Box` of what has been seen so far. The context moves to `info`.

    An episode's last `info` also has the greedy answer's mean `simple_regret`, and whether it `is_success`.

    The observation starts with six blocks of M x n numbers, for the present context:

    - pulls: N / (N + 10).
    - estimate and deviation: the posterior mean and standard deviation, over the largest possible mean.
    - leader: 1 for each arm of the greedy answer.
    - doubt: exp(-z^2 / 2), where z is the arm's distance from the leader, or from the other side of a set, in standard
      deviations. With candidates, this block and the one before are 0.
    - usefulness: how much a pull would cut the variance of doubtful leads, relative to the most useful pull.

    Then come each task's progress towards the stopping rule, the part of the budget that is left, and for 2 to 32
    contexts the context in one-hot form.

    Attributes:
        observer: The statistics, with the greedy answer as `observer.recommend()`.

    Example:
        >>> env = StatisticsObservation(gym.make("RepBAI-v0", num_tasks=4))
        >>> observation, info = env.reset(seed=0)
        >>> env.observation_space.contains(observation)
        True
    """

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        if env.has_wrapper_attr("observer"):
            raise InputError("the env already observes statistics; wrap RepBAI-v0 or RepBPI-v0")
        self.observer = Observer(core_of(env).problem)
        self.observation_space = self.observer.space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start with empty statistics."""
        self._context, info = self.env.reset(seed=seed, options=options)
        self.observer = Observer(core_of(self.env).problem)
        return self.observer.vector(self._context), {**info, "context": self._context}

    def step(self, action: Any) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        """Pull, and add the reward to the statistics."""
        next_context, reward, terminated, truncated, info = self.env.step(action)
        if _is_flat(self.env):
            task, arm = divmod(int(action), self.observer.problem.num_arms)
        else:
            task, arm = action
        self.observer.update(self._context, int(task), int(arm), float(reward))
        self._context = next_context
        info = {**info, "context": next_context}
        if terminated or truncated:
            info |= as_info(core_of(self.env).score(self.observer.recommend()))
        return self.observer.vector(next_context), reward, terminated, truncated, info


class ActionMask(gym.Wrapper, RecordConstructorArgs):
    """Adds `action_masks()` for MaskablePPO, which rules out unavailable arms, exhausted cells and certified tasks."""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        if not env.has_wrapper_attr("observer"):
            raise InputError("masks follow from the statistics; apply StatisticsObservation before ActionMask")
        if not _is_flat(env):
            raise InputError("a (task, arm) pair can be masked only as one number; apply FlatAction before ActionMask")

    def action_masks(self) -> Array:
        """(M * n,) booleans, true for the actions that are allowed."""
        return self.env.get_wrapper_attr("observer").action_mask()
