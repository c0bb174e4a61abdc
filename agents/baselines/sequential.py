"""Base for baselines that choose each pull from all the data before it. All open tasks step together."""

import math
from dataclasses import dataclass

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from ..common.base import BAIAgent
from ..common.geometry import at, geometry_of
from . import stopping

_LOOK_GROWTH = 1.15  # More looks mean less overshoot, but a higher threshold.


@dataclass(frozen=True, eq=False)
class Round:
    """What a sampling rule knows of T open tasks.

    Attributes:
        tasks: (T,) the tasks.
        counts: (T, n) their pulls.
        inverse: Their inverse Gram matrices.
        leaders: (T,) the arms with the best estimates.
        margins: (T, n) the leader's estimated lead plus epsilon; infinite for the leader itself.
        widths: (T, n) the confidence widths of those leads.
        time: The pulls of each task so far.
        repeats: How often the chosen arm will be pulled.
    """

    tasks: Array
    counts: Array
    inverse: Array
    leaders: Array
    margins: Array
    widths: Array
    time: int
    repeats: int


class SequentialAgent(BAIAgent):
    """Runs a sampling rule on each task at confidence delta / M, until the shared stopping rule holds.

    Args:
        threshold: "proven", or "heuristic" for the literature's log((1 + log t) / delta).
        block: After t pulls, the chosen arm is pulled 1 + floor(block * t) times, so a long run takes only
            logarithmically many decisions. 0 decides every pull.
    """

    guarantee = "proven"
    reads_rewards = True
    """False for a sampling rule that reads none. It may then stop only at geometric times, by a lower threshold."""

    def __init__(self, threshold: str = "proven", block: float = 0.002) -> None:
        self.guarantee = self.threshold = checks.one_of("threshold", threshold, ("proven", "heuristic"))
        self.block = checks.real("block", block, 0, 1)

    def start(self) -> None:
        """Set up the sampling rule."""

    def choose(self, state: Round) -> Array:
        """The (T,) arms to pull next."""
        raise NotImplementedError

    def sharpen(self, state: Round, first: Array, second: Array) -> Array:
        """The (T,) arms whose pull most lowers the variance of a difference, by the Sherman-Morrison formula."""
        geometry, inverse = self.geometry, state.inverse
        covariances = geometry.covariances(inverse, first) - geometry.covariances(inverse, second)
        return (covariances**2 / (1 / state.repeats + geometry.own_variances(inverse))).argmax(axis=1)

    def plan(self) -> Plan:
        """Pull a spanning set once, then follow the sampling rule."""
        problem = self.problem
        if problem.num_arms == 1 or not self.guessing_arms().any():
            self.settle(np.arange(problem.num_tasks), np.zeros(1, dtype=int))
            return
        self.geometry = geometry = geometry_of(self.guessing_arms())
        self.start()
        first = np.isin(np.arange(problem.num_arms), geometry.spanning)
        yield from self.pull(np.tile(first.astype(int), (problem.num_tasks, 1)), None, "pulls")
        time = next_look = geometry.size
        self._looks = 0
        while len(tasks := self.open_tasks()):
            repeats, self._looking = 1 + int(self.block * time), time >= next_look
            if self._looking:
                self._looks, next_look = self._looks + 1, math.ceil(_LOOK_GROWTH * time)
            for block in blocks(len(tasks), geometry.entries):
                if state := self._stop_or_describe(tasks[block], time, repeats):
                    chosen = np.arange(problem.num_arms) == self.choose(state)[:, None]
                    yield from self.pull(chosen * repeats, state.tasks, "pulls")
            time += repeats
        self.end_phase(open_tasks=0)

    def _stop_or_describe(self, tasks: Array, time: int, repeats: int) -> Round | None:
        geometry, counts, delta = (self.geometry, self.counts[tasks], self.problem.delta / self.problem.num_tasks)
        inverse = geometry.invert(counts)
        means = geometry.means(inverse, self.sums[tasks])
        leaders = means.argmax(axis=1)
        margins = at(means, leaders) - means + self.epsilon
        margins[np.arange(len(tasks)), leaders] = np.inf
        if self.threshold == "heuristic":
            thresholds = stopping.heuristic_threshold(counts, delta)
        elif self.reads_rewards:
            thresholds = stopping.proven_threshold(geometry, counts, leaders, delta)
        elif self._looking:
            thresholds = stopping.fixed_design_threshold(counts.shape[1], self._looks, delta)
        else:
            thresholds = np.array(np.inf)
        widths = np.sqrt(2 * thresholds * geometry.variances(inverse, leaders))
        rest = ~(margins > widths).all(axis=1)
        parts = (tasks, counts, inverse, leaders, margins, widths)
        if not rest.all():
            self.settle(tasks[~rest], leaders[~rest])
            parts = tuple(part[rest] for part in parts)
        return Round(*parts, time, repeats) if rest.any() else None


def track(counts: Array, targets: Array) -> Array:
    """The (T,) arms that are furthest behind their positive targets."""
    return np.where(targets > 0, counts - targets, np.inf).argmin(axis=1)
