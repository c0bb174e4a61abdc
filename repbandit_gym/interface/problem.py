"""What an agent is told."""

import functools
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import AssumptionWarning, InputError
from ..util.masks import availability
from ..util.spans import checked_candidates
from .goals import BestArm, Goal, Overall, goal_of
from .margin_goals import Cheapest, MarginGoal, Versus, checked_prices
from .pair_goal import PairGoal
from .set_goals import Top


class _Assumed(float):
    """A default that stands in for a value that was not given. It stays one through `dataclasses.replace`."""


class _NoTable(np.ndarray):
    """The (0, A, d) features of a continuous problem. An agent that looks a context up in them is told what to do."""

    def __getitem__(self, index: Any) -> Any:
        try:
            return super().__getitem__(index)
        except IndexError:
            raise InputError(
                "a continuous problem has no table of contexts; read one with problem.features_of(observation), "
                "and recommend problem.greedy(weights)"
            ) from None


_ONE = _Assumed(1.0)
_LARGEST_MIN_BATCH = 10**6


@dataclass(frozen=True, eq=False)
class Problem:
    """The public side of an instance. It holds no theta, no basis and no context distribution.

    Attributes:
        features: (S, A, d) features of each context and action. Pass (n, d) arms for a RepBAI problem,
            which is stored as one context. A continuous problem has no table, and the shape (0, A, d).
        num_tasks: M.
        rank: The stated dimension k of the subspace that the tasks share.
        delta: The allowed probability that the answers miss the goal.
        epsilon: The simple regret that a correct answer may have.
        noise_std: The largest standard deviation of a reward, or None if it is hidden. If it is left out, it reads as 1
            but is not `given`. With a `reward_range`, either becomes half of that, which is a valid variance proxy.
        theta_bound: A bound on the norm of every task's theta. Likewise.
        budget: The most pulls over all tasks, or None.
        setting: "BAI" or "BPI". By default it follows from the shape of `features`.
        available: (M, n) the arms that each task of a RepBAI problem may pull and recommend. By default all.
        reward_range: (low, high) that no reward leaves, or None.
        feature_limit: In a continuous problem, the norm that no feature vector passes. Otherwise None.
        num_items: (M,) the size of each task's pool of items, or None. An arm's t-th pull in a task then meets that
            task's t-th item, in a hidden random order, and the truth is the mean over the pool.
        paired: Whether pulls meet items in that way. Without `num_items`, the supply of items is endless.
        item_std: The part of `noise_std` that is known to be an item's effect on all arms alike.
        goal: What an answer is, and when it is right. Its name will do, such as "mean-regret" or "top:3".
        candidates: (N, d) what the answers choose among, if not the arms. They cannot be pulled.
        prices: (M, n) what a pull of each cell costs, or None. (n,) prices stand for all tasks alike.
        max_spend: The most that all pulls may cost, or None. A run ends when the rest cannot pay for the dearest pull.
        max_items: (M,) how many items each task has, if they are a sample of an endless supply; or None.
        min_batch: The fewest pulls that a batch should have.
        complete: Whether every arm is available in every task.
    """

    features: Array
    num_tasks: int
    rank: int
    delta: float = 0.005
    epsilon: float = 0.0
    noise_std: float | None = _ONE
    theta_bound: float = _ONE
    budget: int | None = None
    setting: str = ""
    available: Any = None
    reward_range: tuple[float, float] | None = None
    feature_limit: float | None = None
    num_items: Any = None
    paired: bool = False
    item_std: float = 0.0
    goal: Goal = field(default=BestArm())
    candidates: Any = None
    prices: Any = None
    max_spend: float | None = None
    max_items: Any = None
    min_batch: int = 1
    complete: bool = field(init=False, default=True)

    def __post_init__(self) -> None:
        self._check_features()
        self._check_numbers()
        self._check_available()
        self._check_items()
        self._check_prices()
        self._check_goal()
        assumed = [name for name in ("noise_std", "theta_bound") if isinstance(getattr(self, name), _Assumed)]
        if assumed and self.reward_range is None:
            names = " and ".join(f"`{name}`" for name in assumed)
            warnings.warn(
                f"the problem has no {names}: agents that need a value take 1, and prove nothing by it; give {names}",
                AssumptionWarning,
                stacklevel=3,
            )

    def _set(self, name: str, value: Any) -> None:
        """Replace a field of this frozen record by its checked form."""
        object.__setattr__(self, name, value)

    def _check_features(self) -> None:
        if self.continuous:
            self._set("feature_limit", checks.real("feature_limit", self.feature_limit, strict=True))
            shape = np.shape(self.features)
            if len(shape) != 3 or shape[0] or not all(shape[1:]):
                raise InputError(f"features has shape {shape}; with a feature_limit, pass np.empty((0, A, d))")
            features: Array = np.empty(shape).view(_NoTable)
        else:
            features = checks.array("features", self.features, "(n, d)", "(S, A, d)")
        setting = self.setting or ("BAI" if features.ndim == 2 else "BPI")
        self._set("setting", checks.one_of("setting", setting, ("BAI", "BPI")))
        self._set("features", features if features.ndim == 3 else features[None])
        if setting == "BAI" and self.num_contexts != 1:
            raise InputError(f"a BAI problem has one context, not {self.num_contexts}; use setting='BPI'")

    def _check_numbers(self) -> None:
        self._set("num_tasks", checks.whole("num_tasks", self.num_tasks))
        self._set("rank", checks.rank_within(self.rank, self.dim))
        self._set("delta", checks.real("delta", self.delta, 0, 1, strict=True))
        self._set("epsilon", checks.real("epsilon", self.epsilon))
        if self.reward_range is not None:
            low, high = checks.interval("reward_range", self.reward_range)
            self._set("reward_range", (low, high))
            if not self.given("noise_std"):
                self._set("noise_std", (high - low) / 2)  # Hoeffding's lemma.
        if self.given("noise_std"):
            self._set("noise_std", checks.real("noise_std", self.noise_std))
        if not isinstance(self.theta_bound, _Assumed):
            self._set("theta_bound", checks.real("theta_bound", self.theta_bound))
        if self.budget is not None:
            self._set("budget", checks.whole("budget", self.budget))
        self._set("min_batch", checks.whole("min_batch", self.min_batch, 1, _LARGEST_MIN_BATCH))

    def _check_available(self) -> None:
        self._set("available", availability(self.available, self.num_tasks, self.num_arms))
        self._set("complete", bool(self.available.all()))
        if self.setting == "BPI" and not self.complete:
            raise InputError("only a RepBAI problem can have unavailable arms; leave out `available`")

    def _check_items(self) -> None:
        self._set("paired", checks.flag("paired", self.paired) or self.item_limits is not None)
        self._set("item_std", checks.real("item_std", self.item_std, 0, self.noise_std or np.inf))
        if self.paired and self.setting == "BPI":
            raise InputError("only a RepBAI problem can have items; leave out `num_items` and `paired`")
        if self.num_items is not None and self.max_items is not None:
            raise InputError("items are a pool or a sample; leave out `num_items` or `max_items`")
        for name in ("num_items", "max_items"):
            if getattr(self, name) is not None:
                sizes = checks.array(name, np.atleast_1d(getattr(self, name)), "(M,)")
                if len(sizes) not in (1, self.num_tasks) or (sizes < 1).any() or (sizes % 1).any():
                    raise InputError(f"{name} must be one whole number from 1, or {self.num_tasks}, one for each task")
                self._set(name, np.broadcast_to(sizes.astype(np.int64), self.num_tasks))

    def _check_prices(self) -> None:
        if self.prices is not None:
            self._set("prices", self._by_cell(checked_prices(self.prices)))
            if self.setting == "BPI" or not self.dearest_price:
                raise InputError("prices serve a RepBAI problem in which some pull costs something; leave them out")
        if self.max_spend is None:
            return
        if self.prices is None:
            raise InputError("max_spend is in the unit of the prices, but there are none; give `prices`, or a `budget`")
        self._set("max_spend", checks.real("max_spend", self.max_spend, strict=True))
        if self.max_spend < self.dearest_price:
            raise InputError(f"max_spend={self.max_spend:g} is below the price {self.dearest_price:g}; give more")

    def _by_cell(self, prices: Array) -> Array:
        shape = (self.num_tasks, self.num_arms)
        if prices.shape not in (shape, shape[1:]):
            raise InputError(f"prices has shape {prices.shape}; give one for each of {shape[1]} arms, or {shape}")
        return np.broadcast_to(prices, shape)

    def _check_terms(self, goal: Goal) -> None:
        """Refuse weights, prices or a baseline that do not fit the tasks and the arms."""
        if self.setting == "BPI" or self.candidates is not None:
            raise InputError(f"goal={goal.name} chooses among the arms of a RepBAI problem; use another goal")
        if isinstance(goal, Cheapest):
            self._by_cell(goal.prices)
        if isinstance(goal, Versus) and not (goal.baseline < self.num_arms and self.available[:, goal.baseline].all()):
            raise InputError("the baseline is not an arm of every task; choose one that is")
        if isinstance(goal, Overall) and goal.weights is not None and len(goal.weights) != self.num_tasks:
            raise InputError(
                f"task_weights has {len(goal.weights)} numbers; give one for each of {self.num_tasks} tasks"
            )
        if not self.eligible.any():
            raise InputError("goal=overall compares the arms that every task has, and there is none; leave tasks out")

    def _check_goal(self) -> None:
        goal = goal_of(self.goal)
        self._set("goal", goal)
        if isinstance(goal, Overall | MarginGoal):
            self._check_terms(goal)
        if self.asks_for_one_arm:
            return
        if self.setting == "BPI":
            raise InputError("RepBPI asks for one action in each context; leave out the goal and any candidates")
        if self.candidates is not None:
            self._set("candidates", checked_candidates(self.candidates, self.arms))
            if self.paired or not self.complete:
                raise InputError("candidates need fresh pulls of every arm; leave out the items and `available`")
        if isinstance(goal, PairGoal) and (self.candidates is not None or not self.complete):
            raise InputError(f"goal={goal.name} compares arms by their numbers; leave out `available` and candidates")
        sizes = self.eligible.sum(axis=1)
        if isinstance(goal, Top) and sizes.min() < goal.count:
            fewest = checks.counted(sizes.min(), "arm")
            raise InputError(f"goal={goal.name} asks for more than the {fewest} that a task has; ask for fewer")

    @property
    def asks_for_one_arm(self) -> bool:
        """Whether an answer is a best one of the arms that can be pulled, and so need only beat each of the others."""
        return not (self.goal.has_masks or isinstance(self.goal, MarginGoal)) and self.candidates is None

    @property
    def item_limits(self) -> Array | None:
        """(M,) the most items that an arm can meet in each task: those of its pool or its sample. Or None."""
        return self.max_items if self.num_items is None else self.num_items

    @property
    def is_limited(self) -> bool:
        """Whether a budget of pulls or of spend can end the run."""
        return self.budget is not None or self.max_spend is not None

    @functools.cached_property
    def dearest_price(self) -> float:
        """The highest price of an available cell, or 0 without prices."""
        return 0.0 if self.prices is None else float(self.prices[self.available].max())

    @property
    def options(self) -> Array:
        """(N, d) what the answers of a RepBAI problem choose among: the candidates, or else the arms."""
        return self.arms if self.candidates is None else self.candidates

    @property
    def eligible(self) -> Array:
        """(M, N) the options that each task may choose."""
        if isinstance(self.goal, Overall) and not self.complete:
            return np.broadcast_to(self.available.all(axis=0), self.available.shape)
        if self.candidates is None:
            return self.available
        return np.broadcast_to(True, (self.num_tasks, len(self.candidates)))

    def given(self, name: str) -> bool:
        """Whether `noise_std` or `theta_bound` was stated. No proof may lean on one that was not."""
        return not isinstance(getattr(self, name), _Assumed | None)

    @property
    def continuous(self) -> bool:
        """Whether each context is drawn afresh, and is observed as its (A, d) features."""
        return self.feature_limit is not None

    def features_of(self, observation: Any) -> Array:
        """The (A, d) features of an observed context, in any env."""
        if not self.continuous:
            return self.features[observation]
        if np.shape(observation) != self.features.shape[1:]:
            raise InputError(f"the context has shape {np.shape(observation)}; pass {self.features.shape[1:]} features")
        features = np.asarray(observation, dtype=float)
        longest = np.vecdot(features, features).max() ** 0.5
        if not longest <= self.feature_bound * checks.NORM_SLACK:  # NaN fails too.
            raise InputError(f"the context has a norm of {longest:g}; keep to feature_limit={self.feature_bound:g}")
        return features

    def greedy(self, weights: Any) -> Array:
        """The recommendation that is greedy for (M, d) weights, in the form that this problem takes."""
        weights = np.array(weights, dtype=float)
        if self.continuous:
            return weights
        if self.setting == "BAI":
            return self.goal.answers(weights @ self.options.T, self.eligible)
        return np.array([self.goal.answers(self.features @ own) for own in weights])

    @property
    def arms(self) -> Array:
        """The (n, d) arms of a problem with one context."""
        if self.num_contexts != 1:
            raise AttributeError("a problem with several contexts has no `arms`; use `features`")
        return self.features[0]

    @property
    def num_contexts(self) -> int:
        """S, or 0 in a continuous problem."""
        return self.features.shape[0]

    @property
    def num_arms(self) -> int:
        """n, or the number of actions A."""
        return self.features.shape[1]

    @property
    def dim(self) -> int:
        """d."""
        return self.features.shape[2]

    @property
    def feature_bound(self) -> float:
        """The largest norm of an arm or feature vector, or 1 if all are zero."""
        return self.feature_limit or float(np.linalg.norm(self.features, axis=-1).max()) or 1.0

    @property
    def reward_unit(self) -> float:
        """What to divide rewards by to get unit noise.

        Without noise any positive level is a valid bound, so it is 1% of the largest possible mean. A hidden
        level is taken to be all of that mean, which serves as a scale and proves nothing.
        """
        if self.noise_std is None:
            return self.theta_bound * self.feature_bound or 1.0
        return self.noise_std or 0.01 * self.theta_bound * self.feature_bound or 1.0
