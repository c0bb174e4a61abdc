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

from ..envs.core import RepBanditEnv, core_of
from ..instances.diagnostics import affordable_bound
from ..interface.registry import make_agent
from ..running.runner import Result, run
from ..util.errors import AssumptionWarning, InputError
from .family import FAMILY, LEFT_PROCESSES, adopt_orphans, has_left_processes, kill_family
from .model import Job

# The envs whose lower bounds are remembered. More spare the solver in a larger sweep, and take memory.
_MAX_CACHED_BOUNDS = 1000
# A longer error would say more, and swell the results of an agent that fails in every run.
_MAX_ERROR_LENGTH = 2000

_cached_bounds: dict[str, dict[str, float | None]] = {}  # By the env's JSON, oldest first.


def failure(error: str) -> dict[str, Any]:
    """The outcome of a run that gave no answer."""
    return {"status": "failed", "samples": None, "correct": None, "error": error[:_MAX_ERROR_LENGTH]}


def perform(job: Job, started: Callable[[], None]) -> dict[str, Any]:
    """Make one run, unless its code has been edited.

    Args:
        job: The run.
        started: Called once the env and the agent are built. Only what follows is timed.

    Returns:
        The run's outcome, or {"edited": path} if a file of its code has changed before or during the run.
    """
    edited = _edited_files(job)
    if edited:
        return {"edited": edited[0]}
    outcome = _attempt(job, started)
    edited = _edited_files(job)
    return {"edited": edited[0]} if edited else outcome


def _edited_files(job: Job) -> list[str]:
    return job.cell.code.edited() + job.entrant.code.edited()


def _attempt(job: Job, started: Callable[[], None]) -> dict[str, Any]:
    """The outcome of a run, which is a `failure` if anything in it raises an error."""
    worker_id = os.getpid()
    try:
        job.cell.code.install()
        job.entrant.code.install()
        env_json = _env_json(job)
        bounds = _lower_bounds(job, env_json)
        agent = make_agent(job.entrant.name, **job.entrant.params)
        env = _make_env(env_json)
        core_of(env).shuffle(job.shuffle_seed)
        started()
        start = time.perf_counter()
        result = run(agent, env, seed=job.seed, checkpoints=job.cell.checkpoints, max_pulls=job.cell.max_pulls)
    except SystemExit as error:
        if os.getpid() != worker_id:  # A child that the agent forked must not go on as a worker.
            os._exit(_exit_code(error))
        return failure(f"the agent called sys.exit({error.code!r})")
    except Exception as error:
        return failure(_describe_error(error))
    return {**_outcome_of(result), **bounds, "seconds": time.perf_counter() - start}


def _exit_code(request: SystemExit) -> int:
    """The code with which Python itself would exit."""
    if isinstance(request.code, int):
        return request.code
    return 0 if request.code is None else 1


def _describe_error(error: Exception) -> str:
    """An error's message. Unless the input is at fault, the place where it was raised follows."""
    message = f"{type(error).__name__}: {error}"
    if isinstance(error, InputError):
        return message
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{message} ({os.path.basename(frame.filename)}, line {frame.lineno})"


def _outcome_of(result: Result) -> dict[str, Any]:
    """The fields of a run's record that come from its result."""
    outcome: dict[str, Any] = {
        "status": "truncated" if result.truncated else "ok",
        "samples": result.samples,
        "correct": result.correct,
        "wrong_tasks": int((~result.task_correct).sum()),
        "mean_regret": float(result.regrets.mean()),
        "max_regret": float(result.regrets.max()),
        "stage_pulls": result.stage_pulls,
        "guarantee": result.guarantee,
        "goal": result.goal,
        "regret_bound": result.finite_regret_bound(),
    }
    if result.spend is not None:
        outcome["spend"] = result.spend
    if result.checkpoints:
        outcome["checkpoints"] = [
            [pulls, float(score.regrets.mean()), score.correct] for pulls, score in result.checkpoints.items()
        ]
    return outcome


def _env_json(job: Job) -> str:
    """The id and arguments of a run's env, as a text by which the env and its bounds are cached."""
    params = dict(job.cell.params)
    if job.cell.redraw:
        params["instance_seed"] = job.instance_seed
    return json.dumps([job.cell.env_id, params])


@functools.lru_cache(maxsize=1)
def _make_env(env_json: str) -> gym.Env:
    """The env. The last one is kept, since agents in a row meet it and it may have been read from a large file."""
    env_id, params = json.loads(env_json)
    return gym.make(env_id, **params)


def _lower_bounds(job: Job, env_json: str) -> dict[str, float | None]:
    """The fields of a run's record that hold its lower bounds, which are None where there are none."""
    core = core_of(_make_env(env_json))
    if not job.cell.bounded or not core.simulator.model.plain_gaussian:
        return {"lower_bound": None, "lower_bound_full": None}
    if env_json not in _cached_bounds:
        if len(_cached_bounds) == _MAX_CACHED_BOUNDS:
            oldest = next(iter(_cached_bounds))
            del _cached_bounds[oldest]
        _cached_bounds[env_json] = _solve_lower_bounds(core)
    return _cached_bounds[env_json]


def _solve_lower_bounds(core: RepBanditEnv) -> dict[str, float | None]:
    """The bound for any agent, even one told B, and the bound in the full dimension. Without a B they are equal."""
    core.shuffle(None)  # So that not even the last digit depends on which run came first.
    instance = core.instance
    problem = core.problem
    level = core.simulator.model.level
    bound = functools.partial(affordable_bound, instance, problem.delta, problem.epsilon, level, problem.goal)
    in_full_dimension = bound(basis_known=False)
    has_basis = instance.rank < instance.dim and not instance.rank_residual
    for_any_agent = bound(basis_known=True) if has_basis else in_full_dimension
    return {"lower_bound": for_any_agent, "lower_bound_full": in_full_dimension}


def _read_jobs(source: IO[bytes], jobs: "queue.SimpleQueue[Job]") -> None:
    """Pass on jobs. When the pipe closes the parent is gone, so stop even in the middle of a run."""
    try:
        while True:
            jobs.put(pickle.load(source))
    finally:
        kill_family(os.environ[FAMILY])
        os._exit(0)


def _take_over_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Keep standard input and output for jobs and replies. Agents then read nothing, and print to standard error."""
    source = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    return source, replies


def main() -> None:
    """Serve jobs until the parent goes. Each job gets an empty reply as its run begins, and then its outcome."""
    source, replies = _take_over_pipes()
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
        outcome = perform(jobs.get(), started=lambda: reply({}))
        if os.getpid() != worker_id:  # A child that the agent forked has returned or raised. It must not answer.
            os._exit(1 if "error" in outcome else 0)
        reply(outcome | {LEFT_PROCESSES: has_left_processes(mark, adopts_orphans)})
