"""`Study`: ask for pulls, and tell their results."""

import os
import secrets
import sqlite3
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..util import checks
from ..util.errors import AssumptionWarning, ConflictError, InputError
from . import holders
from .definition import Definition
from .driver import Driver, batch_of, issued, last_batch, untold
from .earlier import read_earlier, store_earlier
from .measuring import measure_all
from .status import Status, read_status
from .store import Store, pack, unpack

MAX_ASK = 10**7


class Pull(NamedTuple):
    """One measurement to make: of this arm in this task. Tell its result under its `id`."""

    id: int
    task: str
    arm: str


class Study:
    """A RepBAI run on real measurements. Every call reads and writes the file, which several processes may share.

    Make one with `create`, and come back to it with `open`.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._store = Store(path)
        self._definition = Definition.from_json(self._store.definition)
        self._driver, self._lock = Driver(self._definition), threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._store.path,)

    @classmethod
    def create(
        cls,
        path: str | os.PathLike[str],
        tasks: Iterable[Any],
        arms: Iterable[Any],
        *,
        agent: str = "BayesRepBAI",
        params: Mapping[str, Any] | None = None,
        features: Any = None,
        unavailable: Iterable[tuple[Any, Any]] | None = None,
        available: Any = None,
        minimize: bool = False,
        rank: int | None = None,
        delta: float = 0.005,
        epsilon: float = 0.0,
        noise_std: float | None = None,
        reward_range: tuple[float, float] | None = None,
        theta_bound: float | None = None,
        budget: int | None = None,
        seed: int | None = None,
    ) -> "Study":
        """Start a study in a new file. Arguments that are not listed here are those of `Problem`.

        Args:
            path: The file.
            tasks: The tasks' names.
            arms: The arms' names.
            agent: A registered name, `module:Class` or `path/to/file.py:Class`.
            params: Its parameters.
            features: An (n, d) array, a mapping from each arm to its row, or a table. By default one-hot arms.
            unavailable: The (task, arm) pairs, by name, that cannot be measured.
            available: Or the (M, n) mask of those that can.
            minimize: Whether lower is better. Rewards and their range are always in your own units.
            seed: Seeds the agent.
        """
        goal = {"rank": rank, "delta": delta, "epsilon": epsilon, "budget": budget, "minimize": minimize}
        claims = {"noise_std": noise_std, "reward_range": reward_range, "theta_bound": theta_bound}
        own = {"params": dict(params or {}), "seed": secrets.randbits(52) if seed is None else seed}
        definition = Definition.of(tasks, arms, agent, features, unavailable, available, **goal, **claims, **own)
        progress = Driver(definition).try_out()
        if not epsilon and budget is None:
            message = "with epsilon=0 and no budget, a study whose best arms are tied never ends; set one of the two"
            warnings.warn(message, AssumptionWarning, stacklevel=2)
        return cls(Store.create(path, definition.as_json(), pack(progress)).path)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Study":
        """Open a study that this or an earlier release made."""
        return cls(path)

    def ask(self, count: int = 1) -> list[Pull]:
        """Up to `count` pulls, failed ones first. None if the study is done, or waits for `pending` results."""
        count, holder = checks.whole("count", count, 1, MAX_ASK), holders.this_process()
        with self._lock, self._store.transaction() as db:
            self._driver.advance(db)
            again = db.execute(
                "SELECT id, task, arm FROM pulls WHERE reward IS NULL AND holder IS NULL ORDER BY id LIMIT ?", [count]
            ).fetchall()
            db.executemany("UPDATE pulls SET holder = ? WHERE id = ?", [(holder, row[0]) for row in again])
            return self._named(again + _issue(db, count - len(again), holder))

    def tell(self, id: Any, reward: Any = None, *, failed: Mapping[int, str] | None = None) -> int:
        """Store results, all or none, and return how many were new. Telling the same result again is harmless.

        Args:
            id: A pull's id; or a list of them; or a mapping from ids to rewards.
            reward: Its reward, or the list of theirs.
            failed: The causes, by id, of measurements that failed. Those pulls are asked for again.
        """
        if isinstance(id, Mapping):
            id, reward = list(id), list(id.values())
        ids, rewards = (list(id), reward) if np.ndim(id) else ([id], [reward])
        if np.ndim(rewards) != 1 or len(ids) != len(rewards):
            raise InputError(f"there are {len(ids)} ids; give one reward for each")
        ids = [checks.whole("a pull's id", number, 1, 2**62) for number in ids]
        values = np.array([_number(number, value) for number, value in zip(ids, rewards, strict=True)])
        self._definition.check_rewards(values, lambda index: f"pull {ids[index]}")
        with self._store.transaction() as db:
            last, causes = (
                issued(db),
                [(str(cause)[:2000], checks.whole("a pull's id", number)) for number, cause in (failed or {}).items()],
            )
            if unknown := [number for number in (*ids, *(number for _, number in causes)) if number > last]:
                raise InputError(f"no pull has the id {unknown[0]}; use one that `ask` gave. Nothing was stored")
            pairs = list(zip(values.tolist(), ids, strict=True))
            new = db.executemany(
                "UPDATE pulls SET reward = ?, holder = NULL WHERE id = ? AND reward IS NULL", pairs
            ).rowcount
            for value, number in pairs if new < len(pairs) else ():
                (told,) = db.execute("SELECT reward FROM pulls WHERE id = ?", [number]).fetchone()
                if told != value:
                    raise ConflictError(
                        f"pull {number} was told as {told!r}, not {value!r}; a result cannot change. Nothing was stored"
                    )
            db.executemany(
                "UPDATE pulls SET holder = NULL, failures = failures + 1, cause = ? WHERE id = ? AND reward IS NULL",
                causes,
            )
        return max(new, 0)

    def fail(self, id: int, cause: str = "") -> None:
        """Say that a measurement failed. The pull is asked for again."""
        self.tell([], [], failed={id: cause})

    def add(self, table: Any, *, repeats: str | None = None, **options: Any) -> int:
        """Take earlier observations, and return how many. They inform the prior and the plan, but no certificate.

        Args:
            table: A file or a frame, with this study's names.
            repeats: For rows that equal observations in the study: "skip" them, or "keep" them as new ones. Without
                it, the same table again adds nothing, and one that repeats much is refused.
            **options: Those of docs/data.md, such as `reward_column`.
        """
        if repeats is not None:
            checks.one_of("repeats", repeats, ("skip", "keep"))
        rows = read_earlier(table, options, self._definition)
        if not hasattr(self._definition.new_agent(), "resume"):
            message = f"{self._definition.agent} makes no use of earlier observations, though the study keeps them"
            warnings.warn(message, stacklevel=2)
        with self._store.transaction() as db:
            return store_earlier(db, rows, repeats)

    def run(
        self, measure: Callable[[str, str], Any], *, jobs: int = 1, retries: int = 2, progress: bool = True
    ) -> None:
        """Call `measure(task, arm)` until the study is done. It takes over pulls that were left pending.

        Args:
            measure: Returns one reward. An exception, or a value that `tell` would refuse, is a failure.
            jobs: The threads that measure at once.
            retries: How often a pull is tried again before `MeasurementError` ends the run.
            progress: Show a progress bar.
        """
        measure_all(self, measure, checks.whole("jobs", jobs, 1, 1024), checks.whole("retries", retries, 0), progress)

    def status(self) -> Status:
        """The answers with their intervals, what is settled, and the guarantee."""
        self._progress()
        return read_status(self._store, self._definition, self._driver)

    @property
    def pending(self) -> list[Pull]:
        """The pulls that were asked for and not told."""
        with self._store.transaction(write=False) as db:
            return self._named(sorted(db.execute("SELECT id, task, arm FROM pulls WHERE reward IS NULL")))

    @property
    def pulls(self) -> int:
        """The results told so far, without earlier observations."""
        with self._store.transaction(write=False) as db:
            return issued(db) - untold(db)

    @property
    def done(self) -> bool:
        """Whether the agent has stopped, or the budget is spent."""
        return bool(self._progress()["done"])

    @property
    def answers(self) -> dict[str, str | None]:
        """Each task's best arm so far, or None while nothing is known of it."""
        status = self.status()
        rows = zip(status.tasks, status.answers, status.informed, strict=True)
        return {task: status.arms[arm] if informed else None for task, arm, informed in rows}

    @property
    def certified(self) -> dict[str, bool]:
        """Whether each task's answer is proven. A heuristic agent certifies none."""
        return dict(zip(self._definition.tasks, self._progress()["certified"].tolist(), strict=True))

    def _progress(self) -> dict[str, Any]:
        """The stored progress, after any complete batch has reached the agent. The first batch waits for `ask`."""
        with self._lock, self._store.transaction() as db:
            if issued(db):
                self._driver.advance(db)
            return unpack(db.execute("SELECT progress FROM study").fetchone()[0])

    def _release(self, own_too: bool) -> None:
        """Let `ask` give again the pending pulls of processes that have ended, and perhaps this one's."""
        with self._store.transaction() as db:
            for (holder,) in db.execute(
                "SELECT DISTINCT holder FROM pulls WHERE reward IS NULL AND holder IS NOT NULL"
            ).fetchall():
                if not holders.is_alive(holder) or (own_too and holder == holders.this_process()):
                    db.execute("UPDATE pulls SET holder = NULL WHERE reward IS NULL AND holder = ?", [holder])

    def _named(self, rows: Sequence[tuple[int, int, int]]) -> list[Pull]:
        tasks, arms = self._definition.tasks, self._definition.arms
        return [Pull(number, tasks[task], arms[arm]) for number, task, arm in rows]


