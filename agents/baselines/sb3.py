"""A trained stable-baselines3 model as an agent."""

import contextlib
import os
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete

from repbandit_gym.interface.guarantees import relabel
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import check_fit
from repbandit_gym.rl import training
from repbandit_gym.rl.observer import Observer
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import InputError, import_extra


class SB3:
    """Pull as a trained policy does, from the observations of `StatisticsObservation` and the envs for RL.

    It needs a budget. The guarantee is proven if it stops by the envs' rule, and heuristic if it does not.

    Args:
        model: A model of stable-baselines3 or sb3-contrib, or the path of a saved one. Loading a model runs
            pickled code, so load only files that you trust.
        deterministic: Take the policy's most likely action instead of sampling one.
        stop: Stop when the proven rule certifies every task. By default, true only for a model that
            `repbandit train` trained on the fixed-confidence env.
        vec_normalize: The `VecNormalize` that it was trained under, or a saved one's path. A live model has its own.
    """

    setting = "any"
    assumes = ("theta_bound",)

    def __init__(
        self, model: Any, deterministic: bool = True, stop: bool | None = None, vec_normalize: Any = None
    ) -> None:
        self.model = training.load_model(model) if isinstance(model, str | os.PathLike) else model
        if not hasattr(self.model, "policy"):
            import_extra("stable_baselines3", "sb3")
            raise InputError(f"model={model!r} is no stable-baselines3 model; pass one, or a saved one's path")
        self.deterministic = checks.flag("deterministic", deterministic)
        self._trained_on = getattr(self.model, training.ATTRIBUTE, {})
        self.stop = self._trained_on.get("stops", False) if stop is None else checks.flag("stop", stop)
        self.mode = "fixed-confidence" if self.stop else "fixed-budget"
        self.guarantee = "proven" if self.stop else "heuristic"
        self._masked = "action_masks" in checks.parameter_names(self.model.policy.predict)
        self.supports_unavailable = self._masked and isinstance(self.model.action_space, Discrete)
        own = getattr(self.model, "_vec_normalize_env", None)
        self._normalizer = own if vec_normalize is None else training.load_normalizer(vec_normalize)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Check that the model fits `problem`, and start."""
        if not problem.complete or problem.noise_std is None:
            check_fit(self, problem)
        if problem.budget is None:
            raise InputError("SB3 needs the env's `budget`: its policy observes the part that is left; set one")
        self._observer, self._rng, self._state = Observer(problem), rng, None
        relabel(self, problem)
        shape = [problem.num_tasks, problem.num_arms]
        actions, observations = self.model.action_space, self.model.observation_space
        if (
            observations.shape != self._observer.space.shape
            or actions not in (Discrete(shape[0] * shape[1]), MultiDiscrete(shape))
            or self._trained_on.get("shape", shape) != shape
        ):
            known = " (tasks, arms = {}, {})".format(*self._trained_on["shape"]) if self._trained_on else ""
            raise InputError(
                f"the model has observations of shape {observations.shape} and actions {actions}{known}, but "
                f"{shape[0]} tasks and {shape[1]} arms give observations of shape {self._observer.space.shape}; "
                "use the env parameters that it was trained with, or train it again"
            )
        last = getattr(self.model, "_last_obs", None)
        if self._normalizer is None and last is not None and not self._observer.could_give(last):
            raise InputError(
                "the model was trained on rescaled observations; pass `vec_normalize`, which VecNormalize.save writes"
            )

    @property
    def finished(self) -> bool:
        """Whether the run has reached the end that this agent works towards."""
        observer = self._observer
        return bool(observer.certified.all()) if self.stop else observer.pulls == observer.problem.budget

    def act(self, observation: Any) -> tuple[int, int] | None:
        """The policy's action."""
        observer = self._observer
        if self.finished or observer.pulls == observer.problem.budget:
            return None
        vector = observer.vector(observation)
        options: dict[str, Any] = {"state": self._state, "deterministic": self.deterministic}
        if self._normalizer is not None:
            vector = self._normalizer.normalize_obs(vector)
        if self._masked:
            options["action_masks"] = observer.action_mask(flat=self.supports_unavailable)
        with contextlib.nullcontext() if self.deterministic else training.seeded(int(self._rng.integers(2**32))):
            action, self._state = self.model.predict(vector, **options)
        task, arm = divmod(int(action), observer.problem.num_arms) if action.ndim == 0 else action.tolist()
        return task, arm

    def observe(self, observation: Any, action: tuple[int, int], reward: float) -> None:
        """Update the statistics that the policy sees."""
        self._observer.update(observation, *action, reward)

    def recommend(self) -> Array:
        """The greedy answer, which the policy was trained to make good."""
        return self._observer.recommend()
