"""Compiled code for `RulePulls`. Importing this module loads numba."""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, types
from numba.core import caching, serialize, typeinfer
from numba.extending import is_jitted

from ..interface.batches import RulePulls
from ..util.checks import Array

_FLOATS = types.float64[:, :, ::1]
_RULE = types.int64(_FLOATS, types.int64, _FLOATS, types.int64)


class _ChecksummedCode(caching.CompileResultCacheImpl):
    """Stores compiled code with a checksum. numba has none, and damaged machine code can crash or miscalculate."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        """A name of its own, since numba's plain cache of the same function could not read these files."""
        return "checked-" + super().get_filename_base(fullname, abiflags)

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, target_context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, content = stored
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("the cached code does not match its checksum")
        return super().rebuild(target_context, pickle.loads(content))


class _HealingCache(caching.FunctionCache):
    """numba's cache of one function, in which a damaged file counts as absent and is then written anew."""

    _impl_class = _ChecksummedCode

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except Exception:  # Unpickling a damaged file can raise any error.
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # Saving first reads the index, which may be the damaged file.
            with contextlib.suppress(OSError):  # On a full or read-only disk, the run goes on without a cache.
                self.flush()
                super().save_overload(signature, compiled)


def compile_cached(signature: Any, function: Callable[..., Any], *, allocates: bool = False) -> Any:
    """Compile now, with a cache on disk: beside the source, or else in the user's cache folder.

    If the cache is damaged, the function is compiled again and the cache is repaired.

    Args:
        signature: The one numba signature to compile for.
        function: The Python function.
        allocates: Whether the function makes arrays. Without allocation, no reference counts are kept.

    Returns:
        The compiled function.
    """
    kernel = njit(error_model="numpy", _nrt=allocates)(function)
    if not is_jitted(kernel):  # NUMBA_DISABLE_JIT is set.
        return kernel
    # What follows is what `njit(signature, cache=True)` does, but for the class of the cache.
    with contextlib.suppress(RuntimeError, OSError):  # No folder is writable.
        kernel._cache = _HealingCache(function)
    with typeinfer.register_dispatcher(kernel):  # This lets the function call itself.
        kernel.compile(signature)
    kernel.disable_compile()
    return kernel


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
