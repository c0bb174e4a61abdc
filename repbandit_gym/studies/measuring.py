"""Calling a user's function for each pull of a study."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any

from ..util.errors import ConflictError, InputError, MeasurementError

if TYPE_CHECKING:
    from .study import Pull, Study

_POLL_SECONDS = 0.2


def measure_all(study: "Study", measure: Callable[[str, str], Any], jobs: int, retries: int, progress: bool) -> None:
    """`Study.run`. Each result is stored as it comes, also while an error or Ctrl-C is ending the run."""
    from tqdm import tqdm

    running: dict[Future[Any], Pull] = {}
    failures, queue = Counter[int](), list["Pull"]()

    def store(future: Future[Any]) -> BaseException | None:
        pull = running.pop(future)
        if (error := future.exception()) is None:
            try:
                with contextlib.suppress(ConflictError):  # Someone else has told it meanwhile.
                    bar.update(study.tell(pull.id, future.result()))
                return None
            except InputError as refusal:
                error = refusal
        study.fail(pull.id, cause := f"{type(error).__name__}: {error}")
        failures[pull.id] += 1
        if not isinstance(error, Exception):
            return error
        if failures[pull.id] <= retries:
            return None
        stop = MeasurementError(
            f"measuring {pull.arm!r} in {pull.task!r} failed {failures[pull.id]} times, last with {cause}. All "
            "results are kept; mend the cause, and run again"
        )
        stop.__cause__ = error
        return stop

    study._release(own_too=True)
    bar = tqdm(total=study._definition.budget, initial=study.pulls, unit="pull", disable=not progress)
    with bar, ThreadPoolExecutor(jobs) as pool:
        try:
            while True:
                queue = queue or study.ask(4 * jobs)
                while queue and len(running) < jobs:
                    pull = queue.pop(0)
                    running[pool.submit(measure, pull.task, pull.arm)] = pull
                if running:
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        if error := store(future):
                            raise error
                elif study.done:
                    return
                else:  # Another process holds the last pulls of the batch.
                    time.sleep(_POLL_SECONDS)
                    study._release(own_too=False)
        finally:
            for future in list(running):
                store(future)
            study._release(own_too=True)
