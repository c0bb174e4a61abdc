"""Compiled code for `RulePulls`. Importing this module loads numba."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from ..interface.batches import RulePulls
from ..util.checks import Array
from ..util.compiling import compile_cached

_FLOATS = types.float64[:, :, ::1]
_RULE = types.int64(_FLOATS, types.int64, _FLOATS, types.int64)


def compile_rule(function: Callable[[Array, int, Array, int], int]) -> Callable[[Array, int, Array, int], int]:
    """Compile `function(features, context, states, row) -> action`, which may not allocate arrays."""
    return compile_cached(_RULE, function)


def _follow_rule(
    rule: Any, features: Array, states: Array, contexts: Array, start: int, pulls_per_row: int, chosen: Array
) -> None:
    """Make N pulls of a batch, from its pull number `start` on.

    Args:
        rule: The batch's compiled rule.
        features: (S, A, k) what the rule reads.
        states: (R, p, q) the rule's state.
        contexts: (N,) the context of each pull.
        start: The pulls of the batch that have been made already.
        pulls_per_row: 0 for a rule that chooses the row. Such a rule is given the pull's number in place of a row.
        chosen: (N,) receives row * A + action for each pull.
    """
    num_actions = features.shape[1]
    if pulls_per_row:
        row, made_in_row = divmod(start, pulls_per_row)
        num_choices = num_actions
    else:
        row = start
        made_in_row = 0
        num_choices = num_actions * len(states)
    for pull in range(len(contexts)):
        choice = rule(features, contexts[pull], states, row)
        if not 0 <= choice < num_choices:
            raise ValueError("a rule chose an action out of range")
        chosen[pull] = row * num_actions + choice if pulls_per_row else choice
        made_in_row += 1
        if made_in_row >= pulls_per_row:
            row += 1
            made_in_row = 0


def _count_cells(chosen: Array, contexts: Array, counts: Array) -> None:
    """Add N pulls to the (S, R * A) `counts`, given their (N,) choices from `follow_rule` and their contexts."""
    for pull in range(len(chosen)):
        counts[contexts[pull], chosen[pull]] += 1


_INTEGERS = types.int64[::1]
_follow = compile_cached(
    types.void(types.FunctionType(_RULE), _FLOATS, _FLOATS, _INTEGERS, types.int64, types.int64, _INTEGERS),
    _follow_rule,
)
count_cells = compile_cached(types.void(_INTEGERS, _INTEGERS, types.int64[:, ::1]), _count_cells)


def follow_rule(batch: RulePulls, table: Array, contexts: Array, start: int = 0) -> Array:
    """Let a batch's rule choose N pulls.

    Args:
        batch: Its `states` are updated.
        table: (S, A, k) what the rule reads.
        contexts: (N,) each pull's index into `table`.
        start: The pulls of the batch that have been made already.

    Returns:
        (N,) row * A + action for each pull.
    """
    chosen = np.empty(len(contexts), dtype=np.int64)
    pulls_per_row = 0 if batch.chooses_row else batch.count
    _follow(batch.rule, table, batch.states, contexts, start, pulls_per_row, chosen)
    return chosen
