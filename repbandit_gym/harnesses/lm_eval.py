"""Studies through lm-evaluation-harness. Needs the extra `lm-eval`."""

import contextlib
import gc
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..studies.records import Pull
from ..studies.study import Study
from ..tables.logs.joining import choose
from ..tables.logs.log import hash_of
from ..util.errors import InputError, import_extra
from .harness import Harness, listed, refuse_own_options

# The results of one call are stored together, so a kill loses at most this many.
_QUESTIONS_A_CALL = 1024
# lm-eval's cache does not tell models apart, and a study keeps its results anyway.
_OWN_OPTIONS = (
    "use_cache",
    "model",
    "tasks",
    "samples",
    "limit",
    "log_samples",
    "predict_only",
    "cache_requests",
    "task_manager",
)


class LmEvalHarness(Harness):
    """Grades with `lm_eval.simple_evaluate`. It holds one model at a time, and loads each at most once a batch.

    Args:
        tasks: Names of tasks or groups, or their configurations. A group's tasks count one by one.
        models: Names or folders of Hugging Face models. Or a mapping from the arms' names to those, to `LM` objects, or
            to functions that load one.
        metric: The reward, where a task has several metrics. Of a list, each task takes the first that it has.
        filter: Likewise, where a task has several filters.
        include_path: A folder with tasks of your own.
        **options: Those of `simple_evaluate`, such as `num_fewshot`, `batch_size`, `device` and `model_args`.
    """

    def __init__(
        self, tasks: Any, models: Any, *, metric: Any = (), filter: Any = (), include_path: Any = None, **options: Any
    ) -> None:
        refuse_own_options(_OWN_OPTIONS, options)
        self._lm_eval = import_extra("lm_eval", "lm-eval")
        has_names = any(isinstance(task, str) for task in listed(tasks))  # The index of all names takes seconds.
        manager = import_extra("lm_eval.tasks", "lm-eval").TaskManager
        self._manager = manager(include_path=include_path, include_defaults=has_names)
        try:
            self._tasks = self._manager.load(listed(tasks))["tasks"]
        except KeyError as error:
            raise InputError(f"lm-eval cannot load a task ({error}); check its name, or set `include_path`") from None
        self._scorings = {name: _scoring_of(name, task, metric, filter) for name, task in self._tasks.items()}
        self._options = options
        self._loaded: tuple[str, Any] | None = None
        self._prompts: dict[tuple[str, str], list[Any]] = {}
        questions: dict[str, Any] = {
            name: dict(enumerate(map(_hash, own.eval_docs))) for name, own in self._tasks.items()
        }
        super().__init__(questions, models, {name: ",".join(own) for name, own in self._scorings.items()}, options)

    def _describe(self, model: Any) -> str:
        name = getattr(model, "pretrained", None)
        return name if isinstance(name, str) else super()._describe(model)

    def _check_arguments(self, arguments: Mapping[str, Any]) -> None:
        for name, (metric, _) in self._scorings.items():
            is_a_cost = self._tasks[name].higher_is_better().get(metric) is False
            if is_a_cost != arguments.get("minimize", False):
                raise InputError(
                    f"{metric!r} of task {name!r} needs minimize={is_a_cost}; set that, or another `metric`"
                )

    def _run(self, study: Study, options: dict[str, Any]) -> None:
        if options.get("jobs", 1) != 1 or options.get("timeout") or options.get("executor"):
            raise InputError("lm-eval grades one model at a time, in this thread; leave out jobs, timeout and executor")
        try:
            options.setdefault("batch_size", _QUESTIONS_A_CALL)
            study.run(self._grade, **options)
        finally:
            self._loaded = None

    def _grade(self, pulls: list[Pull]) -> list[float]:
        """Grade one arm's pulls."""
        arm = pulls[0].arm
        wanted = defaultdict(set)
        for pull in pulls:
            wanted[pull.task].add(pull.item)
        # lm-eval gives unsorted indices the wrong ids, and grades all of a task that has none.
        samples = {name: sorted(items) for name, items in wanted.items()}
        options = {name: value for name, value in self._options.items() if name != "model_args"}
        with contextlib.ExitStack() as stack:
            for name, items in samples.items():
                stack.enter_context(self._with_the_prompts_of_a_full_run(name, arm, items))
            output = self._lm_eval.simple_evaluate(
                model=self._model_of(arm),
                tasks=[self._tasks[name] for name in samples],
                samples=samples,
                log_samples=True,
                task_manager=self._manager,
                **{"bootstrap_iters": 0} | options,
            )
        rewards: dict[tuple[str, int], float] = {}
        for name, (metric, its_filter) in self._scorings.items():
            graded = output["samples"].get(name, ())
            rewards |= {(name, own["doc_id"]): own[metric] for own in graded if own["filter"] == its_filter}
        return [rewards[pull.task, pull.item] for pull in pulls]

    def _model_of(self, arm: str) -> Any:
        if self._loaded is None or self._loaded[0] != arm:
            self._loaded = None
            gc.collect()  # The last model's memory must be free before the next is loaded.
            self._loaded = arm, self._load(self._models[arm])
        return self._loaded[1]

    def _load(self, model: Any) -> Any:
        if not isinstance(model, str):
            return model() if callable(model) else model
        arguments = self._options.get("model_args") or {}
        if isinstance(arguments, str):
            arguments = import_extra("lm_eval.utils", "lm-eval").simple_parse_args_string(arguments)
        hardware = {name: self._options.get(name) for name in ("batch_size", "max_batch_size", "device")}
        hugging_face = import_extra("lm_eval.models.huggingface", "lm-eval").HFLM
        return hugging_face.create_from_arg_obj({**arguments, "pretrained": model}, hardware)

    @contextlib.contextmanager
    def _with_the_prompts_of_a_full_run(self, name: str, arm: str, items: Sequence[int]) -> Iterator[None]:
        """Keep a question's prompt from depending on which others are graded with it.

        lm-eval draws few-shot examples from one stream, question after question. So the whole task's prompts are drawn
        once, as a full run draws them, and each call takes its own from those.
        """
        task = self._tasks[name]
        make_prompt = task.fewshot_context
        remaining = iter(items)

        def prompt_of(doc: Any, **options: Any) -> Any:
            if not options["num_fewshot"]:
                return make_prompt(doc, **options)
            key = (name, arm if options["apply_chat_template"] else "")
            if key not in self._prompts:
                self._prompts[key] = [
                    make_prompt(own, **options | {"gen_prefix": task.doc_to_prefix(own)}) for own in task.eval_docs
                ]
            return self._prompts[key][next(remaining)]

        task.fewshot_context = prompt_of
        try:
            yield
        finally:
            del task.fewshot_context


def _scoring_of(name: str, task: Any, metric: Any, its_filter: Any) -> tuple[str, str]:
    """Choose a task's metric and filter, before any model is loaded."""
    aggregations = task.aggregation()
    metric = choose(f"task {name!r}", "metric", list(aggregations), listed(metric), "`metric`")
    if getattr(aggregations[metric], "__name__", "") not in ("mean", "nanmean"):
        raise InputError(f"{metric!r} of task {name!r} is no mean over questions; choose a `metric` that is")
    filters = [pipeline["name"] for pipeline in task.config.filter_list or [{"name": "none"}]]
    return metric, choose(f"task {name!r}", "filter", filters, listed(its_filter), "`filter`")


def _hash(doc: Any) -> str:
    """Hash a question as the reader of lm-eval's logs does."""
    tools = import_extra("lm_eval.utils", "lm-eval")
    text = json.dumps(doc, indent=2, default=tools.handle_non_serializable, ensure_ascii=False)
    return hash_of(tools.hash_string(text))
