"""Compiled code for `RulePulls`. Importing this module loads numba."""

from collections.abc import Callable
from typing import Any

from numba import njit, types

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
    rule: Any, features: Array, states: Array, contexts: Array, start: int, count: int, cells: Array
) -> None:
    """Make pulls `start`, `start + 1`, ... of a batch, and count them in the (R, S, A) `cells`."""
    row, made = divmod(start, count)
    for context in contexts:
        action = rule(features, context, states, row)
        if not 0 <= action < cells.shape[2]:
            raise ValueError("a rule chose an action out of range")
        cells[row, context, action] += 1
        made += 1
        if made == count:
            row, made = row + 1, 0


follow_rule = compile_cached(
    types.void(
        types.FunctionType(_RULE), _FLOATS, _FLOATS, types.int64[::1], types.int64, types.int64, types.int64[:, :, ::1]
    ),
    _follow_rule,
)
