"""Taking a study's agent from one batch to the next, in whichever process finds the batch complete."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ...interface.abilities import (
    DecidesArms,
    GivesPosterior,
    LearnsFromEarlier,
    Posterior,
    Resumable,
    SettlesAgain,
    TakesOtherPulls,
)
from ...interface.batches import Pulls
from ...interface.guarantees import PROVEN, UNFINISHED, VOID, Proof, assumptions_of, jointly, proof_of, weaker
from ...interface.one_by_one import OneByOne
from ...interface.problem import Problem
from ...interface.protocol import BatchedAgent, as_told, check_fit
from ...interface.registry import describe_agent
from ...util.errors import InputError, ReplayError
from ...util.totals import Totals
from ..definition import Definition
from ..earlier import cell_totals, known_before_the_start
from ..records import Progress, Span, StoredBatch
from ..store import Loss, Transaction, pack, unpack
from .budget import allowed_size, budget_left, budget_of_the_agent, fit_last_batch, max_spend_of_the_agent
from .history import complete_batches, read_history, read_tally
from .linearity import store_next_check
from .replacing import losses_to_replace, store_replacements


def _takes_batches(agent: Any) -> bool:
    return all(getattr(type(agent), name) is getattr(BatchedAgent, name) for name in ("act", "observe"))


class Driver:
    """Holds the agent between calls, and rebuilds it when another process has moved on, or the study has changed.

    A `Resumable` agent goes on from its stored state. Where a change has removed that, one that `SettlesAgain` goes on
    from its stored bets. Any other is replayed from the study's seed.
    """

    def __init__(self, definition: Definition) -> None:
        # Building the agent sets its own limits.
        self._limits = (definition.budget, definition.max_spend)
        self._problem = definition.for_the_agent(*self._limits)
        self._definition = definition
        self._agent: Any = None
        self._batched: Any = None  # The agent, or what makes it take batches.
        self._waits_for = 0  # The number of the first batch whose rewards it has not seen.
        self._state: bytes | None = None  # Its state, as this process stored it.
        self._belief: tuple[float, Posterior] | None = None  # The last `belief`, with the rewards that it rests on.

    # What kind of agent it is.

    @functools.cached_property
    def _specimen(self) -> Any:
        """An agent that is never started."""
        return self._definition.new_agent()

    @property
    def problem(self) -> Problem:
        """What the agent is told."""
        return self._problem if self._problem.max_spend is None else as_told(self._specimen, self._problem)

    @property
    def can_resume(self) -> bool:
        """Whether the agent goes on from a stored state."""
        return isinstance(self._specimen, Resumable)

    @property
    def settles_again(self) -> bool:
        """Whether the agent takes its old batches again after a change."""
        return self.can_resume and isinstance(self._specimen, SettlesAgain) and _takes_batches(self._specimen)

    @property
    def proves(self) -> bool:
        """Whether the agent is of a kind that certifies its answers."""
        return describe_agent(self._specimen)["guarantee"] == PROVEN

    def keeps_its_evidence(self, db: Transaction) -> bool:
        """Whether a change would now cost no new start."""
        if not (self.settles_again and self.proves):
            return self.settles_again
        first_batch = self._definition.first_batch
        if db.batches.lack_stakes(first_batch):
            return False
        last = next(db.batches.of_the_agent(max(db.batches.last_of_the_agent().number, first_batch)), None)
        return not (last and last.stakes) or self._specimen.takes_stakes(self.problem, unpack(last.stakes))

    # Its progress, without storing anything.

    def try_out(self) -> Progress:
        """Refuse an agent that does not fit, and give the progress before any pull."""
        agent = self._definition.new_agent()
        if hasattr(agent, "reveal"):
            raise InputError(
                f"{self._definition.agent} needs the truth, which a study does not have; use another agent"
            )
        check_fit(agent, self.problem)
        agent.reset(self.problem, np.random.default_rng(self._definition.agent_seed))
        return self._progress_of(agent)

    def progress_by_state(self, db: Transaction) -> Progress | None:
        """The progress before the last batch, from the stored state. None if the agent cannot go on from that."""
        state = db.state()
        if state is None or not self.can_resume:
            return None
        self._set_budget(db)
        agent = self._definition.new_agent()
        try:
            agent.resume(self.problem, np.random.default_rng(self._definition.agent_seed), unpack(state))
        except KeyError:  # With other arguments it is another kind of run, whose state has other keys.
            return None
        return self._progress_of(agent)

    def progress_by_results(self, db: Transaction) -> Progress:
        """The progress after all complete batches, from their results alone. The stored state must have been removed.

        Raises:
            ReplayError: If an agent that is replayed would now have asked for other pulls.
        """
        self._catch_up(db)
        if not self.settles_again:
            for batch in db.batches.of_the_agent(self._waits_for):
                self._require_asked_for(batch)
        return self._progress_of(self._agent, db)

    def belief(self, known: Totals) -> Posterior | None:
        """The posterior that a new agent draws from these (M, n) totals, if it can. The run is not touched."""
        if self._belief is None or self._belief[0] != known.counts.sum():
            agent = self._definition.new_agent()
            if not (isinstance(agent, LearnsFromEarlier) and isinstance(agent, GivesPosterior)):
                return None
            agent.take_earlier(known)
            agent.reset(self.problem, np.random.default_rng(self._definition.agent_seed))  # type: ignore[attr-defined]
            self._belief = (known.counts.sum(), agent.posterior())
        return self._belief[1]

    # From one batch to the next.

    def advance(self, db: Transaction, *, is_asked: bool) -> None:
        """If no pull is out, ask again for any that are lost. Or else hand the agent its batch, and store the next.

        A replacement is pending at once, so it is made only if the study `is_asked` for pulls.
        """
        if self._definition.max_spend is not None and not db.progress().done:
            fit_last_batch(db, self._definition)  # The real costs may differ from the prices.
        while db.batch_is_complete() and not db.progress().done:
            losses = self._losses_to_replace(db)
            if losses and not is_asked:
                return
            if losses:
                self._replace(db, losses)
                continue  # The cache may have told them all.
            if self._is_too_poor_to_start(db):
                db.save_progress(dataclasses.replace(db.progress(), done=True, truncated=True))
                return
            try:
                self._catch_up(db)
                self._store_next_batch(db)
            except BaseException:
                self._agent = None  # The next call starts from the file.
                raise
            return

    def _losses_to_replace(self, db: Transaction) -> list[Loss]:
        """The lost pulls to ask for again. A heuristic that settles again does without them."""
        definition = self._definition
        if not db.losses.since(definition.first_pull) or (self.settles_again and not self.proves):
            return []
        since = definition.first_pull
        if not self.keeps_its_evidence(db):
            since = max(db.batches.last_of_the_agent().first_pull, since)
        return losses_to_replace(db, definition, since)

    def _replace(self, db: Transaction, losses: list[Loss]) -> None:
        store_replacements(db, self._definition, losses)
        if losses[0].id < db.batches.last_of_the_agent().first_pull:  # The state has counted it against the claim.
            db.save_state(None)

    def _is_too_poor_to_start(self, db: Transaction) -> bool:
        """Whether a new start is left with less of the budget than its agent can work with."""
        definition = self._definition
        if definition.first_pull == 1 or db.batches.last().number >= definition.first_batch:
            return False
        try:
            self._set_budget(db)
            self.try_out()
        except InputError:
            if not definition.is_limited:
                raise
            return True
        return False

    def _set_budget(self, db: Transaction) -> bool:
        """Bring the agent's budget up to date, and say whether it has changed."""
        limits = (
            budget_of_the_agent(db, self._definition, can_resume=self.can_resume),
            max_spend_of_the_agent(db, self._definition, can_resume=self.can_resume),
        )
        has_changed = limits != self._limits
        if has_changed:
            self._limits = limits
            self._problem = self._definition.for_the_agent(*limits)
        return has_changed

    def _catch_up(self, db: Transaction) -> None:
        """Bring the agent to where it has seen all complete batches."""
        last = db.batches.last_of_the_agent()
        state = db.state()
        has_begun = last.number >= self._definition.first_batch
        if (
            self.settles_again
            and not self.proves
            and self._definition.order is None
            and db.losses.since(last.first_pull)
        ):
            state = None  # The state waits for the whole batch.
        must_settle_again = self.settles_again and has_begun and state is None
        has_another_budget = self._set_budget(db)
        is_out_of_step = self._waits_for > last.number or state != self._state
        must_rebuild = self._agent is None or must_settle_again or has_another_budget or is_out_of_step
        if must_rebuild:
            self._agent = self._definition.new_agent()
        if isinstance(self._agent, LearnsFromEarlier) and self.can_resume:
            # A replayed agent gets none: it would ask for other pulls than before they came.
            earlier = known_before_the_start(db, self._definition)
            self._agent.take_earlier(cell_totals(self._definition, earlier) if len(earlier) else None)
        if must_rebuild:
            self._start(db, state, settles_again=must_settle_again)
        for batch in complete_batches(db, self._waits_for):
            by_item = self._require_asked_for(batch).by_item or self.problem.paired
            self._batched.observe_batch(read_tally(db, self._definition, batch, by_item=by_item))
            self._waits_for = batch.span.number + 1

    def _start(self, db: Transaction, state: bytes | None, *, settles_again: bool) -> None:
        """Start the new agent: after its batches from their bets, at the last from its state, or else at the first."""
        agent = self._agent
        seed = self._definition.agent_seed
        last = db.batches.last_of_the_agent().number
        self._batched = agent
        if not _takes_batches(agent):
            self._batched = OneByOne(agent, self.problem)
        if settles_again:
            agent.settle_again(self.problem, np.random.default_rng([seed, last]), read_history(db, self._definition))
            self._waits_for = last + 1
        elif state is None:
            agent.reset(self.problem, np.random.default_rng(seed))
            self._waits_for = self._definition.first_batch
        else:
            agent.resume(self.problem, np.random.default_rng([seed, last]), unpack(state))
            self._waits_for = last
            if not _takes_batches(agent):
                self._batched.expect(db.batches.plan(last))

    def _require_asked_for(self, batch: StoredBatch) -> Pulls:
        """The batch that the agent waits for, which must be the stored one."""
        asked = self._batched.next_batch()
        same_tasks = isinstance(asked, Pulls) and np.array_equal(asked.tasks, batch.plan.tasks)
        if same_tasks and np.array_equal(asked.counts, batch.plan.counts):
            return asked
        if isinstance(self._batched, TakesOtherPulls) and self._batched.take_instead(batch.plan):
            return batch.plan
        raise ReplayError(
            f"the replay of {self._definition.agent} diverges at batch {batch.span.number}: its code or its random "
            "numbers have changed. No result is lost; go on with the versions that began the study, or "
            "export it and add that to a new one"
        )

    def _store_next_batch(self, db: Transaction) -> None:
        agent = self._agent
        last = db.batches.last()
        left = budget_left(db, self._definition)
        plan = None if left == 0 else self._batched.next_batch()
        needs_a_check = plan is None and self._definition.leans_on_features and self.proves
        if needs_a_check and store_next_check(db, self._definition):
            self._agent = None  # What its last batch has proven shows when the check is complete.
            return
        self._waits_for = last.number + 1
        self._state = None
        if plan is not None:
            if not isinstance(plan, Pulls) or not self.problem.available[plan.tasks][plan.counts > 0].all():
                raise InputError(
                    f"{self._definition.agent} asks for pulls that this study does not allow; use another agent"
                )
            span = Span(last.number + 1, last.end, allowed_size(db, self._definition, plan))
            stakes = agent.stakes() if self.settles_again else None
            db.batches.add(StoredBatch(span, plan, None if stakes is None else pack(stakes), _refuted_by(agent)))
            if self.can_resume:
                self._state = pack(agent.state())
        has_stopped = describe_agent(agent)["mode"] == "fixed-budget" or getattr(agent, "finished", False)
        truncated = left == 0 and not has_stopped
        db.save_progress(self._progress_of(agent, db, done=plan is None, truncated=truncated))
        if not truncated:  # Otherwise the state of the last batch stays, from which a larger budget goes on.
            db.save_state(self._state)

    def _progress_of(
        self, agent: Any, db: Transaction | None = None, *, done: bool = False, truncated: bool = False
    ) -> Progress:
        posterior = agent.posterior() if isinstance(agent, GivesPosterior) and self.can_resume else None
        guarantee = describe_agent(agent)["guarantee"]
        assumes = assumptions_of(agent, self.problem)
        proof = proof_of(agent, self.problem.num_tasks, stopped=done and not truncated, problem=self.problem)
        if "fresh pulls" in assumes:  # The agent knows nothing of the study's items, and may not have said so.
            guarantee = weaker(guarantee, VOID)
            proof = proof.voided()
        if proof.guarantee in (PROVEN, UNFINISHED):
            proof = self._without_what_is_missing(proof, db)
        return Progress(
            done=done,
            truncated=truncated,
            guarantee=guarantee,
            assumes=sorted(assumes),
            refuted=_refuted_by(agent),
            answers=np.asarray(agent.recommend(), dtype=bool if self.problem.goal.has_masks else np.int64),
            certified=proof.certified,
            posterior=posterior if isinstance(posterior, Posterior) else None,
            regret_bound=proof.regret_bound,
            decided=agent.decided if self._definition.goal == "versus" and isinstance(agent, DecidesArms) else None,
        )

    def _without_what_is_missing(self, proof: Proof, db: Transaction | None) -> Proof:
        """Withhold what the agent has proven without a failing cell, or with a guess that it took for a result."""
        is_in_doubt = np.zeros(self.problem.num_tasks, dtype=bool)
        is_in_doubt[[task for task, _ in self._definition.failing]] = True
        if db and self.problem.paired and not self.settles_again and db.losses.since(self._definition.first_pull):
            is_in_doubt[:] = True
        if not is_in_doubt.any():
            return proof
        return Proof(UNFINISHED, jointly(proof.certified & ~is_in_doubt, self.problem), math.inf)


def _refuted_by(agent: Any) -> list[str]:
    return [str(claim) for claim in getattr(agent, "refuted", ())]
