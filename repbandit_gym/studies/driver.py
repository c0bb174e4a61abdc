"""Taking a study's agent from one batch to the next, in whichever process finds the batch complete."""

import dataclasses
from typing import Any

import numpy as np

from ..interface.abilities import GivesPosterior, LearnsFromEarlier, Posterior, Remainder, Resumable, SkipsPulls
from ..interface.batches import Pulls, Tally
from ..interface.guarantees import VOID, assumptions_of, proof_of, weaker
from ..interface.protocol import BatchedAgent, check_fit
from ..interface.registry import describe_agent
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError, ReplayError
from ..util.totals import Totals, count_repeats, totals_by_cell
from .definition import Definition
from .earlier import cell_totals, known_before_the_start
from .records import Progress, Span, StoredBatch
from .store import Transaction, pack, unpack


class _OneByOne:
    """An agent with only the four methods, as one whose batches are single pulls."""

    def __init__(self, agent: Any, num_tasks: int, num_arms: int) -> None:
        self._agent = agent
        self._num_tasks = num_tasks
        self._num_arms = num_arms
        self._action: Any = None

    def expect(self, batch: Pulls) -> None:
        """Wait for this pull, which a resumed agent has asked for already."""
        self._action = (int(batch.tasks[0]), int(batch.counts.argmax()))

    def next_batch(self) -> Pulls | None:
        if self._action is None:
            self._action = self._agent.act(0)
        if self._action is None:
            return None
        task = checks.whole("the agent's action", self._action[0], 0, self._num_tasks - 1)
        arm = checks.whole("the agent's action", self._action[1], 0, self._num_arms - 1)
        return Pulls(np.eye(1, self._num_arms, arm), [task])

    def observe_batch(self, tally: Tally) -> None:
        self._agent.observe(0, self._action, float(tally.sums[0]))
        self._action = None


