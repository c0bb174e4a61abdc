"""The base envs as native NumPy vector envs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .continuous import RepBPIContinuousEnv
from .core import RepBAIEnv, RepBanditEnv, RepBPIEnv
from .simulator import streams_of


class _Ahead:
    """Each copy's next random values, drawn in blocks from a generator of its own."""

    def __init__(self, draw: Callable[[np.random.Generator, int], Array], num_envs: int) -> None:
        example = draw(np.random.default_rng(0), 1)
        self._draw, self._size = draw, int(np.clip(2**20 // (num_envs * example.size), 8, 1000))
        self._values = np.empty((num_envs * self._size, *example.shape[1:]), example.dtype)
        self._starts = np.arange(num_envs) * self._size
        self._next, self._safe_takes = self._starts + self._size, 0
        self._rngs: list[Any] = [None] * num_envs

    def seed(self, copy: int, rng: np.random.Generator) -> None:
        self._rngs[copy], self._next[copy], self._safe_takes = rng, self._starts[copy] + self._size, 0

    def take(self, moving: Array | int) -> Array:
        """Every copy's next value. Only the `moving` ones use it up."""
        if not self._safe_takes:
            used, size = self._next - self._starts, self._size
            for copy in np.flatnonzero(2 * used > size).tolist():
                own, count = self._values[copy * size : (copy + 1) * size], int(used[copy])
                own[: size - count], own[size - count :] = own[count:], self._draw(self._rngs[copy], count)
                self._next[copy] = copy * size
            self._safe_takes = size - int((self._next - self._starts).max())
        values = self._values.take(self._next, axis=0)
        self._next += moving
        self._safe_takes -= 1
        return values


class RepBanditVectorEnv(VectorEnv):
    """`num_envs` independent copies of one base env, on the same instance. Each runs as it would in sync mode.

    Args:
        num_envs: The number of copies.
        autoreset_mode: What follows the end of a copy's budget: Gymnasium's next-step reset by default.
        max_episode_steps: A further budget, which `gym.make_vec` may pass; -1 is none.
        disable_env_checker: Ignored, since there is no checker to disable.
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
        disable_env_checker: bool | None = None,
        **params: Any,
    ) -> None:
        self.num_envs = checks.whole("num_envs", num_envs, 1, 10**7)
        if params.get("render_mode"):
            raise InputError("the native vector env does not render; use vectorization_mode='sync'")
        env = self.single(**params)
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self._mode, "render_modes": []}
        self.problem, self.score, self._simulator = env.problem, env.score, env.simulator
        steps = None if max_episode_steps in (None, -1) else checks.whole("max_episode_steps", max_episode_steps)
        self._budget = min((limit for limit in (env.problem.budget, steps) if limit), default=None)
        self.single_action_space, self.single_observation_space = env.action_space, env.observation_space
        self.action_space = batch_space(env.action_space, self.num_envs)
        self.observation_space = batch_space(env.observation_space, self.num_envs)
        self._limits = np.tile(np.array([env.problem.num_tasks, env.problem.num_arms], np.uint64), (self.num_envs, 1))
        self._ended: Array | None = None
        self._contexts_ahead = _Ahead(env.simulator.contexts, self.num_envs)
        self._draws_ahead = _Ahead(env.simulator.draws, self.num_envs)
        self.pulls = np.zeros(self.num_envs, dtype=np.int64)
        self._contexts = np.zeros((self.num_envs, *(env.observation_space.shape or ())), env.observation_space.dtype)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Reset all copies, or those in `options["reset_mask"]`. Copy i gets `seed + i`, or the i-th of a list."""
        count, mask = self.num_envs, (options or {}).get("reset_mask")
        if mask is not None and (np.shape(mask) != (count,) or np.asarray(mask).dtype != bool):
            raise InputError(f"reset_mask has shape {np.shape(mask)}; pass {count} booleans")
        if np.ndim(seed) and len(seed) != count:
            raise InputError(f"there are {len(seed)} seeds for {count} copies; give one for each, or a single number")
        if np.ndim(seed):
            seeds = [None if own is None else checks.whole("seed", own, 0) for own in seed]
        elif seed is None:
            seeds = [None] * count
        else:
            super().reset(seed=(seed := checks.whole("seed", seed, 0)))
            seeds = list(range(seed, seed + count))
        mask = np.ones(count, dtype=bool) if mask is None or self._ended is None else np.asarray(mask)
        for copy in np.flatnonzero(mask).tolist():
            if seeds[copy] is not None or self._ended is None:
                streams = streams_of(np.random.default_rng(seeds[copy]))
                for ahead, stream in zip((self._contexts_ahead, self._draws_ahead), streams, strict=True):
                    ahead.seed(copy, stream)
        if self._ended is None:
            self._ended = mask.copy()
        self.pulls[mask], self._ended[mask], self._contexts[mask] = 0, False, self._contexts_ahead.take(mask)[mask]
        return self._contexts.copy(), {}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Pull once in each copy. If any action is bad, none is spent."""
        if self._ended is None:
            raise ResetNeeded("no episode has started; call reset() before the first step")
        actions, resetting = self._check(actions), self._ended
        if self._mode is AutoresetMode.DISABLED and resetting.any():
            raise ResetNeeded("a copy has ended; reset it with options={'reset_mask': ...}")
        draws = self._draws_ahead.take(~resetting if self._budget else 1)
        rewards = self._simulator.rewards(actions[:, 0], self._contexts, actions[:, 1], draws)
        if self.problem.num_contexts != 1:
            self._contexts = self._contexts_ahead.take(1)
        self.pulls += 1
        truncated, info = np.zeros(self.num_envs, dtype=bool), dict[str, Any]()
        if self._budget:
            rewards[resetting], self.pulls[resetting] = 0, 0
            truncated = self.pulls == self._budget
            if self._mode is not AutoresetMode.SAME_STEP:
                self._ended = truncated.copy()
            elif truncated.any():
                final = np.fromiter(self._contexts.copy(), object, self.num_envs)
                final[~truncated] = None
                info = {"final_obs": final, "final_info": {}}
                info |= {f"_{key}": truncated.copy() for key in info}
                self.pulls[truncated], self._contexts[truncated] = 0, self._contexts_ahead.take(truncated)[truncated]
        return self._contexts.copy(), rewards, np.zeros(self.num_envs, dtype=bool), truncated, info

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


class RepBAIVectorEnv(RepBanditVectorEnv):
    """Copies of `RepBAI-v0`."""

    single = RepBAIEnv


class RepBPIVectorEnv(RepBanditVectorEnv):
    """Copies of `RepBPI-v0`."""

    single = RepBPIEnv


class RepBPIContinuousVectorEnv(RepBanditVectorEnv):
    """Copies of `RepBPI-Continuous-v0`."""

    single = RepBPIContinuousEnv
