"""`RepBAI-Shared-v0`: an env in which a learner sees the features, and the answer shares between the tasks."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ..envs.core import warn_of_ignored_options
from ..util import checks
from ..util.checks import Array
from .episodes import Episodes, Observation


class SharedBAIEnv(gym.Env):
    """One episode at a time, each on a new instance. It takes the arguments of `Episodes`.

    Action:
        `MultiDiscrete`: (task, arm). With an `error_cost`, the task after the last means stop.

    Observation:
        A `Dict` of the `arms`' features, each cell's `counts` and `means` in units of the noise level, the mask
        `available`, and the `budget_left`. The last `info` has `simple_regret` and `is_success`.

    Reward:
        At the end, minus the answer's mean regret. With an `error_cost`, -1 for each pull, and minus that for an error.
    """

    def __init__(self, instance: Any = "random", render_mode: None = None, **arguments: Any) -> None:
        self.episodes = Episodes(1, instance, **arguments)
        self._is_running = False
        self.action_space = self.episodes.action_space
        self.observation_space = self.episodes.observation_space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observation, dict]:
        """Draw an instance."""
        warn_of_ignored_options(options)
        super().reset(seed=seed)
        self.episodes.start(np.arange(1), self.np_random)
        self._is_running = True
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Pull once, or stop."""
        if not self._is_running:
            raise gym.error.ResetNeeded("no episode is running; call `reset`")
        reward, ended, regret, success = (part.item() for part in self.episodes.step([action], self.np_random))
        self._is_running = not ended
        return self._observe(), reward, ended, False, {"simple_regret": regret, "is_success": success} if ended else {}

    def action_masks(self) -> Array:
        """Give the mask of the flat actions, task x n + arm, that do something."""
        return self.episodes.action_masks()[0]

    def _observe(self) -> Observation:
        return {name: part[0] for name, part in self.episodes.observe().items()}


class SharedBAIVectorEnv(VectorEnv):
    """Copies of `SharedBAIEnv` that step as arrays, each with its own instance. One that ends starts again at once."""

    metadata: ClassVar = {"autoreset_mode": AutoresetMode.SAME_STEP}  # type: ignore[misc]

    def __init__(self, num_envs: int = 1, instance: Any = "random", **arguments: Any) -> None:
        self.num_envs = checks.whole("num_envs", num_envs)
        self.episodes = Episodes(self.num_envs, instance, **arguments)
        self._has_started = False
        self.single_action_space = self.episodes.action_space
        self.single_observation_space = self.episodes.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observation, dict]:
        """Draw an instance for each copy."""
        warn_of_ignored_options(options)
        super().reset(seed=seed)
        self.episodes.start(np.arange(self.num_envs), self.np_random)
        self._has_started = True
        return self.episodes.observe(), {}

    def step(self, actions: Any) -> tuple[Observation, Array, Array, Array, dict[str, Any]]:
        """Pull once in each copy. Where an episode ends, `info` has its `final_obs` and `final_info`."""
        if not self._has_started:
            raise gym.error.ResetNeeded("no episode is running; call `reset`")
        step = self.episodes.step(actions, self.np_random)
        info: dict[str, Any] = {}
        if step.ended.any():
            rows = np.flatnonzero(step.ended)
            last = self.episodes.observe(rows)
            final = np.full(self.num_envs, None, dtype=object)
            final[rows] = [{name: part[place] for name, part in last.items()} for place in range(len(rows))]
            scores = _with_masks({"simple_regret": step.regrets, "is_success": step.successes}, step.ended)
            info = _with_masks({"final_obs": final, "final_info": scores}, step.ended)
            self.episodes.start(rows, self.np_random)
        return self.episodes.observe(), step.rewards, step.ended, np.zeros(self.num_envs, dtype=bool), info

    def action_masks(self) -> Array:
        """Give each copy's mask of the flat actions, task x n + arm, that do something."""
        return self.episodes.action_masks()


def _with_masks(values: dict[str, Any], mask: Array) -> dict[str, Any]:
    """Add the keys by which Gymnasium says which copies have a value."""
    return values | {f"_{key}": mask for key in values}
