"""`Study`: ask for pulls, and tell their results."""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from ..util import checks
from ..util.errors import AssumptionWarning
from . import changes, holders, sheets
from .adding import add_table
from .calling import Measure
from .definition import Definition
from .driver import Driver
from .measuring import measure_all
from .reading import report_notes, table_options
from .recorder import Patience
from .records import Pull
from .rescuing import rescue
from .store import Store, Transaction
from .telling import Told, checked_notes, id_of, out_of_range, pulls_in, require_asked, require_own, store_told
from .viewing import StudyView

MAX_ASK = 10**7
_MAX_JOBS = 1024
_IF_IT_IS_NO_TYPO = (
    ". If the value is real, it is no failure: keep it with keep_out_of_range=True (--keep-out-of-range), "
    "which voids any proof"
)
# For each study's identity, the rewards outside the range that `tell` has refused in this process, by their pulls' ids.
# A refusal changes no file, as it is most often a typo.
_REFUSED = defaultdict[str, dict[int, float]](dict)


class Study(StudyView):
    """A RepBAI run on real measurements. Every call reads and writes the file, which several processes may share.

    Make one with `create`, and come back to it with `open`.
    """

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
            agent: A registered name, `module:Class` or `path/to/file.py:Class`. One that is not `Resumable` is
                replayed at each `open`, which gets slow.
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
        self._file.require_writable()
        return self._file.ask(checks.whole("count", count, 1, MAX_ASK), holders.this_process())

    def tell(
        self,
        id: Any,
        reward: Any = None,
        *,
        failed: Mapping[int, str] | None = None,
        keep_out_of_range: bool = False,
        notes: Mapping[Any, Any] | None = None,
    ) -> int:
        """Store results, all or none. Telling the same result again is harmless.

        Args:
            id: A pull or its id; or a list of them; or a mapping from them to rewards.
            reward: Its reward, or the list of theirs.
            failed: The causes, by id, of measurements that failed. Those pulls are asked for again.
            keep_out_of_range: Store a reward outside the range, which voids any proof, and do not take it for a typo.
            notes: By pull or id, a text or a mapping of texts, which `results` gives back.

        Returns:
            How many results were new.
        """
        return self._store(Told.of(id, reward, failed), keep_out_of_range, checked_notes(notes))

    def fail(self, id: int | Pull, cause: str = "") -> None:
        """Say that a measurement failed. The pull is asked for again."""
        self.tell([], [], failed={id: cause})  # type: ignore[dict-item]

    def abandon(self, id: Any, cause: str = "") -> None:
        """Give up a pending pull, or a list of them. The batch completes without it, and its budget returns."""
        self._file.require_writable()
        pulls = pulls_in(id)
        with self._file.transaction() as db:
            require_own(db, self._file.definition, pulls)
            changes.abandon(db, self._file.definition, dict.fromkeys(map(id_of, pulls), str(cause)))
            self._refute_dropped(db, map(id_of, pulls))

    def correct(self, id: int | Pull, reward: float | None, *, keep_out_of_range: bool = False) -> None:
        """Replace a result, or with None withdraw it. `results` keeps the old value. Any proof may start again."""
        self._file.require_writable()
        if reward is not None:
            told = Told.of([id], [reward], None)
            self._check_rewards(told, keep_out_of_range)
            reward = float(told.rewards[0])
        with self._file.transaction() as db:
            require_own(db, self._file.definition, [id])
            changes.correct(db, self._file.definition, {id_of(id): reward})

    def update(
        self,
        *,
        budget: int | None = None,
        add_tasks: Any = None,
        add_arms: Any = None,
        unavailable: Iterable[tuple[Any, Any]] | None = None,
        available: Iterable[tuple[Any, Any]] | None = None,
    ) -> None:
        """Change the study's arguments, also after it has ended. All but a new budget make any proof start again.

        Args:
            budget: The new budget, over all pulls since the study began.
            add_tasks: New names. If each task has a pool of its own, a mapping from each to its items.
            add_arms: New names. If the arms have features, a mapping from each to its row.
            unavailable: The (task, arm) pairs to retire. Their pending pulls are abandoned.
            available: Retired pairs to bring back.
        """
        self._file.require_writable()
        with self._file.transaction() as db:
            definition = self._file.definition
            changes.update(
                db, definition, budget, definition.grown(add_tasks, add_arms).with_cells(unavailable, available)
            )

    def add(self, table: Any, *, repeats: str | None = None, **options: Any) -> int:
        """Take earlier observations, and return how many. They inform the prior and the plan, but no certificate.

        In a study with items, rows that name theirs are only a cache: a pull that meets one is told from it.

        Args:
            table: A file or a frame, with this study's names.
            repeats: For rows that equal observations in the study: "skip" them, or "keep" them as new ones. Without
                it, the same table again adds nothing, and one that repeats much is refused.
            **options: Those of docs/data.md, such as `reward_column` and `item_column`.
        """
        self._file.require_writable()
        return add_table(self._file, table, table_options(options), repeats)

    def run(
        self,
        measure: Measure,
        *,
        jobs: int = 1,
        retries: int = 2,
        progress: bool = True,
        timeout: float | None = None,
        time_limit: float | None = None,
        backoff: float = 0.1,
        give_up: bool = False,
        executor: Executor | None = None,
    ) -> None:
        """Call `measure(task, arm)` until the study is done. It takes over pulls that an ended process left pending.

        Args:
            measure: Returns one reward, and may be `async`. An exception, or a value that is no finite number, is a
                failure. In a study with items, it is called as `measure(task, arm, item)`.
            jobs: The measurements that are made at once. At 1, without a timeout, they are made on the calling thread.
            retries: How often a pull is tried again.
            progress: Show a progress bar.
            timeout: The seconds after which a measurement counts as a failure.
            time_limit: The seconds after which no further measurement starts. The study may then not be done.
            backoff: The seconds to wait before a pull's first retry. Each further one waits twice as long.
            give_up: Abandon a pull that is out of retries, and retire a cell that always fails, instead of raising.
            executor: A `concurrent.futures` executor to call `measure` in, such as Dask's `client.get_executor()`.

        Raises:
            MeasurementError: If a pull keeps failing, at the first reward outside the range, and if the batch waits
                only for pulls that are on a sheet.
        """
        from tqdm import tqdm

        self._file.require_writable()
        jobs = checks.whole("jobs", jobs, 1, _MAX_JOBS)
        patience = Patience(retries, backoff, give_up, timeout, time_limit)
        with tqdm(initial=self.pulls, total=self._file.definition.budget, unit="pull", disable=not progress) as bar:
            measure_all(self._file, measure, jobs, patience, executor, bar.update)

    def write_sheet(self, path: str | os.PathLike[str], pulls: Sequence[Pull]) -> None:
        """Write these pulls to a new CSV file, with an empty column for their rewards. No `run` takes them over."""
        self._file.require_writable()
        with self._file.transaction() as db:
            sheets.write_pulls(db, self._file.definition, path, pulls)

    def tell_sheet(
        self, path: str | os.PathLike[str], *, keep_out_of_range: bool = False, correct: bool = False, **options: Any
    ) -> tuple[int, int]:
        """Store all that a filled sheet says, or nothing.

        Args:
            path: The sheet, as a spreadsheet program saved it.
            keep_out_of_range: As for `tell`.
            correct: Take a result that differs from the stored one as a correction, and do not refuse it.
            **options: `sheet`, `encoding` and `decimal`, as in docs/data.md.

        Returns:
            How many results were new, and how many failures were.
        """
        self._file.require_writable()
        table = sheets.open_sheet(path, table_options(options))
        with self._file.transaction(write=False) as db:
            filled = sheets.read_filled(db, self._file.definition, table)
        told = Told.of(filled.ids, filled.rewards, dict.fromkeys(filled.failed, "failed"))
        marks = changes.Marks(filled.lost, filled.withdrawn, checks.flag("correct", correct))
        return self._store(told, keep_out_of_range, filled.notes, marks), len(filled.failed)

    def _store(
        self, told: Told, keep_out_of_range: bool, notes: Mapping[int, Any], marks: changes.Marks | None = None
    ) -> int:
        """Store results, failures, notes and a sheet's changes in one transaction, and give the new results' number."""
        self._file.require_writable()
        self._check_rewards(told, keep_out_of_range)
        refused = _REFUSED[self._identity]
        with self._file.transaction() as db:
            definition = self._file.definition
            done = ""
            if marks:
                definition, done = changes.apply_marks(db, definition, told, marks)
            new = store_told(db, definition, told)
            require_asked(db, list(notes))
            db.changes.add_notes(notes)
            self._refute_dropped(db, [*told.causes, *(marks.lost if marks else ())])
        for number in told.ids if refused else ():
            refused.pop(number, None)
        report_notes([done] if done else [])
        return new

    def _refute_dropped(self, db: Transaction, ids: Iterable[int]) -> None:
        """If one of these pulls had a reward that was refused, that was no typo, and is being dropped."""
        refused = _REFUSED[self._identity]
        for number in refused.keys() & set(ids):
            db.refute(out_of_range(number, refused[number]))

    def _check_rewards(self, told: Told, keep_out_of_range: bool) -> None:
        def place(index: int) -> str:
            return f"pull {told.ids[index]}"

        definition = self._file.definition
        if checks.flag("keep_out_of_range", keep_out_of_range):
            definition.check_sizes(told.rewards, place)
            return
        for index in definition.outside_range(told.rewards).nonzero()[0]:
            _REFUSED[self._identity][told.ids[index]] = told.rewards[index]
        definition.check_rewards(told.rewards, place, _IF_IT_IS_NO_TYPO)
