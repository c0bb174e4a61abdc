"""Planning a proof of the mean regret: answers are proposed, and then bet on until their bound is at most epsilon."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from repbandit_gym.interface.abilities import PastBatch
from repbandit_gym.interface.batches import Pulls, Tally
from repbandit_gym.interface.budget import Budget
from repbandit_gym.util.checks import Array

from ...bayes.posterior.regrets import LeadBeliefs
from ...common.data import CellData
from ...common.item_rewards import pool_sizes
from ...common.resumable import part, prefixed
from ...common.state import Stateful
from ..certificate.mean_regret import MeanRegretCertificate
from ..certificate.numerics import UNBOUNDED
from ..certificate.records import Record
from .allocators import Allocator
from .guide import Guide
from .proposal import Proposal
from .regret_round import RegretPlan, least_that_passes
from .regret_terms import Terms
from .settings import SETTINGS


class _Temper(NamedTuple):
    """How bold an attempt is. Each figure is a part of its aim.

    Attributes:
        threshold: What pays for log(1 / delta). More lowers the stakes, and the room for regret.
        regret_to_start: An attempt starts once the guide expects its references to lose at most this.
        regret_to_give_up: It is given up when its stakes are spent and the guide expects them to lose more.
    """

    threshold: float
    regret_to_start: float
    regret_to_give_up: float


_ON_DRAWS = _Temper(threshold=0.27, regret_to_start=0.5, regret_to_give_up=0.75)
# Grading the rest of a pool mends a poor reference.
_ON_POOLS = _Temper(threshold=0.45, regret_to_start=3.0, regret_to_give_up=np.inf)

_RANGE_OF_AIMS = 1e4  # Under a budget, the aim lies within this factor of the largest lead.
_RATES_TO_TRY = 2.0 ** np.arange(-4, 2.1, 0.5)  # The multiples of the planned rate at which the bound is worked out.


class _Attempt(Stateful):
    """Where the planning of an attempt stands.

    Attributes:
        is_open: Whether its references are fixed, and it has not been given up.
        aim: The bound that it is to reach.
        rate: Its eta, or 0 until that is chosen.
        raises: How often that has been raised.
        rounds: The rounds at this rate.
    """

    STORED: ClassVar = {"is_open": "is_open", "aim": "aim", "rate": "rate", "raises": "raises", "rounds": "rounds"}

    def __init__(self, is_open: bool) -> None:
        self.is_open = is_open
        self.aim = 0.0
        self.rate = 0.0
        self.raises = 0
        self.rounds = 0


class MeanRegretPlanner(Stateful):
    """Lets a proposer or even batches find good references, and then plans the attempts to prove them.

    Args:
        certificate: What has been proven.
        allocator: Turns the terms of a round into a placed batch, on draws or on items.
        guide: The posterior on all the data.
        proposal: Gives the first references, or None to leave that to the guide.
        data: The rewards so far.
        end_phase: Takes the facts of each round, for the trace.
        rng: For the proposer and the forecasts.
        keeps_the_proposal: Whether the first attempt must prove its references as they are.
    """

    STORED: ClassVar = {"attempt.": "_attempt", "guide.": "_item_effects", "stage": "_stage"}

    def __init__(
        self,
        certificate: MeanRegretCertificate,
        allocator: Allocator,
        guide: Guide,
        proposal: Proposal | None,
        data: CellData,
        end_phase: Callable[..., None],
        rng: np.random.Generator,
        keeps_the_proposal: bool,
    ) -> None:
        self._certificate = certificate
        self._betting = certificate.betting
        self._problem = self._betting.problem
        self._budget = Budget.of(self._problem)
        self._epsilon = certificate.assumptions.epsilon
        self._temper = _ON_DRAWS if self._problem.num_items is None else _ON_POOLS
        self._allocator = allocator
        self._guide = guide
        self._item_effects = guide.model.items
        self._proposal = proposal
        self._keeps_the_proposal = keeps_the_proposal
        self._data = data
        self._end_phase = end_phase
        self._rng = rng
        self._attempt = _Attempt(is_open=False)
        self._stage = ""  # That of the placed batch.
        self.given_up = np.zeros(self._problem.num_tasks, dtype=bool)

    def state(self) -> dict[str, Array]:
        """Copy the state, with that of any proposer that can be stored."""
        if self._proposal and self._proposal.can_be_stored:
            return super().state() | prefixed("proposer.", self._proposal.state())
        return super().state()

    def restore(self, state: Mapping[str, Array], prefix: str = "") -> None:
        """Take what `state` gave. If that has no proposer, the guide takes its place."""
        super().restore(state, prefix)
        if self._proposal and (of_the_proposer := part(state, f"{prefix}proposer.")):
            self._proposal.start(self._rng.spawn(1)[0], of_the_proposer)
        else:
            self._proposal = None

    def record(self) -> Record:
        """Write down the bets of the placed batch, and where their attempt stands."""
        return {**self._certificate.record(), **prefixed("attempt.", self._attempt.state())}

    def follow(self, past: PastBatch) -> None:
        """Take up the attempt to which a past batch belonged, unless that was about other tasks or arms."""
        self._attempt = _Attempt(is_open=False)
        if self._certificate.has_the_cells_of(past.stakes):
            self._attempt.restore(past.stakes, "attempt.")

    def observe(self, batch: Pulls, tally: Tally, rewards: Any) -> None:
        """Hand a batch to the proposer, and work out the bound anew."""
        if self._proposal:
            self._proposal.observe(tally)
        if not self._proposal or self._problem.num_items is not None:  # Only pools prove anything without a bet.
            self._tighten()
        if self._certificate.log_wealth.min() < -UNBOUNDED / 2:  # A bet is forfeited, so the attempt cannot succeed.
            self._attempt = _Attempt(is_open=False)

    def best_guess(self) -> Array | None:
        """Give the answers that the bound is about, once it says more than the range does."""
        certificate = self._certificate
        return certificate.answers.copy() if certificate.bound < certificate.largest_regret else None

    def place_batches(self) -> Iterator[str]:
        """Place one batch after another, and yield the name of each one's stage."""
        certificate = self._certificate
        if self._betting.is_placed:
            yield self._stage
        else:
            self._tighten()  # Without any choice, there is no regret.
            if self._proposal:
                self._proposal.start(self._rng.spawn(1)[0])
        has_learned = self._data.counts.any() and not (self._proposal or self._attempt.is_open)
        if has_learned and certificate.bound > self._epsilon:  # A study may be opened anew for every batch.
            self._consider_an_attempt()
        while certificate.bound > self._epsilon and not self._allocator.is_blocked():
            if self._proposal:
                yield from self._propose(self._proposal)
            elif self._attempt.is_open:
                yield from self._bet()
            else:
                yield from self._pull_evenly()
                self._consider_an_attempt()

    def _propose(self, proposal: Proposal) -> Iterator[str]:
        """Place the proposer's next pulls. When it has none, or would pass a pool's end, take its answers."""
        batch = proposal.next_pulls()
        if batch is not None and (batch.counts <= self._room()[batch.tasks]).all():
            yield from self._pull_without_a_bet(batch.tasks, batch.counts)
            return
        self._proposal = None
        self._open_attempt(proposal.answers())
        self._end_phase()

    def _room(self) -> Array:
        """(M, n) the pulls that each cell can still take."""
        return np.where(self._problem.available, pool_sizes(self._problem) - self._data.counts, 0)

    def _pull_evenly(self) -> Iterator[str]:
        """Give every cell that matters a few more pulls. A pool that takes no bets is graded whole."""
        available = self._problem.available
        size = max(SETTINGS.learning_growth * self._data.counts.sum(), self._problem.min_batch)
        each = np.ceil(size / available.sum())
        counts = np.minimum(self._room(), each if self._betting.takes_bets else np.inf)
        counts *= available.sum(axis=1, keepdims=True) > 1
        tasks = np.flatnonzero(counts.any(axis=1))
        yield from self._pull_without_a_bet(tasks, counts[tasks])

    def _consider_an_attempt(self) -> None:
        """Open an attempt on the guide's answers, if those seem good enough."""
        leads = self._guide.update()
        references = self._guide.answers()
        allowed = self._temper.regret_to_start
        has_no_more_time = self._budget.costs(self._data.counts).sum() >= SETTINGS.budget_to_learn * self._budget.limit
        if has_no_more_time or self._guide.expected_regret(references, leads) <= allowed * self._epsilon:
            self._open_attempt(references)

    def _open_attempt(self, references: Array) -> None:
        if self._betting.takes_bets:
            self._certificate.refer(references)
            self._attempt = _Attempt(is_open=True)

    def _bet(self) -> Iterator[str]:
        """One round of an attempt. When no round is worth making, raise the rate or give the attempt up."""
        certificate = self._certificate
        attempt = self._attempt
        if not self._data.counts.any():  # The guide needs some data.
            yield from self._pull_evenly()
            return
        leads = self._guide.update(certificate.references)
        if not attempt.rate:
            attempt.aim = self._choose_aim(leads)
            attempt.rate = self._rate_for(attempt.aim)

        terms = self._plan_for(leads, attempt.aim, attempt.rate).terms(self._is_affordable)
        if terms.precisions.any() and attempt.rounds < SETTINGS.most_rounds_at_a_rate:
            attempt.rounds += 1
            certificate.challenge(terms.leaders)
            self._allocator.place(terms, self._budget.left_after(self._data.counts))
        if self._betting.is_placed:
            self._stage = "proof"
            yield self._stage
            self._end_phase(attempt=certificate.attempt, regret_bound=certificate.bound * certificate.assumptions.unit)
            return

        is_hopeless = (
            self._guide.expected_regret(certificate.references, leads) > self._temper.regret_to_give_up * attempt.aim
        )
        attempt.is_open = not is_hopeless and attempt.raises < SETTINGS.most_raises
        attempt.rounds = 0
        attempt.raises += 1
        attempt.rate *= SETTINGS.rate_growth
        attempt.aim = max(self._epsilon, min(attempt.aim, certificate.bound / SETTINGS.rate_growth))

    def _choose_aim(self, leads: LeadBeliefs) -> float:
        """Epsilon, or else the least bound that the budget is forecast to pay for."""

        def can_be_reached(aim: float) -> bool:
            return self._is_affordable(self._plan_for(leads, aim, self._rate_for(aim)).terms(lambda terms: True))

        if not self._budget.is_limited or (self._epsilon and can_be_reached(self._epsilon)):
            return self._epsilon
        largest = float(np.abs(leads.means).max() + leads.deviations.max())
        return least_that_passes(can_be_reached, max(self._epsilon, largest / _RANGE_OF_AIMS), largest + self._epsilon)

    def _plan_for(self, leads: LeadBeliefs, aim: float, rate: float) -> RegretPlan:
        unit_variances = self._allocator.unit_variances(leads.means)
        pulls_to_exhaust = self._allocator.pulls_to_exhaust()
        # On items, an arm that has left the race would have to catch up first, and a pool has a cure of its own.
        may_challenge = not self._problem.paired and not (self._keeps_the_proposal and self._certificate.attempt == 1)
        return RegretPlan(
            self._certificate, leads, unit_variances, pulls_to_exhaust, aim, rate, self._rng, may_challenge
        )

    def _rate_for(self, aim: float) -> float:
        return self._certificate.threshold / (self._temper.threshold * self._problem.num_tasks * aim)

    def _is_affordable(self, terms: Terms) -> bool:
        budget = self._budget
        if not budget.is_limited:
            return True
        cost = budget.costs(self._allocator.forecast(terms)).sum()
        return bool(cost <= SETTINGS.budget_to_plan * budget.left_after(self._data.counts))

    def _tighten(self) -> None:
        rate = self._attempt.rate
        self._certificate.tighten(rate * _RATES_TO_TRY if rate else np.zeros(0))

    def _pull_without_a_bet(self, tasks: Array, counts: Array) -> Iterator[str]:
        self._betting.place_without_stakes(tasks, counts)
        self._stage = "proposal"
        yield self._stage
