"""Betting on fresh draws: Lemma 3 of docs/proofs/best-arms.md, and Lemma 6 of rewards.md for a range."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from repbandit_gym.interface.abilities import PastBatch
from repbandit_gym.interface.batches import Pulls, Tally
from repbandit_gym.util.checks import Array

from ...common.data import CellData, scatter_of
from ...common.geometry import Geometry
from ...common.resumable import prefixed
from .alphas import split_delta
from .assumptions import Assumptions, Refuted
from .batch_residuals import residuals_of_draws
from .bets import BetKind, DrawBet, Outcome
from .betting import Betting
from .bounded import BoundedBets, BoundedStakeRule, Guesses
from .common_stage import CommonStage
from .dependence import DependentPlan, forms_of
from .gaussian import GaussianBets, GaussianStakeRule
from .numerics import UNBOUNDED
from .records import Record, RecordedBets, record_guesses
from .rules import require
from .subspace import Subspace
from .surpluses import Forms, Surpluses

# The part of each e-process's capital that a sharing run stakes in stage 1. The rest is kept for stage 2.
_COMMON_CAPITAL = 0.5
_NORM_ROUNDING = 1e-12


class DrawRewards(NamedTuple):
    """The (T, n) numbers, sums and scatter of a batch's rewards, in the agent's units."""

    counts: Array
    sums: Array
    scatter: Array


class DrawBetting(Betting):
    """Bets on each batch's own least squares, in the full dimension or inside a subspace that stage 1 has bounded.

    The formulas for the e-values are in `gaussian.py`, `dependence.py` and `bounded.py`.

    Args:
        assumptions: The problem, and what the proof may assume of its rewards.
        geometry: Its arms, in the span in which the thetas are taken to lie.
        rank: The rank of the subspace to certify, "auto", or None to share nothing.
        data: The rewards so far. Its owner adds each batch before `test_assumptions` is called.

    Attributes:
        common: The data of stage 1, and the bounds of its last look.
        in_common_stage: Whether stage 1 is still going on.
        may_lean: Whether Lemma 19's bets are allowed: a look has been taken, and the rank is stated and unrefuted.
        weights: (M, k) those of Lemma 19's sums. They are empty until a planner sets some.
        dependent_plan: The rest of the bet, if its stage is "dependent".
    """

    STORED: ClassVar = {"accounts.": "wealth", "bet.": "bet", "in_common_stage": "in_common_stage", "": "common"}

    bet: DrawBet

    def __init__(self, assumptions: Assumptions, geometry: Geometry, rank: int | str | None, data: CellData) -> None:
        require(not (rank and assumptions.bounded), "Lemma 1 needs Gaussian noise")
        require(not rank or assumptions.one_level, "Lemma 1 needs one noise level")
        problem = assumptions.problem
        alphas = split_delta(
            problem.delta,
            problem.num_tasks,
            sharing=bool(rank),
            contexts=False,
            unknown_noise=assumptions.unknown_noise,
        )
        super().__init__(assumptions, alphas.task)
        self.geometry = geometry
        self.rank = rank
        self.bet = DrawBet()
        self.common = CommonStage(assumptions, geometry, alphas.subspace)
        self.in_common_stage = True
        self.may_lean = False
        self.weights = np.zeros(0)
        self.dependent_plan = DependentPlan()
        self.stake_unit = assumptions.span if assumptions.bounded else 1.0
        self._data = data
        self._gaussian_bets = GaussianBets(assumptions, geometry, self.common)
        self._bounded_bets = BoundedBets(assumptions, geometry)
        self._told: Pulls | None = None  # While a past batch is placed again, the part of it that has results.
        self._betting_rows: Array | slice = slice(None)  # The rows of the issued batch that the bet is on.
        if rank:
            self.wealth.fund(_COMMON_CAPITAL)

    def state(self) -> dict[str, Array]:
        """Copy the state. That of bets on the dependence is there only once they have begun."""
        state = super().state() | {"dependence.is_allowed": np.array(self.may_lean)}
        if self.wealth.surpluses:
            state |= {
                "dependence.weights": self.weights.copy(),
                "dependence.surpluses": self.wealth.surpluses.matrices.copy(),
            }
            state |= prefixed("dependence.", self.dependent_plan.state())
        return state

    def restore(self, state: Mapping[str, Array], prefix: str = "") -> None:
        """Take a stored state, with any placed batch."""
        super().restore(state, prefix)
        self.may_lean = bool(state.get(f"{prefix}dependence.is_allowed", False))  # Up to format 4, it is not stored.
        if f"{prefix}dependence.weights" in state:
            self.weights = np.array(state[f"{prefix}dependence.weights"])
            self.wealth.surpluses = Surpluses(np.array(state[f"{prefix}dependence.surpluses"]))
            self.dependent_plan.restore(state, f"{prefix}dependence.")
        if self.bet.stakes.size:
            self._bet_kind.resume(self.bet, self.wealth.comparisons(self.bet.tasks))

    @property
    def _bet_kind(self) -> BetKind:
        """The one kind of bet that the assumptions allow."""
        return self._bounded_bets if self.assumptions.bounded else self._gaussian_bets

    # Stage 1.

    def look(self) -> Subspace:
        """Bound the subspace by Lemma 1, from the common batches so far. Its rows are in units of the noise level."""
        require(self.rank and self.in_common_stage and not self.is_placed, "looks lie between common batches")
        assert self.rank is not None
        subspace = self.common.look(self.rank)
        # These bets end stage 1 so early that a rank from the data would often lack a weak direction.
        self.may_lean = not subspace.refuted and self.rank != "auto"
        return subspace

    def end_common_stage(self) -> None:
        """Keep the last look's subspace for good, and pay in the rest of the capital."""
        require(self.in_common_stage and not self.is_placed, "stage 1 ends once, between batches")
        self.in_common_stage = False
        self.wealth.fund(1 - _COMMON_CAPITAL if self.rank else 1.0)

    # Placing a batch.

    def place(
        self,
        tasks: Array,
        stage: str,
        counts: Array | None,
        stake_rule: GaussianStakeRule | None,
        measured: Array | None = None,
    ) -> None:
        """Fix a batch and its stakes under Gaussian noise.

        Args:
            tasks: (T,) distinct tasks.
            stage: "common", or in stage 2 "shared" to estimate inside the subspace, or "alone".
            counts: (T, n) pulls, or None in stage 1, whose pulls depend on no reward.
            stake_rule: Gives the stakes, or None to bet nothing, whatever the rewards are.
            measured: (T,) the tasks of a shared batch that bound their bias by that batch, instead of by stage 1.
        """
        bet = self._new_bet(tasks, stage, counts)
        if stake_rule:
            checked_rule = functools.partial(self._ask_for_stakes, bet, stake_rule)
            self._gaussian_bets.fix_stakes(bet, self.wealth.comparisons(tasks), checked_rule, measured)
        self.bet = bet

    def weigh(self, weights: Array) -> None:
        """Set the (M, k) weights of Lemma 19's sums. They change every task's g, so all surpluses are given up."""
        require(self.may_lean and not self.in_common_stage and not self.is_placed, "weights are for stage 2")
        require(weights.shape == (self.problem.num_tasks, self.common.rank), "there is a sum for each dimension")
        require(np.linalg.norm(weights, 2) <= 1 + _NORM_ROUNDING, "weights do not amplify noise")
        self.weights = weights.copy()
        size = self.common.rank + 1
        self.wealth.surpluses = Surpluses(np.zeros((2, *self.wealth.plain.shape, size, size)))

    def place_dependent(self, counts: Array, plan: DependentPlan, stake_rule: GaussianStakeRule) -> None:
        """Fix a batch of all tasks, with bets on the dependence among them.

        Args:
            counts: (M, n) pulls.
            plan: Those bets.
            stake_rule: Gives ordinary stakes. They count only for the comparisons on which the plan has none.
        """
        tasks = np.arange(self.problem.num_tasks)
        plan = copy.deepcopy(plan)
        require(self.may_lean and self.wealth.surpluses, "bets on the dependence need a rank and weights")
        is_finite = all(np.isfinite(part).all() for part in (plan.forecast, plan.means, plan.level))
        require(is_finite and (plan.doubts > 0).all(), "a plan is finite, and has some doubt of the others")
        require(
            counts.shape == self.problem.available.shape and (counts >= plan.common).all(), "all make the common pulls"
        )
        require((plan.common >= 0).all() and (plan.common[self.geometry.spanning] >= 1).all(), "common pulls span")
        require(self.geometry.estimable(plan.common[None]), "common pulls span")
        require(plan.forecast.shape[1] == self.common.rank and plan.level > 0, "a plan forecasts every sum")
        require(plan.stakes.shape == self.wealth.plain.shape, "there is a stake for each comparison")
        require((np.isfinite(plan.stakes) & (plan.stakes >= 0)).all(), "stakes are finite and not negative")
        plan.stakes = np.where(self.wealth.comparisons(tasks).is_idle, 0, plan.stakes)
        if self.assumptions.unknown_noise and self.assumptions.usable_variances(tasks).max() >= UNBOUNDED**2:
            plan.stakes[:] = 0  # Every task's rewards enter these bets, so each needs a bound on its noise.
        self.place(tasks, "dependent", counts, lambda *terms: np.where(plan.stakes > 0, 0, stake_rule(*terms)))
        self.dependent_plan = plan

    def place_bounded(self, tasks: Array, counts: Array, guesses: Guesses, stake_rule: BoundedStakeRule) -> None:
        """Fix a batch of stage 2 and its stakes on rewards in a range.

        Args:
            tasks: (T,) distinct tasks.
            counts: (T, n) pulls.
            guesses: What the planner expects of the rewards, scaled to [0, 1].
            stake_rule: Gives the stakes on the rewards so scaled.
        """
        bet = self._new_bet(tasks, "alone", counts)
        checked_rule = functools.partial(self._ask_for_stakes, bet, stake_rule)
        self._bounded_bets.fix_stakes(bet, self.wealth.comparisons(tasks), checked_rule, guesses)
        self.bet = bet

    def place_without_stakes(self, tasks: Array, counts: Array) -> None:
        """Fix (T, n) pulls of stage 2 that only inform the planner."""
        self.place(tasks, "alone", counts, None)

    def place_again(self, past: PastBatch, recorded: RecordedBets, stakes: Array) -> None:
        """Fix a past batch at these (T, P) stakes. A run that shares is given only batches without a bet."""
        if self.in_common_stage and not self.rank:
            self.end_common_stage()
        counts = past.pulls.counts.astype(float)
        rows = np.flatnonzero(recorded.has_a_bet)
        if not self.geometry.estimable(counts[rows]):  # The arms have changed, and these pulls may not span them.
            rows = np.array([row for row in rows if self.geometry.estimable(counts[[row]])], dtype=np.intp)
        if len(rows) and self.assumptions.bounded:
            self.place_bounded(recorded.tasks[rows], counts[rows], recorded.guesses(rows), lambda _: stakes[rows])
        elif len(rows):
            self.place(recorded.tasks[rows], "alone", counts[rows], lambda *_: stakes[rows])
        self._told = past.told
        self._betting_rows = rows

    def record(self) -> Record:
        """Write down the bets of the placed batch, with the guesses that those in a range depend on."""
        return {**super().record(), **record_guesses(self.bet)}

    def _new_bet(self, tasks: Array, stage: str, counts: Array | None) -> DrawBet:
        """Check a batch against the rules that hold for every kind of bet, and give it without stakes."""
        self._require_a_new_batch(tasks)
        require((stage == "common") == (counts is None) == self.in_common_stage, "stage 1 has only common batches")
        require(stage != "shared" or self.common.looks, "sharing needs a look at the subspace")
        if counts is None:
            counts = self.common.next_batch(tasks)
        require(((counts >= 0) & (counts == np.floor(counts))).all(), "pulls are whole numbers")
        return DrawBet(tasks, stage, counts)

    def _ask_for_stakes(self, bet: DrawBet, stake_rule: Callable[..., Array], *terms: object) -> Array:
        """Get and check the planner's (T, P) stakes for these terms of a bet. Those against a leader become 0.

        The rule gets copies of the terms. The bet counts as placed meanwhile, so the rule can make no other move.
        """
        self.bet = bet
        try:
            stakes = stake_rule(*copy.deepcopy(terms))
        finally:
            still_placed = self.bet is bet
            self.bet = DrawBet()
        require(still_placed, "stakes come before rewards")
        stakes = np.where(self.wealth.comparisons(bet.tasks).is_idle, 0, stakes)
        require((np.isfinite(stakes) & (stakes >= 0)).all(), "stakes are finite and not negative")
        return stakes

    # Its rewards.

    def issue(self, stage: str) -> Pulls:
        """Hand out the placed pulls, and note the totals that their rewards will be added to."""
        batch = Pulls(self.pulls, self.bet.tasks, stage) if self._told is None else self._told
        self._before = (self._data.counts[batch.tasks], self._data.scatter[batch.tasks])
        return batch

    def test_assumptions(self, batch: Pulls, tally: Tally) -> DrawRewards:
        """Test the range or the noise, and the bound on theta. Give the rewards of the tasks that bet."""
        assumptions = self.assumptions
        scatter = scatter_of(tally, self.problem, "CertifiedRepBAI")
        assumptions.test_range(tally, scatter)
        if not assumptions.bounded:
            assumptions.test_noise(residuals_of_draws(self._data, batch.tasks, tally, scatter, *self._before))
        self._test_norm(batch.tasks)

        shape = batch.counts.shape
        tables = (batch.counts, tally.table(shape) / assumptions.unit, tally.table(shape, scatter))
        return DrawRewards(*(table[self._betting_rows] for table in tables))

    def _test_norm(self, tasks: Array) -> None:
        """Test the bound on theta. Only sharing leans on it, so any other run goes on when it is refuted."""
        assumptions = self.assumptions
        data = self._data
        noise_levels = np.sqrt(assumptions.usable_variances(tasks)) if assumptions.unknown_noise else 1.0
        try:
            assumptions.test_norm_by_cells(data.counts[tasks], data.sums[tasks], data.scatter[tasks], noise_levels)
        except Refuted as refutation:
            if self.rank:
                raise
            assumptions.harmless_refutations.append(refutation)

    def settle(self, rewards: DrawRewards) -> Outcome:
        """Work out the e-values of the placed batch. A task that lacks one of its draws forfeits its bet."""
        require(self.is_placed or self._told is not None, "rewards need a placed batch")
        bet = self.bet
        planned = self.pulls if self.is_placed else rewards.counts
        self.bet = DrawBet()
        self._told = None
        self._betting_rows = slice(None)
        if bet.stage == "common":
            self.common.add(bet.tasks, planned, rewards.sums)
        if not bet.stakes.size:
            nothing = np.zeros((0, self.question.num_comparisons))
            return Outcome(bet.tasks[:0], nothing, nothing)
        outcome = self._bet_kind.outcome(bet, self.wealth.comparisons(bet.tasks), rewards.sums, rewards.scatter)
        lacks_a_draw = np.asarray((rewards.counts.astype(float) < planned).any(axis=1))
        plan, self.dependent_plan = self.dependent_plan, DependentPlan()
        if plan.stakes.any() and lacks_a_draw.any():  # Those bets lean on every task's draws.
            lacks_a_draw |= plan.stakes.any(axis=1)
        elif plan.stakes.any():
            outcome = outcome._replace(forms=self._forms(plan, bet, rewards.sums))
        return outcome.forfeiting(lacks_a_draw)

    def _forms(self, plan: DependentPlan, bet: DrawBet, sums: Array) -> Forms:
        variances = (np.ones(bet.counts.shape), 1.0)
        if self.assumptions.unknown_noise:
            variances = (self.assumptions.variance_bounds(bet.tasks), self.common.noise_level**2)
        comparisons = self.wealth.comparisons(bet.tasks)
        return forms_of(self.geometry.arms, self.weights, plan, bet.counts, comparisons, sums, variances)
