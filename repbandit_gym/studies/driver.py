"""Taking a study's agent from one batch to the next, in whichever process finds the batch complete."""

import sqlite3
from typing import Any

import numpy as np

from ..interface.batches import Pulls, Tally
from ..interface.guarantees import assumptions_of
from ..interface.protocol import BatchedAgent, check_fit
from ..interface.registry import describe_agent
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError, ReplayError
from ..util.totals import totals_by_cell
from .definition import Definition
from .earlier import earlier_totals
from .store import pack, unpack


class _OneByOne:
    """An agent with only the four methods, as one whose batches are single pulls."""

    def __init__(self, agent: Any, shape: tuple[int, ...]) -> None:
        self._agent, self._shape, self._asked = agent, shape, False

    def next_batch(self) -> Pulls | None:
        if not self._asked:
            self._action, self._asked = self._agent.act(0), True
        if self._action is None:
            return None
        task, arm = (
            checks.whole("the agent's action", part, 0, size - 1)
            for part, size in zip(self._action, self._shape, strict=True)
        )
        return Pulls(np.eye(1, self._shape[1], arm), [task])

    def observe_batch(self, tally: Tally) -> None:
        self._agent.observe(0, self._action, float(tally.sums[0]))
        self._asked = False


class Driver:
    """Holds the agent between calls, and rebuilds it when another process has moved on.

    An agent with `resume` goes on from its stored state. Any other is replayed from the study's seed.
    """

    def __init__(self, definition: Definition) -> None:
        self._definition, self.problem = definition, definition.problem()
        self._agent: Any = None
        self._waits_for = 0
        self._guessed: tuple[float, dict[str, Array]] = (0, {})

    def try_out(self) -> dict[str, Any]:
        """Refuse an agent that does not fit, and give the progress before any pull."""
        agent = self._definition.new_agent()
        if hasattr(agent, "reveal"):
            raise InputError(
                f"{self._definition.agent} needs the truth, which a study does not have; use another agent"
            )
        check_fit(agent, self.problem)
        self._start(agent, None, None)
        progress, self._agent = self._progress(False, False), None
        return progress

    def advance(self, db: sqlite3.Connection) -> None:
        """If every pull of the last batch is told, hand it to the agent, and store the next batch or the end."""
        last, made = last_batch(db)[0], issued(db)
        if left_in_batch(db) or db.execute("SELECT 1 FROM pulls WHERE reward IS NULL").fetchone():
            return
        progress, state = db.execute("SELECT progress, state FROM study").fetchone()
        if unpack(progress)["done"]:
            return
        try:
            self._catch_up(db, last, state)
            self._store_next(db, last + 1, made)
        except BaseException:
            self._agent = None  # The next call starts from the file.
            raise

    def guess(self, known: Array) -> dict[str, Array]:
        """The answers and posterior that a new agent draws from these (3, M, n) totals. The run is not touched."""
        if self._guessed[0] != known[0].sum():
            agent = self._definition.new_agent()
            agent.earlier = known
            agent.reset(self.problem, np.random.default_rng(self._definition.seed))
            posterior = agent.posterior()
            self._guessed = known[0].sum(), posterior | {"answers": np.nanargmax(posterior["means"], axis=1)}
        return self._guessed[1]

    def _catch_up(self, db: sqlite3.Connection, last: int, state: bytes | None) -> None:
        """Bring the agent to where it has seen batch `last`."""
        earlier = earlier_totals(db, self._definition)
        if self._agent is None or self._waits_for > last or (state is not None and self._state != state):
            self._start(self._definition.new_agent(), state, earlier, last)
        elif hasattr(self._agent, "resume"):
            self._agent.earlier = earlier
        query = "SELECT id, first_pull, plan FROM batches WHERE id >= ?"
        for number, first, plan in db.execute(query, [self._waits_for]).fetchall():
            stored, asked = batch_of(plan), self._steps.next_batch()
            if not (
                isinstance(asked, Pulls)
                and np.array_equal(asked.tasks, stored.tasks)
                and np.array_equal(asked.counts, stored.counts)
            ):
                raise ReplayError(
                    f"the replay of {self._definition.agent} diverges at batch {number}: its code or its random "
                    "numbers have changed. No result is lost; go on with the versions that began the study, or "
                    "export it and add that to a new one"
                )
            self._steps.observe_batch(self._tally(db, first, stored))

    def _start(self, agent: Any, state: bytes | None, earlier: Array | None, last: int = 0) -> None:
        self._agent, self._waits_for, seed = agent, last if state else 1, self._definition.seed
        if hasattr(agent, "resume"):
            agent.earlier = earlier
        if state:
            agent.resume(self.problem, np.random.default_rng([seed, last]), unpack(state))
        else:
            agent.reset(self.problem, np.random.default_rng(seed))
        plain = all(getattr(type(agent), name) is getattr(BatchedAgent, name) for name in ("act", "observe"))
        self._steps: Any = agent if plain else _OneByOne(agent, self.problem.available.shape)

    def _tally(self, db: sqlite3.Connection, first: int, batch: Pulls) -> Tally:
        query = "SELECT row, arm, reward FROM pulls WHERE id >= ? ORDER BY id LIMIT ?"
        rows, arms, rewards = np.array(db.execute(query, [first, min(batch.total, 2**62)]).fetchall()).T
        signed = self._definition.signed(rewards)
        cells, counts, sums, scatter = totals_by_cell(rows * batch.counts.shape[1] + arms, signed)
        rows, arms = np.divmod(cells.astype(np.intp), batch.counts.shape[1])
        return Tally(rows, np.zeros_like(rows), arms, counts, sums, scatter=scatter)

    def _store_next(self, db: sqlite3.Connection, number: int, made: int) -> None:
        agent, budget = self._agent, self.problem.budget
        batch = None if made == budget else self._steps.next_batch()
        if batch is not None:
            if not isinstance(batch, Pulls) or not self.problem.available[batch.tasks][batch.counts > 0].all():
                raise InputError(
                    f"{self._definition.agent} asks for pulls that this study does not allow; use another agent"
                )
            size = batch.total if budget is None else min(batch.total, budget - made)
            rows, arms = np.nonzero(batch.counts)
            counts = batch.counts[rows, arms]
            plan = {
                "tasks": batch.tasks,
                "shape": np.array(batch.counts.shape),
                "rows": rows,
                "arms": arms,
                "counts": counts.astype(str) if counts.dtype == object else counts,
            }
            db.execute("INSERT INTO batches VALUES (?, ?, ?, ?)", [number, made + 1, str(size), pack(plan)])
        truncated = (
            made == budget and describe_agent(agent)["mode"] != "fixed-budget" and not getattr(agent, "finished", False)
        )
        self._state = pack(agent.state()) if batch is not None and hasattr(agent, "resume") else None
        db.execute(
            "UPDATE study SET progress = ?, state = ?", [pack(self._progress(batch is None, truncated)), self._state]
        )
        self._waits_for = number

    def _progress(self, done: bool, truncated: bool) -> dict[str, Any]:
        """All that a status needs, so that reading one runs no agent."""
        agent, facts = self._agent, describe_agent(self._agent)
        proven = facts["guarantee"] == "proven" and done and not truncated
        progress = {
            "done": done,
            "truncated": truncated,
            "guarantee": facts["guarantee"],
            "assumes": np.array(sorted(assumptions_of(agent, self.problem)), dtype=str),
            "refuted": np.array(getattr(agent, "refuted", []), dtype=str),
            "answers": np.asarray(agent.recommend(), dtype=np.int64),
            "certified": np.broadcast_to(getattr(agent, "certified", proven), self.problem.num_tasks)
            & (facts["guarantee"] == "proven"),
        }
        return progress | (agent.posterior() if hasattr(agent, "resume") and hasattr(agent, "posterior") else {})


