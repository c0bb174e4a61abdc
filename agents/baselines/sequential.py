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

# A rule that reads no rewards may stop only at looks, between which the pulls grow by this factor.
# More looks overshoot less, but need a higher threshold.
_LOOK_GROWTH = 1.15


@dataclass(frozen=True, eq=False)
class Round:
    """What a sampling rule knows of T open tasks.

    Attributes:
        tasks: (T,) the tasks.
        counts: (T, n) their pulls.
        inverse: Their inverse Gram matrices, as `Geometry.invert` gives them.
        leaders: (T,) the arms with the best estimates.
        margins: (T, n) the leader's estimated lead plus epsilon. It is infinite for an arm that is no rival.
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

    def only(self, kept: Array) -> "Round":
        """The round of the tasks in a (T,) mask."""
        return Round(
            tasks=self.tasks[kept],
            counts=self.counts[kept],
            inverse=self.inverse[kept],
            leaders=self.leaders[kept],
            margins=self.margins[kept],
            widths=self.widths[kept],
            time=self.time,
            repeats=self.repeats,
        )


class SequentialAgent(BAIAgent):
    """Runs a sampling rule on each task at confidence delta / M, until the shared stopping rule holds.

    A subclass gives the sampling rule as `choose`, and any set-up as `start`.

    Args:
        threshold: "proven", or "heuristic" for the literature's log((1 + log t) / delta).
        block: After t pulls, the chosen arm is pulled 1 + floor(block * t) times, so a long run takes only
            logarithmically many decisions. 0 decides every pull.

    Attributes:
        geometry: The arms, from the time when `start` is called.
    """

    guarantee = "proven"
    reads_rewards = True
    """False for a sampling rule that reads none. The agent then stops only at geometric times, by a lower threshold."""

    def __init__(self, threshold: str = "proven", block: float = 0.002) -> None:
        self.threshold = checks.one_of("threshold", threshold, ("proven", "heuristic"))
        self.guarantee = self.threshold
        self.block = checks.real("block", block, 0, 1)

    def start(self) -> None:
        """Set up the sampling rule."""

    def choose(self, state: Round) -> Array:
        """(T,) the arm to pull next in each of the round's tasks."""
        raise NotImplementedError

    def sharpen(self, state: Round, first: Array, second: Array) -> Array:
        """(T,) the arms whose pulls most lower the variance of the difference of the (T,) arms `first` and `second`."""
        geometry = self.geometry
        covariances = geometry.covariances(state.inverse, first) - geometry.covariances(state.inverse, second)
        falls = covariances**2 / (1 / state.repeats + geometry.own_variances(state.inverse))  # By Sherman and Morrison.
        return falls.argmax(axis=1)

    def plan(self) -> Plan:
        """Pull a spanning set of arms once, and then follow the sampling rule."""
        problem = self.problem
        if problem.num_arms == 1 or not self.guessing_arms().any():  # Every answer is right.
            self.settle(np.arange(problem.num_tasks), np.zeros(1, dtype=int))
            return
        self.geometry = geometry_of(self.guessing_arms())
        self.start()
        first_pulls = np.zeros((problem.num_tasks, problem.num_arms), dtype=int)
        first_pulls[:, self.geometry.spanning] = 1
        yield from self.pull(first_pulls, None, "pulls")
        yield from self._follow_rule()
        self.end_phase(open_tasks=0)

    def _follow_rule(self) -> Plan:
        """In each round, settle the tasks that may stop, and pull the chosen arm in each of the others."""
        arms = np.arange(self.problem.num_arms)
        time = self.geometry.size
        next_look_at = time
        looks_taken = 0
        open_tasks = self.open_tasks()
        while len(open_tasks):
            repeats = 1 + int(self.block * time)
            look = None
            if time >= next_look_at:
                looks_taken += 1
                look = looks_taken
                next_look_at = math.ceil(_LOOK_GROWTH * time)
            for block in blocks(len(open_tasks), self.geometry.entries):
                state = self._settle_clear_tasks(self._estimate(open_tasks[block], time, repeats, look))
                if len(state.tasks):
                    is_chosen = arms == self.choose(state)[:, None]
                    yield from self.pull(is_chosen * repeats, state.tasks, "pulls")
            time += repeats
            open_tasks = self.open_tasks()

    def _estimate(self, tasks: Array, time: int, repeats: int, look: int | None) -> Round:
        """The round of these tasks, by least squares on all their pulls."""
        geometry = self.geometry
        goal = self.problem.goal
        counts = self.counts[tasks]
        inverse = geometry.invert(counts)
        means = geometry.means(inverse, self.sums[tasks])
        # Every arm is available here, since tasks that lack some are run as groups that have only their own arms.
        comparisons = goal.comparisons(goal.answers(means), self.problem.available[tasks])
        leaders = comparisons.leaders
        margins = np.where(comparisons.rivals, at(means, leaders) - means + self.epsilon, np.inf)
        widths = np.sqrt(2 * self._thresholds(counts, leaders, look) * geometry.variances(inverse, leaders))
        return Round(tasks, counts, inverse, leaders, margins, widths, time, repeats)

    def _thresholds(self, counts: Array, leaders: Array, look: int | None) -> Array:
        """The thresholds, in a shape that broadcasts to (T, n). `look` counts from 1, and is None between looks."""
        task_delta = self.problem.delta / self.problem.num_tasks
        if self.threshold == "heuristic":
            return stopping.heuristic_threshold(counts, task_delta)
        if self.reads_rewards:
            return stopping.proven_threshold(self.geometry, counts, leaders, task_delta)
        if look is None:
            return np.array(np.inf)
        return stopping.fixed_design_threshold(self.problem.num_arms, look, task_delta)

    def _settle_clear_tasks(self, state: Round) -> Round:
        """Settle each task whose margins all pass their widths, and return the round of the others."""
        is_clear = np.asarray((state.margins > state.widths).all(axis=1))
        if not is_clear.any():
            return state
        self.settle(state.tasks[is_clear], state.leaders[is_clear])
        return state.only(~is_clear)


def track(counts: Array, targets: Array) -> Array:
    """(T,) the arms whose (T, n) pulls are furthest behind their targets. An arm whose target is 0 is never chosen."""
    surpluses = np.where(targets > 0, counts - targets, np.inf)
    return surpluses.argmin(axis=1)