class Driver:
    """Holds the agent between calls, and rebuilds it when another process has moved on.

    A `Resumable` agent goes on from its stored state. Any other is replayed from the study's seed.
    """

    def __init__(self, definition: Definition) -> None:
        self.problem = definition.problem()  # Its budget is that of the present start, once the agent is built.
        self._definition = definition
        self._agent: Any = None
        self._batched: Any = None  # The agent, or what makes it take batches.
        self._waits_for = 0  # The number of the batch whose rewards it needs next.
        self._state: bytes | None = None  # Its state, as this process stored it.
        self._belief: tuple[float, Posterior] | None = None  # The last `belief`, with the rewards that it rests on.

    def try_out(self, spent: int = 0) -> Progress:
        """Refuse an agent that does not fit, and give the progress before any pull. `spent` is by earlier starts."""
        self._leave_out(spent)
        agent = self._definition.new_agent()
        if hasattr(agent, "reveal"):
            raise InputError(
                f"{self._definition.agent} needs the truth, which a study does not have; use another agent"
            )
        check_fit(agent, self.problem)
        agent.reset(self.problem, np.random.default_rng(self._definition.agent_seed))
        return self._progress_of(agent, done=False, truncated=False)

    def progress_in(self, db: Transaction) -> Progress | None:
        """The progress before the last batch, from the stored state. None if the agent cannot go on from that."""
        agent = self._definition.new_agent()
        state = db.state()
        if state is None or not isinstance(agent, Resumable):
            return None
        self._leave_out(db.count_spent(self._definition.first_pull))
        try:
            agent.resume(self.problem, np.random.default_rng(self._definition.agent_seed), unpack(state))
        except KeyError:  # With other arguments it is another kind of run, whose state has other keys.
            return None
        return self._progress_of(agent, done=False, truncated=False)

    def _leave_out(self, spent: int) -> None:
        """Take the pulls of earlier starts off the agent's budget. With none left, it is asked only for its answers."""
        budget = self._definition.budget
        if budget is not None and spent:
            self.problem = dataclasses.replace(self._definition, budget=max(budget - spent, 1)).problem()

    def remainder(self, db: Transaction) -> Remainder | None:
        """What is left of the agent's state without the last batch's abandoned pulls, if it can do without them."""
        agent = self._definition.new_agent()
        state = db.state()
        if state is None or not isinstance(agent, SkipsPulls):
            return None
        batch = next(db.batches_from(db.last_span().number))
        return agent.state_without(unpack(state), batch.plan, db.abandoned_in(batch))

    def advance(self, db: Transaction) -> None:
        """If every pull of the last batch is told, hand it to the agent, and store the next batch or the end."""
        if not db.batch_is_complete() or db.progress().done:
            return
        try:
            self._catch_up(db)
            self._store_next_batch(db)
        except BaseException:
            self._agent = None  # The next call starts from the file.
            raise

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

    def _catch_up(self, db: Transaction) -> None:
        """Bring the agent to where it has seen the last batch."""
        last = db.last_span()
        state = db.state()
        has_gaps = state is not None and db.count_spent() - db.count_spent(last.first_pull) < last.size
        is_ahead_of_the_file = self._waits_for > last.number
        is_stale = state is not None and state != self._state
        must_rebuild = self._agent is None or is_ahead_of_the_file or is_stale or has_gaps
        if must_rebuild:
            self._leave_out(db.count_spent(self._definition.first_pull))
            self._agent = self._definition.new_agent()
        if isinstance(self._agent, LearnsFromEarlier) and isinstance(self._agent, Resumable):
            # A replayed agent gets none: it would ask for other pulls than before they came.
            earlier = known_before_the_start(db, self._definition)
            self._agent.take_earlier(cell_totals(self._definition, earlier) if len(earlier) else None)
        remainder = self.remainder(db) if has_gaps else None
        if must_rebuild:
            self._start(db, remainder.state if remainder else state and unpack(state), last.number)
        for batch in db.batches_from(self._waits_for):
            kept = remainder.rows if remainder else np.ones(len(batch.plan.tasks), dtype=bool)
            counts = batch.plan.counts - db.abandoned_in(batch) if remainder else batch.plan.counts
            if counts[kept].any():
                asked = self._require_asked_for(Pulls(counts[kept], batch.plan.tasks[kept]), batch.span.number)
                self._batched.observe_batch(self._tally(db, batch, kept, by_item=asked.by_item or self.problem.paired))

    def _start(self, db: Transaction, state: Any, last: int) -> None:
        """Start the new agent: at the last batch from its state, or else at the beginning of its start."""
        agent = self._agent
        seed = self._definition.agent_seed
        takes_batches = all(getattr(type(agent), name) is getattr(BatchedAgent, name) for name in ("act", "observe"))
        self._batched = agent if takes_batches else _OneByOne(agent, self.problem.num_tasks, self.problem.num_arms)
        if state is None:
            agent.reset(self.problem, np.random.default_rng(seed))
            self._waits_for = self._definition.first_batch
            return
        agent.resume(self.problem, np.random.default_rng([seed, last]), state)
        self._waits_for = last
        if not takes_batches:
            self._batched.expect(next(db.batches_from(last)).plan)

    def _require_asked_for(self, stored: Pulls, number: int) -> Pulls:
        """The batch that the agent waits for, which must be the stored one."""
        asked = self._batched.next_batch()
        same_tasks = isinstance(asked, Pulls) and np.array_equal(asked.tasks, stored.tasks)
        if not (same_tasks and np.array_equal(asked.counts, stored.counts)):
            raise ReplayError(
                f"the replay of {self._definition.agent} diverges at batch {number}: its code or its random "
                "numbers have changed. No result is lost; go on with the versions that began the study, or "
                "export it and add that to a new one"
            )
        return asked

    def _tally(self, db: Transaction, batch: StoredBatch, kept: Array, *, by_item: bool) -> Tally:
        """The rewards in the (R,) `kept` rows of a complete batch, as the agent takes them."""
        rows, arms, rewards = db.rewards_in(batch.span)
        is_kept = kept[rows]
        rows = (np.cumsum(kept) - 1)[rows[is_kept]]
        arms = arms[is_kept]
        rewards = rewards[is_kept]
        cell_of_each = rows * self.problem.num_arms + arms
        signed = self._definition.signed(rewards)
        cells, counts, sums, scatter = totals_by_cell(cell_of_each, signed)
        return Tally(
            rows=cells // self.problem.num_arms,
            contexts=np.zeros_like(cells),
            actions=cells % self.problem.num_arms,
            counts=counts,
            sums=sums,
            scatter=scatter,
            strays=bool(self._definition.outside_range(rewards).any()),
            repeats=count_repeats(cell_of_each, rewards),
            # A cell's pulls meet their items in the order of their ids, which a stable sort keeps.
            rewards=signed[np.argsort(cell_of_each, kind="stable")] if by_item else None,
        )

    def _store_next_batch(self, db: Transaction) -> None:
        agent = self._agent
        last = db.last_span()
        budget = self._definition.budget
        budget_left = None if budget is None else max(budget - db.count_spent(), 0)
        plan = None if budget_left == 0 else self._batched.next_batch()
        self._waits_for = last.number + 1
        self._state = None
        if plan is not None:
            if not isinstance(plan, Pulls) or not self.problem.available[plan.tasks][plan.counts > 0].all():
                raise InputError(
                    f"{self._definition.agent} asks for pulls that this study does not allow; use another agent"
                )
            size = plan.total if budget_left is None else min(plan.total, budget_left)
            db.add_batch(Span(last.number + 1, last.end, size), plan)
            if isinstance(agent, Resumable):
                self._state = pack(agent.state())
        has_stopped = describe_agent(agent)["mode"] == "fixed-budget" or getattr(agent, "finished", False)
        truncated = budget_left == 0 and not has_stopped
        db.save_progress(self._progress_of(agent, done=plan is None, truncated=truncated))
        if not truncated:  # Otherwise the state of the last batch stays, from which a larger budget goes on.
            db.save_state(self._state)

    def _progress_of(self, agent: Any, *, done: bool, truncated: bool) -> Progress:
        posterior = agent.posterior() if isinstance(agent, GivesPosterior) and isinstance(agent, Resumable) else None
        guarantee = describe_agent(agent)["guarantee"]
        assumes = assumptions_of(agent, self.problem)
        proof = proof_of(agent, self.problem.num_tasks, stopped=done and not truncated, problem=self.problem)
        if "fresh pulls" in assumes:  # The agent knows nothing of the study's items, and may not have said so.
            guarantee = weaker(guarantee, VOID)
            proof = proof.voided()
        return Progress(
            done=done,
            truncated=truncated,
            guarantee=guarantee,
            assumes=sorted(assumes),
            refuted=[str(claim) for claim in getattr(agent, "refuted", ())],
            answers=np.asarray(agent.recommend(), dtype=bool if self.problem.goal.kind else np.int64),
            certified=proof.certified,
            posterior=posterior if isinstance(posterior, Posterior) else None,
            regret_bound=proof.regret_bound,
        )