def issued(db: sqlite3.Connection) -> int:
    """The pulls that have been asked for. Their ids are 1 to this."""
    return db.execute("SELECT max(id) FROM pulls").fetchone()[0] or 0


def untold(db: sqlite3.Connection) -> int:
    """Those of them that have no result yet."""
    return db.execute("SELECT count(*) FROM pulls WHERE reward IS NULL").fetchone()[0]


def last_batch(db: sqlite3.Connection) -> tuple[int, int, int]:
    """Its number, the id of its first pull, and its size. Before the first, there is an empty batch 0."""
    row = db.execute("SELECT id, first_pull, size FROM batches ORDER BY id DESC").fetchone()
    return (row[0], row[1], int(row[2])) if row else (0, 1, 0)


def left_in_batch(db: sqlite3.Connection) -> int:
    """The pulls of the last batch that have no id yet."""
    _, first, size = last_batch(db)
    return first + size - 1 - issued(db)


def batch_of(plan: bytes) -> Pulls:
    """A stored batch."""
    parts = unpack(plan)
    huge = parts["counts"].dtype.kind == "U"
    counts = np.zeros(tuple(parts["shape"]), dtype=object if huge else np.int64)
    counts[parts["rows"], parts["arms"]] = [int(count) for count in parts["counts"]] if huge else parts["counts"]
    return Pulls(counts, parts["tasks"])
