"""What an agent is asked to find. Scoring, stopping rules, studies and reports all ask the problem's goal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.loading import load_callable, require_trust
from .margin_goals import Cheapest, Versus
from .pair_goal import PairGoal
from .set_goals import Above, Below, SetGoal, Top, checked_arms


class Goal(Protocol):
    """Says what an answer is, and scores one. `as_sets` lists the comparisons that would settle it.

    In every method, `means` has the arms on its last axis, and any axes before that are kept.
    """

    @property
    def name(self) -> str:
        """How users spell the goal."""

    @property
    def is_by_task(self) -> bool:
        """Whether the goal is met task by task, so that a single task can be certified."""

    @property
    def kind(self) -> str:
        """What an agent lists in its `goals` to take this one, such as "top". It is "" if every agent can."""

    @property
    def has_masks(self) -> bool:
        """Whether a task's answer is a mask of arms, and not one arm."""

    @property
    def as_sets(self) -> SetGoal:
        """The goal with masks for answers that is met where this one is met in every task."""

    def in_units_of(self, unit: float) -> "Goal":
        """The same goal for rewards that are divided by `unit`."""

    def chosen(self, answers: Array, num_options: int) -> Array:
        """The answers as masks."""

    def answers(self, means: Array, available: Any = True) -> Array:
        """The answers that would be right if these were the true means."""

    def check(self, recommendation: Any, shape: tuple[int, ...]) -> Array:
        """An agent's answers for means of this shape, or an `InputError` that says what is wrong with them."""

    def regrets(self, means: Array, answers: Array) -> Array:
        """What each answer loses against the right one. An unavailable arm has a mean of minus infinity."""

    def is_met(self, regrets: Array, allowed: Array) -> bool:
        """Whether a run is right, given its tasks' (M,) regrets and (M,) epsilon with any room for rounding."""

    def named(self, answer: Any, arm_names: Sequence[str]) -> Any:
        """One task's answer in the user's names."""

    def promise(self, epsilon: float) -> str:
        """What a proof of this goal shows, as a clause."""


@dataclass(frozen=True)
class BestArm:
    """One arm for every task, or in RepBPI one action for every context, that is within epsilon of the best.

    Example:
        >>> means = np.array([[0.2, 0.9, 0.5]])
        >>> BestArm().answers(means, available=np.array([[True, False, True]]))
        array([2])
        >>> BestArm().regrets(means, np.array([2]))
        array([0.4])
    """

    name = "best-arm"
    is_by_task = True
    kind = ""
    has_masks = False
    as_sets = Top(1)

    def answers(self, means: Array, available: Any = True) -> Array:
        """The available arms with the largest means."""
        if available is True:
            return means.argmax(axis=-1)
        return np.where(available, means, -np.inf).argmax(axis=-1)

    def check(self, recommendation: Any, shape: tuple[int, ...]) -> Array:
        """The recommendation as indices of arms."""
        return checked_arms(recommendation, shape)

    def regrets(self, means: Array, answers: Array) -> Array:
        """The best mean less that of the chosen arm."""
        chosen_means = np.take_along_axis(means, answers[..., None], axis=-1)[..., 0]
        return means.max(axis=-1) - chosen_means

    def is_met(self, regrets: Array, allowed: Array) -> bool:
        """Whether every task is right."""
        return bool((regrets <= allowed).all())

    def chosen(self, answers: Array, num_options: int) -> Array:
        """A mask with one arm for each answer."""
        return np.arange(num_options) == answers[..., None]

    def in_units_of(self, unit: float) -> "BestArm":
        """The goal itself."""
        return self

    def named(self, answer: Any, arm_names: Sequence[str]) -> Any:
        """The arm's name."""
        return arm_names[answer]

    def promise(self, epsilon: float) -> str:
        """The promise about each task."""
        return "every certified answer is " + (f"within {epsilon:g} of the best" if epsilon else "the best")


@dataclass(frozen=True)
class MeanRegret(BestArm):
    """The same answers, of which only the mean regret over the tasks must be within epsilon.

    Example:
        >>> MeanRegret().is_met(regrets=np.array([0.0, 0.3]), allowed=np.array([0.2, 0.2]))
        True
    """

    name = "mean-regret"
    is_by_task = False

    def is_met(self, regrets: Array, allowed: Array) -> bool:
        """Whether the answers are right on average."""
        return bool(regrets.mean() <= allowed.mean())

    def promise(self, epsilon: float) -> str:
        """The promise about all tasks together."""
        return f"the answers lose at most {epsilon:g} on average over the tasks, though a single one may lose more"


