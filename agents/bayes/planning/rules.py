"""What BayesRepBAI's rules for choosing batches share, and the rule that goes on until every task is settled."""

from collections.abc import Callable

import numpy as np

from repbandit_gym.interface.batches import Pulls
from repbandit_gym.interface.budget import Budget
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ...common.data import CellData
from ...common.geometry import g_optimal
from ...common.item_rewards import MOST_ITEMS, item_limits
from ...common.precision import MAX_PHASES
from ..model import Model
from ..settings import SETTINGS
from .allocation import ChunkRequest, Chunks, first_chunks, greedy_chunks, with_room
from .pace import Pace

# On items a lead is measured by both its arms on the same items, so the cheaper arm alone tells less than it seems to.
# Gains are divided by this power of the price. With the whole price, cheap losers were pulled to no purpose.
_WEIGHT_OF_PRICES_ON_ITEMS = 0.25


class Rule:
    """What all rules share: keeping the model up to date, and choosing chunks by it.

    Args:
        problem: What the agent was told.
        pace: When to stop.
        data: The rewards so far. Its owner adds each batch before the rule goes on.
        model: The posterior.
        rng: For all draws.
        end_phase: Takes the facts of each batch, for the trace.

    Attributes:
        pulls: The pulls made so far, which the owner counts.
        batches: The batches that they came in.
        head_start: (M,) each task's pulls when a study last added tasks.
        given_up: The tasks whose arms double precision could not separate.
    """

    def __init__(
        self,
        problem: Problem,
        pace: Pace,
        data: CellData,
        model: Model,
        rng: np.random.Generator,
        end_phase: Callable[..., None],
    ) -> None:
        self.pulls = 0
        self.batches = 0
        self.head_start = np.zeros(problem.num_tasks)
        self.given_up = 0
        self._problem = problem
        self._pace = pace
        self._data = data
        self._model = model
        self._rng = rng
        self._end_phase = end_phase
        self._has_a_choice = model.question.has_a_choice
        self._has_limits = problem.item_limits is not None
        self._budget = Budget.of(problem)

    def plan(self) -> Plan:
        """The batches."""
        raise NotImplementedError

    def note_newcomers(self, tasks: Array) -> None:
        """Take the pulls so far for a head start, if any of these tasks has had none."""
        pulls = self._data.counts.sum(axis=1)
        if not pulls[tasks].all():
            self.head_start = pulls

    def _first_design(self) -> Array:
        """(M, n) weights by which to pull before anything is known. It also finds the informative arms."""
        geometry = self._model.geometry
        available = self._problem.available
        self._informative = np.zeros(self._model.means.shape[1], dtype=bool)
        if geometry.independent:
            return available.astype(float)
        design = g_optimal(geometry.arms)
        heaviest = np.argsort(-design, kind="stable")[: 2 * geometry.size]
        self._informative[heaviest] = design[heaviest] > 0
        # An unavailable arm of the design may be the only one in its direction, so such tasks try all that they have.
        has_the_design = (available | (design == 0)).all(axis=1, keepdims=True)
        return np.where(has_the_design, design, 1) * available

    def _update_model(self, *, thorough: bool, always: bool = False) -> bool:
        """Hand the model the data, and let it sample the prior again if that is due. Say whether it did."""
        known = self._data.known()
        self._model.take(known)
        return self._model.refresh(known.counts.sum(), thorough=thorough, always=always)

    def _judge_and_choose(self, tasks: Array, chunk_sizes: Array, request: ChunkRequest) -> Chunks:
        """Bring the risks of these tasks up to date, and choose chunks of the (M,) sizes for them."""
        arms = []
        gains = []
        for judged in self._model.judge(tasks):
            prices = self._budget.relative_prices(judged.tasks)
            if prices is not None:
                prices = self._model.slots.pack(prices, judged.tasks)
                if self._problem.paired:
                    prices = prices**_WEIGHT_OF_PRICES_ON_ITEMS
            sizes = chunk_sizes[judged.tasks, None]
            chunks = greedy_chunks(judged, sizes, self._informative, prices, request, self._rng)
            arms.append(self._model.slots.arms_in(chunks.arms, judged.tasks))
            gains.append(chunks.gains)
        chunks = Chunks(np.vstack(arms), np.vstack(gains))
        return with_room(chunks, chunk_sizes[tasks], self._room(tasks)) if self._has_limits else chunks

    def _room(self, tasks: Array) -> Array:
        """(T, n) the items of its pool or sample that each arm has still to meet."""
        room = item_limits(self._problem)[tasks] - self._data.counts[tasks]
        return (room * self._problem.available[tasks]).astype(np.int64)

    def _at_least_min_batch(self, counts: Array, tasks: Array) -> Array:
        """Multiply these tasks' (T, n) pulls until they reach `min_batch`, as far as the items allow."""
        total = counts.sum()
        if not 0 < total < self._problem.min_batch:
            return counts
        counts = counts * -(-self._problem.min_batch // total)
        return np.minimum(counts, self._room(tasks)) if self._has_limits else counts

    def _batch(self, counts: Array, tasks: Array | None, stage: str) -> Pulls:
        return Pulls(counts, tasks, stage, by_item=self._problem.paired)


class UntilSure(Rule):
    """Pull the riskiest tasks, until a thorough look at the posterior finds the risks small enough."""

    def plan(self) -> Plan:
        """One pull of each cell, and then batches that grow with the pulls so far."""
        problem = self._problem
        model = self._model
        first = (self._first_design() > 0) & self._needs_a_first_pull() & self._has_a_choice[:, None]
        yield self._batch(self._at_least_min_batch(first.astype(int), np.arange(problem.num_tasks)), None, "first")

        num_chunks = min(max(SETTINGS.least_chunks, problem.num_arms), SETTINGS.most_chunks)
        request = ChunkRequest(lowers_regret=False, num_chunks=num_chunks)
        arms = np.zeros((problem.num_tasks, num_chunks), dtype=np.intp)  # Each task's chunks, as last chosen.
        judged = np.arange(problem.num_tasks)
        while True:
            pulls = self._data.known().counts.sum(axis=1)
            sizes = self._pace.batch_sizes(model.risks, pulls)
            chunk_sizes = np.ceil(sizes / num_chunks)
            is_worth_more = pulls <= (MOST_ITEMS if problem.paired else 4.0**MAX_PHASES)
            can_be_settled = is_worth_more
            if problem.max_items is not None:  # A sample may run out before its task is settled.
                can_be_settled = is_worth_more & self._room(np.arange(problem.num_tasks)).any(axis=1)

            # A quick look is enough to go on. Only a thorough one may end the run.
            for thorough in (False, True):
                if self._update_model(thorough=thorough):  # A new prior changes every task's posterior.
                    judged = np.arange(problem.num_tasks)
                arms[judged] = self._judge_and_choose(judged, chunk_sizes, request).arms
                risk = float(model.risks[can_be_settled].sum())
                if risk > self._pace.allowed_risk:
                    break
            if risk <= self._pace.allowed_risk:
                break

            tasks = self._pace.tasks_to_pull(model.risks * can_be_settled, pulls)
            not_judged = np.setdiff1d(tasks, judged)
            if len(not_judged):
                arms[not_judged] = self._judge_and_choose(not_judged, chunk_sizes, request).arms
            self._end_phase(open_tasks=len(tasks), risk=risk)
            counts = first_chunks(arms[tasks], sizes[tasks], chunk_sizes[tasks], problem.num_arms)
            if self._has_limits:
                room = self._room(tasks)
                counts = np.minimum(counts, room)
                counts = np.where(counts.any(axis=1, keepdims=True), counts, room > 0)  # No open task stands still.
            yield self._batch(self._at_least_min_batch(counts, tasks), tasks, "adaptive")
            judged = tasks
        self.given_up = int((~is_worth_more).sum())
        model.judged_on = pulls.sum()
        self._end_phase(open_tasks=0, risk=risk)

    def _needs_a_first_pull(self) -> Array:
        """(M, n) the cells without data, and those that have only a total, which shows nothing of an unknown noise."""
        known = self._data.known()
        only_a_total = (known.counts > 1) & (known.freedom == 0)
        return (known.counts == 0) | (only_a_total & self._model.estimates_noise)
