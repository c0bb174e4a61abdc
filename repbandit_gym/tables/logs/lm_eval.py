"""The logs of lm-evaluation-harness: `samples_TASK_DATE.jsonl` for each task, beside one `results_DATE.json`."""

import json
import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...util import checks
from ...util.errors import InputError
from .log import Grade, Log, as_a_log_of, hash_of, json_of, opened

_DATE = r"\d{4}-\d\d-\d\dT[\d.-]*\d"
_SAMPLES_NAME = re.compile(rf"samples_(?P<task>.+)_(?P<date>{_DATE})\.jsonl(\.gz)?")
_RESULTS_NAME = re.compile(rf"results_(?P<date>{_DATE})\.json")
_FIRST_SAMPLE = re.compile(r'\s*\{[^\n]*"doc_id"')
# Older releases do not list a sample's metrics. They are then its keys other than these.
_NO_METRICS = re.compile(r"doc|doc_id|target|arguments|resps|filtered_resps|filter|\w+_hash")


def read(path: Path, head: str) -> Log | None:
    """Read the file if it is a log of lm-eval. `head` is its beginning."""
    if _FIRST_SAMPLE.match(head) and '"filtered_resps"' in head:
        with as_a_log_of("lm-eval", path):
            return _read_samples(path)
    of_results = _RESULTS_NAME.search(path.name)
    if of_results is None or '"results"' not in head:
        return None
    has_samples = any(path.parent.glob(f"samples_*_{of_results['date']}.jsonl*"))
    return Log(path, notes=[] if has_samples else [f"Skipped {path}, whose run was made without --log_samples"])


def _read_samples(path: Path) -> Log:
    name = _SAMPLES_NAME.fullmatch(path.name)
    if name is None:
        raise InputError(
            f"{path} is a log of lm-eval, which gives the task only in the file's name; "
            "give it back its name, samples_TASK_DATE.jsonl"
        )
    task = name["task"]
    log = Log(path)
    # With --output_path NAME.json, the results are in NAME_DATE.json.
    beside = sorted(path.parent.glob(f"*_{name['date']}.json"))
    summary = {}
    if beside:
        with as_a_log_of("lm-eval", beside[0]):
            summary = json_of(beside[0])
    arm = summary.get("model_name") or path.resolve().parent.name
    if not summary.get("model_name"):
        log.notes.append(f"Named the arm {arm!r} after its folder, for want of a results file that names it")
    log.settings = _settings_of(summary)
    log.task_settings = {"shots": summary.get("n-shot", {}).get(task) or None}
    log.costs = {metric for metric, higher in summary.get("higher_is_better", {}).get(task, {}).items() if not higher}

    times_seen: Counter[int] = Counter()
    with opened(path) as lines:
        for sample in map(json.loads, filter(str.strip, lines)):
            item = sample["doc_id"]
            times_seen[item] += 1
            its_filter = sample.get("filter", str(times_seen[item]))  # Older releases repeat a question for each.
            question = hash_of(sample.get("doc_hash") or sample["doc"])
            for metric, reward in rewards_of(sample).items():
                log.grades.append(Grade(task, arm, str(item), reward, question, metric, its_filter))
    if not log.grades:
        log.notes.append(f"Skipped {path.name}, whose metrics give no number for a single question")
    _compare_means(log, summary.get("results", {}).get(task, {}))
    return log


def rewards_of(sample: Mapping[str, Any]) -> dict[str, float]:
    """Give a sample's metrics that are numbers. Those of a whole corpus, such as BLEU, are lists."""
    metrics = sample.get("metrics") or [key for key in sample if not _NO_METRICS.fullmatch(key)]
    return {metric: float(sample[metric]) for metric in metrics if isinstance(sample[metric], int | float)}


def _settings_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    arguments = summary.get("config", {}).get("model_args") or {}
    if isinstance(arguments, str):
        arguments = dict(pair.partition("=")[::2] for pair in arguments.split(","))
    return {**arguments, "chat": summary.get("chat_template_sha")}


def _compare_means(log: Log, reported: Mapping[str, Any]) -> None:
    """Doubt a metric whose mean is not the tool's own figure: the file is cut short, or that figure is no mean."""
    rewards = defaultdict(list)
    for grade in log.grades:
        rewards[grade.metric, grade.filter].append(checks.as_number(grade.reward))
    for (metric, its_filter), own in rewards.items():
        figure = reported.get(f"{metric},{its_filter}", reported.get(f"{metric},none"))
        mean = statistics.fmean(own)
        if isinstance(figure, int | float) and not math.isclose(figure, mean, rel_tol=1e-6, abs_tol=1e-9):
            log.doubts[metric, its_filter] = (
                f"{log.path}: the mean of {metric!r} is {mean:.4g}, but lm-eval reports {figure:.4g}; "
                "check that the file is whole, and that this metric is a mean over questions"
            )
