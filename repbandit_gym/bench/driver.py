"""Running an experiment into a folder."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..util import checks
from ..util.errors import InputError
from .executors import run_locally, run_on_dask
from .experiment import load_experiment
from .model import Experiment
from .store import Store


@dataclass(frozen=True)
class Outcome:
    """The runs that the folder now holds, those of them that this call made, and those that failed."""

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
        progress: Show a progress bar.
    """
    from tqdm import tqdm

    if not isinstance(experiment, Experiment):
        experiment = load_experiment(experiment)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    processes = checks.whole("jobs", cores if jobs is None else jobs, 1, 4096)
    with Store(Path(out), experiment, retry_failed, redo_changed) as store:
        before, limit, edited = store.stored, experiment.time_limit, dict[tuple[str, str], str]()
        pending = (j for j in store.experiment.jobs() if store.lacks(j) and (j.cell.key, j.entrant.label) not in edited)
        records = run_on_dask(pending, limit, scheduler) if scheduler else run_locally(pending, limit, processes)
        bar = tqdm(total=experiment.size, initial=before, unit="run", disable=not progress, smoothing=0, mininterval=1)
        with contextlib.closing(records), bar:
            for record in records:
                if "edited" in record:
                    edited[record["cell"], record["agent"]] = record["edited"]
                else:
                    store.append(record)
                    bar.update()
    if edited:
        raise InputError(
            f"{checks.listing(set(edited.values()))} was edited during the benchmark, so the runs that use it were "
            "stopped, and the others made; undo the edit and resume, or resume with --redo-changed"
        )
    return Outcome(store.stored, store.stored - before, store.failed)
