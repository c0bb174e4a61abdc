"""The goals whose answer is a set of arms: the top m, and those beyond a threshold.

An answer is a mask over N *options*, which are the arms, or else the problem's candidates. Where an index N appears,
it stands for the *bar*: one more option, whose mean is the threshold. In every method, `means` has the options on its
last axis, with minus infinity for one that is unavailable.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError

LARGEST_BAR = 1e100
"""No mean of an instance is larger, and agents take cubes of distances from a threshold."""


class Pairs(NamedTuple):
    """The (U,) indices of two options each. A pair *holds* if its high option is at most epsilon behind its low one."""

    highs: Array
    lows: Array


class SetGoal:
    """What the goals with a mask for an answer share. An answer is right if all the pairs that it needs hold."""

    is_by_task = True
    has_masks = True
    has_threshold = False  # Whether options are compared with the bar, and not only with each other.
    kind: str

    @property
    def bar(self) -> float:
        """The mean reward of the bar."""
        return 0.0

    @property
    def as_sets(self) -> Self:
        """The goal itself."""
        return self

    def in_units_of(self, unit: float) -> Self:
        """The same goal for rewards that are divided by `unit`."""
        return self

    def pairs(self, num_options: int) -> Pairs:
        """All pairs that any answer may need."""
        raise NotImplementedError

    def offsets(self, num_options: int) -> Array:
        """Give what each pair adds to the difference of its two means, besides any bar."""
        return np.zeros(1)

    def is_strict(self, num_options: int) -> Array:
        """Find the pairs that an exact tie does not satisfy."""
        return np.zeros(1, dtype=bool)

    def num_risks(self, num_options: Any) -> Any:
        """The size of a fixed set of false pairs, of which every wrong answer needs one."""
        raise NotImplementedError

    def answers(self, means: Array, available: Any = True) -> Array:
        """The masks that would be right if these were the true means."""
        raise NotImplementedError

    def opponents(self, means: Array, chosen: Array) -> Array:
        """For each option, the one on the other side of the answer that is nearest to changing places with it."""
        raise NotImplementedError

    def needed(self, chosen: Array, available: Array) -> Array:
        """(T, U) the pairs that (T, N) masks need: a chosen option or the bar, over one that is left out or the bar."""
        highs, lows = self.pairs(chosen.shape[-1])
        return with_bar(chosen, True)[..., highs] & with_bar(available & ~chosen, True)[..., lows]

    def still_open(self, needed: Array, is_proven: Array, witnesses: Array) -> Array:
        """Find which of the (T, U) needed pairs to prove next. None is left just if the answer is proven.

        Where any of several pairs would do, the (T, N) `witnesses` name the option to compare each one with.
        """
        return needed & ~is_proven

    def margins(self, means: Array, chosen: Array) -> Array:
        """How far each option is on the answer's side of its opponent. It is infinite if it is or has none."""
        opponents = self.opponents(means, chosen)
        of_opponents = np.take_along_axis(with_bar(means, self.bar), opponents, axis=-1)
        is_compared = np.isfinite(means) & np.isfinite(of_opponents) & (opponents != np.arange(means.shape[-1]))
        leads = np.subtract(means, of_opponents, out=np.zeros(means.shape), where=is_compared)
        return np.where(is_compared, np.where(chosen, leads, -leads), np.inf)

    def regrets(self, means: Array, answers: Array) -> Array:
        """The most by which any option is on the wrong side."""
        return np.maximum(-self.margins(means, answers.astype(bool)).min(axis=-1), 0.0) + 0.0

    def chosen(self, answers: Array, num_options: int) -> Array:
        """The answers as booleans."""
        return answers.astype(bool)

    def check(self, recommendation: Any, shape: tuple[int, ...]) -> Array:
        """The recommendation as a mask."""
        values = checks.array("the recommendation", recommendation, str(shape))
        if values.shape != shape or not np.isin(values, (0, 1)).all():
            raise InputError(f"the recommendation is no mask of shape {shape}; return True for each chosen arm")
        return values.astype(bool)

    def is_met(self, regrets: Array, allowed: Array) -> bool:
        """Whether every task is right."""
        return bool((regrets <= allowed).all())

    def named(self, answer: Any, arm_names: Sequence[str]) -> Any:
        """The names of the chosen arms."""
        return [name for name, is_chosen in zip(arm_names, answer, strict=True) if is_chosen]


def checked_array(recommendation: Any, shape: tuple[int, ...], what: str) -> Array:
    """A recommendation as finite numbers of this shape. `what` names them in an error."""
    values = checks.array("the recommendation", recommendation, str(shape))
    if values.shape != shape:
        raise InputError(f"the recommendation has shape {values.shape}; return {what} of shape {shape}")
    return values


def checked_arms(recommendation: Any, shape: tuple[int, ...]) -> Array:
    """A recommendation as indices of arms, for means of this shape."""
    chosen = checked_array(recommendation, shape[:-1], "an array")
    num_arms = shape[-1]
    invalid = (chosen != np.floor(chosen)) | (chosen < 0) | (chosen >= num_arms)
    if invalid.any():
        raise InputError(f"the recommendation holds {chosen[invalid][0]:g}; use whole numbers from 0 to {num_arms - 1}")
    return chosen.astype(np.intp)


