"""What a study is about."""

import dataclasses
import functools
import json
import secrets
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..interface.goal_terms import GoalTerms
from ..interface.goals import BestArm, Goal
from ..interface.problem import Problem
from ..interface.registry import make_agent
from ..util import checks
from ..util.checks import Array
from ..util.errors import AssumptionWarning, InputError
from .arguments import (
    agent_name,
    check_size,
    checked_names,
    feature_rows,
    goal_with_terms,
    is_nothing,
    unavailable_cells,
    with_full_paths,
)
from .item_order import ItemOrder, Items, PoolsOfQuestions, checked_items, hashed
from .terms import price_table, weight_list

MAX_REWARD = 1e150
"""The square of a larger reward could overflow."""
_SEED_BITS = 52  # A seed of this size is exact in any reader of JSON.
_ROUNDING = 1e-12  # The part of a range that the errors of a long sum may amount to.


@dataclass(frozen=True, eq=False)
class Definition:
    """The arguments of `Study.create` as plain values. `reward_range` is in the user's own units.

    With items, `order_key` fixes their order. No agent is given it, or anything from which it follows.
    A file without a `goal`, as all of formats 1 and 2 are, means the default.

    Some changes make a proof start again, and `restarts` counts them. The agent's own batches begin at the pull
    `first_pull` and the batch `first_batch`. `failing` holds the cells that a run has stopped calling. `ordered_tasks`
    is the number of tasks when the order was drawn, if some have been added since. Up to format 4, cached results
    counted against the budget, and such studies keep that rule. A study of a harness has in `harness` what
    `PoolsOfQuestions` lists.
    """

    tasks: list[str]
    arms: list[str]
    agent: str
    params: dict[str, Any]
    features: list[list[float]] | None
    unavailable: list[list[int]]
    minimize: bool
    rank: int | None
    delta: float
    epsilon: float
    noise_std: float | None
    reward_range: list[float] | None
    theta_bound: float | None
    budget: int | None
    seed: int
    items: Items | None = None
    order_key: str = ""
    goal: str = BestArm.name
    restarts: int = 0
    first_pull: int = 1
    first_batch: int = 1
    failing: list[list[int]] = dataclasses.field(default_factory=list)
    ordered_tasks: int | None = None
    cache_is_free: bool = False
    task_weights: str | list[float] | None = None
    margin: float | None = None
    baseline: int | None = None
    prices: list[Any] | None = None
    max_spend: float | None = None
    sample: bool = False
    min_batch: int = 1
    harness: dict[str, Any] | None = None

    @classmethod
    def of(
        cls, tasks: Any, arms: Any, agent: Any, features: Any, unavailable: Any, available: Any, **rest: Any
    ) -> "Definition":
        """Check the arguments, and turn names, arrays and tables into what JSON can hold."""
        tasks = checked_names("tasks", tasks)
        arms = checked_names("arms", arms)
        check_size(len(tasks), len(arms), is_one_hot=features is None)
        values = {
            "tasks": tasks,
            "arms": arms,
            "agent": agent_name(agent),
            "features": feature_rows(features, arms),
            "unavailable": unavailable_cells(unavailable, available, tasks, arms),
            "cache_is_free": True,
            **rest,
        }
        checks.flag("minimize", values["minimize"])
        values |= goal_with_terms(values, tasks, arms)
        values["params"] = with_full_paths(values["params"])
        seed = values["seed"]
        values["seed"] = secrets.randbits(_SEED_BITS) if seed is None else checks.whole("seed", seed, 0)
        if isinstance(values.get("items"), PoolsOfQuestions):
            values["harness"] = values["items"].harness
        values["items"] = checked_items(values.get("items"), tasks)
        if values["items"] is not None:
            values["order_key"] = secrets.token_hex() if seed is None else hashed("order", values["seed"]).hex()
        if checks.flag("sample", values.get("sample", False)) and not isinstance(values["items"], list | dict):
            raise InputError("sample=True says that the items are a sample; give a list of `items`, or leave it out")
        if values["reward_range"] is not None:
            values["reward_range"] = checks.interval("reward_range", values["reward_range"])
        try:
            return cls.from_json(json.dumps(values, default=lambda value: value.tolist()))
        except AttributeError:
            raise InputError(
                "a study stores only numbers, texts and lists of them; give the agent's `params` as such"
            ) from None

    @classmethod
    def from_json(cls, text: str) -> "Definition":
        """What `as_json` gave."""
        return cls(**json.loads(text))

    def as_json(self) -> str:
        """The stored form."""
        return json.dumps(dataclasses.asdict(self))

    @functools.cached_property
    def order(self) -> ItemOrder | None:
        """The order of the items, or None in a study without any."""
        return None if self.items is None else ItemOrder(self.items, self.tasks, self.order_key, self.ordered_tasks)

    @property
    def agent_seed(self) -> int:
        """What seeds the agent. A generator shows its seed, so with items that is a hash, which hides their order."""
        if self.restarts:
            return int.from_bytes(hashed("agent", self.seed, self.restarts))
        return self.seed if self.items is None else int.from_bytes(hashed("agent", self.seed))

    def with_a_new_order(self) -> "Definition":
        """The same with any items in an order that is independent of this one."""
        if self.items is None:
            return self
        return dataclasses.replace(self, order_key=hashed("next order", self.order_key).hex(), ordered_tasks=None)

    @property
    def error_bound(self) -> float:
        """The probability with which a certified answer may be wrong. Each start of the proof has had its own delta."""
        return self.delta * (self.restarts + 1)

    def grown(self, tasks: Any, arms: Any, prices: Any = None, weights: Any = None) -> "Definition":
        """The same with more tasks and arms, each a list of names or as `Study.update` says."""
        new_tasks = [] if is_nothing(tasks) else checked_names("add_tasks", tasks)
        new_arms = [] if is_nothing(arms) else checked_names("add_arms", arms)
        for name in [*(set(new_tasks) & set(self.tasks)), *(set(new_arms) & set(self.arms))]:
            raise InputError(f"the study has {name!r} already; add only new names")
        check_size(len(self.tasks) + len(new_tasks), len(self.arms) + len(new_arms), is_one_hot=self.features is None)
        items = self.items
        if new_tasks and isinstance(items, dict) != isinstance(tasks, Mapping):
            form = "a mapping from each new task to its items" if isinstance(items, dict) else "a list of names"
            raise InputError(f"in this study, add_tasks is {form}")
        if new_tasks and isinstance(items, dict):
            items = items | cast(dict[str, Any], checked_items(tasks, new_tasks))
        features = self.features
        if new_arms and (features is not None) != isinstance(arms, Mapping):
            form = "a list of names" if features is None else "a mapping from each new arm to its features"
            raise InputError(f"in this study, add_arms is {form}")
        if new_arms and features is not None:
            features = checks.array("features", [*features, *map(list, arms.values())], "(n, d)").tolist()
        has_no_use = (
            prices is not None and self.prices is None,
            weights is not None and not isinstance(self.task_weights, list),
        )
        if any(has_no_use):
            raise InputError("the study was made without such prices or weights; leave them out")
        return dataclasses.replace(
            self,
            tasks=self.tasks + new_tasks,
            arms=self.arms + new_arms,
            prices=price_table(prices, self.tasks + new_tasks, self.arms + new_arms, self.prices),
            task_weights=weight_list(weights, self.tasks + new_tasks, self.task_weights),
            items=items,
            features=features,
            ordered_tasks=self.ordered_tasks or (len(self.tasks) if new_tasks else None),
        )

    def with_cells(self, unavailable: Any, available: Any) -> "Definition":
        """The same with these (task, arm) pairs of names retired, and those others brought back."""
        retired = self.unavailable + unavailable_cells(unavailable, None, self.tasks, self.arms)
        brought_back = unavailable_cells(available, None, self.tasks, self.arms)
        cells = dict.fromkeys((task, arm) for task, arm in retired if [task, arm] not in brought_back)
        failing = [cell for cell in self.failing if cell not in retired and cell not in brought_back]
        return dataclasses.replace(self, unavailable=[list(cell) for cell in cells], failing=failing)

    def indices_of(self, cell: tuple[str, str]) -> list[int]:
        """The [task, arm] indices of a pair of names."""
        return [self.tasks.index(cell[0]), self.arms.index(cell[1])]

    @functools.cached_property
    def idle_cells(self) -> frozenset[tuple[int, int]]:
        """The (task, arm) indices that are not measured, because they are unavailable or failing."""
        return frozenset((task, arm) for task, arm in self.unavailable + self.failing)

    def for_the_agent(self, budget: int | None, max_spend: float | None = None) -> Problem:
        """The problem with these limits, and without the failing cells. Their tasks get no certificate from that."""
        idle = self.unavailable + self.failing
        return dataclasses.replace(self, budget=budget, max_spend=max_spend, unavailable=idle).problem()

    @property
    def is_limited(self) -> bool:
        """Whether `budget` or `max_spend` can end the study."""
        return self.budget is not None or self.max_spend is not None

    @functools.cached_property
    def priced(self) -> Problem:
        """The problem, kept for the many times that its prices are needed."""
        return self.problem()

    @functools.cached_property
    def question(self) -> Goal:
        """The goal, with any weights, margin, baseline and prices."""
        terms = GoalTerms(self.task_weights, self.margin, self.baseline)
        prices = None if self.prices is None else np.array(self.prices)
        return terms.build(self.goal, prices, None if self.order is None else self.order.sizes)

    def signed(self, rewards: Any) -> Any:
        """From the user's units to those that agents maximise, and back."""
        return 0.0 - rewards if self.minimize else rewards

    def problem(self) -> Problem:
        """The question that the study asks. It claims no rank, noise level or norm that was not given."""
        arms = np.eye(len(self.arms)) if self.features is None else np.array(self.features)
        available = np.ones((len(self.tasks), len(self.arms)), dtype=bool)
        cells = np.array(self.unavailable, dtype=int).reshape(-1, 2)
        available[cells[:, 0], cells[:, 1]] = False
        ends = sorted(map(self.signed, self.reward_range or ()))
        sizes = None if self.order is None else self.order.sizes
        if self.sample and self.goal == "overall" and isinstance(self.items, list) and len(self.tasks) > 1:
            raise InputError(
                "tasks that share one sample of items are not independent, which goal=overall needs; give each task a "
                "sample of its own, or make one task whose result on an item is the mean over all"
            )
        bound: dict[str, Any] = {} if self.theta_bound is None else {"theta_bound": self.theta_bound}
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            return Problem(
                arms,
                len(self.tasks),
                arms.shape[1] if self.rank is None else self.rank,
                self.delta,
                self.epsilon,
                self.noise_std,
                budget=self.budget,
                available=available,
                reward_range=(ends[0], ends[1]) if ends else None,
                num_items=None if self.sample else sizes,
                max_items=sizes if self.sample else None,
                paired=self.order is not None,
                goal=self.question,
                prices=self.prices,
                max_spend=self.max_spend,
                min_batch=self.min_batch,
                **bound,
            )

    @functools.cached_property
    def leans_on_features(self) -> bool:
        """Whether a proof takes some arms' means from those of others. On items, each arm is graded itself."""
        if self.features is None or self.items is not None:
            return False
        return bool(np.linalg.matrix_rank(self.features) < len(self.arms))

    def new_agent(self) -> Any:
        """The agent, not yet started."""
        return make_agent(self.agent, **self.params)

    def may_never_end(self) -> bool:
        """Whether a tie would keep the study going for ever. An agent that knows of items stops at a pool's end."""
        if self.epsilon or self.is_limited:
            return False
        has_pools = self.order is not None and self.order.pools is not None
        return not (has_pools and getattr(self.new_agent(), "supports_items", False))

    def rounded_into_range(self, rewards: Array) -> Array:
        """The rewards, with an end of the range in place of each that passes it only by a rounding error."""
        if self.reward_range is None:
            return rewards
        low, high = self.reward_range
        clipped = np.clip(rewards, low, high)
        slack = _ROUNDING * (high - low) + 4 * np.spacing(max(abs(low), abs(high)))
        return np.where(np.abs(rewards - clipped) <= slack, clipped, rewards)

    def outside_range(self, rewards: Any) -> Array:
        """Which of these rewards lie outside the stated range. Without a range none does, and NaN never does."""
        low, high = self.reward_range or (-np.inf, np.inf)
        return np.less(rewards, low) | np.greater(rewards, high)

    def check_rewards(self, rewards: Array, place: Callable[[int], str], cure: str = "") -> None:
        """Refuse a reward outside the range, or too large to compute with.

        Args:
            rewards: In the user's units.
            place: Names the one at an index.
            cure: What else the user can do about a reward outside the range.
        """
        self.check_sizes(rewards, place)
        outside = self.outside_range(rewards)
        if self.reward_range and outside.any():
            index = int(outside.argmax())
            low, high = self.reward_range
            raise InputError(
                f"{place(index)} has the reward {rewards[index]:.15g}; give a number from {low:g} to {high:g}{cure}. "
                "Nothing was stored"
            )

    @staticmethod
    def check_sizes(rewards: Array, place: Callable[[int], str]) -> None:
        """Refuse a reward that is too large to compute with."""
        is_usable = np.abs(rewards) <= MAX_REWARD
        if not is_usable.all():
            index = int(is_usable.argmin())
            raise InputError(
                f"{place(index)} has the reward {rewards[index]:g}; give a finite number. Nothing was stored"
            )
