"""`Study`: ask for pulls, and tell their results."""

import contextlib
import os
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..interface.abilities import Posterior
from ..util import checks
from ..util.errors import AssumptionWarning, InputError
from ..util.loading import UntrustedCodeError, only_registered_code
from ..util.totals import Totals
from . import sheets
from .adding import add_table
from .asking import hand_out, named
from .definition import Definition
from .driver import Driver
from .measuring import Measure, Recorder, measure_all, require_takes_items
from .reading import table_options
from .records import Pull
from .rescuing import rescue
from .status import Status, read_status
from .store import Snapshot, Store
from .telling import Told, out_of_range, store_told

MAX_ASK = 10**7
_MAX_JOBS = 1024
_IF_IT_IS_NO_TYPO = (
    ". If the value is real, it is no failure: keep it with keep_out_of_range=True (--keep-out-of-range), "
    "which voids any proof"
)
# For each study's identity, the rewards outside the range that `tell` has refused in this process, by their pulls' ids.
# A refusal changes no file, as it is most often a typo.
_REFUSED = defaultdict[str, dict[int, float]](dict)


class Study:
    """A RepBAI run on real measurements. Every call reads and writes the file, which several processes may share.

    Make one with `create`, and come back to it with `open`.
    """

    def __init__(self, path: str | os.PathLike[str], read_only: bool = False) -> None:
        self._read_only = checks.flag("read_only", read_only)
        self._store = Snapshot(path) if read_only else Store(path)
        with self._store.transaction(write=False) as db:
            self._definition = Definition.from_json(db.definition())
            self._refused = _REFUSED[db.identity()]
        self._driver = Driver(self._definition)
        self._driver_lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._store.path, self._read_only)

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
        items: Any = None,
        goal: Any = "best-arm",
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
            seed: Seeds the agent, and the order of any items.
            items: What all arms are measured on, such as questions or folds: a list of ids for all tasks, a mapping
                from each task to its ids, or "endless" for seeds. By default every pull is a fresh draw.
            goal: "best-arm", "mean-regret", "top:3", "above:0.7", or with `minimize` "below:0.7".
        """
        definition = Definition.of(
            tasks,
            arms,
            agent,
            features,
            unavailable,
            available,
            params=dict(params or {}),
            minimize=minimize,
            rank=rank,
            delta=delta,
            epsilon=epsilon,
            noise_std=noise_std,
            reward_range=reward_range,
            theta_bound=theta_bound,
            budget=budget,
            seed=seed,
            items=items,
            goal=goal,
        )
        progress = Driver(definition).try_out()
        if definition.may_never_end():
            message = "with epsilon=0 and no budget, a study whose best arms are tied never ends; set one of the two"
            warnings.warn(message, AssumptionWarning, stacklevel=2)
        with Store.creating(path, definition, progress):
            pass
        return cls(path)

    @classmethod
    def open(cls, path: str | os.PathLike[str], read_only: bool = False) -> "Study":
        """Open a study that this or an earlier release made.

        Args:
            path: The file. A damaged one is refused.
            read_only: Only look at it. The file is never changed and need not be writable, and no code is loaded
                but that of registered agents, so this is the way to open a file that you do not trust.
        """
        return cls(path, read_only)

    @classmethod
    def rescue(cls, path: str | os.PathLike[str], new_path: str | os.PathLike[str]) -> "Study":
        """Start a new study with the arguments of a damaged one, and with all that is whole in it.

        Those results leave the budget, and become earlier observations or with items the cache. Any proof starts again.

        Args:
            path: The damaged file, which is not changed.
            new_path: The new one.
        """
        rescue(path, new_path)
        return cls(new_path)

    def ask(self, count: int = 1) -> list[Pull]:
        """Up to `count` pulls, failed ones first. The list is empty if the study is done, or waits for results."""
        self._require_writable()
        count = checks.whole("count", count, 1, MAX_ASK)
        while True:
            with self._driver_lock, self._store.transaction() as db:
                self._driver.advance(db)
                asked_before = db.count_asked()
                pulls = hand_out(db, self._definition, count)
                cache_has_told_all = not pulls and db.count_asked() > asked_before
            if not cache_has_told_all:  # Otherwise the batch may be complete, and the next one due.
                return pulls

    def tell(
        self, id: Any, reward: Any = None, *, failed: Mapping[int, str] | None = None, keep_out_of_range: bool = False
    ) -> int:
        """Store results, all or none. Telling the same result again is harmless.

        Args:
            id: A pull or its id; or a list of them; or a mapping from them to rewards.
            reward: Its reward, or the list of theirs.
            failed: The causes, by id, of measurements that failed. Those pulls are asked for again.
            keep_out_of_range: Store a reward outside the range, which voids any proof, and do not take it for a typo.

        Returns:
            How many results were new.
        """
        self._require_writable()
        told = Told.of(id, reward, failed)
        self._check_rewards(told, checks.flag("keep_out_of_range", keep_out_of_range))
        with self._store.transaction() as db:
            new = store_told(db, self._definition, told)
            for number in told.causes.keys() & self._refused.keys():  # It was no typo, and is being dropped.
                db.refute(out_of_range(number, self._refused[number]))
        for number in told.ids if self._refused else ():
            self._refused.pop(number, None)
        return new

    def fail(self, id: int | Pull, cause: str = "") -> None:
        """Say that a measurement failed. The pull is asked for again."""
        self.tell([], [], failed={id: cause})  # type: ignore[dict-item]

    def add(self, table: Any, *, repeats: str | None = None, **options: Any) -> int:
        """Take earlier observations, and return how many. They inform the prior and the plan, but no certificate.

        In a study with items, rows that name theirs are only a cache: a pull that meets one is told from it.

        Args:
            table: A file or a frame, with this study's names.
            repeats: For rows that equal observations in the study: "skip" them, or "keep" them as new ones. Without
                it, the same table again adds nothing, and one that repeats much is refused.
            **options: Those of docs/data.md, such as `reward_column` and `item_column`.
        """
        self._require_writable()
        return add_table(self._store, self._definition, table, table_options(options), repeats)

    def run(self, measure: Measure, *, jobs: int = 1, retries: int = 2, progress: bool = True) -> None:
        """Call `measure(task, arm)` until the study is done. It takes over pulls that were left pending.

        Args:
            measure: Returns one reward. An exception, or a value that is no finite number, is a failure. In a study
                with items, it is called as `measure(task, arm, item)`.
            jobs: The threads that measure at once.
            retries: How often a pull is tried again.
            progress: Show a progress bar.

        Raises:
            MeasurementError: If a pull keeps failing, and at the first reward outside the range.
        """
        from tqdm import tqdm

        self._require_writable()
        jobs = checks.whole("jobs", jobs, 1, _MAX_JOBS)
        retries = checks.whole("retries", retries, 0)
        if self._definition.order is not None:
            require_takes_items(measure)
        with tqdm(total=self._definition.budget, initial=self.pulls, unit="pull", disable=not progress) as bar:
            measure_all(self, self._store, Recorder(self._store, self._definition, retries, bar.update), measure, jobs)

    def write_sheet(self, path: str | os.PathLike[str], pulls: Sequence[Pull]) -> None:
        """Write these pulls to a new CSV file, with an empty column for their rewards."""
        self._require_writable()
        with self._store.transaction(write=False) as db:
            sheets.write_pulls(db, self._definition, path, pulls)

    def tell_sheet(
        self, path: str | os.PathLike[str], *, keep_out_of_range: bool = False, **options: Any
    ) -> tuple[int, int]:
        """Store all of a filled sheet's results, or none.

        Args:
            path: The sheet, as a spreadsheet program saved it.
            keep_out_of_range: As for `tell`.
            **options: `sheet`, `encoding` and `decimal`, as in docs/data.md.

        Returns:
            How many results were new, and how many failures were.
        """
        self._require_writable()
        table = sheets.open_sheet(path, table_options(options))
        with self._store.transaction(write=False) as db:
            filled = sheets.read_filled(db, self._definition, table)
        causes = dict.fromkeys(filled.failed, "failed")
        return self.tell(filled.ids, filled.rewards, failed=causes, keep_out_of_range=keep_out_of_range), len(causes)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write all observations to a new CSV file, which `add` takes back exactly."""
        with self._store.transaction(write=False) as db:
            sheets.export(db, self._definition, path)

    def status(self) -> Status:
        """The answers with their intervals, what is settled, and the guarantee."""
        self._advance()
        return read_status(self._store, self._definition, self._belief)

    @property
    def pending(self) -> list[Pull]:
        """The pulls that were asked for and not told."""
        with self._store.transaction(write=False) as db:
            return named(db, self._definition, db.pending())

    @property
    def unasked(self) -> int:
        """The pulls of the agent's batch that are still to be asked for."""
        with self._store.transaction(write=False) as db:
            return db.count_unasked()

    @property
    def pulls(self) -> int:
        """The results told so far, without earlier observations."""
        with self._store.transaction(write=False) as db:
            return db.count_asked() - db.count_pending()

    @property
    def done(self) -> bool:
        """Whether the agent has stopped, or the budget is spent."""
        self._advance()
        with self._store.transaction(write=False) as db:
            return db.progress().done

    @property
    def answers(self) -> dict[str, Any]:
        """Each task's best arm so far, or its list of arms; or None while nothing is known of it."""
        status = self.status()
        goal = self._driver.problem.goal
        rows = zip(status.tasks, status.answers, status.informed, strict=True)
        return {task: goal.named(answer, status.arms) if informed else None for task, answer, informed in rows}

    @property
    def certified(self) -> dict[str, bool]:
        """Whether each task's answer is proven. A heuristic agent certifies none, nor does the goal mean-regret."""
        self._advance()
        status = read_status(self._store, self._definition, belief=lambda _: None)
        return dict(zip(status.tasks, status.certified.tolist(), strict=True))

    def _advance(self) -> None:
        """Hand a complete batch to the agent. The first batch waits for `ask`, so that `add` can still inform it."""
        with self._store.transaction(write=False) as db:
            is_due = db.count_asked() and db.batch_is_complete() and not db.progress().done
        if is_due:
            with self._running_the_agent(), self._store.transaction() as db:
                self._driver.advance(db)

    def _belief(self, known: Totals) -> Posterior | None:
        with self._running_the_agent():
            return self._driver.belief(known)
        return None

    def _running_the_agent(self) -> contextlib.ExitStack:
        """A block for the agent's code. In a read-only study, it is left as soon as it needs any that is not safe."""
        stack = contextlib.ExitStack()
        stack.enter_context(self._driver_lock)
        if self._read_only:
            stack.enter_context(contextlib.suppress(UntrustedCodeError))
            stack.enter_context(only_registered_code())
        return stack

    def _check_rewards(self, told: Told, keep_out_of_range: bool) -> None:
        def place(index: int) -> str:
            return f"pull {told.ids[index]}"

        if keep_out_of_range:
            self._definition.check_sizes(told.rewards, place)
            return
        for index in self._definition.outside_range(told.rewards).nonzero()[0]:
            self._refused[told.ids[index]] = told.rewards[index]
        self._definition.check_rewards(told.rewards, place, _IF_IT_IS_NO_TYPO)

    def _require_writable(self) -> None:
        if self._read_only:
            raise InputError(f"{self._store.path} was opened with read_only=True; open it without that to go on")
