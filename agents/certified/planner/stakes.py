"""Whom to bet on, and how much."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from repbandit_gym.design.stacks import rows_of
from repbandit_gym.interface.budget import Budget
from repbandit_gym.interface.margin_goals import Cheapest
from repbandit_gym.util.checks import Array

from ...common.comparisons import Comparisons
from ...common.geometry import at
from ..certificate.betting import Betting
from ..certificate.e_processes import EProcesses, PairEProcesses
from ..certificate.numerics import UNBOUNDED
from .settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Leads:
    """What all the data so far says of T tasks' leaders.

    Attributes:
        comparisons: What their e-processes bet on.
        margins: (T, n) the estimated leads, plus epsilon. With pairs, this and the other tables are (T, P).
        variances: (T, n) the variances of those estimates.
        outside_norms: (T,) inside the subspace, the bounds on theta's norm outside it that the next batch will use.
    """

    comparisons: Comparisons
    margins: Array
    variances: Array
    outside_norms: Array | None = None

    def __getitem__(self, tasks: Array | slice) -> "Leads":
        outside_norms = None if self.outside_norms is None else self.outside_norms[tasks]
        return Leads(self.comparisons[tasks], self.margins[tasks], self.variances[tasks], outside_norms)

    def planned_margins(self, deviations: float = 1) -> Array:
        """Give the (T, P) margins to plan for: at least so many deviations, so that no batch is sized by noise."""
        return np.sqrt(np.maximum(self.margins, 0) ** 2 + deviations**2 * self.variances)

    def shrunk(self, margins: Array) -> Array:
        """The positive parts m of (T, n) margins, shrunk by m^2 / (m^2 + variance) while they are uncertain."""
        margins = np.maximum(margins, 0)
        squares = margins**2
        return margins * squares / (squares + self.variances)

    def stakes(self, batch_variances: Array, exposures: Array) -> Array:
        """The stakes of fastest growth under Gaussian noise, margin / variance, were the shrunk margins true.

        Args:
            batch_variances: (T, n) the variances of the leads as the next batch alone will estimate them.
            exposures: (T, n) the bias of those estimates, for each unit of outside norm.

        Returns:
            (T, n) stakes.
        """
        margins = self.margins
        if self.outside_norms is not None:
            margins = margins - self.outside_norms[:, None] * exposures
        return self.shrunk(margins) / batch_variances


class Contests(NamedTuple):
    """What the leaders of T tasks have still to win.

    Attributes:
        comparisons: What their e-processes bet on.
        margins: (T, n) the positive margins to plan for.
        needs: (T, n) the needs, times the noise variance that the bets will pay for.
    """

    comparisons: Comparisons
    margins: Array
    needs: Array


def needs_of(wealth: EProcesses, tasks: Array) -> Array:
    """(T, n) what each rival's e-process lacks, and 0 for the other arms."""
    lacking = np.maximum(wealth.target - rows_of(wealth.credited, tasks), SETTINGS.least_need)
    return np.where(wealth.rivals(tasks), lacking, 0)


def demands_of(needs: Array, margins: Array) -> Array:
    """The precisions that win these needs, since the best stake gains margin^2 / (2 variance) on average."""
    return 2 * needs / margins**2


def choose_witnesses(betting: Betting, tasks: Array, means: Array, deviations: Array | float = 0.0) -> None:
    """Under "cheapest", choose for each arm the one that can show at the least cost that it is too far behind.

    Args:
        betting: Takes the witnesses.
        tasks: (T,) tasks.
        means: (T, n) their estimated means.
        deviations: (T, n) the errors of those. Any arm but the best counts as so much lower.
    """
    goal = betting.question.goal
    if not (isinstance(goal, Cheapest) and isinstance(betting.wealth, PairEProcesses)):
        return
    means = np.where(betting.problem.available[tasks], means, -UNBOUNDED)
    cautious_means = np.where(means == means.max(axis=1, keepdims=True), means, means - deviations)
    edges = cautious_means[:, None] - means[..., None] - goal.margin + betting.wealth.epsilon  # (T, arm, witness)
    prices = Budget.of(betting.problem).relative_prices(tasks)
    # A pair takes pulls of both arms in proportion to 1 / edge^2.
    roots_of_costs = 1 if prices is None else np.sqrt(prices[:, None] + prices[..., None])
    scores = np.where(edges > 0, edges / roots_of_costs, edges)
    betting.wealth.witnesses[tasks] = np.where(np.eye(means.shape[1], dtype=bool), -np.inf, scores).argmax(axis=2)


def choose_leaders(wealth: EProcesses, tasks: Array, means: Array) -> Array:
    """Hand the lead to a rival with a better mean, unless the credit lost would cost more than it saves.

    Args:
        wealth: The certificate's e-processes, with the present leaders.
        tasks: (T,) tasks.
        means: (T, n) their estimated means.

    Returns:
        (T,) the new leaders.
    """
    leaders = wealth.leaders[tasks]
    epsilon = wealth.epsilon
    needs = needs_of(wealth, tasks)
    # An arm that is now more than epsilon ahead counts as a rival, even if it was beaten: that was by mischance.
    far_ahead = means - at(means, leaders) > epsilon
    needs = np.where(far_ahead, np.maximum(needs, 1), needs)

    challengers = np.where(needs > 0, means, -np.inf).argmax(axis=1)
    advantages = at(means, challengers) - at(means, leaders)  # (T, 1), as is all that follows.
    needs_if_kept = at(needs, challengers)
    needs_if_changed = wealth.target - wealth.plain[tasks, leaders][:, None]
    # Each choice costs need / margin^2. The margin is epsilon - advantage if the leader is kept, and epsilon +
    # advantage if it is changed. Both costs are multiplied by both squares, so that nothing is divided by zero.
    cost_if_kept = needs_if_kept * (epsilon + advantages) ** 2
    cost_if_changed = needs_if_changed * np.maximum(epsilon - advantages, 0) ** 2
    change = (advantages > 0) & (needs_if_kept > 0) & (cost_if_kept > cost_if_changed)
    return np.where(change[:, 0], challengers, leaders)
