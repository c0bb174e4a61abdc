"""The vector env of `RepBAI-Shared-v0` as stable-baselines3 takes it. Importing this module loads torch."""

from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from stable_baselines3.common.vec_env import VecEnv

from ..util.checks import Array
from .episodes import Observation
from .shared_envs import SharedBAIVectorEnv


class SB3VectorEnv(VecEnv):
    """Has the flat action task x n + arm, and the masks that MaskablePPO asks for."""

    def __init__(self, envs: SharedBAIVectorEnv) -> None:
        self._envs = envs
        num_tasks, self._num_arms = envs.single_action_space.nvec.tolist()  # type: ignore[attr-defined]
        super().__init__(envs.num_envs, envs.single_observation_space, Discrete(num_tasks * self._num_arms))

    def reset(self) -> Observation:
        """Start all episodes. The first copy's seed serves them all."""
        observations, _ = self._envs.reset(seed=self._seeds[0])
        self._reset_seeds()
        return observations

    def step_async(self, actions: Array) -> None:
        """Take the flat actions."""
        self._actions = np.column_stack(np.divmod(actions, self._num_arms))

    def step_wait(self) -> tuple[Observation, Array, Array, list[dict[str, Any]]]:
        """Step, with an `info` for each copy."""
        observations, rewards, ended, _, info = self._envs.step(self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for row in np.flatnonzero(ended):
            scores = {key: info["final_info"][key][row].item() for key in ("simple_regret", "is_success")}
            infos[row] = {"terminal_observation": info["final_obs"][row], **scores}
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        """Close the envs."""
        self._envs.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Give the attribute that all copies have in common."""
        return [getattr(self._envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set it for all copies."""
        setattr(self._envs, attr_name, value)

    def env_method(self, method_name: str, *arguments: Any, indices: Any = None, **options: Any) -> list[Any]:
        """Call a method that gives a row for each copy, such as `action_masks`."""
        rows = getattr(self._envs, method_name)(*arguments, **options)
        return [rows[index] for index in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        """No copy has a wrapper."""
        return [False for _ in self._get_indices(indices)]