def _number(id: int, value: Any) -> float:
    try:
        return checks.reward(value)
    except InputError:
        raise InputError(
            f"pull {id} has the reward {value!r}; give a finite number, or call `fail`. Nothing was stored"
        ) from None


def _issue(db: sqlite3.Connection, count: int, holder: str) -> list[tuple[int, int, int]]:
    """Give ids to up to `count` further pulls of the last batch. Its cells take turns."""
    number, first, size = last_batch(db)
    start = issued(db) - first + 1
    if (end := min(size, start + count)) <= start:
        return []
    batch = batch_of(db.execute("SELECT plan FROM batches WHERE id = ?", [number]).fetchone()[0])
    fresh = (batch.first(end) - batch.first(start)).astype(np.int64)
    cells = np.repeat(np.arange(fresh.size), fresh.ravel())
    turns = np.arange(len(cells)) - np.searchsorted(cells, cells)
    rows, arms = np.divmod(cells[np.argsort(turns, kind="stable")], fresh.shape[1])
    pulls = list(zip(range(first + start, first + end), batch.tasks[rows].tolist(), arms.tolist(), strict=True))
    entries = ((*pull, row, holder) for pull, row in zip(pulls, rows.tolist(), strict=True))
    db.executemany("INSERT INTO pulls (id, task, arm, row, holder) VALUES (?, ?, ?, ?, ?)", entries)
    return pulls
