"""From the logs of several runs to one result for each task, arm and question."""

import statistics
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from ...util import checks
from ...util.errors import InputError
from .log import Grade, Log

CHOICES = ("metric", "filter", "epoch")
"""The keys of `where` that choose among a question's several results."""
_MEAN = "mean"


class Joined(NamedTuple):
    """The chosen grades, the tasks in which lower is better, and notes on what was skipped or assumed."""

    grades: list[Grade]
    costs: list[str]
    notes: list[str]


def join(source: str, logs: Sequence[Log], where: Mapping[str, Sequence[Any]]) -> Joined:
    """Choose one result for each task, arm and question, or say what must be chosen.

    Args:
        source: What messages call the logs.
        logs: The files.
        where: The user's choices of `CHOICES`. Under "task" and "arm", it also says which logs matter.
    """
    notes = list(dict.fromkeys(note for log in logs for note in log.notes))
    graded = [log for log in logs if log.grades]
    _name_variants(graded, "task", [log.task_settings for log in graded])
    _name_variants(graded, "arm", [log.settings for log in graded])
    by_task: dict[str, list[tuple[Grade, Log]]] = defaultdict(list)
    for log in logs:
        for grade in log.grades:
            by_task[grade.task].append((grade, log))
    if not by_task:
        why = f" ({checks.listing(notes, 2)})" if notes else ""
        raise InputError(
            f"{source} has no result on a single question{why}; give the folder of a run that logs samples"
        )
    for key in ("task", "arm"):
        _keep_named(source, by_task, key, where.get(key), notes)

    joined = Joined([], [], notes)
    tasks_by_metric = defaultdict(list)
    for task, entries in by_task.items():
        usual_metric = entries[0][1].usual_metric
        for key, default in (("metric", [usual_metric] if usual_metric else []), ("filter", [])):
            values = {getattr(grade, key) for grade, _ in entries}
            chosen = choose(f"{source}: task {task!r}", key, values, where.get(key, default))
            arms = {grade.arm for grade, _ in entries}
            entries = [(grade, log) for grade, log in entries if getattr(grade, key) == chosen]
            lost = sorted(arms - {grade.arm for grade, _ in entries})
            if lost:
                notes.append(f"Skipped {checks.listing(lost, 4)} in {task}, for want of the {key} {chosen!r}")
        first = entries[0][0]
        tasks_by_metric[first.metric].append(task)
        for log in {id(log): log for _, log in entries}.values():
            if (first.metric, first.filter) in log.doubts:
                warnings.warn(log.doubts[first.metric, first.filter], stacklevel=2)
        if first.metric in entries[0][1].costs:
            joined.costs.append(task)
        _require_the_same_questions(entries)
        joined.grades.extend(_one_for_each_question(source, entries, where.get("epoch", ())))
    for metric, tasks in tasks_by_metric.items():
        notes.append(
            f"The reward is {metric!r}" + (f" in {checks.listing(tasks, 4)}" if len(tasks) < len(by_task) else "")
        )
    return joined


def choose(place: str, key: str, values: Collection[str], wanted: Sequence[Any], cure: str | None = None) -> str:
    """Give the first of the wanted metrics, filters or epochs that a task has, or with no wish its only one."""
    if len(values) == 1 and (not wanted or set(values) <= {"", "none"}):
        return next(iter(values))
    for value in map(str, wanted):
        if value in values:
            return value
    listed = sorted(values)
    cure = cure or f'`where`, as in where={{"{key}": "{listed[0]}"}} or --where {key}={listed[0]}'
    raise InputError(f"{place} has the {key}s {checks.listing(listed, 20)}; choose one with {cure}")


