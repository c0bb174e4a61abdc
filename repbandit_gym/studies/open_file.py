"""One process's view of a study's file, which other processes may change at any time."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator

from ..interface.abilities import Posterior
from ..util.errors import InputError
from ..util.loading import UntrustedCodeError, only_registered_code
from ..util.totals import Totals
from .batches.asking import hand_out
from .batches.driver import Driver
from .definition import Definition
from .records import Pull
from .running import holders
from .running.journal import remove_journal, store_noted
from .store import Snapshot, Store, Transaction

Opener = Callable[[], contextlib.AbstractContextManager[Transaction]]


class OpenFile:
    """The file, with the arguments and the agent that belong to it.

    Attributes:
        definition: The study's arguments, as of the last transaction.
        driver: Its agent.
    """

    definition: Definition
    driver: Driver

    def __init__(self, path: str | os.PathLike[str], read_only: bool) -> None:
        self.read_only = read_only
        self.store = Snapshot(path) if read_only else Store(path)
        self._driver_lock = threading.RLock()
        self._reload_lock = threading.Lock()
        self._revision = -1

    @contextlib.contextmanager
    def transaction(self, write: bool = True) -> Iterator[Transaction]:
        """A transaction, in which `definition` and `driver` are up to date."""
        with self.store.transaction(write) as db:
            revision = db.changes.revision()
            with self._reload_lock:
                if revision != self._revision:
                    self.definition = Definition.from_json(db.definition())
                    self.driver = Driver(self.definition)
                    self._revision = revision
            yield db

    def require_writable(self) -> None:
        """Refuse to go on with a study that was opened only to look at."""
        if self.read_only:
            raise InputError(f"{self.store.path} was opened with read_only=True; open it without that to go on")

    def ask(self, count: int, holder: str, transaction: Opener | None = None, *, by_arm: bool = False) -> list[Pull]:
        """Give the holder up to `count` pulls, from the next batch if the last is complete.

        Args:
            count: The most pulls.
            holder: Who is to measure them.
            transaction: Opens the transaction, for a caller that has more to store in it.
            by_arm: Whether a new batch is to come arm by arm.
        """
        while True:
            with self._driver_lock, (transaction or self.transaction)() as db:
                self.driver.advance(db, is_asked=True)
                asked_before = db.count_asked()
                pulls = hand_out(db, self.definition, count, holder, by_arm=by_arm)
                needs_no_measuring = not pulls and db.count_asked() > asked_before
            if not needs_no_measuring:  # Otherwise the batch may be complete, and the next one due.
                return pulls

    def take_over(self, find_dead: Callable[[Transaction], list[str]]) -> bool:
        """Release the pulls of the holders that have died, and say whether there were any."""
        with self.transaction(write=False) as db:
            if not find_dead(db):
                return False
        with self.transaction() as db:
            journals = holders.take_over(db, self.definition, self.store.path, find_dead(db))
        for path in journals:
            remove_journal(path)
        return True

    def collect(self) -> None:
        """Store the results that are only in the journals of runs, whether those live or were killed."""
        with self.transaction(write=False) as db:
            if not holders.noted_results(db, self.store.path):
                return
        with self.transaction() as db:
            store_noted(db, self.definition, holders.noted_results(db, self.store.path))

    def reading(self) -> contextlib.AbstractContextManager[Transaction]:
        """A transaction that only reads, and sees every result so far."""
        self.collect()
        return self.transaction(write=False)

    def advance(self) -> None:
        """Hand a complete batch to the agent. The first batch waits for `ask`, so that `add` can still inform it."""
        with self.reading() as db:
            is_due = db.count_asked() and db.batch_is_complete() and not db.progress().done
        if is_due:
            with self._running_the_agent(), self.transaction() as db:
                self.driver.advance(db, is_asked=False)

    def is_done(self) -> bool:
        """Whether the agent has stopped, or the budget is spent."""
        self.advance()
        with self.transaction(write=False) as db:
            return db.progress().done

    def belief(self, known: Totals) -> Posterior | None:
        """The agent's posterior on these totals, if it gives one and its code may be run."""
        with self._running_the_agent():
            return self.driver.belief(known)
        return None

    def _running_the_agent(self) -> contextlib.ExitStack:
        """A block for the agent's code. In a read-only study, it is left as soon as it needs any that is not safe."""
        stack = contextlib.ExitStack()
        stack.enter_context(self._driver_lock)
        if self.read_only:
            stack.enter_context(contextlib.suppress(UntrustedCodeError))
            stack.enter_context(only_registered_code())
        return stack
