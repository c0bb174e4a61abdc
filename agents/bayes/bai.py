"""BayesRepBAI. Its model and its measured error rates are in docs/bayes.md."""

import collections
import copy
import math
from typing import Any

import numpy as np

from repbandit_gym.interface.abilities import Posterior
from repbandit_gym.interface.batches import Batch, Pulls, Tally
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.geometry import g_optimal
from ..common.precision import MAX_PHASES, warn_unseparated
from ..common.resumable import ResumableAgent
from .allocation import Aim, best_chunks, evenly, first_chunks, greedy_chunks, holding_the_excess
from .base import ROUNDS, BayesAgent
from .model import Model

_CHUNKS, _MOST_CHUNKS = 8, 40  # The parts in which a task's batch is chosen.
_REACH = 0.04  # The part of a task's share of the pulls left that one rival can hope for.
_BREADTH = 96  # Over all rounds, the arms of a task that are considered, and the parts in which its pulls are chosen.


class BayesRepBAI(BayesAgent, ResumableAgent):
    """Learn a hierarchical prior from all tasks, and pull where the posterior doubts most. Heuristic.

    It needs no rank, no `theta_bound` and no noise level. With a budget it spends it; without, it stops at delta.

    Args:
        share: False is the same rule on each task alone.
        rounds: The most batches in which to spend the budget; by default 16.
        mode: "fixed-confidence" makes a budget a mere cap, and "fixed-budget" insists on one.
    """

    @property
    def means(self) -> Array:
        """(M, n) each cell's posterior mean, in the rewards' units; NaN where the arm is unavailable."""
        return np.where(self.problem.available, self._current().means * self.unit, np.nan)

    @property
    def deviations(self) -> Array:
        """(M, n) likewise, the posterior standard deviations."""
        return np.where(self.problem.available, self._current().deviations * self.unit, np.nan)

    @property
    def confidences(self) -> Array:
        """(M,) each task's posterior probability that its answer is within epsilon."""
        return self._current().confidences()

    def _new_plan(self) -> Plan:
        self._model, self._judged_at = Model(self.problem, self.share, self.stopping, self.rng), 0.0
        self._choices = self.problem.available.sum(axis=1) > 1
        self.load_data()
        self._batches = 0 if self.saved is None else int(self.saved["batches"])
        return self.plan()  # The model itself copes with unavailable arms.

    def record(self, batch: Batch, tally: Tally) -> None:
        super().record(batch, tally)
        self._batches += 1

    def state(self) -> dict[str, Any]:
        """The data and the batch that is out. The prior is sampled afresh from them."""
        batch = self.next_batch()
        assert isinstance(batch, Pulls)
        out = {"batch.counts": batch.counts.astype(float), "batch.tasks": batch.tasks, "batch.stage": batch.stage}
        return super().state() | out | {"batches": self._batches}

    def posterior(self) -> Posterior:
        """`means`, `deviations` and `confidences` at once."""
        model, available = self._current(), self.problem.available
        means = np.where(available, model.means * self.unit, np.nan)
        return Posterior(means, np.where(available, model.deviations * self.unit, np.nan), model.confidences())

    def plan(self) -> Plan:
        """An even first batch, and then batches for the tasks and arms that are most in doubt."""
        problem, geometry = self.problem, self._model.geometry
        if not self._choices.any() or not problem.arms.any():
            self._model.risks[:] = 0
            return
        design = np.ones(problem.num_arms) if geometry.independent else g_optimal(geometry.arms)
        self._helpful = (design > 0) & (not geometry.independent)
        self._helpful[np.argsort(-design, kind="stable")[2 * geometry.size :]] = False
        # An unavailable arm of the design may be the only one in its direction, so such tasks try all that they have.
        design = np.where((problem.available | (design == 0)).all(axis=1, keepdims=True), design, 1) * problem.available
        if self.saved is not None:
            yield Pulls(self.saved["batch.counts"], self.saved["batch.tasks"], str(self.saved["batch.stage"]))
        if problem.budget is not None and self.in_rounds:
            yield from self._spend(problem.budget, design)
        else:
            yield from self._identify(design)
        self.basis = self._model.directions()

    def _identify(self, design: Array) -> Plan:
        """Grow the tasks that hold the excess of risk, until a careful look finds none."""
        model, everyone, allowed = self._model, np.arange(len(design)), self.allowed
        yield Pulls(((design > 0) & self._needs_a_first_pull() & self._choices[:, None]).astype(int), None, "first")
        aim, tasks = Aim(self.epsilon, min(max(_CHUNKS, self.problem.num_arms), _MOST_CHUNKS)), everyone
        arms = np.zeros((len(design), aim.steps), dtype=np.intp)
        while True:
            pulls = self.known().counts.sum(axis=1)
            sizes = self.batch_sizes(model.risks, pulls)
            chunks, pursued = np.ceil(sizes / aim.steps), pulls <= 4.0**MAX_PHASES
            for careful in (False, True):
                tasks = everyone if self._update(careful) else tasks
                arms[tasks] = self._choose(tasks, chunks, aim)[0]
                if (risk := float(model.risks[pursued].sum())) > allowed:
                    break
            else:
                break
            wanted = holding_the_excess(model.risks * pursued, pulls, 0.8 * allowed)
            if len(rest := np.setdiff1d(wanted, tasks)):
                arms[rest] = self._choose(rest, chunks, aim)[0]
            tasks = wanted
            self.end_phase(open_tasks=len(tasks), risk=risk)
            yield Pulls(first_chunks(arms[tasks], sizes[tasks], chunks[tasks], design.shape[1]), tasks, "adaptive")
        if not pursued.all():
            warn_unseparated(self, int((~pursued).sum()))
        self._judged_at = self.known().counts.sum()
        self.end_phase(open_tasks=0, risk=risk)

    def _needs_a_first_pull(self) -> Array:
        """(M, n) the cells without data, and those that have only a total, which shows nothing of an unknown noise."""
        data = self.known()
        only_a_total = (data.counts > 1) & (data.freedom == 0)
        return (data.counts == 0) | (only_a_total & self._model.estimates_noise)

    def _spend(self, budget: int, design: Array) -> Plan:
        """Spend equal rounds where the expected regret falls most."""
        tasks, rounds = np.flatnonzero(self._choices), min(self.rounds or ROUNDS, budget)
        breadth = min(_BREADTH // min(rounds, ROUNDS), _MOST_CHUNKS)
        while (left := budget - sum(self.stage_pulls.values())) > 0:
            size = left // max(rounds - self._batches, 1) or left
            if not self.known().counts.any():
                yield Pulls(evenly(size, design[tasks], self.rng), tasks, "first")
            else:
                self._update(careful=self.stopping, always=True)
                chunk = max(1, size // (breadth * len(tasks)))
                steps = 4 * math.ceil(size / chunk / len(tasks)) + 4
                aim = Aim(None, steps, breadth, _REACH * left / len(tasks) / chunk)
                arms, gains = self._choose(tasks, np.full(len(design), float(chunk)), aim)
                if self.stopping and self._model.risks[tasks].sum() <= self.allowed:
                    return
                counts = best_chunks(arms, gains, size, chunk, design.shape[1])
                if rounds - self._batches > 1:
                    counts = np.maximum(counts, self._blind_spots(tasks, design, (left - size) // 3))
                yield Pulls(counts, tasks, "adaptive")
            self.end_phase()
        self._update(careful=True)

    def _blind_spots(self, tasks: Array, design: Array, most: int) -> Array:
        """(T, n) the cells never pulled, if there are at most `most` and one pull tells much: the prior may err."""
        unseen, model = (design[tasks] > 0) & (self.known(tasks).counts == 0), self._model
        if not 0 < unseen.sum() <= most:
            return unseen & False
        return unseen & (np.median((model.variances[tasks] / model.deviations[tasks] ** 2)[unseen]) < 2)

    def _update(self, careful: bool, always: bool = False) -> bool:
        """Hand the model the data, and sample the prior again if that is due. Say whether it was."""
        data = self.known()
        self._model.take(data)
        self._judged_at = 0.0
        return self._model.refresh(data.counts.sum(), careful=careful, always=always)

    def _choose(self, tasks: Array, chunks: Array, aim: Aim) -> tuple[Array, Array]:
        """Judge these tasks, and give `greedy_chunks` of the (M,) sizes `chunks` for them."""
        model, parts = self._model, []
        for some, mixture, verdict in model.judge(tasks):
            noises = np.where(self.problem.available[some], model.variances[some] / chunks[some, None], np.inf)
            parts.append(greedy_chunks(mixture, verdict, noises, self._helpful, aim, self.rng))
        return np.vstack([arms for arms, _ in parts]), np.vstack([gains for _, gains in parts])

    def _current(self) -> Model:
        """The model, with every task judged on all the data. That changes nothing in a run that goes on."""
        self.next_batch()  # Raises a clear error before `reset`.
        if self._judged_at == self.known().counts.sum():
            return self._model
        model = copy.deepcopy(self._model)
        model.take(self.known())
        if not model.ready:
            model.learn()
        collections.deque(model.judge(np.arange(len(self.counts))), maxlen=0)
        if self.finished:
            self._model, self._judged_at = model, self.known().counts.sum()
        return model

    def best_guess(self) -> Array:
        """The available arm with the best posterior mean."""
        return np.where(self.problem.available, self._current().means, -np.inf).argmax(axis=1)
