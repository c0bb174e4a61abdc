"""F-Race (Birattari and others, 2002), as in its first author's R package `race`, on each task alone."""

import numpy as np

from repbandit_gym.interface.batches import Pulls
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from ..common.groups import task_budgets
from .fixed_budget import require_budget
from .item_agent import ItemAgent, best_arms
from .rank_tests import RankTotals, critical_difference, friedman_test, wilcoxon_test

# The items of a race that no pool, budget or `max_items` limits. No test can part arms that tie, so it needs an end.
ITEMS_WITHOUT_A_LIMIT = 1000


class Race:
    """The rewards of the arms that are left in one task.

    Attributes:
        arms: (k,) those arms.
    """

    def __init__(self, arms: Array) -> None:
        self.arms = arms
        self._rewards = np.empty((0, len(arms)))  # (b, k), with a row for each item.
        self._totals = RankTotals(len(arms))

    @property
    def num_items(self) -> int:
        """The items that the arms have met."""
        return len(self._rewards)

    def add(self, rewards: Array) -> None:
        """Take the (k,) rewards of the next item."""
        self._rewards = np.vstack([self._rewards, rewards])
        self._totals.add(rewards)

    def scores(self) -> Array:
        """(k,) how the arms stand: their sums of ranks or, for two arms, Wilcoxon's sums of signed ranks."""
        if len(self.arms) != 2:
            return self._totals.sums
        lead_of_first = wilcoxon_test(self._differences()).statistic
        return np.array([lead_of_first, -lead_of_first])

    def drop_beaten_arms(self, alpha: float) -> None:
        """Test whether the arms differ and, if so, drop those that are significantly behind the best."""
        if len(self.arms) == 2:
            if wilcoxon_test(self._differences()).p_value < alpha:
                self._keep(self.scores() > 0)
        elif friedman_test(self._totals).p_value < alpha:
            behind_best = self._totals.sums.max() - self._totals.sums
            self._keep(behind_best <= critical_difference(self._totals, alpha))

    def _differences(self) -> Array:
        """(b,) the first arm's reward less the second's."""
        return self._rewards[:, 0] - self._rewards[:, 1]

    def _keep(self, is_kept: Array) -> None:
        """Go on with the arms of this (k,) mask, and rank every item again among them alone."""
        if is_kept.all():
            return
        self.arms = self.arms[is_kept]
        self._rewards = self._rewards[:, is_kept]
        self._totals = RankTotals(len(self.arms))
        for rewards in self._rewards:
            self._totals.add(rewards)


class FRace(ItemAgent):
    """Run all arms that are left on the next item, and drop those that a test by ranks finds worse. Heuristic.

    A task ends when one arm is left, its items run out, or its equal part of a budget cannot pay for another item.
    Its answer is the best-ranked arm that is left. Without items, the arms' t-th pulls are ranked together.

    The test is Friedman's with Conover's post-hoc comparison, or for two arms Wilcoxon's. The best rank need not be the
    best mean, unless rewards are 0 or 1. As in `race`, a budget below one item in every task is refused. Unlike `race`,
    it chooses between two arms without the items on which they tie. Unlike irace, it drops no arm without a test.

    Args:
        alpha: The level of each test. It bounds no error of the whole race, and the problem's delta is not used.
        first_test: The items before the first test.
        max_items: The most items of a task. By default there is no limit besides the pool and the budget, or 1,000
            where there is neither.
    """

    mode = "any"

    def __init__(self, alpha: float = 0.05, first_test: int = 5, max_items: int | None = None) -> None:
        self.alpha = checks.real("alpha", alpha, 0, 1, strict=True)
        self.first_test = checks.whole("first_test", first_test, 2)
        self.max_items = None if max_items is None else checks.whole("max_items", max_items)

    def plan(self) -> Plan:
        """Grade one more item in every task that can go on, in one batch, until none can."""
        self._races = [Race(np.flatnonzero(available)) for available in self.problem.available]
        item_limits = self._item_limits()
        budgets = self._budgets()
        while True:
            arms_left = self.active_arms.sum(axis=1)
            has_items_left = self.counts.max(axis=1) < item_limits
            can_pay = self.counts.sum(axis=1) + arms_left <= budgets
            tasks = np.flatnonzero((arms_left > 1) & has_items_left & can_pay)
            if len(tasks) == 0:
                break
            counts = self.active_arms[tasks].astype(np.int64)
            tally = yield Pulls(counts, tasks, "race")
            # Each cell has one pull, so its sum is its reward. Ranks need no unit, and dividing by one would round.
            for task, rewards in zip(tasks.tolist(), tally.table(counts.shape), strict=True):
                self._take_item(task, rewards)
        self.end_phase(arms_left=self.active_arms.sum(axis=1))

    def _item_limits(self) -> Array:
        """(M,) the most items of each task, which may be infinitely many."""
        if self.max_items is not None:
            return np.minimum(self.pool_sizes(), self.max_items)
        if self.problem.num_items is None and self.problem.budget is None:
            return np.full(self.problem.num_tasks, ITEMS_WITHOUT_A_LIMIT)
        return self.pool_sizes()

    def _budgets(self) -> Array:
        """(M,) the most pulls of each task. A budget must pay for one item in every task."""
        if self.problem.budget is None:
            return np.full(self.problem.num_tasks, np.inf)
        most_arms = int(self.problem.available.sum(axis=1).max())
        require_budget(self, self.problem, most_arms)
        return task_budgets(self.problem)

    def _take_item(self, task: int, rewards: Array) -> None:
        """Hand a task's race its part of these (n,) rewards, and drop the arms that they beat."""
        race = self._races[task]
        race.add(rewards[race.arms])
        if race.num_items >= self.first_test:
            race.drop_beaten_arms(self.alpha)
            self.active_arms[task] = False
            self.active_arms[task, race.arms] = True

    def best_guess(self) -> Array:
        """(M,) each task's best-ranked arm among those that are left."""
        scores = np.zeros(self.active_arms.shape)
        for task, race in enumerate(self._races):
            scores[task, race.arms] = race.scores()
        return best_arms(scores, self.active_arms, self.priorities)
