"""What a RepBAI run has proven."""

import copy
from collections.abc import Callable, Mapping

import numpy as np

from repbandit_gym.design.linalg import gram, inverse_root
from repbandit_gym.util.checks import Array

from ...common.geometry import Contrasts, Geometry, at, g_optimal
from ...common.state import Stateful
from .accounts import Accounts, gaussian_returns
from .bounded import Guesses, allowed_stakes, bounded_returns
from .claims import Claims
from .levels import look_level, split_delta
from .projection import Projection
from .rules import require
from .subspace import UNBOUNDED, Subspace

_LOOK_GROWTH = 0.25  # A common batch, as a part of those before it.
_NO_BOUND = UNBOUNDED**1.5  # A lead's variance from which it rests on an unbounded level, whatever the pulls.

StakeRule = Callable[[Array, Array], Array]
"""Gives the (T, n) stakes from the variances of a batch's estimated leads, and their bias for each unit of leak."""


class Bet(Stateful):
    """A batch whose counts and stakes are fixed, and whose rewards are not yet known. Without tasks, there is none.

    Under Gaussian noise, a lead's bias is bounded by `biases`, or by `bias_rates` times the length of the batch's own
    estimate. In a range, `means`, `precisions` and `binary` are the planner's `Guesses`.

    The state is by task and arm, so that it means the same on every machine. `inverse` is no part of it, since its
    coordinates come from a decomposition that another processor may turn. `variances` are those at unit noise.
    """

    STATE = ("tasks", "stage", "counts", "stakes", "biases", "bias_rates", "means", "precisions", "binary")

    def __init__(self, tasks: Array | None = None, stage: str = "", counts: Array | None = None) -> None:
        empty = np.zeros(0)
        self.tasks, self.stage = np.zeros(0, dtype=np.intp) if tasks is None else tasks.copy(), stage
        self.counts = empty if counts is None else counts.copy()
        self.stakes = self.inverse = self.variances = self.biases = self.bias_rates = empty
        self.means = self.precisions = self.binary = empty


