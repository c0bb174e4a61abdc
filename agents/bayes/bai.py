"""BayesRepBAI. Its model is in docs/bayes.md, and its error rates in docs/performance.md.

The agent holds three things: its data, a model that turns the data into a posterior, and a rule that turns the
posterior into the next batch of pulls.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from repbandit_gym.interface.abilities import History, Posterior
from repbandit_gym.interface.batches import Batch, Pulls, Tally
from repbandit_gym.interface.goals import Overall
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.interface.registry import ALL_GOALS, GOALS_WITH_TERMS
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import Totals

from ..common.base import LinearAgent
from ..common.comparisons import Question
from ..common.data import CellData
from ..common.item_rewards import ItemRewards, without_item_effects
from ..common.precision import warn_unseparated
from ..common.resumable import part, prefixed, stage_pulls_as_state, stage_pulls_in
from .model import Model
from .planning.overall import OverallInRounds, UntilSureOverall
from .planning.pace import Pace, check_mode, check_rounds
from .planning.rounds import InGrowingRounds, InRounds
from .planning.rules import Rule, UntilSure

# The starts of keys in a stored state.
_ROUND_EFFECTS = "round_effects."
_ITEMS = "items."


class BayesRepBAI(LinearAgent):
    """Learn a hierarchical prior from all tasks, and pull where the posterior doubts most. Heuristic.

    It needs no rank, no `theta_bound` and no noise level. With a budget it spends it; without, it stops at delta.
    On items it learns their effects, and never grades one twice.

    Args:
        share: False is the same rule on each task alone.
        rounds: The most batches in which to spend the budget; by default 16.
        mode: "fixed-confidence" makes a budget a mere cap, and "fixed-budget" insists on one.

    Example:
        >>> import gymnasium as gym, repbandit_gym as rb
        >>> agent = BayesRepBAI(rounds=4)
        >>> rb.run(agent, gym.make("RepBAI-v0", num_tasks=10, budget=400), seed=0).samples
        400
        >>> agent.means.shape
        (10, 5)
    """

    setting = "BAI"
    goals = (*ALL_GOALS, *GOALS_WITH_TERMS)
    supports_unavailable = True
    supports_items = True
    supports_samples = True
    supports_prices = True
    needs_noise_std = False

    _model: Model
    _earlier: Totals | None = None  # Observations from before the run.
    _saved: Mapping[str, Array] | None = None  # While `resume` starts the plan, the state to go on from.
    _history = History()  # While `settle_again` runs, what it was given.

    def __init__(self, share: bool = True, rounds: int | None = None, mode: str | None = None) -> None:
        self.share = checks.flag("share", share)
        self.rounds = check_rounds(rounds)
        self.mode = check_mode(mode)

    # What the agent knows and believes.

    @property
    def means(self) -> Array:
        """(M, n) each cell's posterior mean, in the rewards' units; NaN where the arm is unavailable."""
        return self._for_the_user(self._model_on_all_data().means)

    @property
    def deviations(self) -> Array:
        """(M, n) likewise, the posterior standard deviations."""
        return self._for_the_user(self._model_on_all_data().deviations_of_means())

    @property
    def confidences(self) -> Array:
        """(M,) each task's posterior probability that its answer is within epsilon."""
        return self._model_on_all_data().confidences()

    @property
    def counts(self) -> Array:
        """(M, n) the pulls so far."""
        return self._data.counts

    def posterior(self) -> Posterior:
        """`means`, `deviations` and `confidences` at once, which is quicker than asking for each."""
        model = self._model_on_all_data()
        deviations = self._for_the_user(model.deviations_of_means())
        return Posterior(self._for_the_user(model.means), deviations, model.confidences())

    def recommend(self) -> Array:
        """The answers that are best by the posterior means."""
        model = self._model_on_all_data()
        if isinstance(self.problem.goal, Overall) and model.ready:
            return model.leaders.copy()
        return model.question.answers(model.slots.unpack(model.means))

    def _for_the_user(self, table: Array) -> Array:
        """One of the model's tables as (M, n), in the rewards' own units, with NaN for the unavailable arms."""
        return np.where(self.problem.available, self._model.slots.unpack(table) * self.unit, np.nan)

    def _model_on_all_data(self) -> Model:
        """The model, with every task's posterior up to date.

        In mid-run the rule updates only the tasks that it has just pulled. The others are then updated in a copy,
        so that asking for an answer changes no later pull.
        """
        self.next_batch()  # Raises a clear error before `reset`.
        known = self._data.known()
        if self._model.judged_on == known.counts.sum():
            return self._model
        model = copy.deepcopy(self._model)
        model.judge_all(known)
        if self.finished:
            self._model = model
        return model

    # The run.

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything and start on `problem`. The unit of rewards is the noise that item effects leave."""
        super().reset(without_item_effects(problem), rng)

    def clear(self, problem: Problem) -> None:
        """Start without data. `reset` calls this."""
        self._pace = Pace.of(problem, self.rounds, self.mode)
        self._data = CellData(problem, keeps_scatter=True)
        self._data.earlier = self._earlier

    def plan(self) -> Plan:
        """The rule's batches, after the batch that was out if the run is resumed."""
        problem = self.problem
        question = Question(problem)
        # Only a run that must be sure of every task gets the prior that is ready to believe in a low rank.
        must_settle_every_task = self._pace.stops_when_sure and not question.is_for_the_mean
        self._model = Model(problem, self.share, must_settle_every_task, self.rng)
        rule_class: type[Rule] = InRounds
        if isinstance(problem.goal, Overall):
            rule_class = UntilSureOverall if self._pace.rounds is None else OverallInRounds
        elif self._pace.rounds is None:
            rule_class = InGrowingRounds if question.is_for_the_mean and problem.epsilon else UntilSure
        self._rule = rule_class(problem, self._pace, self._data, self._model, self.rng, self.end_phase)

        yield from self._take_past_batches()
        if not (question.has_a_choice.any() and problem.arms.any()):
            self._model.risks[:] = 0
            return
        if self._saved is not None:
            yield self._restore(self._saved)
        yield from self._rule.plan()
        if self._rule.given_up:
            warn_unseparated(self, self._rule.given_up)
        self.basis = self._model.directions()

    def record(self, batch: Batch, tally: Tally) -> None:
        """Add a batch's rewards to the data. This happens before the plan goes on."""
        scatter = self.scatter_of(tally)
        shape = (len(batch.tasks), self.problem.num_arms)
        available = self.problem.available[batch.tasks]  # A study may have retired a cell since it was measured.
        counts = tally.table(shape, tally.counts) * available
        totals = Totals.of_single_rewards(counts, tally.table(shape) / self.unit, tally.table(shape, scatter))
        if self.problem.paired:
            self._model.items.add(batch.tasks, ItemRewards.of(tally, self._data.counts[batch.tasks], self.unit))
        else:  # A shift that the whole batch shares shows against the data from before it.
            self._model.observe_round(self._data.known(), batch.tasks, totals)
        self._data.add(batch, tally, scatter)
        self._rule.pulls += tally.total
        self._rule.batches += 1

    # What a study needs.

    def take_earlier(self, totals: Totals | None) -> None:
        """Replace the (M, n) observations from before the run, which count as the run's own do."""
        self._earlier = totals
        if hasattr(self, "_data"):
            self._data.earlier = totals

    def state(self) -> dict[str, Any]:
        """The data and the batch that is out. The prior is not stored, as it can be sampled afresh from the data."""
        batch = self.next_batch()
        assert isinstance(batch, Pulls)
        return {
            **self._data.state(),
            **stage_pulls_as_state(self.stage_pulls),
            **prefixed(_ROUND_EFFECTS, self._model.round_effects.state()),
            **(prefixed(_ITEMS, self._model.items.state()) if self.problem.paired else {}),
            "batches": self._rule.batches,
            "head_start": self._rule.head_start,
            "batch.counts": batch.counts.astype(float),
            "batch.tasks": batch.tasks,
            "batch.stage": batch.stage,
        }

    def stakes(self) -> dict[str, Any]:
        """Nothing, since it makes no bets."""
        return {}

    def takes_stakes(self, problem: Problem, stakes: Mapping[str, Array]) -> bool:
        """Always, since it reads none."""
        return True

    def settle_again(self, problem: Problem, rng: np.random.Generator, history: History) -> None:
        """As `reset`, but go on from the results of these batches."""
        self._history = history
        try:
            self.reset(problem, rng)
            for past in history.batches:
                if past.tally.total:
                    self.observe_batch(past.tally)
        finally:
            self._history = History()

    def _take_past_batches(self) -> Plan:
        """Ask for the history's batches, and note what the other tasks had when the newest ones came."""
        for past in self._history.batches:
            self._rule.note_newcomers(past.pulls.tasks)
            known = self._data.known()
            if known.counts.any() and not self.problem.paired:  # What a round's results share shows against this.
                self._model.take(known)
                self._model.refresh(known.counts.sum())
                self._model.judge_all(known)
            yield past.told
        self._rule.note_newcomers(np.flatnonzero(self._model.question.has_a_choice))

    def resume(self, problem: Problem, rng: np.random.Generator, state: Mapping[str, Array]) -> None:
        """As `reset`, but to where the agent waited for the same batch when it gave `state`."""
        self._saved = state
        try:
            self.reset(problem, rng)
        finally:
            self._saved = None

    def _restore(self, state: Mapping[str, Array]) -> Pulls:
        """Take the data from a `state`, and give the batch that was out."""
        self._data.restore(state)
        if part(state, _ROUND_EFFECTS):  # Release 0.2 stored none.
            self._model.round_effects.restore(state, _ROUND_EFFECTS)
        if self.problem.paired:
            self._model.items.restore(state, _ITEMS)
        self.stage_pulls = stage_pulls_in(state)
        self._rule.pulls = sum(self.stage_pulls.values())
        self._rule.batches = int(state["batches"])
        self._rule.head_start = state.get("head_start", self._rule.head_start)  # Release 0.3 stored none.
        stage = str(state["batch.stage"])
        return Pulls(state["batch.counts"], state["batch.tasks"], stage, by_item=self.problem.paired)
