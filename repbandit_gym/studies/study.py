"""`Study`: ask for pulls, and tell their results."""

import asyncio
import atexit
import contextlib
import contextvars
import dataclasses
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from ..interface.margin_goals import MarginGoal
from ..util import checks
from ..util.errors import AssumptionWarning, InputError
from .batches.driver import Driver
from .batches.telling import Told, checked_notes, id_of, pulls_in, require_asked, require_own, store_told
from .changing import changes
from .definition import Definition
from .records import Pull
from .rescuing import rescue
from .running import holders
from .running.calling import Caller, Measure, start_in_a_thread
from .running.measuring import Run
from .running.recorder import Patience
from .sheets import forms
from .sheets.adding import add_table
from .sheets.reading import report_notes, table_options
from .store import Store, Transaction
from .viewing import StudyView

MAX_ASK = 10**7
_MAX_JOBS = 1024
_IF_IT_IS_NO_TYPO = (
    ". If the value is real, it is no failure: keep it with keep_out_of_range=True (--keep-out-of-range), "
    "which voids any proof"
)
_ASKED_FROM: dict[Path, Store] = {}  # The studies from which this process has asked for pulls.


@atexit.register
def _leave_pulls_for_later() -> None:
    """Keep `ask` from taking over the pulls of a program that ends without an error. It may have sent them off."""
    for store in () if hasattr(sys, "last_value") and not hasattr(sys, "ps1") else _ASKED_FROM.values():
        with contextlib.suppress(OSError, InputError), store.transaction() as db:
            db.hand_over(holders.this_process(), holders.SHEET)


def _check_epsilon(definition: Definition) -> None:
    if definition.may_never_end() and isinstance(definition.question, MarginGoal):
        raise InputError(
            f"under goal={definition.goal}, an arm may lie right at the margin; set `epsilon`, or a `budget`"
        )
    if definition.goal == "versus" and definition.epsilon > (definition.margin or 0):
        message = "epsilon is above the margin, so an arm that is better than the baseline may fail; lower epsilon"
        warnings.warn(message, AssumptionWarning, stacklevel=3)
    if definition.may_never_end():
        message = "with epsilon=0 and no budget, a study whose best arms are tied never ends; set one of the two"
        warnings.warn(message, AssumptionWarning, stacklevel=3)


def _checked_batch_size(batch_size: int | None) -> int | None:
    return None if batch_size is None else checks.whole("batch_size", batch_size, 1, MAX_ASK)