class BAICertificate(Stateful):
    """The bounds and accounts of all tasks.

    A planner may call `look`, `end_common_stage`, `lead` and the `place` methods in any order and with any arguments.
    A call that the proof does not cover raises `IllegalMove`. The rewards of each placed batch go to `settle`.

    Args:
        claims: The problem, and what it says of its rewards.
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
        "_common_batches",
        "in_common_stage",
        "_common_counts",
        "_common_sums",
        "_white",
        "_basis",
        "_scales",
        "tangent",
        "leaks",
        "norm_bound",
    )

    def __init__(self, claims: Claims, geometry: Geometry, rank: int | str | None) -> None:
        require(not (rank and claims.bounded), "Lemma 1 needs Gaussian noise")
        require(not rank or claims.one_level, "Lemma 1 needs one noise level")
        self.claims, self._problem, self.geometry, self.rank = claims, claims.problem, geometry, rank
        shape, unknown = self._problem.available.shape, claims.unknown_noise
        self._levels = split_delta(
            self._problem.delta, shape[0], sharing=bool(rank), contexts=False, unknown_noise=unknown
        )
        self.accounts = Accounts(shape[0], shape[1], self._levels.task, claims.epsilon)
        self.bet, self.looks, self.in_common_stage = Bet(), 0, True
        weights = np.ones(geometry.size) if geometry.independent else g_optimal(geometry.arms)
        self.common_design = weights / weights.sum()
        self._common_counts, self._common_sums = np.zeros((2, *shape))
        self._white = self._basis = self._scales = self.leaks = np.zeros(0)
        self.norm_bound = self.tangent = 0.0
        self._common_batches = 0
        if rank:
            self.accounts.fund(0.5)

    def restore(self, state: Mapping[str, Array], prefix: str = "") -> None:
        super().restore(state, prefix)
        if self.looks:
            self.projection = Projection(self._white, self._basis, self._scales)
        if self.bet.stakes.size and not self.claims.bounded:
            self._restore_estimator(self.bet)

    def _restore_estimator(self, bet: Bet) -> None:
        """Work out a stored bet's `inverse` and `variances` again, in this machine's coordinates."""
        self._fit_estimator(bet)
        if bet.stage == "shared":
            spreads = self.projection.length_terms(bet.counts, bet.inverse, self.tangent)[1]
            bet.variances += bet.bias_rates**2 * spreads[:, -1:]

    def _fit_estimator(self, bet: Bet) -> None:
        geometry = self._geometry_for(bet.stage)
        bet.inverse = geometry.invert(bet.counts)
        bet.variances = geometry.variances(bet.inverse, self.accounts.leaders[bet.tasks])

    @property
    def noise_level(self) -> float:
        """The level that all tasks share: 1 if it is known, and else the present bound on it."""
        if not self.claims.unknown_noise:
            return 1.0
        rounding = 1e-13 * float(np.abs(self._common_sums).max()) or 1e-13
        return min(max(self.claims.noise_level, rounding), UNBOUNDED)

    def certified(self, tasks: Array | slice = slice(None)) -> Array:
        """(T,) whether each task's leader has beaten all other arms, and so is its answer."""
        return np.logical_not(self.accounts.rivals(tasks).any(axis=1))

    def behind(self) -> Array:
        """The tasks that have not had the latest common batch."""
        pulls = self._common_counts.sum(axis=1)
        return np.flatnonzero(pulls < pulls.max())

    def look(self) -> Subspace:
        """Bound the subspace by Lemma 1, from the common batches so far. Its rows are in units of `noise_level`."""
        counts, noise = self._common_counts[0], self.noise_level
        require(self.rank and self.in_common_stage and not len(self.bet.tasks), "looks lie between common batches")
        require(counts.any() and (self._common_counts == counts).all(), "a look needs the same pulls of every task")
        assert self.rank is not None
        self.looks = self._common_batches  # Not the number of calls, or a planner could wait for a lucky look.
        self._white = self.geometry.arms @ inverse_root(gram(self.geometry.arms, counts))
        level = look_level(self._levels.subspace, self.looks)
        subspace = Subspace.estimate(self._common_sums @ self._white / noise, self.rank, level)
        self.norm_bound = float(
            self.claims.norm_bound * np.linalg.norm(np.sqrt(counts)[:, None] * self._problem.arms, 2)
        )
        self._basis, self.leaks = subspace.basis, noise * subspace.leaks(self.norm_bound / noise)
        self._scales, self.tangent = subspace.scales, subspace.tangent
        self.projection = Projection(self._white, self._basis, self._scales)
        return subspace

    def learned_basis(self) -> Array:
        """(d, k) the subspace of the last look, in the problem's coordinates."""
        roots = np.sqrt(self._common_counts[0])[:, None]
        return np.linalg.qr(np.linalg.lstsq(roots * self._problem.arms, roots * (self._white @ self._basis))[0])[0]

    def end_common_stage(self) -> None:
        """Keep the last look's subspace for good, and pay in the rest of the capital."""
        require(self.in_common_stage and not len(self.bet.tasks), "stage 1 ends once, between batches")
        self.in_common_stage = False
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
    ) -> None:
        """Fix a batch and its stakes under Gaussian noise.

        Args:
            tasks: (T,) distinct tasks.
            stage: "common", or in stage 2 "shared" to estimate inside the subspace, or "alone".
            counts: (T, n) pulls, or None in stage 1, whose pulls depend on no reward.
            stake_rule: Gives the stakes, or None for no bet.
            measured: (T,) the tasks of a shared batch whose leak is bounded by that batch, instead of by stage 1.
        """
        bet = self._new_bet(tasks, stage, counts)
        if stake_rule:
            geometry, leaders = self._geometry_for(stage), self.accounts.leaders[tasks]
            require(not self.claims.bounded, "rewards in a range take the other bet")
            require(geometry.estimable(bet.counts), "every lead must be estimable from the batch alone")
            self._fit_estimator(bet)
            exposures = np.zeros(1)
            if stage == "shared":
                exposures = self.projection.exposures(bet.counts, bet.inverse, leaders)
                self._bound_biases(bet, exposures, np.zeros(len(tasks), dtype=bool) if measured is None else measured)
            variances = self._lead_variances(bet, self.claims.usable_variances)
            bet.stakes = self._ask(bet, stake_rule, variances, exposures) * (variances < _NO_BOUND)
        self.bet = bet

    def place_bounded(
        self, tasks: Array, counts: Array, guesses: Guesses, stake_rule: Callable[[Contrasts], Array]
    ) -> None:
        """Fix a batch of stage 2 and its stakes on rewards in a range. Both take the rewards as scaled to [0, 1]."""
        bet = self._new_bet(tasks, "alone", counts)
        require(self.claims.bounded, "this bet needs a range")
        require(
            ((guesses.means > 0) & (guesses.means < 1) & (guesses.precisions > 0)).all(), "guesses lie in the range"
        )
        require(self.geometry.estimable(counts), "every lead must be estimable from the batch alone")
        bet.means, bet.precisions, bet.binary = guesses.means.copy(), guesses.precisions.copy(), guesses.binary.copy()
        contrasts = self.geometry.contrasts(counts, bet.precisions, self.accounts.leaders[tasks])
        bet.stakes = allowed_stakes(self._ask(bet, stake_rule, contrasts), contrasts, guesses)
        self.bet = bet

    @property
    def pulls(self) -> Array:
        """The (T, n) pulls of the placed batch."""
        return np.broadcast_to(self.bet.counts, (len(self.bet.tasks), self._problem.num_arms))

    def settle(self, sums: Array, scatter: Array) -> None:
        """Take the (T, n) sums of the placed batch's rewards, and their scatter within each cell."""
        require(len(self.bet.tasks), "rewards need a placed batch")
        counts, bet, self.bet = self.pulls, self.bet, Bet()
        if bet.stakes.size and self.claims.bounded:
            self._settle_bounded(bet, sums, scatter)
        elif bet.stakes.size:
            self._settle_gaussian(bet, sums)
        if bet.stage == "common":
            self._common_batches += int(0 in bet.tasks)
            self._common_counts[bet.tasks] += counts
            self._common_sums[bet.tasks] += sums

    def _lead_variances(self, bet: Bet, cell_variances: Callable[[Array], Array]) -> Array:
        """(T, n) bounds on the variances of the bet's estimated leads, by all that is known of the noise by now."""
        if not self.claims.unknown_noise:
            return bet.variances
        shared_variance = self.noise_level**2 if self.claims.one_level else 0.0
        excess = np.maximum(cell_variances(bet.tasks) - shared_variance, 0)
        geometry = self._geometry_for(bet.stage)
        covariance = geometry.sandwich(bet.inverse, bet.counts * excess)
        return shared_variance * bet.variances + geometry.variances(covariance, self.accounts.leaders[bet.tasks])

    def _settle_gaussian(self, bet: Bet, sums: Array) -> None:
        means, leaders = self._geometry_for(bet.stage).means(bet.inverse, sums), self.accounts.leaders[bet.tasks]
        leads = at(means, leaders) - means
        if bet.stage == "shared":
            arms = self.projection.geometry.arms
            shifts = self.noise_level**2 * bet.stakes[..., None] * (arms - arms[leaders, None])
            leads -= bet.biases + bet.bias_rates * self.projection.lengths(bet.inverse, sums, shifts)
        returns = gaussian_returns(bet.stakes, leads, self._lead_variances(bet, self.claims.variance_bounds))
        self.accounts.settle(bet.tasks, bet.stakes, returns)

    def _settle_bounded(self, bet: Bet, sums: Array, scatter: Array) -> None:
        low, span = self.claims.low, self.claims.high - self.claims.low
        contrasts = self.geometry.contrasts(bet.counts, bet.precisions, self.accounts.leaders[bet.tasks])
        guesses, scaled = Guesses(bet.means, bet.precisions, bet.binary), (sums - low * bet.counts) / span
        returns = bounded_returns(bet.stakes, contrasts, guesses, bet.counts, scaled, scatter / span**2)
        # The means are linear in the arms before the shift by `low`, and the weights need not sum to zero.
        returns += bet.stakes * low / span * (contrasts.weights * contrasts.of(bet.counts)).sum(axis=2)
        self.accounts.settle(bet.tasks, bet.stakes / span, returns)

    def _new_bet(self, tasks: Array, stage: str, counts: Array | None) -> Bet:
        require(not len(self.bet.tasks), "a batch is settled before the next is placed")
        require(tasks.min() >= 0 and np.bincount(tasks).max() == 1, "a batch has each task once")
        require((stage == "common") == (counts is None) == self.in_common_stage, "stage 1 has only common batches")
        require(stage != "shared" or self.looks, "sharing needs a look at the subspace")
        counts = self._next_common_batch(tasks) if counts is None else counts
        require(((counts >= 0) & (counts == np.floor(counts))).all(), "pulls are whole numbers")
        return Bet(tasks, stage, counts)

    def _ask(self, bet: Bet, stake_rule: Callable[..., Array], *terms: object) -> Array:
        """The rule's stakes. It gets copies, and can make no other move meanwhile."""
        self.bet = bet
        try:
            stakes = stake_rule(*copy.deepcopy(terms))
        finally:
            unmoved, self.bet = self.bet is bet, Bet()
        require(unmoved, "stakes come before rewards")
        stakes = np.where(np.arange(self._problem.num_arms) == self.accounts.leaders[bet.tasks, None], 0, stakes)
        require((np.isfinite(stakes) & (stakes >= 0)).all(), "stakes are finite and not negative")
        return stakes

    def _bound_biases(self, bet: Bet, exposures: Array, measured: Array) -> None:
        """Lemma 2, by the leak of stage 1 or in its measured form. The second adds to the variances."""
        factors, spreads = self.projection.length_terms(bet.counts, bet.inverse, self.tangent)
        bet.biases = np.where(measured, 0, self.leaks[bet.tasks])[:, None] * exposures
        bet.bias_rates = np.where(measured, factors, 0)[:, None] * exposures
        bet.variances += bet.bias_rates**2 * spreads[:, -1:]

    def _geometry_for(self, stage: str) -> Geometry:
        return self.projection.geometry if stage == "shared" else self.geometry

    def _next_common_batch(self, tasks: Array) -> Array:
        """(1, n) pulls that follow from the number of earlier common batches alone. Pairs show an unknown level."""
        spent = self._common_counts[tasks].sum(axis=1)
        require((spent == spent[0]).all(), "the tasks of a common batch have had the same pulls")
        furthest = self._common_counts[0]
        if furthest.sum() > spent[0]:  # They follow the first task, whose design may be another processor's.
            return (furthest - self._common_counts[tasks[0]])[None]
        design, least = self.common_design, 1 + self.claims.unknown_noise
        return np.maximum(np.floor(design * _LOOK_GROWTH * spent[0] + 0.49), least * (design > 0))[None]
