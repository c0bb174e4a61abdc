"""One evaluation of Inspect in a thread of its own, whose samples come as a study asks for them."""

import asyncio
import contextlib
import copy
import functools
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, InvalidStateError, wait
from typing import Any

import inspect_ai
from inspect_ai.scorer import SampleScore, metric

from ..studies.running.calling import start_in_a_thread
from ..tables.logs.inspect_ai import ARM_KEY, rewards_of
from ..tables.logs.joining import choose
from ..util.errors import InputError

_SECONDS_FOR_LATE_SAMPLES = 30


class Feed(inspect_ai.SampleSource):
    """The samples of one task and one model. `request` and `close` may be called from any thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._news: Future[None] = Future()
        self._unsent: list[tuple[Any, int]] = []
        self._awaited: dict[tuple[Any, int], Future[Any]] = {}
        self._attempts: Counter[Any] = Counter()
        self._cause_of_the_end: str | None = None
        self._sender: asyncio.Task[None] | None = None
        self._has_sent = asyncio.Event()

    @property
    def is_busy(self) -> bool:
        """Whether a sample is still being graded."""
        return bool(self._awaited)

    def request(self, sample: Any) -> Future[Any]:
        """Have a sample graded. A second attempt is its second epoch, since Inspect runs an id only once in each."""
        graded: Future[Any] = Future()
        with self._lock:
            if self._cause_of_the_end is not None:
                raise RuntimeError(self._cause_of_the_end)
            self._attempts[sample.id] += 1
            self._unsent.append((sample.model_copy(deep=True), self._attempts[sample.id]))
            self._awaited[sample.id, self._attempts[sample.id]] = graded
            self._wake()
        return graded

    def close(self, cause: str) -> None:
        """Take no more samples, and fail those that are awaited."""
        with self._lock:
            self._cause_of_the_end = self._cause_of_the_end or cause
            self._unsent.clear()
            while self._awaited:
                self._awaited.popitem()[1].set_exception(RuntimeError(cause))
            self._wake()

    def _wake(self) -> None:
        with contextlib.suppress(InvalidStateError):
            self._news.set_result(None)

    async def _send_all(self) -> None:
        """Hand Inspect each sample as it is requested, also while a slow one is being graded."""
        is_open = True
        while is_open:
            with self._lock:
                unsent, self._unsent = self._unsent, []
                is_open = self._cause_of_the_end is None
                self._news = Future()
            for sample, epoch in unsent:
                inspect_ai.enqueue_sample(sample, epoch=epoch)
            self._has_sent.set()
            if is_open:
                await asyncio.wrap_future(self._news)

    async def next_samples(self) -> list[Any] | None:
        """Wait until samples have been sent. None ends the task."""
        self._sender = self._sender or asyncio.create_task(self._send_all())
        if not self._sender.done():
            await self._has_sent.wait()
            self._has_sent.clear()
        return None if self._sender.done() else []

    async def sample_complete(self, sample: Any) -> None:
        """Hand a graded sample to whoever asked for it."""
        self._settle(sample.id, sample.epoch, sample)

    async def sample_abandoned(self, sample: Any, epoch: int) -> None:
        """Say that a sample was cancelled."""
        self._settle(sample.id, epoch, None)

    def _settle(self, item: Any, epoch: int, sample: Any) -> None:
        with self._lock:
            if (item, epoch) in self._awaited:
                self._awaited.pop((item, epoch)).set_result(sample)


class Evaluation(inspect_ai.TaskSource):
    """Runs a copy of each task for each model, from the first `grade` until `end`.

    Args:
        tasks: Inspect's tasks, by name.
        models: The arms' models, by name.
        metrics: The score that is each task's reward.
        options: Those of `inspect_ai.eval`.
    """

    def __init__(
        self,
        tasks: Mapping[str, Any],
        models: Mapping[str, Any],
        metrics: Mapping[str, str],
        options: Mapping[str, Any],
    ) -> None:
        self._metrics = metrics
        self._feeds = {(name, arm): Feed() for name in tasks for arm in models}
        self._standings: dict[tuple[str, str], dict[str, float]] = {}
        self._lock = threading.Lock()
        self._running: Future[Any] | None = None
        self._options = {"display": "none", "fail_on_error": False, "score_display": False, **options}
        self._copies = [self._copy_of(tasks[name], arm, models[arm], options) for name, arm in self._feeds]

    def _copy_of(self, task: Any, arm: str, model: Any, options: Mapping[str, Any]) -> Any:
        if isinstance(model, str):
            arguments = options.get("model_args") or {}
            model = inspect_ai.model.get_model(model, base_url=options.get("model_base_url"), **arguments)
        metrics = [_study(lambda: self._standings.get((task.name, arm), {}))]
        # Only the constructor of a task puts its metrics on its scorers.
        scorers = inspect_ai.Task(scorer=[_twin_of(scorer) for scorer in task.scorer], metrics=metrics).scorer
        return inspect_ai.task_with(
            copy.copy(task),
            dataset=self._feeds[task.name, arm],
            model=model,
            scorer=scorers,
            metrics=metrics,
            headline_metric=None,
            metadata=(task.metadata or {}) | {ARM_KEY: arm},
        )

    def initial_tasks(self) -> list[Any]:
        """Give all copies. They run side by side."""
        return self._copies

    async def task_complete(self, log: Any) -> None:
        """Fail the requests of a task that has ended, which it does early only after an error."""
        cause = log.error.message if log.error else log.status
        self._feeds[log.eval.task, log.eval.metadata[ARM_KEY]].close(f"Inspect has ended this task: {cause}")

    def grade(self, task: str, arm: str, sample: Any) -> dict[str, Any]:
        """Wait for one sample's reward and tokens."""
        with self._lock:
            self._running = self._running or start_in_a_thread(self._evaluate)
        graded = self._feeds[task, arm].request(sample).result()
        if graded is None or graded.error or not graded.scores:
            raise RuntimeError(graded.error.message if graded and graded.error else "Inspect gave no score")
        rewards = dict(rewards_of({name: score.value for name, score in graded.scores.items()}))
        reward = rewards[choose(f"task {task!r}", "metric", rewards, [self._metrics[task]], "`metric`")]
        if isinstance(reward, str):
            raise InputError(f"the score {reward!r} is no number, and none of C, P, I and N; let the scorer give one")
        return {"reward": reward, "tokens": sum(usage.total_tokens for usage in graded.model_usage.values())}

    def _evaluate(self) -> None:
        cause = "Inspect has ended"
        try:
            inspect_ai.eval(self, model=None, max_tasks=len(self._copies), **self._options)
        except Exception as error:
            cause = f"Inspect has failed: {error}"
        finally:
            for feed in self._feeds.values():
                feed.close(cause)

    def end(self, standings: Callable[[], Mapping[str, Sequence[Any]]]) -> None:
        """Let Inspect write its logs, with the study's standings as their metrics."""
        if self._running is None:
            return
        try:
            columns = standings()
            for row, cell in enumerate(zip(columns["task"], columns["arm"], strict=True)):
                figures = {f"study_{name}": columns[name][row] for name in ("mean", "low", "high", "pulls")}
                self._standings[cell] = {name: value for name, value in figures.items() if value is not None}
        finally:
            is_busy = any(feed.is_busy for feed in self._feeds.values())
            for feed in self._feeds.values():
                feed.close("the study's run has ended")
            if not wait([self._running], _SECONDS_FOR_LATE_SAMPLES if is_busy else None).done:
                message = "Inspect is still grading a sample, and has not finished its logs; set its `time_limit`"
                warnings.warn(message, stacklevel=4)


def _twin_of(scorer: Any) -> Any:
    """Wrap a scorer, since Inspect keeps a task's metrics on its scorers, and the user's must stay as they are."""

    @functools.wraps(scorer)
    async def score(state: Any, target: Any) -> Any:
        return await scorer(state, target)

    return score


@metric(name="study")
def _study(figures: Callable[[], Mapping[str, float]]) -> Any:
    """Report the study's mean with its 95% interval. A log's own accuracy would cover only the questions of one run."""

    def report(scores: list[SampleScore]) -> Mapping[str, float]:
        return figures()

    return report
