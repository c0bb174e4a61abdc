"""The process in which runs are made: pickled jobs in, lines of JSON out."""

import contextlib
import functools
import json
import os
import pickle
import queue
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from typing import IO, Any

import gymnasium as gym

from ..envs.core import core_of
from ..instances.diagnostics import affordable_bound
from ..interface.registry import make_agent
from ..running.runner import run
from ..util.errors import AssumptionWarning, InputError
from .family import FAMILY, LEFT_PROCESSES, adopt_orphans, has_left_processes, kill_family
from .model import Job

_bounds: dict[str, dict[str, float | None]] = {}
_MAX_BOUNDS = 1000


def failure(error: str) -> dict[str, Any]:
    """The outcome of a run that gave no answer."""
    return {"status": "failed", "samples": None, "correct": None, "error": error[:2000]}


@functools.lru_cache(maxsize=1)
def _env(arguments: str) -> gym.Env:
    """Agents in a row meet the same env, which may have been read from a large file."""
    env_id, params = json.loads(arguments)
    return gym.make(env_id, **params)


def _lower_bounds(job: Job, arguments: str) -> dict[str, float | None]:
    """The bound for every agent, with B known or in the full dimension where there is no B; and the second alone."""
    core = core_of(_env(arguments))
    if not job.cell.bounded or not core.simulator.model.plain_gaussian:
        return {"lower_bound": None, "lower_bound_full": None}
    if arguments not in _bounds:
        if len(_bounds) == _MAX_BOUNDS:
            del _bounds[next(iter(_bounds))]
        core.shuffle(None)  # So that not even the last digit depends on which run came first.
        instance, problem, level = core.instance, core.problem, core.simulator.model.level
        bound = functools.partial(affordable_bound, instance, problem.delta, problem.epsilon, level)
        full = bound(False)
        has_basis = instance.rank < instance.dim and not instance.rank_residual
        _bounds[arguments] = {"lower_bound": bound(True) if has_basis else full, "lower_bound_full": full}
    return _bounds[arguments]


def perform(job: Job, started: Callable[[], None]) -> dict[str, Any]:
    """Make one run, unless its code has been edited. `started` is called once all is built, which is not timed."""
    if not (edited := job.cell.code.edited() + job.entrant.code.edited()):
        outcome = _outcome(job, started)
        edited = job.cell.code.edited() + job.entrant.code.edited()
    return {"edited": edited[0]} if edited else outcome


def _outcome(job: Job, started: Callable[[], None]) -> dict[str, Any]:
    process = os.getpid()
    try:
        job.cell.code.install()
        job.entrant.code.install()
        params = job.cell.params | ({"instance_seed": job.instance_seed} if job.cell.redraw else {})
        arguments = json.dumps([job.cell.env_id, params])
        bounds, agent = _lower_bounds(job, arguments), make_agent(job.entrant.name, **job.entrant.params)
        env = _env(arguments)
        core_of(env).shuffle(job.shuffle_seed)
        started()
        start = time.perf_counter()
        result = run(agent, env, seed=job.seed, checkpoints=job.cell.checkpoints)
    except SystemExit as error:
        if os.getpid() != process:  # A child that the agent forked must not go on as a worker.
            os._exit(error.code if isinstance(error.code, int) else error.code is not None)
        return failure(f"the agent called sys.exit({error.code!r})")
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = "" if isinstance(error, InputError) else f" ({os.path.basename(frame.filename)}, line {frame.lineno})"
        return failure(f"{type(error).__name__}: {error}{place}")
    curve = [[pulls, float(score.regrets.mean()), score.correct] for pulls, score in result.checkpoints.items()]
    return {
        "status": "truncated" if result.truncated else "ok",
        "samples": result.samples,
        "correct": result.correct,
        "wrong_tasks": int((~result.task_correct).sum()),
        "mean_regret": float(result.regrets.mean()),
        "max_regret": float(result.regrets.max()),
        "stage_pulls": result.stage_pulls,
        "guarantee": result.guarantee,
        **({"checkpoints": curve} if curve else {}),
        **bounds,
        "seconds": time.perf_counter() - start,
    }


def _read_jobs(source: IO[bytes], jobs: "queue.SimpleQueue[Job]") -> None:
    """Pass on jobs. When the pipe closes the parent is gone, so stop even in the middle of a run."""
    try:
        while True:
            jobs.put(pickle.load(source))
    finally:
        kill_family(os.environ[FAMILY])
        os._exit(0)


def main() -> None:
    """Serve jobs until the parent goes. What agents print goes to standard error."""
    source, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    warnings.simplefilter("ignore", AssumptionWarning)  # They were shown when the experiment was checked.
    worker_id = os.getpid()
    mark = os.environ[FAMILY]
    adopts_orphans = adopt_orphans()
    jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()
    threading.Thread(target=_read_jobs, args=(source, jobs), daemon=True).start()

    def reply(message: dict[str, Any]) -> None:
        with contextlib.suppress(OSError):  # The parent is gone, as the other thread is about to find.
            replies.write(json.dumps(message).encode() + b"\n")
            replies.flush()

    while True:
        outcome = perform(jobs.get(), lambda: reply({}))
        if os.getpid() != worker_id:  # A child that the agent forked has returned or raised. It must not answer.
            os._exit(1 if "error" in outcome else 0)
        reply(outcome | {LEFT_PROCESSES: has_left_processes(mark, adopts_orphans)})