def _name_variants(logs: Sequence[Log], field: str, settings: Sequence[Mapping[str, Any]]) -> None:
    """Where a task, or a model on one task, has been run under several settings, put those that differ into its name.

    Args:
        logs: The files that have grades.
        field: "task" or "arm".
        settings: That field's settings in each file.
    """
    runs = defaultdict(list)
    for log, own in zip(logs, settings, strict=True):
        runs[log.grades[0].task, getattr(log.grades[0], field)].append(own)
    telling_keys: dict[str, set[str]] = defaultdict(set)
    for (_, name), group in runs.items():
        keys = {key for own in group for key in own}
        telling_keys[name] |= {key for key in keys if any(own.get(key) != group[0].get(key) for own in group)}
    for log, own in zip(logs, settings, strict=True):
        keys = telling_keys[getattr(log.grades[0], field)]
        variant = ", ".join(f"{key}={own[key]}" for key in sorted(keys) if own.get(key) is not None)
        if variant:
            log.grades = [renamed(grade, field, f"{getattr(grade, field)} ({variant})") for grade in log.grades]


def renamed(grade: Grade, field: str, name: str) -> Grade:
    """Give the same grade under another name of its "task" or "arm"."""
    return grade._replace(task=name) if field == "task" else grade._replace(arm=name)


def _keep_named(
    source: str, by_task: dict[str, list[tuple[Grade, Log]]], key: str, wanted: Sequence[Any] | None, notes: list[str]
) -> None:
    """Leave out the other tasks or arms, before anything about them is refused."""
    if wanted is None:
        return
    names = sorted({getattr(grade, key) for entries in by_task.values() for grade, _ in entries})
    kept = {checks.one_of(f"{key} in {source}", str(name), names) for name in wanted}
    if not kept:
        raise InputError(f"`where` lists no {key}; give those to keep")
    for task in list(by_task):
        by_task[task] = [(grade, log) for grade, log in by_task[task] if getattr(grade, key) in kept]
        if not by_task[task]:
            del by_task[task]
    others = [name for name in names if name not in kept]
    if others:
        notes.append(f"Skipped {checks.counted(len(others), key)} as asked: {checks.listing(others, 4)}")


def _require_the_same_questions(entries: Sequence[tuple[Grade, Log]]) -> None:
    first_seen: dict[str, tuple[Grade, Log]] = {}
    for grade, log in entries:
        earlier, its_log = first_seen.setdefault(grade.item, (grade, log))
        if earlier.question != grade.question:
            raise InputError(
                f"the id {grade.item!r} of task {grade.task!r} is one question in {its_log.path}, and another in "
                f"{log.path}; the data set has changed or was shuffled, so leave out one of the two"
            )


def _one_for_each_question(source: str, entries: Sequence[tuple[Grade, Log]], epochs: Sequence[Any]) -> list[Grade]:
    """Choose among one task's epochs, or take their mean. Two files may repeat a result, but not contradict it."""
    by_question: dict[tuple[str, str], dict[str, tuple[Grade, Log]]] = defaultdict(dict)
    for grade, log in entries:
        earlier, its_log = by_question[grade.arm, grade.item].setdefault(grade.epoch, (grade, log))
        if earlier.reward != grade.reward:
            raise InputError(
                f"arm {grade.arm!r} has the result {earlier.reward!r} on question {grade.item!r} of task "
                f"{grade.task!r} in {its_log.path}, and {grade.reward!r} in {log.path}; leave out one of the two runs"
            )
    repeats = [[grade for grade, _ in own.values()] for own in by_question.values()]
    if all(len(own) == 1 for own in repeats) and not (epochs and entries[0][0].epoch):
        return [own[0] for own in repeats]
    values = {grade.epoch for grade, _ in entries} | {_MEAN}
    epoch = choose(f"{source}: task {entries[0][0].task!r}", "epoch", values, epochs)
    if epoch == _MEAN:
        return [own[0]._replace(reward=_mean_of([grade.reward for grade in own])) for own in repeats]
    return [grade for own in repeats for grade in own if grade.epoch == epoch]


def _mean_of(rewards: list[float | str | None]) -> float | str | None:
    """Give the mean of the numbers. Texts are handed on together, so that they are refused."""
    numbers = [reward for reward in rewards if isinstance(reward, float)]
    if any(isinstance(reward, str) for reward in rewards):
        return " and ".join(map(str, rewards))
    return statistics.fmean(numbers) if numbers else None