def _dead_holders(db: Transaction) -> list[str]:
    return list(filter(holders.has_ended, db.holders()))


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
        task_weights: Any = None,
        margin: float | None = None,
        baseline: Any = None,
        prices: Any = None,
        max_spend: float | None = None,
        sample: bool = False,
        min_batch: int = 1,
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
            goal: "best-arm", "mean-regret", "overall", "cheapest", "versus", "top:3", "above:0.7", or with `minimize`
                "below:0.7".
            task_weights: For "overall": "equal", "size" for the tasks' numbers of items, or a number for each.
            margin: For "cheapest" and "versus": how far behind an arm may be, and still do.
            baseline: For "versus": the name of the arm to compare with.
            prices: What one pull costs: a mapping from arms, or from (task, arm) pairs, to numbers.
            max_spend: The most to spend. The study ends when the rest could not pay for the dearest pull.
            sample: Whether the items are a random sample of a population, which the answers are then about.
            min_batch: The fewest pulls that the built-in agents plan for one round trip.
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
            task_weights=task_weights,
            margin=margin,
            baseline=baseline,
            prices=prices,
            max_spend=max_spend,
            sample=sample,
            min_batch=min_batch,
        )
        progress = Driver(definition).try_out()
        _check_epsilon(definition)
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
        """Up to `count` pulls, failed ones first. The list is empty if the study is done, or waits for results.

        If it waits only for pulls whose process was killed or has crashed, those are given again.
        """
        self._file.require_writable()
        count = checks.whole("count", count, 1, MAX_ASK)
        _ASKED_FROM[self._file.store.path] = self._file.store
        pulls = self._file.ask(count, holders.this_process())
        if not pulls and self._file.take_over(_dead_holders):
            pulls = self._file.ask(count, holders.this_process())
        return pulls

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
            reward: Its reward, or the list of theirs. A reward may be a mapping, as for `run`.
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
        """Give up a pending pull, or a list of them. Its budget returns. A proof asks for another in its place."""
        self._file.require_writable()
        pulls = pulls_in(id)
        with self._file.transaction() as db:
            require_own(db, self._file.definition, pulls)
            changes.abandon(db, self._file.definition, dict.fromkeys(map(id_of, pulls), str(cause)))

    def correct(self, id: int | Pull, reward: float | None, *, keep_out_of_range: bool = False) -> None:
        """Replace a result, or with None withdraw it. `results` keeps the old value."""
        self._file.require_writable()
        if reward is not None:
            told = Told.of([id], [reward], None).rounded_into_range(self._file.definition)
            self._check_rewards(told, keep_out_of_range)
            reward = float(told.rewards[0])
        with self._file.transaction() as db:
            require_own(db, self._file.definition, [id])
            changes.correct(db, self._file.definition, {id_of(id): reward})

    def update(
        self,
        *,
        budget: int | None = None,
        epsilon: float | None = None,
        add_tasks: Any = None,
        add_arms: Any = None,
        unavailable: Iterable[tuple[Any, Any]] | None = None,
        available: Iterable[tuple[Any, Any]] | None = None,
        max_spend: float | None = None,
        prices: Mapping[Any, Any] | None = None,
        task_weights: Mapping[Any, float] | None = None,
    ) -> None:
        """Change the study's arguments, also after it has ended. docs/studies.md says what becomes of a proof.

        Args:
            budget: The new budget, over all pulls since the study began.
            epsilon: The new epsilon.
            add_tasks: New names. If each task has a pool of its own, a mapping from each to its items.
            add_arms: New names. If the arms have features, a mapping from each to its row.
            unavailable: The (task, arm) pairs to retire. Their pending pulls are abandoned.
            available: Retired or failing pairs to bring back.
            max_spend: The new limit, over all pulls since the study began.
            prices: In a study with prices, those of the new arms or cells.
            task_weights: In a study whose weights are numbers, those of the new tasks.
        """
        self._file.require_writable()
        with self._file.transaction() as db:
            definition = self._file.definition
            changed = definition.grown(add_tasks, add_arms, prices, task_weights).with_cells(unavailable, available)
            if budget is not None:
                changed = dataclasses.replace(changed, budget=checks.whole("budget", budget))
            if epsilon is not None:
                changed = dataclasses.replace(changed, epsilon=checks.real("epsilon", epsilon))
                _check_epsilon(changed)
            if max_spend is not None:
                changed = dataclasses.replace(changed, max_spend=checks.real("max_spend", max_spend))
            changes.update(db, definition, changed)

    def add(self, table: Any, *, repeats: str | None = None, **options: Any) -> int:
        """Take earlier observations, and return how many. They inform the prior and the plan, but no certificate.

        In a study with items, rows that name theirs are only a cache: a pull that meets one is told from it.

        Args:
            table: A frame, or a table, a tool's log, or a folder or list of those, with this study's names.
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
        on_failure: float | None = None,
        executor: Executor | None = None,
        batch_size: int | None = None,
        callback: Callable[["Study"], Any] | None = None,
    ) -> None:
        """Call `measure(task, arm)` until the study is done. It takes over pulls that an ended process left pending.

        Args:
            measure: Returns one reward, or a coroutine. An exception, or a value that is no finite number, is a
                failure. In a study with items, it is called as `measure(task, arm, item)`. It may also return a
                mapping with the `reward`, any real `cost`, and notes.
            jobs: The measurements that are made at once. At 1, without a timeout, they are made on the calling thread.
            retries: How often a pull is tried again.
            progress: Show a progress bar.
            timeout: The seconds after which a measurement counts as a failure.
            time_limit: The seconds after which no further measurement starts. The study may then not be done.
            backoff: The seconds to wait before a pull's first retry. They then double, up to five minutes.
            give_up: While other calls succeed, go on without an item or a cell that always fails, instead of raising.
            on_failure: The reward for a pull that keeps failing while other calls of its arm succeed.
            executor: A `concurrent.futures` executor to call `measure` in, such as Dask's `client.get_executor()`.
            batch_size: Call `measure(pulls)` instead, with up to so many pulls of one arm. It returns a list with a
                result or an exception for each. A pull that has failed is tried again in a list of its own.
            callback: Is called with the study after each batch. If it returns True, the run stops, and can go on later.

        Raises:
            MeasurementError: If a pull keeps failing, in an outage, and at the first reward outside the range.
        """
        patience = Patience(retries, backoff, give_up, on_failure, timeout, time_limit)
        caller = Caller(measure, timeout, executor, None, _checked_batch_size(batch_size))
        self._make(self._new_run(caller, jobs, patience, executor, callback), progress)

    async def arun(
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
        on_failure: float | None = None,
        executor: Executor | None = None,
        batch_size: int | None = None,
        callback: Callable[["Study"], Any] | None = None,
    ) -> None:
        """As `run`, but await the measurements on the caller's event loop, which stays free for other work.

        Cancelling it cancels the measurements in progress, and keeps every result so far.
        """
        patience = Patience(retries, backoff, give_up, on_failure, timeout, time_limit)
        caller = Caller(measure, timeout, executor, asyncio.get_running_loop(), _checked_batch_size(batch_size))
        run = self._new_run(caller, jobs, patience, executor, callback)
        context = contextvars.copy_context()
        # It takes no thread of the loop's executor, all of which `measure` may need.
        making = asyncio.wrap_future(start_in_a_thread(lambda: context.run(self._make, run, progress)))
        try:
            await asyncio.shield(making)
        except asyncio.CancelledError:
            while not making.done():
                run.cancel()
                await asyncio.wait([making], timeout=0.05)
            making.exception()  # The calls that were cancelled have failed, which is no news.
            raise

    def _new_run(self, caller: Caller, jobs: int, patience: Patience, executor: Executor | None, callback: Any) -> Run:
        self._file.require_writable()
        jobs = checks.whole("jobs", jobs, 1, _MAX_JOBS)
        if not (callback is None or callable(callback)):
            raise InputError(f"callback={callback!r} cannot be called; give a function of the study")
        return Run(
            self._file,
            caller,
            jobs,
            patience,
            on_the_calling_thread=not (patience.timeout or executor),
            after_a_batch=callback and (lambda: bool(callback(self))),
        )

    def _make(self, run: Run, progress: bool) -> None:
        from tqdm import tqdm

        with self._file.reading() as db:
            measured = db.count_spent() - db.count_pending()
        with tqdm(initial=measured, total=self._file.definition.budget, unit="pull", disable=not progress) as bar:
            run.measure_all(bar.update)

    def write_sheet(self, path: str | os.PathLike[str], pulls: Sequence[Pull]) -> None:
        """Write these pulls to a new CSV file, with an empty column for their rewards. They stay out until told."""
        self._file.require_writable()
        with self._file.transaction() as db:
            forms.write_pulls(db, self._file.definition, path, pulls)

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
        table = forms.open_sheet(path, table_options(options))
        with self._file.transaction(write=False) as db:
            filled = forms.read_filled(db, self._file.definition, table)
        told = Told.of(filled.ids, filled.rewards, dict.fromkeys(filled.failed, "failed"))
        marks = changes.Marks(filled.lost, filled.withdrawn, checks.flag("correct", correct))
        return self._store(told, keep_out_of_range, filled.notes, marks), len(filled.failed)

    def _store(
        self, told: Told, keep_out_of_range: bool, notes: Mapping[int, Any], marks: changes.Marks | None = None
    ) -> int:
        """Store results, failures, notes and a sheet's changes in one transaction, and give the new results' number."""
        self._file.require_writable()
        told = told.rounded_into_range(self._file.definition)
        if not checks.flag("keep_out_of_range", keep_out_of_range):
            self._note_refusals(told)
        self._check_rewards(told, keep_out_of_range)
        with self._file.transaction() as db:
            definition = self._file.definition
            done = ""
            if marks:
                definition, done = changes.apply_marks(db, definition, told, marks)
            new = store_told(db, definition, told)
            require_asked(db, list(notes))
            db.changes.add_notes(notes)
        report_notes([done] if done else [])
        return new

    def _note_refusals(self, told: Told) -> None:
        """Put the rewards outside the range on record. Most are typos, but one whose pull is then dropped was real."""
        outside = self._file.definition.outside_range(told.rewards).nonzero()[0]
        if len(outside):
            with self._file.transaction() as db:
                pending = {number for number, _, _ in db.pending()}
                for index in outside:
                    if told.ids[index] in pending:
                        db.changes.record("refuse", told.ids[index], old=float(told.rewards[index]))

    def _check_rewards(self, told: Told, keep_out_of_range: bool) -> None:
        def place(index: int) -> str:
            return f"pull {told.ids[index]}"

        definition = self._file.definition
        if checks.flag("keep_out_of_range", keep_out_of_range):
            definition.check_sizes(told.rewards, place)
            return
        definition.check_rewards(told.rewards, place, _IF_IT_IS_NO_TYPO)
