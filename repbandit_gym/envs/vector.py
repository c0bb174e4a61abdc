"""The base envs as native NumPy vector envs. E is the number of copies."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .actions import check_vector_actions
from .continuous import RepBPIContinuousEnv
from .core import RepBAIEnv, RepBanditEnv, RepBPIEnv, warn_of_ignored_options
from .simulator import streams_of
from .supplies import item_stream_of, supply_of

_MAX_COPIES = 10**7
# The copies together draw about this many numbers ahead. Longer blocks take more memory, and fewer calls to refill.
_NUMBERS_AHEAD = 2**21
_SHORTEST_BLOCK = 8
_LONGEST_BLOCK = 2000
_COLUMNS_AT_ONCE = 16


class _DrawnAhead:
    """Each copy's next random values, drawn in blocks from a generator of its own.

    The blocks are the columns of one array, so copies that keep step read neighbouring values.

    Args:
        draw: `draw(rng, count)` gives that many values, each a number or an array.
        num_envs: E.
    """

    def __init__(self, draw: Callable[[np.random.Generator, int], Array], num_envs: int) -> None:
        example = draw(np.random.default_rng(0), 1)
        self._draw = draw
        self._block_size = int(np.clip(_NUMBERS_AHEAD // (num_envs * example.size), _SHORTEST_BLOCK, _LONGEST_BLOCK))
        self._values = np.empty((self._block_size, num_envs, *example.shape[1:]), example.dtype)
        self._copies = np.arange(num_envs)
        # A copy's next value is in this row, less its lag. All blocks start used up.
        self._row = self._block_size
        self._lags = np.zeros(num_envs, dtype=np.int64)
        self._in_step = True  # Whether all lags are 0.
        self._rngs: list[Any] = [None] * num_envs

    def seed(self, copy: int, rng: np.random.Generator) -> None:
        """Give one copy a new generator, and discard what its old one drew."""
        self._rngs[copy] = rng
        if self._row < self._block_size:
            self._lags += self._block_size - self._row
            self._row = self._block_size
        self._lags[copy] = 0

    def take(self, moving: Array | None = None) -> Array:
        """Every copy's next value, in an array of its own. Only the copies in the (E,) mask use theirs up, or all."""
        if self._row == self._block_size:
            self._refill()
        places = self._row if self._in_step else (self._row - self._lags, self._copies)
        values = self._values[places].copy()
        num_moving = len(values) if moving is None else np.count_nonzero(moving)
        if num_moving:
            self._row += 1
        if moving is not None and 0 < num_moving < len(values):
            self._lags += ~moving
            self._in_step = False
        return values

    def _refill(self) -> None:
        """In each block, move the unused values to the front, and draw new ones behind them."""
        size = self._block_size
        # A few columns are filled at a time, since writing a single one would touch a line of the cache for each value.
        for first in range(0, len(self._copies), _COLUMNS_AT_ONCE):
            columns = self._values[:, first : first + _COLUMNS_AT_ONCE].swapaxes(0, 1)
            blocks = np.empty(columns.shape, columns.dtype)
            for place, lag in enumerate(self._lags[first : first + _COLUMNS_AT_ONCE].tolist()):
                if lag:
                    blocks[place, :lag] = columns[place, size - lag :]
                if lag < size:
                    blocks[place, lag:] = self._draw(self._rngs[first + place], size - lag)
            columns[:] = blocks
        self._row = 0
        self._lags[:] = 0
        self._in_step = True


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
        self.num_envs = checks.whole("num_envs", num_envs, 1, _MAX_COPIES)
        if params.get("render_mode"):
            raise InputError("the native vector env does not render; use vectorization_mode='sync'")
        if params.get("max_spend") is not None:
            raise InputError("the native vector env counts only pulls; use vectorization_mode='sync' for max_spend")
        env = self.single(**params)
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self._mode, "render_modes": []}
        self.problem = env.problem
        self.score = env.score
        self._simulator = env.simulator
        self._budget = env.problem.budget
        if max_episode_steps not in (None, -1):
            steps = checks.whole("max_episode_steps", max_episode_steps)
            self._budget = min(self._budget or steps, steps)

        self.single_action_space = env.action_space
        self.single_observation_space = env.observation_space
        self.action_space = batch_space(env.action_space, self.num_envs)
        self.observation_space = batch_space(env.observation_space, self.num_envs)
        limits = np.array([env.problem.num_tasks, env.problem.num_arms], np.uint64)
        self._action_limits = np.tile(limits, (self.num_envs, 1))

        self._contexts_ahead = _DrawnAhead(env.simulator.contexts, self.num_envs)
        self._noise_ahead = _DrawnAhead(env.simulator.draws, self.num_envs)
        self._supply = supply_of(env.simulator, self.num_envs)
        self._item_rngs: dict[int, np.random.Generator] = {}
        self.pulls = np.zeros(self.num_envs, dtype=np.int64)
        context_shape = env.observation_space.shape or ()
        self._contexts = np.zeros((self.num_envs, *context_shape), env.observation_space.dtype)
        # (E,) the copies that wait for a reset, or None before the first `reset`.
        self._ended: Array | None = None

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start new episodes.

        Args:
            seed: A number, to which each copy adds its index; or a list with a seed or None for each copy.
            options: Its "reset_mask" may give the (E,) copies to reset. The first call resets all.
                Any other option is ignored, with a warning.

        Returns:
            Each copy's context, and an empty info.
        """
        warn_of_ignored_options(options)
        mask = (options or {}).get("reset_mask")
        if mask is not None and (np.shape(mask) != (self.num_envs,) or np.asarray(mask).dtype != bool):
            raise InputError(f"reset_mask has shape {np.shape(mask)}; pass {self.num_envs} booleans")
        seeds = self._seeds_of_copies(seed)
        is_first = self._ended is None
        mask = np.ones(self.num_envs, dtype=bool) if mask is None or is_first else np.asarray(mask)
        for copy in np.flatnonzero(mask).tolist():
            if seeds[copy] is not None or is_first:
                rng = np.random.default_rng(seeds[copy])
                context_rng, noise_rng = streams_of(rng)
                self._contexts_ahead.seed(copy, context_rng)
                self._noise_ahead.seed(copy, noise_rng)
                if self._supply:
                    self._item_rngs[copy] = item_stream_of(rng)
        if self._ended is None:
            self._ended = np.zeros(self.num_envs, dtype=bool)
        self._restart(mask)
        self._ended[mask] = False
        return self._contexts.copy(), {}

    def _seeds_of_copies(self, seed: Any) -> list[int | None]:
        """Each copy's seed, or None. A single number also seeds the vector env's own generator."""
        if seed is None:
            return [None] * self.num_envs
        if not np.ndim(seed):
            first = checks.whole("seed", seed, 0)
            super().reset(seed=first)
            return list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise InputError(
                f"there are {len(seed)} seeds for {self.num_envs} copies; give one for each, or a single number"
            )
        return [None if own is None else checks.whole("seed", own, 0) for own in seed]

    def _restart(self, copies: Array) -> None:
        """Give the copies in this (E,) mask a whole budget, a new context, and new items."""
        self._contexts[copies] = self._contexts_ahead.take(copies)[copies]
        self.pulls[copies] = 0
        self._restart_items(copies)

    def _restart_items(self, copies: Array) -> None:
        if self._supply:
            for copy in np.flatnonzero(copies).tolist():
                self._supply.restart(copy, self._item_rngs[copy])

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Pull once in each copy, by (E, 2) tasks and arms. If any action is bad, no pull is spent."""
        if self._ended is None:
            raise ResetNeeded("no episode has started; call reset() before the first step")
        actions = check_vector_actions(actions, self._action_limits, self._simulator.instance)
        # A copy that ended at the last step spends this one on its reset, and makes no pull.
        resetting = self._ended
        if self._mode is AutoresetMode.DISABLED and resetting.any():
            raise ResetNeeded("a copy has ended; reset it with options={'reset_mask': ...}")
        draws = self._noise_ahead.take(~resetting if self._budget else None)
        if self._supply:
            rewards = self._supply.pull(np.arange(self.num_envs), actions[:, 0], actions[:, 1], draws)
            self._restart_items(resetting)  # This also undoes their pulls.
        else:
            rewards = self._simulator.rewards(actions[:, 0], self._contexts, actions[:, 1], draws)
        if self.problem.num_contexts != 1:
            self._contexts = self._contexts_ahead.take()
        self.pulls += 1

        terminated = np.zeros(self.num_envs, dtype=bool)
        if not self._budget:
            truncated = np.zeros(self.num_envs, dtype=bool)
            return self._contexts.copy(), rewards, terminated, truncated, {}
        rewards[resetting] = 0
        self.pulls[resetting] = 0
        truncated = self.pulls == self._budget
        info = {}
        if self._mode is not AutoresetMode.SAME_STEP:
            self._ended = truncated.copy()
        elif truncated.any():
            info = self._final_info(truncated)
            self._restart(truncated)
        return self._contexts.copy(), rewards, terminated, truncated, info

    def _final_info(self, truncated: Array) -> dict[str, Any]:
        """The last observations of the copies in this (E,) mask, in the form of Gymnasium's same-step reset."""
        observations = np.fromiter(self._contexts.copy(), object, self.num_envs)
        observations[~truncated] = None
        return {
            "final_obs": observations,
            "final_info": {},
            "_final_obs": truncated.copy(),
            "_final_info": truncated.copy(),
        }


class RepBAIVectorEnv(RepBanditVectorEnv):
    """Copies of `RepBAI-v0`."""

    single = RepBAIEnv


class RepBPIVectorEnv(RepBanditVectorEnv):
    """Copies of `RepBPI-v0`."""

    single = RepBPIEnv


class RepBPIContinuousVectorEnv(RepBanditVectorEnv):
    """Copies of `RepBPI-Continuous-v0`."""

    single = RepBPIContinuousEnv
