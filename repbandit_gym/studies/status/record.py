"""The record of where a study stands."""

from dataclasses import dataclass, field
from typing import Any

from ...interface.goals import BestArm, Goal, goal_of
from ...interface.margin_goals import Versus
from ...util.checks import Array
from ...util.errors import InputError
from .leads import Table


@dataclass(frozen=True, eq=False)
class StatusRecord:
    """A study's standing, in the user's own units.

    Attributes:
        tasks: The tasks' names.
        arms: The arms' names.
        agent: The agent's name.
        guarantee: "proven" or "heuristic"; "unfinished" if it ended with tasks unproven, or under the goal mean-regret
            while `regret_bound` is above epsilon; or "proof void".
        claim: That guarantee in words, with what it assumes.
        done: Whether the study has ended.
        truncated: Whether the budget ended it before the agent did.
        pending: The pulls that were asked for and not told.
        unasked: The pulls of the agent's batch that are still to be asked for.
        earlier: The earlier observations.
        answers: (M,) indices into `arms`, or (M, n) masks where the goal is a set of arms.
        informed: (M,) the answers that rest on any data, or that a finite `regret_bound` covers.
        certified: (M,) the answers that are proven. Under the goal mean-regret, no single one is.
        confidences: (M,) their posterior chances of being right, or None for an agent without a posterior.
        counts: (M, n) the results told.
        means: (M, n) posterior means, or else plain means; NaN where there is none.
        widths: (M, n) the distance from each mean to the further end of its 95% interval.
        available: (M, n) the cells that can be measured.
        cached: The earlier results on known items, or None in a study without items.
        reused: Those of them that pulls have met. They are among the results told, but were not asked for.
        goal: The goal's name.
        regret_bound: A proven bound on the mean over tasks of what `answers` lose. It is infinite until one is proven,
            and None for a heuristic or a void proof.
        minimize: Whether the means are costs.
        budget_left: The pulls that may still be asked for, or None without a budget.
        promise: The guarantee in one sentence, without its assumptions.
        failures: The measurements that have failed. They are not among the results.
        full_cost: The pulls that grading every pool with every available arm would take, or None without pools.
        failing: The (task, arm) pairs that a run has stopped calling. For a proof, they stay rivals.
        lost: The results on items that are lost, and count against the claim.
        scored: The results that are the score for a failure.
        lows: (M, n) the lower ends of the 95% intervals, within any range. They are no part of any proof.
        highs: (M, n) their upper ends.
        epsilon: How far an answer may be off.
        decided: (M, n) the arms whose place in the answer is proven. Under "versus", an open task may have some.
        has_pools: Whether the answers are about just the items that were given.
        has_prices: Whether the study has prices.
        spend: What the pulls have cost, the pending ones at their prices. None without prices or costs.
        max_spend: The limit of that, or None.
        full_spend: What `full_cost` would cost at the prices, or None.
        forecast: A range that holds in about 80% of runs what finishing will cost from now: the spend if there are
            prices, and else the calls. None where there is no forecast, and once the study is done.
    """

    tasks: list[str]
    arms: list[str]
    agent: str
    guarantee: str
    claim: str
    done: bool
    truncated: bool
    pending: int
    unasked: int
    earlier: int
    answers: Array
    informed: Array
    certified: Array
    confidences: Array | None
    counts: Array
    means: Array
    widths: Array
    available: Array
    cached: int | None = None
    reused: int = 0
    goal: str = BestArm.name
    regret_bound: float | None = None
    minimize: bool = False
    budget_left: int | None = None
    promise: str = ""
    failures: int = 0
    full_cost: int | None = None
    failing: tuple[tuple[str, str], ...] = ()
    lost: int = 0
    scored: int = 0
    lows: Array | None = None
    highs: Array | None = None
    epsilon: float = 0.0
    decided: Any = None
    has_pools: bool = False
    has_prices: bool = False
    spend: float | None = None
    max_spend: float | None = None
    full_spend: float | None = None
    forecast: tuple[float, float] | None = None
    # `Study.standings` shows these: the goal with its terms, the tasks' `Table`, and under "overall" that of their sum.
    terms: Goal | None = field(default=None, repr=False)
    leads: Any = field(default=None, repr=False)
    overall: Table | None = field(default=None, repr=False)

    @property
    def question(self) -> Goal:
        """The goal, with any weights, margin, baseline and prices."""
        return self.terms or goal_of(self.goal)

    @property
    def deciding(self) -> Table:
        """The table of leads that the answers rest on."""
        return self.overall or self.leads

    @property
    def proven_to_fail(self) -> Array:
        """(M, n) under "versus", the arms that are proven to be too far behind the baseline."""
        return self.decided & self.available & ~self.chosen

    @property
    def passed(self) -> bool | None:
        """Under "versus": True if every arm is proven to pass, False if one is proven to fail, and else None."""
        if not isinstance(self.question, Versus):
            raise InputError(f'a gate compares with a baseline, but the goal is {self.goal}; use goal="versus"')
        if self.proven_to_fail.any():
            return False
        return True if self.certified.all() and self.available.any(axis=0).all() else None

    @property
    def chosen(self) -> Array:
        """(M, n) the answers as masks, under any goal."""
        return self.question.chosen(self.answers, len(self.arms))
