"""What a sequential baseline knows when it chooses a pull."""

from dataclasses import dataclass
from typing import Protocol

from repbandit_gym.util.checks import Array

from ..common.comparisons import Comparisons


class Lone(Protocol):
    """What a sampling rule may use of a `LoneTask`."""

    arms: Array
    inverse: Array
    means: Array

    def sharpen(self, leaders: Array, rivals: Array, repeats: int) -> Array: ...


@dataclass(eq=False)
class Round:
    """What a sampling rule knows of T open tasks.

    Attributes:
        tasks: (T,) the tasks.
        counts: (T, n) their pulls.
        inverse: Their inverse Gram matrices, as `Geometry.invert` gives them.
        answers: The answers by the estimates.
        comparisons: P comparisons, among which are all that those answers need.
        margins: (T, P) their estimated leads plus epsilon. It is infinite for one that is not needed.
        widths: (T, P) the confidence widths of those leads.
        time: The pulls of each task so far.
        repeats: How often the chosen arm will be pulled.
        lone: Where the problem is a single small task, the compiled way to compute with it.
    """

    tasks: Array
    counts: Array
    inverse: Array
    answers: Array
    comparisons: Comparisons
    margins: Array
    widths: Array
    time: int
    repeats: int
    lone: Lone | None = None

    def only(self, kept: Array) -> "Round":
        """The round of the tasks in a (T,) mask."""
        return Round(
            tasks=self.tasks[kept],
            counts=self.counts[kept],
            inverse=self.inverse[kept],
            answers=self.answers[kept],
            comparisons=self.comparisons[kept],
            margins=self.margins[kept],
            widths=self.widths[kept],
            time=self.time,
            repeats=self.repeats,
        )
