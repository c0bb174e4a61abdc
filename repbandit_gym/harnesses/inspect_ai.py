"""Studies through Inspect. Needs the extra `inspect`."""

import importlib
from typing import Any

from ..studies.study import Study
from ..tables.logs.inspect_ai import question_of
from ..tables.logs.joining import choose
from ..util.errors import InputError, import_extra
from .harness import CHANGES_NO_RESULT, Harness, listed, refuse_own_options

_CALLS_AT_ONCE = 32
_OWN_OPTIONS = ("model", "limit", "sample_id", "sample_shuffle", "score", "max_tasks", "task_retry_attempts")


class InspectHarness(Harness):
    """Grades with Inspect. Each `run` is one evaluation, which writes a log for each task and model.

    Args:
        tasks: Inspect's tasks, or functions that make one. Each keeps its solver, scorer, sandbox and limits.
        models: Names such as "openai/gpt-4o-mini", or a mapping from the arms' names to those or to `Model` objects.
        metric: The reward, where a task has several scores: a scorer's name, or "scorer.key" for a part of its value.
        **options: Those of `inspect_ai.eval`, such as `log_dir` and `temperature`.
    """

    def __init__(self, tasks: Any, models: Any, *, metric: Any = (), **options: Any) -> None:
        refuse_own_options(_OWN_OPTIONS, options)
        inspect_ai = import_extra("inspect_ai", "inspect")
        self._tasks: dict[str, Any] = {}
        self._samples: dict[str, dict[Any, Any]] = {}
        for task in (task() if callable(task) else task for task in listed(tasks)):
            if not isinstance(task, inspect_ai.Task) or task.sample_source or not task.scorer:
                raise InputError("give Inspect's tasks, or functions that make one, each with a data set and a scorer")
            if task.name in self._tasks:
                raise InputError(f"two tasks have the name {task.name!r}; give each its own, with `task_with`")
            if (options.get("epochs") or task.epochs or 1) != 1:
                raise InputError(f"task {task.name!r} has several epochs, but a study grades each once; set epochs=1")
            _require_a_common_grader(task, options)
            self._tasks[task.name] = task
            self._samples[task.name] = _samples_by_id(task)
        self._metrics = {name: _metric_of(task, listed(metric)) for name, task in self._tasks.items()}
        self._options = options
        questions = {name: {item: _hash(sample) for item, sample in own.items()} for name, own in self._samples.items()}
        super().__init__(questions, models, {name: f"{own}," for name, own in self._metrics.items()}, options)

    def _describe(self, model: Any) -> str:
        if not isinstance(model, import_extra("inspect_ai.model", "inspect").Model):
            return super()._describe(model)
        settings = model.config.model_dump(exclude_none=True).items()
        return " ".join(
            [str(model), *(f"{key}={own}" for key, own in settings if not CHANGES_NO_RESULT.fullmatch(key))]
        )

    def _run(self, study: Study, options: dict[str, Any]) -> None:
        feeding = importlib.import_module(".inspect_feeds", __package__)  # Its classes derive from Inspect's.
        evaluation = feeding.Evaluation(self._tasks, self._models, self._metrics, self._options)

        def measure(task: str, arm: str, item: Any) -> dict[str, Any]:
            return evaluation.grade(task, arm, self._samples[task][item])

        try:
            options.setdefault("jobs", _CALLS_AT_ONCE)
            study.run(measure, **options)
        finally:
            evaluation.end(study.standings)


def _name_of(scorer: Any) -> str:
    return import_extra("inspect_ai.util", "inspect").registry_info(scorer).name.rpartition("/")[2]


def _metric_of(task: Any, wanted: list[str]) -> str:
    """Choose the score that is a task's reward, before any call."""
    names = list(map(_name_of, task.scorer))
    scorers = [
        f"{name}{names[:place].count(name) or ''}" for place, name in enumerate(names)
    ]  # As Inspect numbers them.
    parts = [name for name in wanted if name.partition(".")[0] in scorers and name not in scorers]
    return choose(f"task {task.name!r}", "metric", [*scorers, *parts], wanted, "`metric`")


def _require_a_common_grader(task: Any, options: dict[str, Any]) -> None:
    """Refuse Inspect's default, by which each model grades its own answers."""
    roles = {**(task.model_roles or {}), **(options.get("model_roles") or {})}
    for scorer in task.scorer:
        arguments = getattr(scorer, "__registry_params__", {})
        has_a_grader = arguments.get("model") or arguments.get("model_role", "grader") in roles
        if _name_of(scorer).startswith("model_graded") and not has_a_grader:
            raise InputError(f'in task {task.name!r}, each model would grade itself; set model_roles={{"grader": ...}}')


def _hash(sample: Any) -> str:
    return question_of(sample.model_dump(include={"input", "choices", "target"}))


def _samples_by_id(task: Any) -> dict[Any, Any]:
    """Give a task's samples. As in Inspect, one without an id has its place, from 1."""
    samples = [
        sample.model_copy(update={"id": place}) if sample.id is None else sample
        for place, sample in enumerate(task.dataset, 1)
    ]
    if len({str(sample.id) for sample in samples}) < len(samples):
        raise InputError(f"two samples of task {task.name!r} have the same id; give each its own")
    return {sample.id: sample for sample in samples}
