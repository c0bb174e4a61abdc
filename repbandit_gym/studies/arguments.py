"""Checking the arguments of `Study.create`, and bringing them into the form in which they are stored."""

import logging
import os
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np

from ..interface.goals import Overall, goal_of, is_built_in, require_sign
from ..interface.margin_goals import Cheapest, Versus
from ..interface.registry import GOALS_WITH_TERMS
from ..tables.options import TableOptions
from ..tables.reader import read_features
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.masks import availability
from .terms import price_table, weight_list


def goal_with_terms(values: dict[str, Any], tasks: list[str], arms: list[str]) -> dict[str, Any]:
    """Give the goal's name, and the stored forms of its terms. A goal that is an object brings its own."""
    terms = {name: values.get(name) for name in ("goal", "task_weights", "margin", "baseline", "prices")}
    if terms["goal"] not in GOALS_WITH_TERMS:
        goal = goal_of(terms["goal"])
        if not is_built_in(goal):
            raise InputError(
                f"a study stores its goal by name, and cannot keep {type(goal).__name__}; use a built-in one"
            )
        require_sign(goal, values["minimize"])
        terms["goal"] = goal.name
        if isinstance(goal, Overall) and goal.weights is not None:
            terms["task_weights"] = goal.weights
        if isinstance(goal, Cheapest):
            terms |= {"margin": goal.margin, "prices": goal.prices}
        if isinstance(goal, Versus):
            terms |= {
                "margin": goal.margin,
                "baseline": arms[checks.whole("baseline", goal.baseline, 0, len(arms) - 1)],
            }
    if terms["baseline"] is not None:
        terms["baseline"] = arms.index(checks.one_of("baseline", str(terms["baseline"]), arms))
    terms["prices"] = price_table(terms["prices"], tasks, arms)
    terms["task_weights"] = weight_list(terms["task_weights"], tasks)
    return terms


def check_size(num_tasks: int, num_arms: int, *, is_one_hot: bool) -> None:
    """Refuse too large a study. One-hot arms are an n x n table of features, which must be within the limit too."""
    checks.size_within("tasks x arms", num_tasks, num_arms)
    if is_one_hot:
        checks.size_within("arms x arms, for arms without features,", num_arms, num_arms)


def is_nothing(names: Any) -> bool:
    return names is None or (isinstance(names, Sized) and not len(names))


def checked_names(what: str, names: Any) -> list[str]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"{what}={names!r} is not a list; give a name for each")
    texts = [str(name) for name in names]
    if not texts or not all(map(str.strip, texts)) or len(set(texts)) < len(texts):
        raise InputError(f"{what} has none, an empty name or a name twice; give distinct names")
    return texts


def agent_name(agent: Any) -> str:
    """The agent's name, with the full path of any file, so that the study can be opened from any folder."""
    if not isinstance(agent, str):
        raise InputError("a study stores its agent by name; give a registered one or file.py:Class, and its `params`")
    return with_full_paths(agent)


def with_full_paths(value: Any) -> Any:
    """The same with the full path in each `file.py:Class`, so that no other folder's file is ever loaded for it."""
    if isinstance(value, Mapping):
        return {key: with_full_paths(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [with_full_paths(inner) for inner in value]
    if not isinstance(value, str):
        return value
    source, _, class_name = value.rpartition(":")
    return f"{os.path.abspath(source)}:{class_name}" if source.endswith(".py") else value


def feature_rows(features: Any, arms: list[str]) -> Array | None:
    """(n, d) the arms' features, from an array, a mapping from each arm to its row, or a table."""
    if features is None:
        return None
    if isinstance(features, Mapping):
        rows = {str(arm): row for arm, row in features.items()}
        features = [rows[checks.one_of("arm with features", arm, rows)] for arm in arms]
    elif isinstance(features, str | os.PathLike) or hasattr(type(features), "columns"):
        features, notes = read_features(features, arms, TableOptions())
        for note in notes:
            logging.getLogger("repbandit_gym").warning("%s", note)
    features = checks.array("features", features, "(n, d)")
    if len(features) != len(arms):
        raise InputError(f"features has {len(features)} rows for {len(arms)} arms; give one for each arm")
    return features


def unavailable_cells(pairs: Any, available: Any, tasks: list[str], arms: list[str]) -> list[list[int]]:
    """The [task, arm] indices of the cells that the named pairs or the mask rule out."""
    cells = np.argwhere(~availability(available, len(tasks), len(arms))).tolist()
    for task, arm in () if pairs is None else pairs:
        task_index = tasks.index(checks.one_of("task", str(task), tasks))
        arm_index = arms.index(checks.one_of("arm", str(arm), arms))
        cells.append([task_index, arm_index])
    return cells
