"""What a RepBAI run has proven."""

from collections.abc import Callable, Mapping

import numpy as np

from repbandit_gym.design.linalg import gram, inverse_root
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array

from ...common.geometry import Geometry, at, g_optimal
from ...common.state import Stateful
from .accounts import Accounts, gaussian_returns
from .levels import look_level, split_delta
from .projection import Projection
from .rules import require
from .subspace import Subspace, norm_bound_of

_LOOK_GROWTH = 0.25  # A common batch, as a part of those before it.

StakeRule = Callable[[Array, Array], Array]
"""Gives the (T, n) stakes from the variances of a batch's estimated leads, and their bias for each unit of leak."""


class Bet(Stateful):
    """A batch whose counts and stakes are fixed, and whose rewards are not yet known. Without tasks, there is none.

    A lead's bias is bounded by `biases`, or by `bias_rates` times the length of the batch's own estimate.
    """

    STATE = ("tasks", "stage", "counts", "stakes", "inverse", "variances", "biases", "bias_rates")

    def __init__(self) -> None:
        self.tasks, self.stage = np.zeros(0, dtype=np.intp), ""
        self.counts = self.stakes = self.inverse = self.variances = self.biases = self.bias_rates = np.zeros(0)


class BAICertificate(Stateful):
    """The bounds and accounts of all tasks, in units of the noise.

    A planner may call `look`, `end_common_stage`, `lead` and `place` in any order and with any arguments. A call
    that the proof does not cover raises `IllegalMove`. The rewards of each placed batch go to `settle`.

    Args:
        problem: The problem.
        geometry: Its arms, in the span in which the thetas are taken to lie.
        rank: The rank of the subspace to certify, "auto", or None to share nothing.

    Attributes:
        common_design: (n,) the weights by which stage 1 pulls every task.
        projection: The subspace of the last look.
        leaks: (M,) its bounds on the norm of each theta outside it.
        tangent: Its t.
        norm_bound: The bound on the norm of every theta, in that look's coordinates.
    """

    STATE = (
        "accounts",
        "bet",
        "looks",
        "_in_common_stage",
        "_common_counts",
        "_common_sums",
        "_white",
        "_basis",
        "_scales",
        "tangent",
        "leaks",
        "norm_bound",
    )

    def __init__(self, problem: Problem, geometry: Geometry, rank: int | str | None) -> None:
        self._problem, self.geometry, self.rank = problem, geometry, rank
        self._levels = split_delta(problem.delta, problem.num_tasks, sharing=bool(rank), contexts=False)
        shape = (problem.num_tasks, problem.num_arms)
        self.accounts = Accounts(*shape, self._levels.task, problem.epsilon / problem.reward_unit)
        self.bet, self.looks, self._in_common_stage = Bet(), 0, True
        weights = np.ones(geometry.size) if geometry.independent else g_optimal(geometry.arms)
        self.common_design = weights / weights.sum()
        self._common_counts, self._common_sums = np.zeros((2, *shape))
        self._white = self._basis = self._scales = self.leaks = np.zeros(0)
        self.norm_bound = self.tangent = 0.0
        if rank:
            self.accounts.fund(0.5)

    def restore(self, state: Mapping[str, Array], prefix: str = "") -> None:
        super().restore(state, prefix)
        if self.looks:
            self.projection = Projection(self._white, self._basis, self._scales)

    def certified(self, tasks: Array | slice = slice(None)) -> Array:
        """(T,) whether each task's leader has beaten all other arms, and so is its answer."""
        return np.logical_not(self.accounts.rivals(tasks).any(axis=1))

    def look(self) -> Subspace:
        """Bound the subspace by Lemma 1, from the common batches so far."""
        counts = self._common_counts[0]
        require(self.rank and self._in_common_stage and not len(self.bet.tasks), "looks lie between common batches")
        require(counts.any() and (self._common_counts == counts).all(), "a look needs the same pulls of every task")
        assert self.rank is not None
        self.looks += 1
        arms, problem = self.geometry.arms, self._problem
        self._white = arms @ inverse_root(gram(arms, counts))
        level = look_level(self._levels.subspace, self.looks)
        subspace = Subspace.estimate(self._common_sums @ self._white, self.rank, level)
        stretch = np.linalg.norm(np.sqrt(counts)[:, None] * problem.arms, 2)
        self.norm_bound = float(norm_bound_of(problem) * stretch)
        self._basis, self.leaks = subspace.basis, subspace.leaks(self.norm_bound)
        self._scales, self.tangent = subspace.scales, subspace.tangent
        self.projection = Projection(self._white, self._basis, self._scales)
        return subspace

    def learned_basis(self) -> Array:
        """(d, k) the subspace of the last look, in the problem's coordinates."""
        roots = np.sqrt(self._common_counts[0])[:, None]
        return np.linalg.qr(np.linalg.lstsq(roots * self._problem.arms, roots * (self._white @ self._basis))[0])[0]

    def end_common_stage(self) -> None:
        """Keep the last look's subspace for good, and pay in the rest of the capital."""
        require(self._in_common_stage and not len(self.bet.tasks), "stage 1 ends once, between batches")
        self._in_common_stage = False
        self.accounts.fund(0.5 if self.rank else 1.0)

    def lead(self, tasks: Array, leaders: Array) -> None:
        """Choose the candidate answers. A certified task keeps its own."""
        require(not len(self.bet.tasks), "leaders change only between batches")
        require(((leaders >= 0) & (leaders < self._problem.num_arms)).all(), "a leader is an arm")
        still_open = ~self.certified(tasks)
        self.accounts.lead(tasks[still_open], leaders[still_open])

    def place(
        self,
        tasks: Array,
        stage: str,
        counts: Array | None,
        stake_rule: StakeRule | None,
        measured: Array | None = None,
    ) -> Array:
        """Fix a batch and its stakes, and return the (T, n) pulls to make.

        Args:
            tasks: (T,) distinct tasks.
            stage: "common", or in stage 2 "shared" to estimate inside the subspace, or "alone".
            counts: (T, n) pulls, or None in stage 1, whose pulls depend on no reward.
            stake_rule: Gives the stakes, or None for no bet.
            measured: (T,) the tasks of a shared batch whose leak is bounded by that batch, instead of by stage 1.
        """
        require(not len(self.bet.tasks), "a batch is settled before the next is placed")
        require(tasks.min() >= 0 and np.bincount(tasks).max() == 1, "a batch has each task once")
        require((stage == "common") == (counts is None) == self._in_common_stage, "stage 1 has only common batches")
        require(stage != "shared" or self.looks, "sharing needs a look at the subspace")
        counts = self._next_common_batch(tasks) if counts is None else counts.copy()
        require(((counts >= 0) & (counts == np.floor(counts))).all(), "pulls are whole numbers")
        bet, shape = Bet(), (len(tasks), self._problem.num_arms)
        bet.tasks, bet.stage, bet.counts = tasks.copy(), stage, counts
        if stake_rule:
            geometry, leaders = self._geometry_for(stage), self.accounts.leaders[tasks]
            require(geometry.estimable(counts), "every lead must be estimable from the batch alone")
            bet.inverse, exposures = geometry.invert(counts), np.zeros(1)
            bet.variances = geometry.variances(bet.inverse, leaders)
            if stage == "shared":
                exposures = self.projection.exposures(counts, bet.inverse, leaders)
                self._bound_biases(bet, exposures, np.zeros(len(tasks), dtype=bool) if measured is None else measured)
            stakes = stake_rule(bet.variances.copy(), exposures)
            bet.stakes = np.where(np.arange(shape[1]) == leaders[:, None], 0, stakes)
            require((np.isfinite(bet.stakes) & (bet.stakes >= 0)).all(), "stakes are finite and not negative")
        self.bet = bet
        return np.broadcast_to(counts, shape)

    def settle(self, sums: Array) -> None:
        """Take the (T, n) sums of the placed batch's rewards."""
        require(len(self.bet.tasks), "rewards need a placed batch")
        bet, self.bet = self.bet, Bet()
        if bet.stage == "common":
            self._common_counts[bet.tasks] += bet.counts
            self._common_sums[bet.tasks] += sums
        if bet.stakes.size:
            means = self._geometry_for(bet.stage).means(bet.inverse, sums)
            leaders = self.accounts.leaders[bet.tasks]
            leads = at(means, leaders) - means
            if bet.stage == "shared":
                arms = self.projection.geometry.arms
                shifts = bet.stakes[..., None] * (arms - arms[leaders, None])
                leads -= bet.biases + bet.bias_rates * self.projection.lengths(bet.inverse, sums, shifts)
            self.accounts.settle(bet.tasks, bet.stakes, gaussian_returns(bet.stakes, leads, bet.variances))

    def _bound_biases(self, bet: Bet, exposures: Array, measured: Array) -> None:
        """Lemma 2, by the leak of stage 1 or in its measured form. The second adds to the variances."""
        factors, spreads = self.projection.length_terms(bet.counts, bet.inverse, self.tangent)
        bet.biases = np.where(measured, 0, self.leaks[bet.tasks])[:, None] * exposures
        bet.bias_rates = np.where(measured, factors, 0)[:, None] * exposures
        bet.variances += bet.bias_rates**2 * spreads[:, -1:]

    def _geometry_for(self, stage: str) -> Geometry:
        return self.projection.geometry if stage == "shared" else self.geometry

    def _next_common_batch(self, tasks: Array) -> Array:
        """(1, n) pulls that follow from the number of earlier common batches alone."""
        spent = self._common_counts[tasks].sum(axis=1)
        require((spent == spent[0]).all(), "the tasks of a common batch have had the same pulls")
        design = self.common_design
        return np.maximum(np.floor(design * _LOOK_GROWTH * spent[0] + 0.49), design > 0)[None]
