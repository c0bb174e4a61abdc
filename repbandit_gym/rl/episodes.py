"""Episodes of several instances side by side, padded to one size. The envs of `RepBAI-Shared-v0` step these."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ..instances.selection import selected
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .cells import CELL_INPUTS, cells_of
from .families import Families
from .sharing import EM_STEPS, Evidence, Prior, fit_prior
from .weights import Weights

Observation = dict[str, Array]
_LARGEST = float(np.finfo(np.float32).max)
_MOST_PULLS_A_TASK = 10**6  # Counts are observed in single precision.


class Step(NamedTuple):
    """The (B,) rewards and ends of one step. Where an episode has ended, its mean regret and whether it is right."""

    rewards: Array
    ended: Array
    regrets: Array
    successes: Array


class Episodes:
    """B episodes. Inside, rewards are in units of each one's noise level.

    Args:
        count: B.
        instance: A family of instances, or a list of families to draw from at each reset.
        noise_std: The level of the Gaussian noise, or a list to draw from.
        pulls_a_task: The budget, over the instance's tasks.
        answer: "shared" for the posterior that shares; "alone" for one that does not; or a function from the last
            observation to an arm for each task.
        posterior: Whether the observation has the shared posterior's `cells`.
        weights: A file of LearnedRepBAI, whose inference then replaces plain EM.
        error_cost: If given, each pull costs 1, the learner may stop, and a wrong answer costs this much.
        epsilon: How far below the best arm a right answer may be.
        shaping: Add each step's fall in the posterior's estimate of the regret to the reward. It needs `posterior`.
        shuffle: Put each episode's tasks and arms in a random order.
        **params: Those of the instances, such as `num_tasks`. Any may be a list to draw from.

    Attributes:
        samples: (B,) what the last pulls gave, in the instances' own units.
        stop_action: The action that stops, or None.
    """

    def __init__(
        self,
        count: int,
        instance: Any = "random",
        *,
        noise_std: Any = 0.5,
        pulls_a_task: int = 24,
        answer: str | Callable[[Observation], Any] = "shared",
        posterior: bool = False,
        weights: Any = None,
        error_cost: float | None = None,
        epsilon: float = 0.0,
        shaping: bool = False,
        shuffle: bool = True,
        **params: Any,
    ) -> None:
        self._families = Families(instance, noise_std, params)
        self._pulls_a_task = checks.whole("pulls_a_task", pulls_a_task, 1, _MOST_PULLS_A_TASK)
        self._answer = answer if callable(answer) else checks.one_of("answer", answer, ("shared", "alone"))
        self._shows_cells = checks.flag("posterior", posterior)
        self._network = None if weights is None else Weights.load(weights).inference
        self._error_cost = None if error_cost is None else checks.real("error_cost", error_cost)
        self._epsilon = checks.real("epsilon", epsilon)
        self._shapes = checks.flag("shaping", shaping)
        self._shuffles = checks.flag("shuffle", shuffle)
        if self._shapes and (error_cost is not None or not posterior):
            raise InputError("shaping estimates the regret at a budget; set posterior=True, and leave out `error_cost`")
        num_tasks, num_arms, dim = self._families.shape
        checks.size_within("envs x tasks x arms or dim x dim", count, num_tasks, max(num_arms, dim), dim)

        table = (count, num_tasks, num_arms)
        self._rows = np.arange(count)
        self._arms = np.zeros((count, num_arms, dim))
        self._truth = np.zeros(table)
        self._available = np.zeros(table, dtype=bool)
        self._counts = np.zeros(table)
        self._sums = np.zeros(table)
        self._levels = np.ones(count)
        self._instances: list[Any] = [None] * count
        self.samples = np.zeros(count)
        self.stop_action = None if error_cost is None else (num_tasks, 0)
        self._num_tasks = np.ones(count, dtype=int)
        self._pulls = np.zeros(count, dtype=int)
        self._prior = Prior(np.zeros((count, dim)), np.zeros((count, dim, dim)))
        self._cells = np.zeros((*table, len(CELL_INPUTS)), np.float32)
        self._estimated_regrets = np.zeros((count, num_tasks))

        self.action_space = spaces.MultiDiscrete([num_tasks + (error_cost is not None), num_arms])
        boxes = {
            "arms": spaces.Box(-_LARGEST, _LARGEST, (num_arms, dim)),
            "available": spaces.Box(0, 1, table[1:]),
            "counts": spaces.Box(0, num_tasks * self._pulls_a_task, table[1:]),
            "means": spaces.Box(-_LARGEST, _LARGEST, table[1:]),
            "budget_left": spaces.Box(0, 1, (1,)),
            **({"cells": spaces.Box(-1, 1, self._cells.shape[1:])} if posterior else {}),
        }
        self.observation_space = spaces.Dict(dict(boxes))

    def start(self, rows: Array, rng: np.random.Generator) -> None:
        """Draw a new instance for each of these episodes."""
        for table in (self._arms, self._truth, self._available, self._counts, self._sums, self._pulls):
            table[rows] = 0
        for row in rows.tolist():
            instance, self._levels[row] = self._families.draw(rng)
            tasks, arms = (
                rng.permutation(size) if self._shuffles else np.arange(size) for size in instance.means.shape
            )
            self._instances[row] = (instance, tasks, arms)
            self._num_tasks[row] = len(tasks)
            self._arms[row, : len(arms), : instance.dim] = instance.features[0, arms]
            cells = (row, slice(len(tasks)), slice(len(arms)))
            self._available[cells] = instance.available[tasks[:, None], arms]
            means = np.where(instance.available, instance.means, 0)
            self._truth[cells] = means[tasks[:, None], arms] / self._levels[row]
        if self._shows_cells:
            self._refit(rows)

    def arguments_of(self, row: int) -> dict[str, Any]:
        """Give the arguments of `RepBAI-v0` that pose this episode's problem. They hold its truth."""
        budget = self._pulls_a_task * int(self._num_tasks[row])
        return {
            "instance": selected(*self._instances[row]),
            "noise_std": self._levels[row],
            "budget": budget,
            "epsilon": self._epsilon,
        }

    def observe(self, rows: Array | slice = slice(None)) -> Observation:
        """Give new arrays, with a first axis for these episodes."""
        counts = self._counts[rows]
        parts = {
            "arms": self._arms[rows],
            "available": self._available[rows],
            "counts": counts,
            "means": self._sums[rows] / np.maximum(counts, 1),
            "budget_left": (1 - self._pulls / (self._pulls_a_task * self._num_tasks))[rows, None],
            **({"cells": self._cells[rows]} if self._shows_cells else {}),
        }
        return {name: part.astype(np.float32) for name, part in parts.items()}

    def action_masks(self) -> Array:
        """Give the (B, tasks x arms) masks of the flat actions that do something. One of them stops, if any may."""
        masks = np.zeros((len(self._rows), *self.action_space.nvec), dtype=bool)
        masks[:, : self._available.shape[1]] = self._available
        masks[:, self._available.shape[1] :, 0] = True
        return masks.reshape(len(masks), -1)

    def step(self, actions: Any, rng: np.random.Generator) -> Step:
        """Make one pull in each episode. That of a cell which does not exist is wasted."""
        actions = np.asarray(actions)
        is_whole = actions.shape == (len(self._rows), 2) and actions.dtype.kind in "iu"
        if not (is_whole and (actions >= 0).all() and (actions < self.action_space.nvec).all()):
            raise InputError(f"an action is a (task, arm) pair in {self.action_space}; give one for each env")
        stops = actions[:, 0] == self._truth.shape[1]
        tasks = np.where(stops, 0, actions[:, 0])
        cells = (self._rows, tasks, actions[:, 1])
        is_made = self._available[cells] & ~stops
        self._counts[cells] += is_made
        samples = is_made * (self._truth[cells] + rng.standard_normal(len(tasks)))
        self._sums[cells] += samples
        self.samples = samples * self._levels
        self._pulls += ~stops
        ended = stops | (self._pulls >= self._pulls_a_task * self._num_tasks)

        regrets = np.zeros(len(tasks))
        successes = np.zeros(len(tasks), dtype=bool)
        if ended.any():
            regrets[ended], successes[ended] = self._score(self._rows[ended])
        rewards = -regrets if self._error_cost is None else -1.0 * ~stops - self._error_cost * (ended & ~successes)
        if self._shows_cells:
            before = self._estimated_regret()
            self._update_cells(tasks)
            rewards += self._shapes * (before - self._estimated_regret() * ~ended)
        return Step(rewards, ended, regrets, successes)

    def _score(self, rows: Array) -> tuple[Array, Array]:
        available = self._available[rows]
        has_arms = available.sum(axis=2) > 0
        answers = np.where(has_arms, self._answers(rows, has_arms), 0)[..., None]
        truth = np.where(available, self._truth[rows], np.where(has_arms[..., None], -np.inf, 0))
        regrets = (truth.max(axis=2) - np.take_along_axis(truth, answers, axis=2)[..., 0]) * self._levels[rows, None]
        if np.isinf(regrets).any():
            raise InputError("the function `answer` chose an arm that its task lacks; choose among those `available`")
        return regrets.sum(axis=1) / self._num_tasks[rows], (regrets <= self._epsilon).all(axis=1)

    def _answers(self, rows: Array, has_arms: Array) -> Array:
        if callable(self._answer):
            seen = self.observe(rows)
            answers = np.array(
                [self._answer({name: part[at] for name, part in seen.items()}) for at in range(len(rows))]
            )
            is_whole = answers.shape == has_arms.shape and answers.dtype.kind in "iu"
            if not is_whole or not np.isin(answers[has_arms], np.arange(self._truth.shape[2])).all():
                raise InputError(f"the function `answer` must give {has_arms.shape[1]} indices of arms, one a task")
            return answers
        data = (self._arms[rows], self._counts[rows], self._sums[rows])
        prior = fit_prior(*data, self._network, EM_STEPS if self._answer == "shared" else 0)
        thetas, _ = prior.posterior(Evidence.of(*data))
        return np.where(self._available[rows], thetas @ self._arms[rows].mT, -np.inf).argmax(axis=2)

    # The posterior's cells.

    def _estimated_regret(self) -> Array:
        return self._estimated_regrets.sum(axis=1) * self._levels / self._num_tasks

    def _update_cells(self, tasks: Array) -> None:
        """Renew the (B,) tasks that were pulled. After as many pulls as the env has tasks, fit the prior again."""
        self._renew(self._rows, tasks[:, None])
        is_due = self._pulls % self._truth.shape[1] == 0
        if is_due.any():
            self._refit(self._rows[is_due])

    def _refit(self, rows: Array) -> None:
        prior = fit_prior(self._arms[rows], self._counts[rows], self._sums[rows], self._network)
        self._prior.mean[rows], self._prior.precision[rows] = prior
        self._renew(rows, np.arange(self._truth.shape[1])[None])

    def _renew(self, rows: Array, tasks: Array) -> None:
        where = (rows[:, None], tasks)
        arms = self._arms[rows]
        prior = Prior(self._prior.mean[rows], self._prior.precision[rows])
        thetas, covariances = prior.posterior(Evidence.of(arms, self._counts[where], self._sums[where]))
        pulls_left = (self._pulls_a_task - self._pulls / self._num_tasks)[rows]
        cells = cells_of(arms, thetas, covariances, self._counts[where], self._available[where], pulls_left)
        self._cells[where], self._estimated_regrets[where] = cells
