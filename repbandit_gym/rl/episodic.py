"""Envs for reinforcement learning: the reward is the goal of pure exploration, and every episode ends."""

import warnings
from typing import Any, ClassVar

import gymnasium as gym

from ..envs.core import RepBanditEnv
from ..instances import instance_parameters, is_random, make_instance
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .observer import Observer


class EpisodicEnv(RepBanditEnv):
    """A base env whose observation is `Observer.vector`, on a new instance at each reset.

    Action:
        `MultiDiscrete([M, n])`: (task, arm).

    Observation:
        A flat `Box` of statistics. `info` holds the `context` and the noisy `sample`, and at the end the
        greedy answer's mean `simple_regret` and whether it `is_success`.

    Args:
        instance: As for `RepBanditEnv`. A random one is drawn again at each reset, from the env's seed.
        instance_seed: Keeps one instance instead.
        shaping: Add `gamma` * potential(after) - potential(before) to each reward, with a potential of 0 at
            the end. That leaves the best policy unchanged (Ng, Harada and Russell, 1999).
        gamma: The learner's discount, for the shaping.
        **params: Any argument of `RepBanditEnv`. Small ones are the default.
    """

    defaults: ClassVar[dict[str, Any]]
    stops = False

    def __init__(
        self,
        instance: Any = "random",
        *,
        instance_seed: int | None = None,
        shaping: bool = False,
        gamma: float = 1.0,
        **params: Any,
    ) -> None:
        self._shaping, self._gamma = checks.flag("shaping", shaping), checks.real("gamma", gamma, 0, 1)
        own = instance_parameters(instance, self.setting)
        # Only a named instance has the sizes that the defaults set.
        allowed = checks.parameter_names(RepBanditEnv) + (own if "num_tasks" in own else [])
        params = {key: value for key, value in self.defaults.items() if key in allowed} | params
        if params["budget"] is None:
            raise InputError("budget=None would let an episode go on for ever; set a `budget`")
        super().__init__(instance, instance_seed=instance_seed or 0, **params)
        if self.stops and self.problem.noise_std is None:
            raise InputError("this env's stopping rule needs the noise level; leave out reveal_noise=False")
        self._source = instance if instance_seed is None and is_random(instance, self.setting) else None
        self._instance_params = {key: value for key, value in params.items() if key in own}
        self.observer = Observer(self.problem)
        self.observation_space = self.observer.space
        self._cut_at: list[int] = []

    def limit_budget(self, pulls: int) -> None:
        """Lower the budget to `pulls`, before any episode."""
        self._goal["budget"] = min(pulls, self._goal["budget"])
        self._load(self._unshuffled)
        self.observer = Observer(self.problem)
        if self.spec:
            self.spec.kwargs["budget"] = self.problem.budget

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Draw an instance, and start with empty statistics."""
        self._cut_at = [*self._cut_at[-2:], self.pulls if self._running else 0]
        if self.pulls > 1 and self._cut_at.count(self.pulls) == 3:
            warnings.warn(
                f"episodes keep being cut at {self.pulls} pulls, before the answer is scored at budget="
                f"{self.problem.budget}; set `budget` instead of wrapping the env in a time limit",
                stacklevel=2,
            )
        super().reset(seed=seed)
        if self._source is not None:
            instance_seed = int(self.np_random.integers(2**63))
            self._load(make_instance(self._source, self.setting, seed=instance_seed, **self._instance_params))
            super().reset()
        self.observer = Observer(self.problem)
        self._last_potential = self._potential() if self._shaping else 0.0
        return self.observer.vector(self._context), {"context": self._context}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Pull once."""
        self._require_running()
        context, (task, arm) = self._context, self.check_action(action)
        _, sample, _, spent, _ = super().step((task, arm))
        self.observer.update(context, task, arm, sample)
        info: dict[str, Any] = {"context": self._context, "sample": sample}
        certified = self.stops and bool(self.observer.certified.all())
        if spent or certified:
            self._end()
            score = self.score(self.observer.recommend())
            info |= {"simple_regret": float(score.regrets.mean()), "is_success": score.correct}
        terminated = certified if self.stops else spent
        reward = self._reward(info)
        if self._shaping:
            potential = self._potential() if self._running else 0.0
            reward, self._last_potential = reward + self._gamma * potential - self._last_potential, potential
        return self.observer.vector(self._context), reward, terminated, spent and not terminated, info

    def _reward(self, info: dict[str, Any]) -> float:
        return -info.get("simple_regret", 0.0)

    def _potential(self) -> float:
        return -self.observer.risk()


def fit_budget(env: gym.Env) -> gym.Env:
    """Make `max_episode_steps` the budget, so that the answer is still scored. `gym.make` calls this last."""
    if env.spec and env.spec.max_episode_steps and isinstance(core := env.unwrapped, EpisodicEnv):
        core.limit_budget(env.spec.max_episode_steps)
        layer = env
        while isinstance(layer, gym.Wrapper):
            layer._cached_spec, layer = None, layer.env
    return env


class FixedBudgetBAIEnv(EpisodicEnv):
    """`RepBAI-FixedBudget-v0`. See `EpisodicEnv`.

    Reward:
        0, and at the last pull minus the greedy answer's mean simple regret.

    End:
        Terminated at `budget` pulls: the horizon is part of the problem, and of the observation.
    """

    setting = "BAI"
    default_epsilon = 0.0
    defaults: ClassVar = {"num_tasks": 4, "num_arms": 6, "dim": 4, "rank": 2, "noise_std": 0.5, "budget": 96}


class FixedBudgetBPIEnv(EpisodicEnv):
    """`RepBPI-FixedBudget-v0`: as `FixedBudgetBAIEnv`, with contexts."""

    setting = "BPI"
    default_epsilon = 0.1
    defaults: ClassVar = FixedBudgetBAIEnv.defaults | {"num_arms": 4, "num_contexts": 3}


class FixedConfidenceBAIEnv(EpisodicEnv):
    """`RepBAI-FixedConfidence-v0`. See `EpisodicEnv`.

    Reward:
        -1 for each pull.

    End:
        Terminated when a proven rule certifies every task, which is wrong with probability at most delta.
        Truncated at `budget` pulls.
    """

    setting = "BAI"
    default_epsilon = 0.3
    stops = True
    defaults: ClassVar = {
        "num_tasks": 2,
        "num_arms": 4,
        "dim": 3,
        "rank": 2,
        "noise_std": 0.25,
        "delta": 0.1,
        "budget": 1000,
    }

    def _reward(self, info: dict[str, Any]) -> float:
        return -1.0

    def _potential(self) -> float:
        """Evidence grows with the square of the progress; all of it is valued at a tenth of the budget."""
        return -0.1 * (self.problem.budget or 0) * float(1 - (self.observer.progress**2).mean())
