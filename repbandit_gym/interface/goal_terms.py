"""Building a goal from its name and the arguments that go with it, as envs and studies take them."""

from typing import Any, NamedTuple

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .goals import Goal, Overall, load_goal
from .margin_goals import Cheapest, Versus

# The goals that each argument belongs to.
_OWNERS = {"task_weights": [Overall.name], "margin": [Cheapest.name, Versus.name], "baseline": [Versus.name]}


class GoalTerms(NamedTuple):
    """The arguments of the goals "overall", "cheapest" and "versus". Each is None if it was not given.

    Attributes:
        task_weights: "equal", "size", or a number for each task.
        margin: How far behind an arm may be, and still do.
        baseline: The index of the arm that the others are compared with.
    """

    task_weights: Any = None
    margin: float | None = None
    baseline: int | None = None

    def build(self, goal: Any, prices: Array | None, sizes: Array | None) -> Goal:
        """Build the goal.

        Args:
            goal: Its name, or anything else that `load_goal` takes.
            prices: (n,) or (M, n) the declared prices, or None.
            sizes: (M,) the items of each task, or None.
        """
        name = goal if isinstance(goal, str) else ""
        for term, owners in _OWNERS.items():
            if getattr(self, term) is not None and name not in owners:
                raise InputError(f"`{term}` belongs to goal={' or '.join(owners)}; set that goal, or leave it out")
        if name == Overall.name:
            return Overall(self._weights(sizes))
        if name == Versus.name and self.baseline is not None:
            return Versus(self.baseline, self.margin or 0.0)
        if name == Cheapest.name and prices is not None and self.margin is not None:
            return Cheapest(self.margin, prices)
        return load_goal(goal)

    def _weights(self, sizes: Array | None) -> Any:
        if not isinstance(self.task_weights, str):
            return self.task_weights
        if checks.one_of("task_weights", self.task_weights, ("equal", "size")) == "equal":
            return None
        if sizes is None:
            raise InputError('task_weights="size" counts each task\'s items, but there are no pools; give numbers')
        return sizes
