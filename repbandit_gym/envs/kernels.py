"""Compiled code for `RulePulls`. Importing this module loads numba."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, types

from ..interface.batches import RulePulls
from ..util.checks import Array

_FLOATS = types.float64[:, :, ::1]
_RULE = types.int64(_FLOATS, types.int64, _FLOATS, types.int64)


def compile_cached(signature: Any, function: Callable[..., Any], *, allocates: bool = False) -> Any:
    """Compile now, with a cache on disk: beside the source, or else in the user's cache folder."""
    options = {"error_model": "numpy", "_nrt": allocates}  # Without allocation, no reference counts are kept.
    try:
        return njit(signature, cache=True, **options)(function)
    except (RuntimeError, OSError):  # No folder is writable.
        return njit(signature, **options)(function)


def compile_rule(function: Callable[[Array, int, Array, int], int]) -> Callable[[Array, int, Array, int], int]:
    """Compile `function(features, context, states, row) -> action`, which may not allocate arrays."""
    return compile_cached(_RULE, function)


def _follow_rule(
    rule: Any, features: Array, states: Array, contexts: Array, start: int, count: int, chosen: Array
) -> None:
    """Make pulls `start`, `start + 1`, ... of a batch, and put each one's row * A + action in `chosen`.

    `count` is the pulls of each row, or 0 for a rule that chooses the row.
    """
    actions = features.shape[1]
    row, made = divmod(start, count) if count else (start, 0)
    limit = actions if count else actions * len(states)
    for index in range(len(contexts)):
        action = rule(features, contexts[index], states, row)
        if not 0 <= action < limit:
            raise ValueError("a rule chose an action out of range")
        chosen[index] = row * actions + action if count else action
        made += 1
        if made >= count:
            row, made = row + 1, 0


def _count_cells(chosen: Array, contexts: Array, cells: Array) -> None:
    """Count those pulls in the (S, R * A) `cells`."""
    for index in range(len(chosen)):
        cells[contexts[index], chosen[index]] += 1


_INTEGERS = types.int64[::1]
_follow = compile_cached(
    types.void(types.FunctionType(_RULE), _FLOATS, _FLOATS, _INTEGERS, types.int64, types.int64, _INTEGERS),
    _follow_rule,
)
count_cells = compile_cached(types.void(_INTEGERS, _INTEGERS, types.int64[:, ::1]), _count_cells)


def follow_rule(batch: RulePulls, table: Array, contexts: Array, start: int = 0) -> Array:
    """(N,) row * A + action of the batch's pulls from `start`, which meet these contexts of the rule's `table`."""
    chosen = np.empty(len(contexts), dtype=np.int64)
    _follow(batch.rule, table, batch.states, contexts, start, 0 if batch.chooses_row else batch.count, chosen)
    return chosen
