"""The base envs as native NumPy vector envs."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .core import RepBAIEnv, RepBanditEnv, RepBPIEnv

_DRAW_AHEAD = 2**16


class RepBanditVectorEnv(VectorEnv):
    """`num_envs` independent copies of one base env, on the same instance.

    Args:
        num_envs: The number of copies.
        autoreset_mode: What follows the end of a copy's budget: Gymnasium's next-step reset by default.
        max_episode_steps: A further budget, which `gym.make_vec` may pass.
        **params: The arguments of the single env, except `render_mode`.

    Attributes:
        problem: What an agent may know.
        score: Scores one copy's recommendation.
        pulls: (num_envs,) each copy's pulls since its reset.
    """

    single: type[RepBanditEnv]

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **params: Any,
    ) -> None:
        self.num_envs = checks.whole("num_envs", num_envs, 1, 10**7)
        if params.get("render_mode"):
            raise InputError("the native vector env does not render; use vectorization_mode='sync'")
        env = self.single(**params)
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self._mode, "render_modes": []}
        self.problem, self.score, self._simulator = env.problem, env.score, env.simulator
        self._budget = min((limit for limit in (env.problem.budget, max_episode_steps) if limit), default=None)
        self.single_action_space, self.single_observation_space = env.action_space, env.observation_space
        self.action_space = batch_space(env.action_space, self.num_envs)
        self.observation_space = batch_space(env.observation_space, self.num_envs)
        self._limits = np.tile(np.array([env.problem.num_tasks, env.problem.num_arms], np.uint64), (self.num_envs, 1))
        self._ended: Array | None = None

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Reset all copies, or those in `options["reset_mask"]`. One seed, or a list of them, seeds them all."""
        if isinstance(seed, list | tuple):
            seed = None if None in seed else int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
        super().reset(seed=seed)
        mask = (options or {}).get("reset_mask")
        if mask is None or self._ended is None:
            self.pulls, self._contexts = np.zeros((2, self.num_envs), dtype=np.int64)
            self._ended = np.zeros(self.num_envs, dtype=bool)
            mask = ~self._ended
        if np.shape(mask) != (self.num_envs,) or np.asarray(mask).dtype != bool:
            raise InputError(f"reset_mask has shape {np.shape(mask)}; pass {self.num_envs} booleans")
        self._context_rng, self._noise_rng = map(np.random.default_rng, self.np_random.integers(2**63, size=2))
        self._ahead: list[tuple[Array, Array]] = []
        self.pulls[mask], self._ended[mask] = 0, False
        self._contexts[mask] = self._simulator.contexts(self._context_rng, int(np.sum(mask)))
        return self._contexts.copy(), {}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Pull once in each copy. If any action is bad, none is spent."""
        if self._ended is None:
            raise ResetNeeded("no episode has started; call reset() before the first step")
        actions, resetting = self._check(actions), self._ended
        if self._mode is AutoresetMode.DISABLED and resetting.any():
            raise ResetNeeded("a copy has ended; reset it with options={'reset_mask': ...}")
        draws, contexts = self._ahead.pop() if self._ahead else self._draw_ahead()
        rewards = self._simulator.rewards(actions[:, 0], self._contexts, actions[:, 1], draws)
        self._contexts, info = contexts, {}
        self.pulls += 1
        truncated = np.zeros(self.num_envs, dtype=bool)
        if self._budget:
            rewards[resetting], self.pulls[resetting] = 0, 0
            truncated = self.pulls == self._budget
            if self._mode is not AutoresetMode.SAME_STEP:
                self._ended = truncated.copy()
            elif truncated.any():
                final = contexts.astype(object)
                final[~truncated] = None
                info = {
                    "final_obs": final,
                    "_final_obs": truncated.copy(),
                    "final_info": {},
                    "_final_info": truncated.copy(),
                }
                self.pulls[truncated] = 0
                contexts[truncated] = self._simulator.contexts(self._context_rng, int(truncated.sum()))
        return contexts.copy(), rewards, np.zeros(self.num_envs, dtype=bool), truncated, info

    def _check(self, actions: Any) -> Array:
        given = np.asarray(actions)
        if given.shape != self._limits.shape or given.dtype.kind not in "iuf":
            raise InputError(
                f"actions of shape {given.shape} and type {given.dtype}; pass {self._limits.shape} integers"
            )
        if given.dtype != np.int64:
            given = np.where((given == np.floor(given)) & (np.abs(given) < 2.0**62), given, -1).astype(np.int64)
        invalid = given.view(np.uint64) >= self._limits  # Negative numbers turn huge.
        if invalid.any():
            copy = int(invalid.any(axis=1).argmax())
            raise InputError(
                f"action {np.asarray(actions)[copy].tolist()} of copy {copy} is invalid; use a whole task below "
                f"{self.problem.num_tasks} and a whole arm below {self.problem.num_arms}, from 0"
            )
        if not self.problem.complete:
            self._simulator.instance.require_available(given[:, 0], given[:, 1])
        return given

    def _draw_ahead(self) -> tuple[Array, Array]:
        steps = min(256, max(1, _DRAW_AHEAD // self.num_envs))
        draws = self._simulator.draws(self._noise_rng, steps * self.num_envs).reshape(steps, -1)
        contexts = self._simulator.contexts(self._context_rng, steps * self.num_envs).reshape(steps, -1)
        self._ahead = list(zip(draws, contexts, strict=True))
        return self._ahead.pop()


class RepBAIVectorEnv(RepBanditVectorEnv):
    """Copies of `RepBAI-v0`."""

    single = RepBAIEnv


class RepBPIVectorEnv(RepBanditVectorEnv):
    """Copies of `RepBPI-v0`."""

    single = RepBPIEnv