def with_bar(table: Array, value: Any) -> Array:
    """The table with one more entry on its last axis, for the bar."""
    return np.concatenate([table, np.full((*table.shape[:-1], 1), value, dtype=table.dtype)], axis=-1)


@dataclass(frozen=True)
class Top(SetGoal):
    """So many arms for every task, of which none is beaten by more than epsilon by an arm that is left out.

    Example:
        >>> means = np.array([[0.25, 1.0, 0.5]])
        >>> Top(2).answers(means).tolist()
        [[False, True, True]]
        >>> Top(2).regrets(means, np.array([[True, True, False]]))
        array([0.25])
    """

    count: int
    kind = "top"

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", checks.whole("the number of top arms", self.count))

    @property
    def name(self) -> str:
        """Such as "top:3"."""
        return f"top:{self.count}"

    def pairs(self, num_options: int) -> Pairs:
        """Every option over every other."""
        return Pairs(*np.nonzero(~np.eye(num_options, dtype=bool)))

    def num_risks(self, num_options: Any) -> Any:
        """m (N - m): a wrong answer's worst arm is outside the true top, and the best that it leaves out is inside."""
        return self.count * (num_options - self.count)

    def answers(self, means: Array, available: Any = True) -> Array:
        """The available options with the largest means. If too few are available, the first others fill up."""
        best_first = np.argsort(np.where(available, -means, np.inf), axis=-1, kind="stable")
        return best_first.argsort(axis=-1) < self.count

    def opponents(self, means: Array, chosen: Array) -> Array:
        """The worst chosen option for those left out, and the best one left out for the chosen, or else themselves."""
        worst_chosen = np.where(chosen, means, np.inf).argmin(axis=-1, keepdims=True)
        left_out = np.where(chosen, -np.inf, means)
        has_left_out = np.isfinite(left_out).any(axis=-1, keepdims=True)
        of_the_chosen = np.where(has_left_out, left_out.argmax(axis=-1, keepdims=True), np.arange(means.shape[-1]))
        return np.where(chosen, of_the_chosen, worst_chosen)

    def check(self, recommendation: Any, shape: tuple[int, ...]) -> Array:
        """The recommendation as a mask with the right number of arms in each task."""
        mask = super().check(recommendation, shape)
        sizes = mask.sum(axis=-1)
        if (sizes != self.count).any():
            size = sizes[sizes != self.count][0]
            raise InputError(f"the recommendation chooses {checks.counted(size, 'arm')} in a task; choose {self.count}")
        return mask

    def promise(self, epsilon: float) -> str:
        """The promise about each task."""
        return f"no arm left out of a certified top {self.count} beats a chosen one by more than {epsilon:g}"


@dataclass(frozen=True)
class Above(SetGoal):
    """For every task, the arms whose mean is above a threshold. One within epsilon of it may be on either side.

    Example:
        >>> Above(0.7).answers(np.array([[0.2, 0.9, 0.75]])).tolist()
        [[False, True, True]]
    """

    threshold: float
    kind = "threshold"
    has_threshold = True
    _word = "above"

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "threshold", checks.real("the threshold", self.threshold, -LARGEST_BAR, LARGEST_BAR) + 0.0
        )

    @property
    def name(self) -> str:
        """Such as "above:0.7"."""
        return f"{self._word}:{self.threshold!r}".removesuffix(".0")

    @property
    def bar(self) -> float:
        """The threshold as a reward."""
        return self.threshold

    def in_units_of(self, unit: float) -> Self:
        """The same goal for rewards that are divided by `unit`."""
        return dataclasses.replace(self, threshold=self.threshold / unit)

    def pairs(self, num_options: int) -> Pairs:
        """Every option over the bar, and then the bar over every option."""
        options = np.arange(num_options)
        bars = np.full(num_options, num_options)
        return Pairs(np.concatenate([options, bars]), np.concatenate([bars, options]))

    def num_risks(self, num_options: Any) -> Any:
        """N, since at most one of an option's two pairs is false."""
        return num_options

    def answers(self, means: Array, available: Any = True) -> Array:
        """The available options whose means pass the bar."""
        return (means > self.bar) & available

    def opponents(self, means: Array, chosen: Array) -> Array:
        """The bar, for all."""
        return np.full(means.shape, means.shape[-1])

    def promise(self, epsilon: float) -> str:
        """The promise about each task."""
        return f"in a certified task, every arm further than {epsilon:g} from {self.threshold:g} is on its right side"


class Below(Above):
    """`Above` for costs, under `minimize`. Agents maximise the negative of a cost, so their `bar` is negative too.

    Example:
        >>> Below(0.7).name, Below(0.7).bar
        ('below:0.7', -0.7)
    """

    _word = "below"

    @property
    def bar(self) -> float:
        """The threshold as a reward."""
        return 0.0 - self.threshold
