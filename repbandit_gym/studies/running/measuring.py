"""One `run` of a study: asking for pulls, keeping the crew busy, and taking over what others have left."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...interface.guarantees import PROVEN
from ...util import checks
from ...util.errors import InputError, MeasurementError
from ..batches.budget import COST_TO_PRICE, budget_left
from ..batches.telling import read_result
from ..changing import following
from ..open_file import OpenFile
from ..records import Pull
from ..status.claim import proof_so_far
from ..store import SET_ASIDE, Transaction
from . import holders
from .calling import Caller, require_arguments
from .crew import POLL_SECONDS, CallingThread, Crew
from .journal import Journal, journal_path
from .recorder import Patience, Recorder
from .triage import Triage

# How many pulls are asked for at once. More saves commits, and leaves other processes fewer. So it is a few for each
# thread, and more only as far as they are measured within a moment.
_PULLS_A_THREAD = 4
_MOMENT_SECONDS = 0.2
_MOST_PULLS = 4096

_log = logging.getLogger("repbandit_gym")


class Run:
    """Measures until the study is done, time is up, or it is told to stop.

    Args:
        file: The study.
        caller: Makes one measurement.
        jobs: How many are made at once.
        patience: How long to keep trying.
        on_the_calling_thread: Whether one job may do without a thread of its own.
        after_a_batch: Is called once the agent has taken a batch. It returns whether to stop.
    """

    def __init__(
        self,
        file: OpenFile,
        caller: Caller,
        jobs: int,
        patience: Patience,
        *,
        on_the_calling_thread: bool,
        after_a_batch: Callable[[], bool] | None,
    ) -> None:
        has_items = file.definition.order is not None
        require_arguments(caller.measure, has_items=has_items, takes_lists=caller.batch_size is not None)
        if patience.on_failure is not None:
            score = checks.as_number(patience.on_failure)
            if not math.isfinite(score):
                raise InputError(f"on_failure={patience.on_failure!r} is no reward; give a finite number")
            file.definition.check_rewards(np.array([score]), lambda _: "on_failure")
        self._file = file
        self._caller = caller
        self._jobs = jobs
        self._after_a_batch = after_a_batch
        self._batches_reported = math.inf
        self._patience = patience
        self._crew_class = CallingThread if jobs == 1 and on_the_calling_thread else Crew
        self._lease = holders.Lease()
        self._deadline = time.monotonic() + (patience.time_limit or math.inf)

    def cancel(self) -> None:
        """From another thread, let no further measurement start, and cancel those that are awaited."""
        self._deadline = -math.inf
        self._caller.cancel()

    def measure_all(self, count_result: Callable[[int], Any]) -> None:
        """Make the run. No result is lost, also while it ends."""
        journal = Journal(journal_path(self._file.store.path, self._lease.run))
        recorder = Recorder(self._file, self._patience, self._lease, journal, count_result)
        crew = self._crew_class(self._caller, recorder, self._jobs, lambda: time.monotonic() > self._deadline)
        with contextlib.closing(journal), self._holding_the_lease(recorder):
            interrupted = False
            is_complete = False
            try:
                self._try_again_what_was_given_up(recorder)
                is_complete = self._keep_busy(crew, recorder)
            except MeasurementError as error:
                recorder.stop(error)
            except KeyboardInterrupt:
                interrupted = True
                raise
            finally:
                crew.dismiss(interrupted=interrupted)
                if not is_complete and recorder.triage.has_cases:
                    with recorder.storing() as db:
                        recorder.triage.undo(db)
        if recorder.error:
            raise recorder.error

    @contextlib.contextmanager
    def _holding_the_lease(self, recorder: Recorder) -> Iterator[None]:
        """A thread stores the journal's results, and renews the lease. Afterwards, the run's pulls are released."""
        ended = threading.Event()

        def keep_up() -> None:
            last_renewal = time.monotonic()
            while not ended.wait(min(_MOMENT_SECONDS, holders.LEASE_SECONDS / holders.RENEWALS_A_LEASE)):
                is_due = time.monotonic() - last_renewal >= holders.LEASE_SECONDS / holders.RENEWALS_A_LEASE
                if is_due or recorder.has_results:
                    with contextlib.suppress(OSError), recorder.storing() as db:  # The run reports a file that fails.
                        if is_due:
                            self._lease.renew(db)
                            last_renewal = time.monotonic()

        self._file.take_over(self._lease.dead_holders)
        with self._file.transaction() as db:
            db.hand_over(holders.this_process(), None)
            holders.remove_stray_journals(db, self._file.store.path)
        keeper = threading.Thread(target=keep_up, daemon=True)
        keeper.start()
        try:
            yield
        finally:
            ended.set()
            keeper.join()
            with recorder.storing() as db:
                self._lease.end(db)

    def _try_again_what_was_given_up(self, recorder: Recorder) -> None:
        """Bring back the cells and pulls that an earlier run has set aside, unless nothing can come of that."""
        with self._file.transaction() as db:
            if self._has_nothing_to_gain(db):
                return
            definition = self._file.definition
            cells = [(definition.tasks[task], definition.arms[arm]) for task, arm in definition.failing]
            if cells:
                definition = following.with_failing_cells(db, definition, [])
            ids = following.ask_again(db, definition, db.held_by(SET_ASIDE))
            recorder.triage.symptoms.failed_before = {*cells, *ids}

    def _keep_busy(self, crew: Crew, recorder: Recorder) -> bool:
        """Measure until the study is done or the run must stop, and say whether it was the first."""
        least = _PULLS_A_THREAD * self._jobs
        if self._caller.batch_size:  # The end of each ask may split a list, so there are few.
            least = max(least * self._caller.batch_size, _MOST_PULLS)
        count = least
        last_ask = (-math.inf, 0)  # When it was, and the failures until then.
        out = 0  # The calls that the crew has, and has not dealt with.
        has_news = True
        while not crew.must_stop:
            if out < self._jobs and has_news:
                recorder.decide(is_idle=False)
                is_quick = time.monotonic() - last_ask[0] < _MOMENT_SECONDS and recorder.num_failures == last_ask[1]
                count = min(2 * count, max(_MOST_PULLS, least)) if is_quick else max(count // 2, least)
                if self._is_told_to_stop():
                    return False
                pulls = self._file.ask(
                    self._within_max_spend(count, recorder), self._lease.holder, recorder.storing, by_arm=True
                )
                count = max(min(count, 2 * len(pulls)), least)
                last_ask = (time.monotonic(), recorder.num_failures)
                calls = self._as_calls(pulls, recorder)
                crew.give(calls)
                out += len(calls)
            if out:
                handled = crew.wait_for_one()
                out -= handled
                has_news = handled > 0
            elif self._probe(recorder.triage) or recorder.decide(is_idle=True):
                continue
            elif self._file.is_done():
                self._is_told_to_stop()
                with self._file.transaction(write=False) as db:
                    recorder.triage.finish(is_proven=self._is_proven(db))
                return True
            else:
                self._wait_for_others()
        return False

    def _within_max_spend(self, count: int, recorder: Recorder) -> int:
        """Ask for so few pulls that real costs above their prices cannot carry the spend far past its limit."""
        if self._file.definition.max_spend is None:
            return count
        with recorder.storing() as db:
            left = budget_left(db, self._file.definition) or 0
        return min(count, max(left // COST_TO_PRICE, self._caller.batch_size or 1))

    def _as_calls(self, pulls: list[Pull], recorder: Recorder) -> list[list[Pull]]:
        """Group the pulls by arm. One that has failed is tried alone, so that a bad item fails no others again."""
        size = self._caller.batch_size or 1
        by_arm: dict[str, list[Pull]] = {}
        retries: list[Pull] = []
        for pull in pulls:
            (retries if recorder.has_failed(pull) else by_arm.setdefault(pull.arm, [])).append(pull)
        new_calls = [own[start : start + size] for own in by_arm.values() for start in range(0, len(own), size)]
        return [[pull] for pull in retries] + new_calls

    def _is_told_to_stop(self) -> bool:
        """Call the user's callback if the agent has taken a batch since the last time, and give its answer."""
        if self._after_a_batch is None:
            return False
        before = min(self._batches_reported, self._count_batches_taken())
        self._file.advance()
        self._batches_reported = self._count_batches_taken()
        return self._batches_reported > before and self._after_a_batch()

    def _count_batches_taken(self) -> int:
        with self._file.transaction(write=False) as db:
            return max(db.batches.last().number - 1, 0) + db.progress().done

    def _probe(self, triage: Triage) -> bool:
        """Repeat a call that has worked, if the triage must know that it still does. Say whether one was due."""
        with self._file.transaction(write=False) as db:
            is_over = db.progress().done and self._has_nothing_to_gain(db)
            probe = None if is_over else triage.next_probe(db)
        if probe is None:
            return False
        suspect, pull = probe
        start = triage.symptoms.now()
        reward = math.nan
        with contextlib.suppress(Exception):
            reward = read_result(self._caller([pull])[0])
        if math.isfinite(reward):
            triage.symptoms.take_witness(pull, start)
        else:
            triage.take_failed_probe(suspect)
        return True

    def _has_nothing_to_gain(self, db: Transaction) -> bool:
        """Whether the proof is complete, or the budget is spent."""
        return self._is_proven(db) or budget_left(db, self._file.definition) == 0

    def _is_proven(self, db: Transaction) -> bool:
        progress = db.progress()
        return progress.done and proof_so_far(self._file.definition, progress, []).guarantee == PROVEN

    def _wait_for_others(self) -> None:
        """Someone else holds the last pulls of the batch. Take over what is orphaned, and never wait for a sheet."""
        self._file.take_over(self._lease.dead_holders)
        with self._file.transaction() as db:
            if db.count_unheld():
                return
            if db.holders() == [holders.SHEET]:
                _log.warning(
                    "The run measures %s that were asked for earlier, as on a sheet. Do not tell their results again",
                    checks.counted(db.count_pending(), "pull"),
                )
                db.hand_over(holders.SHEET, None)
                return
            if self._lease.waits_in_vain(db):
                raise MeasurementError(
                    f"the batch waits for {checks.counted(db.count_pending(), 'pull')} that another process has asked "
                    "for; tell their results, abandon them, or call `fail` on them to have `run` measure them"
                )
        time.sleep(POLL_SECONDS)
