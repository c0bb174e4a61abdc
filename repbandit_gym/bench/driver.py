"""Running an experiment into a folder."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..util import checks
from ..util.errors import InputError
from ..util.threads import usable_cores
from .executors import run_locally, run_on_dask
from .experiment import load_experiment
from .model import Experiment, Job
from .store import Store

# Far more processes than any machine has cores for are surely a slip.
_MAX_PROCESSES = 4096


@dataclass(frozen=True)
class Outcome:
    """How many of an experiment's runs a folder holds after a call of `bench`.

    Attributes:
        stored: All the runs that the folder holds.
        new: The stored runs that this call made.
        failed: The stored runs that failed.
    """

    stored: int
    new: int
    failed: int


def bench(
    experiment: str | os.PathLike[str] | Mapping[str, Any] | Experiment,
    out: str | os.PathLike[str],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
    redo_changed: bool = False,
    progress: bool = False,
) -> Outcome:
    """Make the runs of an experiment that the folder `out` lacks, storing each as it ends.

    Args:
        experiment: Anything that `load_experiment` takes or returns.
        out: The folder. It may hold an earlier form of the experiment, with fewer runs, cells or agents.
        jobs: Local worker processes, by default one for each core. Results do not depend on it.
        scheduler: The address of a Dask scheduler to use instead.
        retry_failed: Make failed runs again.
        redo_changed: Make again the runs of agents whose code has changed, which are otherwise refused.
        progress: Show a progress bar, if standard error is a terminal.

    Returns:
        The numbers of stored, new and failed runs. `read_results` gives the runs, and `report` compares them.
    """
    if not isinstance(experiment, Experiment):
        experiment = load_experiment(experiment)
    processes = checks.whole("jobs", usable_cores() if jobs is None else jobs, 1, _MAX_PROCESSES)
    with Store(Path(out), experiment, retry_failed, redo_changed) as store:
        stored_before = store.stored
        edited_files = _make_missing_runs(store, processes, scheduler, progress)
    if edited_files:
        raise InputError(
            f"{checks.listing(edited_files)} was edited during the benchmark, so the runs that use it were "
            "stopped, and the others made; undo the edit and resume, or resume with --redo-changed"
        )
    return Outcome(stored=store.stored, new=store.stored - stored_before, failed=store.failed)


def _make_missing_runs(store: Store, processes: int, scheduler: str | None, progress: bool) -> set[str]:
    """Make and store the runs that the folder lacks.

    Returns:
        The source files that were edited meanwhile. The runs that use them were left out.
    """
    from tqdm import tqdm

    experiment = store.experiment
    edited_file_of: dict[tuple[str, str], str] = {}  # By cell and agent.

    def missing_jobs() -> Iterator[Job]:
        for job in experiment.jobs():
            if store.lacks(job) and (job.cell.key, job.entrant.label) not in edited_file_of:
                yield job

    if scheduler:
        records = run_on_dask(missing_jobs(), experiment.time_limit, scheduler)
    else:
        records = run_locally(missing_jobs(), experiment.time_limit, processes)
    is_hidden = None if progress else True  # None shows the bar only in a terminal.
    bar = tqdm(total=experiment.size, initial=store.stored, unit="run", disable=is_hidden, smoothing=0, mininterval=1)
    with contextlib.closing(records), bar:
        for record in records:
            if "edited" in record:
                edited_file_of[record["cell"], record["agent"]] = record["edited"]
            else:
                store.append(record)
                bar.update()
    return set(edited_file_of.values())
