"""Reducing published evaluations to tables of successes by item.

- MMLU-Pro: a task is a question's `src`. A missing answer is wrong, and the 33 questions on whose right answer the
  files disagree are left out.
- The Open LLM Leaderboard: its joblib pickles are parsed and never unpickled, so no code in them can run.
- SWE-bench: a task is a repository, and those with under 19 issues form the task "other". A run is kept if its results
  by issue are within a point of its published score.
- ASP-POTASSCO: a task is the second part of a program's path, and those with under 30 programs form "other". A timeout
  costs 600 seconds.
"""

import csv
import json
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..tables.names import natural_order
from .item_tables import ItemTable
from .pickles import read_matrix, read_names

_OPEN_LLM_TASKS = ("ifeval", "musr", "openllm_math")


def reduce_mmlu_pro(archives: list[Path]) -> ItemTable:
    """Grade the questions that all models share. Each model has a zip archive with one JSON list of answers."""
    import zipfile

    subjects: dict[int, str] = {}
    answer_keys: dict[int, set[str]] = defaultdict(set)
    grades: dict[str, dict[int, bool]] = {}
    for path in archives:
        with zipfile.ZipFile(path) as archive:
            (member,) = archive.namelist()
            answers = json.loads(archive.read(member))
        model = path.name.removeprefix("model_outputs_").removesuffix("_5shots.zip")
        # Where no answer could be extracted, the prediction is null, and so counts as wrong.
        grades[model] = {answer["question_id"]: answer["pred"] == answer["answer"] for answer in answers}
        for answer in answers:
            subjects[answer["question_id"]] = answer["src"]
            answer_keys[answer["question_id"]].add(answer["answer"])
    models = list(grades)
    asked_of_all = set(subjects).intersection(*grades.values())
    # The files disagree on the right answer to a few questions, whose grades therefore cannot be compared.
    questions = sorted(question for question in asked_of_all if len(answer_keys[question]) == 1)
    subject_of_question = [subjects[question] for question in questions]
    return ItemTable(
        task_names=np.array(list(dict.fromkeys(subject_of_question))),
        item_tasks=np.array(subject_of_question),
        arm_names=np.array(models),
        successes=np.array([[grades[model][question] for model in models] for question in questions]),
    )


def reduce_open_llm(files: list[Path]) -> ItemTable:
    """Keep the models that have every task. A task has a (models, questions) matrix, and a list of those models."""
    paths = {path.stem: path for path in files}
    models_by_task = {task: read_names(paths[f"{task}_models"]) for task in _OPEN_LLM_TASKS}
    shared_models = sorted(set.intersection(*map(set, models_by_task.values())))
    pools = []
    for task, models in models_by_task.items():
        rows = [models.index(model) for model in shared_models]
        pools.append(read_matrix(paths[task])[rows].T == 1)
    return ItemTable(
        task_names=np.array(_OPEN_LLM_TASKS),
        item_tasks=np.repeat(_OPEN_LLM_TASKS, [len(pool) for pool in pools]),
        arm_names=np.array(shared_models),
        successes=np.concatenate(pools),
    )


def reduce_swe_bench(path: Path) -> ItemTable:
    """Keep the runs of the board "bash-only" whose results by issue bear out their headline. Costs are dollars."""
    boards = {board["name"]: board["results"] for board in json.loads(path.read_bytes())["leaderboards"]}
    attempts = {run["name"]: run["per_instance_details"] for run in boards["bash-only"] if _matches_headline(run)}
    models = _sorted_names(attempts)
    issues = sorted(attempts[models[0]])
    # An issue's name has the form OWNER__REPOSITORY-NUMBER.
    repositories = [issue.partition("__")[2].rpartition("-")[0] for issue in issues]
    item_tasks = _merge_small_tasks(repositories, least_items=19)
    return ItemTable(
        task_names=np.array(_sorted_names(item_tasks)),
        item_tasks=np.array(item_tasks),
        arm_names=np.array(models),
        successes=np.array([[attempts[model][issue]["resolved"] for model in models] for issue in issues]),
        costs=np.array([[attempts[model][issue]["cost"] for model in models] for issue in issues]),
    )


def _matches_headline(run: dict[str, Any]) -> bool:
    """Tell whether a run has results by issue, and they give its published percentage to within one point."""
    attempts = run.get("per_instance_details")
    if not attempts:
        return False
    percent_resolved = 100 * sum(attempt["resolved"] for attempt in attempts.values()) / len(attempts)
    return abs(percent_resolved - run["resolved"]) <= 1


def reduce_asp_solvers(path: Path) -> ItemTable:
    """Count a run in ASlib's ARFF file as a success if its status is "ok". Costs are seconds."""
    _, _, rows = path.read_text(encoding="utf-8").partition("@DATA")
    solved: dict[tuple[str, str], bool] = {}
    seconds: dict[tuple[str, str], float] = {}
    for program, _repetition, solver, runtime, status in csv.reader(rows.strip().splitlines()):
        solved[program, solver] = status == "ok"
        seconds[program, solver] = float(runtime)
    programs = list(dict.fromkeys(program for program, _ in solved))
    solvers = _sorted_names(solver for _, solver in solved)
    families = [program.split("/")[1] for program in programs]
    item_tasks = _merge_small_tasks(families, least_items=30)
    return ItemTable(
        task_names=np.array(_sorted_names(item_tasks)),
        item_tasks=np.array(item_tasks),
        arm_names=np.array(solvers),
        successes=np.array([[solved[program, solver] for solver in solvers] for program in programs]),
        costs=np.array([[seconds[program, solver] for solver in solvers] for program in programs]),
    )


def _merge_small_tasks(item_tasks: list[str], least_items: int) -> list[str]:
    """Move the items of every task that has fewer than `least_items` to the task "other"."""
    sizes = Counter(item_tasks)
    return [task if sizes[task] >= least_items else "other" for task in item_tasks]


def _sorted_names(names: Iterable[str]) -> list[str]:
    """Sort the distinct names as the reader sorts those of a long table."""
    return sorted(dict.fromkeys(names), key=lambda name: natural_order(name.casefold()))
