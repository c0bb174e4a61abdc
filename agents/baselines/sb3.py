"""A trained stable-baselines3 model as an agent."""

import contextlib
import os
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete

from repbandit_gym.interface.guarantees import relabel
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import check_fit
from repbandit_gym.interface.registry import ALL_GOALS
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
    goals = ALL_GOALS
    assumes = ("theta_bound",)

    def __init__(
        self, model: Any, deterministic: bool = True, stop: bool | None = None, vec_normalize: Any = None
    ) -> None:
        self.model = training.load_model(model) if isinstance(model, str | os.PathLike) else model
        if not hasattr(self.model, "policy"):
            import_extra("stable_baselines3", "sb3")
            raise InputError(f"model={model!r} is no stable-baselines3 model; pass one, or a saved one's path")
        self.deterministic = checks.flag("deterministic", deterministic)
        self._trained_on = getattr(self.model, training.ATTRIBUTE, {})  # What `repbandit train` notes on a model.
        self.stop = self._trained_on.get("stops", False) if stop is None else checks.flag("stop", stop)
        self.mode = "fixed-confidence" if self.stop else "fixed-budget"
        self.guarantee = "proven" if self.stop else "heuristic"
        self._takes_masks = "action_masks" in checks.parameter_names(self.model.policy.predict)
        # Only a mask over (task, arm) pairs can rule out an arm in some tasks and not in others.
        self.supports_unavailable = self._takes_masks and isinstance(self.model.action_space, Discrete)
        if vec_normalize is None:
            self._normalizer = getattr(self.model, "_vec_normalize_env", None)
        else:
            self._normalizer = training.load_normalizer(vec_normalize)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Check that the model fits `problem`, and start. Any sampled actions are seeded from `rng`."""
        if not problem.complete or problem.noise_std is None:
            check_fit(self, problem)
        if problem.budget is None:
            raise InputError("SB3 needs the env's `budget`: its policy observes the part that is left; set one")
        self._observer = Observer(problem)
        self._rng = rng
        self._recurrent_state = None
        relabel(self, problem)
        self._check_spaces(problem)
        self._check_scaling()

    def _check_spaces(self, problem: Problem) -> None:
        """Fit a policy of `repbandit train` to the sizes. Refuse any other that was trained on other observations."""
        self._predictor = self.model
        if type(self.model.policy).__module__ == "repbandit_gym.policy" and self._normalizer is None:
            resized = import_extra("repbandit_gym.rl.policy", "sb3").resized
            self._predictor = resized(self.model.policy, problem.num_tasks, problem.num_arms, self._observer.space)
            return
        shape = [problem.num_tasks, problem.num_arms]
        actions = self.model.action_space
        observations = self.model.observation_space
        observations_fit = observations.shape == self._observer.space.shape
        actions_fit = actions in (Discrete(problem.num_tasks * problem.num_arms), MultiDiscrete(shape))
        if observations_fit and actions_fit and self._trained_on.get("shape", shape) == shape:
            return
        trained_shape = " (tasks, arms = {}, {})".format(*self._trained_on["shape"]) if self._trained_on else ""
        raise InputError(
            f"the model has observations of shape {observations.shape} and actions {actions}{trained_shape}, but "
            f"{problem.num_tasks} tasks and {problem.num_arms} arms give observations of shape "
            f"{self._observer.space.shape}; use the env parameters that it was trained with, or train it again"
        )

    def _check_scaling(self) -> None:
        """Refuse a model whose last observation in training was rescaled, unless that rescaling is known."""
        last_observation = getattr(self.model, "_last_obs", None)
        if self._normalizer is not None or last_observation is None:
            return
        actions = self.model.action_space
        num_cells = actions.n if isinstance(actions, Discrete) else actions.nvec.prod()
        if not self._observer.could_give(last_observation, num_cells):
            raise InputError(
                "the model was trained on rescaled observations; pass `vec_normalize`, which VecNormalize.save writes"
            )

    @property
    def finished(self) -> bool:
        """Whether every task is certified or, for an agent that does not `stop`, whether the budget is spent."""
        if self.stop:
            return bool(self._observer.certified.all())
        return self._budget_is_spent

    @property
    def _budget_is_spent(self) -> bool:
        return self._observer.pulls == self._observer.problem.budget

    def act(self, observation: Any) -> tuple[int, int] | None:
        """The (task, arm) that the policy chooses, or None at the end of the run."""
        if self.finished or self._budget_is_spent:
            return None
        action = self._predict(observation)
        if action.ndim == 0:  # A `Discrete` action is task * n + arm.
            return divmod(int(action), self._observer.problem.num_arms)
        task, arm = action.tolist()
        return task, arm

    def _predict(self, observation: Any) -> Array:
        """The policy's action, in the model's own action space."""
        vector = self._observer.vector(observation)
        if self._normalizer is not None:
            vector = self._normalizer.normalize_obs(vector)
        options: dict[str, Any] = {"state": self._recurrent_state, "deterministic": self.deterministic}
        if self._takes_masks:
            options["action_masks"] = self._observer.action_mask(flat=self.supports_unavailable)
        seeding = contextlib.nullcontext() if self.deterministic else training.seeded(int(self._rng.integers(2**32)))
        with seeding:
            action, self._recurrent_state = self._predictor.predict(vector, **options)
        return action

    def observe(self, observation: Any, action: tuple[int, int], reward: float) -> None:
        """Update the statistics that the policy sees."""
        self._observer.update(observation, *action, reward)

    def recommend(self) -> Array:
        """The greedy answer, which the policy was trained to make good."""
        return self._observer.recommend()
