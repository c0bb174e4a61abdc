"""BayesRepBAI's rules that choose each round for all tasks together: within a budget, or until a joint goal is met."""

import math

import numpy as np
from scipy.special import ndtri

from repbandit_gym.interface.batches import Pulls
from repbandit_gym.interface.budget import affordable_pulls, can_pay
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ...common.item_rewards import MOST_ITEMS
from ...common.precision import MAX_PHASES
from ..posterior.regrets import mean_regret
from ..settings import SETTINGS
from .allocation import ChunkRequest, best_chunks, evenly, topped_up
from .pace import DEFAULT_ROUNDS
from .rules import Rule

_MOST_PULLS_UNDER_A_FLOOR = 2**30  # A product of two such counts still fits an int64.


class InRounds(Rule):
    """Spend a budget in equal rounds, each where the expected regret falls most."""

    def plan(self) -> Plan:
        """An even first round, and then rounds chosen by the posterior."""
        assert self._pace.rounds is not None
        tasks = np.flatnonzero(self._has_a_choice)
        design = self._first_design()[tasks]
        rounds = self._pace.rounds
        while pulls_left := self._pulls_left():
            if self._has_limits and not self._room(tasks).any():
                break
            rounds_left = max(min(rounds - self.batches, pulls_left // self._problem.min_batch), 1)
            if self._model.round_effects.size:  # Each round then costs a task about one pull, so rounds must be large.
                rounds_left = min(
                    rounds_left, max(round(pulls_left / (SETTINGS.pulls_a_cell_under_effects * (design > 0).sum())), 1)
                )
            size = pulls_left // rounds_left
            if not self._data.known().counts.any():
                stage = "first"
                counts = self._first_round(tasks, size)
            else:
                stage = "adaptive"
                is_served = self._served_first(tasks)
                served = tasks[is_served]
                chosen = self._choose_round(served, size, pulls_left, min(rounds, self.pulls + pulls_left))
                if self._pace.stops_when_sure and self._is_sure(tasks):
                    return
                counts = np.zeros(design.shape, dtype=chosen.dtype)
                counts[is_served] = chosen
            if self._problem.max_spend is not None:
                counts = self._scaled_to_the_spend(counts, tasks, rounds_left, size if self._problem.budget else np.inf)
            if self._has_limits:
                counts = np.minimum(counts, self._room(tasks))
                if rounds_left == 1 or not counts.any():  # Otherwise later rounds take up what did not fit.
                    counts = topped_up(counts, size, self._room(tasks))
            batch = Pulls(counts, tasks)
            yield self._batch(batch.first(affordable_pulls(self._problem, batch, self._spend())), tasks, stage)
            self._end_phase()
        self._update_model(thorough=True)

    def _first_round(self, tasks: Array, size: int) -> Array:
        """Spread `size` pulls over these tasks, as (T, n), before anything is known."""
        return evenly(size, self._first_design()[tasks], self._rng)

    def _spend(self) -> float:
        return float(self._budget.costs(self._data.counts).sum())

    def _pulls_left(self) -> int:
        """Count the pulls that the budget allows, and that the rest of `max_spend` would buy at the usual price."""
        problem = self._problem
        pulls_left = math.inf if problem.budget is None else max(problem.budget - self.pulls, 0)
        if problem.max_spend is not None:
            spend = self._spend()
            usual_price = (spend + problem.dearest_price) / (self._data.counts.sum() + 1)
            pulls_left = min(pulls_left, math.ceil((problem.max_spend - spend) / usual_price) * can_pay(problem, spend))
        return int(pulls_left)

    def _scaled_to_the_spend(self, counts: Array, tasks: Array, rounds_left: int, most: float) -> Array:
        """Scale a round's (T, n) pulls until they cost an even part of what is left, or number `most`."""
        cost = self._budget.costs(counts, tasks).sum()
        if not cost:
            return counts
        factor = self._budget.left_after(self._data.counts) / rounds_left / cost
        total = int(min(np.ceil(factor * counts.sum()), most))
        edges = np.floor(np.cumsum(counts) / counts.sum() * total)
        return np.diff(edges, prepend=0).reshape(counts.shape)

    def _is_sure(self, tasks: Array) -> bool:
        """Whether the posterior is sure that every task is right, or else of a goal that asks for less."""
        model = self._model
        if model.risks[tasks].sum() <= self._pace.allowed_risk:
            return True
        if not model.question.is_for_the_mean:
            return False
        available = model.slots.available
        rivals = available & ~self._problem.goal.chosen(model.leaders, available.shape[1])
        regret = mean_regret(model.leads, rivals)
        # With few tasks their mean is far from normal, and the deviation is widened as for an exponential tail.
        score = -ndtri(self._pace.allowed_risk) - math.log(self._pace.allowed_risk) / math.sqrt(len(tasks))
        largest = SETTINGS.regret_safety_factor * regret.expected + score * regret.deviation
        return bool(largest <= self._problem.epsilon / self._problem.reward_unit)

    def _choose_round(self, tasks: Array, size: int, pulls_left: int, rounds: int) -> Array:
        """(T, n) a round's `size` pulls, by the posterior on all the data."""
        self._update_model(thorough=self._pace.stops_when_sure, always=True)
        # A task's round considers so many arms, and is chosen in so many chunks.
        least_chunks = SETTINGS.chunks_over_all_rounds // min(rounds, DEFAULT_ROUNDS)
        chunks_a_task = min(max(least_chunks, self._model.means.shape[1]), SETTINGS.most_chunks)
        chunk_size = max(1, size // (chunks_a_task * len(tasks)))
        even_share = math.ceil(size / chunk_size / len(tasks))
        request = ChunkRequest(
            lowers_regret=True,
            num_chunks=4 * even_share + 4,  # The most that one task may take.
            num_candidates=chunks_a_task,
            chunks_a_rival=SETTINGS.rivals_share * pulls_left / len(tasks) / chunk_size,
        )
        chunks = self._judge_and_choose(tasks, np.full(self._problem.num_tasks, float(chunk_size)), request)
        floor = self._floor(tasks, size, pulls_left)
        return floor + best_chunks(chunks, size - int(floor.sum()), chunk_size, self._problem.num_arms)

    def _served_first(self, tasks: Array) -> Array:
        """(T,) the newcomers, until they have as much data as the others had when they came. Otherwise all.

        A round's choice looks only a few pulls ahead, so it would prefer the old tasks' close calls to a new task.
        On pools all are served, since a new task's items may run out.
        """
        everyone = np.ones(len(tasks), dtype=bool)
        earlier = self.head_start[tasks]
        if self._data.earlier is not None:
            earlier = earlier + self._data.earlier.counts[tasks].sum(axis=1)
        if self._pace.stops_when_sure or self._has_limits:
            return everyone
        usual = earlier.sum() / max(np.count_nonzero(earlier), 1)
        is_new = earlier < SETTINGS.newcomers_share * usual
        if earlier.all() or not is_new.any() or self._data.known(tasks[is_new]).counts.sum() >= usual * is_new.sum():
            return everyone
        return is_new

    def _floor(self, tasks: Array, size: int, pulls_left: int) -> Array:
        """Give the (T, n) part of a round's pulls that keeps in view the arms which its chunks have no room for.

        As in successive rejects, an arm is due pulls in inverse proportion to its rank. It is ranked by its mean plus
        one deviation, so an arm that started poorly can return. The floor ends at half of a budget, since a later
        favourite could not be checked. With features it is not needed: other arms vouch for one that is not pulled.
        """
        model = self._model
        share = SETTINGS.floor_share * (1 - SETTINGS.most_chunks / model.means.shape[1])
        is_early = not self._pace.stops_when_sure and self.pulls < pulls_left < _MOST_PULLS_UNDER_A_FLOOR
        if share <= 0 or not (is_early and model.geometry.independent):
            return np.zeros((len(tasks), 1), dtype=np.int64)
        counts = self._data.known(tasks).counts
        available = self._problem.available[tasks]
        hopes = model.slots.unpack(model.means[tasks] + model.deviations[tasks], tasks)
        ranks = 1 + np.where(available, -hopes, np.inf).argsort(axis=1).argsort(axis=1)
        weights = available / ranks
        pulls_a_task = share * (counts.sum() + size) / len(tasks)
        due = np.round(pulls_a_task * weights / weights.sum(axis=1, keepdims=True))
        lacking = np.maximum(due - counts, 0)
        if self._has_limits:
            lacking = np.minimum(lacking, self._room(tasks))
        return topped_up(np.zeros(counts.shape, dtype=np.int64), int(share * size), lacking)


class InGrowingRounds(InRounds):
    """Growing rounds, each where the expected regret falls most, until the mean regret is surely small."""

    def plan(self) -> Plan:
        """An even first round, and then rounds chosen by the posterior."""
        tasks = np.flatnonzero(self._has_a_choice)
        self._first_design()  # It finds the informative arms.
        if not self._data.known().counts.any():
            yield self._batch(self._at_least_min_batch(self._first_counts(tasks), tasks), tasks, "first")
        most_pulls = MOST_ITEMS * len(tasks) if self._problem.paired else 4.0**MAX_PHASES
        while True:
            pulls = int(self._data.known().counts.sum())
            size = max(math.ceil(SETTINGS.growth_for_the_mean * pulls), self._problem.min_batch)
            counts = self._choose_round(tasks, size, pulls, DEFAULT_ROUNDS)
            self._end_phase()
            if self._is_sure(tasks) or pulls > most_pulls:
                return
            if self._has_limits:
                room = self._room(tasks)
                counts = np.minimum(counts, room)
                if not room.any():
                    return
                counts = counts if counts.any() else topped_up(counts, size, room)
            yield self._batch(counts, tasks, "adaptive")

    def _first_counts(self, tasks: Array) -> Array:
        """Give these tasks' first (T, n) pulls, which are at most one of each cell."""
        design = self._first_design()[tasks]
        size = SETTINGS.first_pulls_an_arm * self._problem.num_arms + SETTINGS.first_pulls_a_task * len(tasks)
        is_small = size >= (design > 0).sum() or not self._model.shares
        return (design > 0).astype(int) if is_small else np.minimum(evenly(size, design, self._rng), 1)