@dataclass(frozen=True, eq=False)
class Overall(BestArm):
    """One arm for all tasks, whose weighted mean over them is within epsilon of the best.

    The tasks are on the first axis of every table, and each has the same answer and the same regret. Only the arms
    that every task has take part. `weights` is (M,), and by default equal.

    Example:
        >>> Overall(weights=[3, 1]).answers(np.array([[0.6, 0.5], [0.2, 0.4]]))
        array([0, 0])
    """

    weights: Any = None
    name = "overall"
    kind = "overall"
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __post_init__(self) -> None:
        if self.weights is not None:
            weights = checks.array("task_weights", self.weights, "(M,)")
            if weights.min() <= 0:
                raise InputError(f"task_weights holds {weights.min():g}; give positive ones, or leave that task out")
            object.__setattr__(self, "weights", weights)

    def shares(self, num_tasks: int) -> Array:
        """Give the (M,) weights, scaled to sum to 1."""
        weights = np.ones(num_tasks) if self.weights is None else self.weights / self.weights.max()
        return weights / weights.sum()

    def restricted_to(self, tasks: Any, arms: Array | None) -> "Overall":
        """The goal with the weights of these tasks."""
        return self if self.weights is None else Overall(self.weights[tasks])

    def weighted(self, means: Array) -> Array:
        """Replace each task's means by their weighted means over all tasks."""
        return np.broadcast_to(np.tensordot(self.shares(len(means)), means, axes=1), means.shape)

    def answers(self, means: Array, available: Any = True) -> Array:
        """The arm with the largest weighted mean, in every task."""
        return self.weighted(np.where(available, means, -np.inf)).argmax(axis=-1)

    def check(self, recommendation: Any, shape: tuple[int, ...]) -> Array:
        """The recommendation as the index of one arm, in every task."""
        chosen = super().check(recommendation, shape)
        if (chosen != chosen[0]).any():
            raise InputError("the recommendation differs between tasks; under goal=overall, return one arm for all")
        return chosen

    def regrets(self, means: Array, answers: Array) -> Array:
        """The best weighted mean less that of the chosen arm."""
        return super().regrets(self.weighted(means), answers)

    def promise(self, epsilon: float) -> str:
        """The promise about the one answer."""
        within = f"within {epsilon:g} of the best" if epsilon else "the best"
        mean = "mean" if self.weights is None else "weighted mean"
        return f"a certified answer's {mean} over the tasks is {within} among the arms that every task has"


_PLAIN: dict[str, Goal] = {goal.name: goal for goal in (BestArm(), MeanRegret(), Overall())}
_NEEDS = {Cheapest.name: "`margin` and `prices`", Versus.name: "`baseline`, and any `margin`"}
_WITH_A_NUMBER: dict[str, Callable[[Any], Goal]] = {"top": Top, "above": Above, "below": Below}
SPELLINGS = (*_PLAIN, *_NEEDS, "top:3", "above:0.7", "below:0.7")
"""An example of each goal's name."""
_MEMBERS = [name for name in vars(Goal) if not name.startswith("_")]
# What a subclass may change and still be the goal that agents know. Any other change makes it a goal of its own.
_WORDS = {"name", "named", "promise"}
_OPEN_IN_A_PAIR_GOAL = _WORDS | {"compared", "needed", "answers"}


def goal_of(goal: Any) -> Goal:
    """The goal with this name, or the same goal if it is one already."""
    if hasattr(goal, "regrets") and not isinstance(goal, type):
        missing = [name for name in _MEMBERS if not hasattr(goal, name)]
        if missing:
            raise InputError(f"the goal {type(goal).__name__} lacks {checks.listing(missing)}; see `rb.Goal`")
        return goal
    word, _, text = str(goal).partition(":")
    if word in _NEEDS and not text:
        raise InputError(f"goal={word} needs {_NEEDS[word]}; give them, or pass rb.{word.title()}(...)")
    if word not in _WITH_A_NUMBER:
        return _PLAIN[checks.one_of("goal", goal, SPELLINGS)]
    try:
        number = float(text)
    except ValueError:
        raise InputError(f"goal={goal!r} has no number after a colon; write it as top:3 or above:0.7") from None
    return _WITH_A_NUMBER[word](number)


def load_goal(goal: Any) -> Goal:
    """As `goal_of`, but also build a goal from its class, or from `module:Class` or `file.py:Class`."""
    source, _, class_name = goal.rpartition(":") if isinstance(goal, str) else ("", "", "")
    if source and source not in _WITH_A_NUMBER and class_name.rstrip("'").isidentifier():
        require_trust(goal)
        return goal_of(load_callable("goal", goal)())
    return goal_of(goal() if isinstance(goal, type) else goal)


def restricted(goal: Goal, tasks: Any = slice(None), arms: Array | None = None) -> Goal:
    """Give the goal for these tasks and arms, in this order. Only one with weights, prices or a baseline changes."""
    return goal.restricted_to(tasks, arms) if isinstance(goal, Overall | Cheapest | Versus) else goal


def is_redefined(goal: Goal) -> bool:
    """Whether no built-in class says when this goal is met, so that an agent must list its `name` to take it."""
    for base in (PairGoal, Cheapest, Versus, Below, Above, Top, Overall, MeanRegret, BestArm):
        if isinstance(goal, base):
            may_differ = _OPEN_IN_A_PAIR_GOAL if base is PairGoal else _WORDS
            members = [name for name in dir(base) if not name.startswith("_") and name not in may_differ]
            return any(getattr(type(goal), name) is not getattr(base, name) for name in members)
    return True


def is_built_in(goal: Goal) -> bool:
    """Whether this goal means the same as one that has a spelling."""
    return not (is_redefined(goal) or isinstance(goal, PairGoal))


def require_sign(goal: Goal, minimize: bool) -> None:
    """Refuse a threshold that is spelled for rewards where the results are costs, or the other way round."""
    if isinstance(goal, Above) and isinstance(goal, Below) != minimize:
        if minimize:
            raise InputError(
                f"goal={goal.name} seeks large values, but `minimize` is set; write below:{goal.threshold:g}"
            )
        raise InputError(f"goal={goal.name} seeks small values; set `minimize`, or write above:{goal.threshold:g}")
