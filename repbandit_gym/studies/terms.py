"""A study's prices and weights, from the user's names to the tables that it stores."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..interface.margin_goals import checked_prices
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError


def price_table(prices: Any, tasks: list[str], arms: list[str], before: Any = None) -> list[Any] | None:
    """Give the (n,) or (M, n) prices as lists, or None if there are none.

    Args:
        prices: An array; or a mapping from arms, from (task, arm) pairs, or from tasks to such mappings of arms.
        tasks: The tasks' names.
        arms: The arms' names.
        before: The prices of the first tasks and arms, in a study that has grown. Those stay.
    """
    if before is None and not isinstance(prices, Mapping):
        return None if prices is None else checked_prices(prices).tolist()
    table = np.full((len(tasks), len(arms)), np.nan)
    if before is not None:
        old = np.array(before)
        table[: len(old) if old.ndim == 2 else None, : old.shape[-1]] = old
    kept = table.copy()
    for task, arm, price in _priced_cells(_by_name("prices", prices)):
        rows = slice(None) if task is None else _index("task", task, tasks)
        table[rows, _index("arm", arm, arms)] = checks.real(f"the price of {arm!r}", price)
    _require_unchanged("prices", table, kept)
    for task, arm in np.argwhere(np.isnan(table))[:1]:
        raise InputError(f"{arms[arm]!r} has no price in {tasks[task]!r}; give one in `prices`")
    return (table[0] if (table == table[0]).all() else table).tolist()


def _priced_cells(prices: Mapping[Any, Any]) -> list[tuple[Any, Any, Any]]:
    """List each (task or None, arm, price). A cell's own price comes after its arm's, and so replaces it."""
    cells = []
    for key, value in prices.items():
        if isinstance(value, Mapping):
            cells += [(key, arm, price) for arm, price in value.items()]
        else:
            cells.append((*key, value) if isinstance(key, tuple) and len(key) == 2 else (None, key, value))
    return sorted(cells, key=lambda cell: cell[0] is not None)


def weight_list(weights: Any, tasks: list[str], before: Any = None) -> str | list[float] | None:
    """Give `task_weights` as its word, or as a number for each task. Those from `before` stay, as prices do."""
    if not isinstance(before, list) and not isinstance(weights, Mapping):
        weights = before if weights is None else weights
        is_a_word = weights is None or isinstance(weights, str)
        return weights if is_a_word else checks.array("task_weights", weights, "(M,)").tolist()
    numbers = np.full(len(tasks), np.nan)
    numbers[: len(before or ())] = before or ()
    kept = numbers.copy()
    for task, weight in _by_name("task_weights", weights).items():
        numbers[_index("task", task, tasks)] = checks.real(f"the weight of {task!r}", weight, strict=True)
    _require_unchanged("task_weights", numbers, kept)
    for task in np.flatnonzero(np.isnan(numbers))[:1]:
        raise InputError(f"the task {tasks[task]!r} has no weight; give one in `task_weights`")
    return numbers.tolist()


def _by_name(what: str, given: Any) -> Mapping[Any, Any]:
    if not (given is None or isinstance(given, Mapping)):
        raise InputError(f"{what} is no mapping; give the new ones by name")
    return given or {}


def _index(what: str, name: Any, names: list[str]) -> int:
    return names.index(checks.one_of(what, str(name), names))


def _require_unchanged(what: str, new: Array, old: Array) -> None:
    if (np.isfinite(old) & (new != old)).any():
        raise InputError(f"{what} cannot change in a study; give them only for new tasks and arms")
