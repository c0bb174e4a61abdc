"""Compiling functions, with a cache that repairs itself. Importing this module loads numba."""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import caching, serialize, typeinfer
from numba.extending import is_jitted

inlined = njit(inline="always")
"""Marks a named step of a kernel, which costs no call."""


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
    kernel = njit(error_model="numpy", nogil=True, _nrt=allocates)(function)
    if not is_jitted(kernel):  # NUMBA_DISABLE_JIT is set.
        return kernel
    # What follows is what `njit(signature, cache=True)` does, but for the class of the cache.
    with contextlib.suppress(RuntimeError, OSError):  # No folder is writable.
        kernel._cache = _HealingCache(function)
    with typeinfer.register_dispatcher(kernel):  # This lets the function call itself.
        kernel.compile(signature)
    kernel.disable_compile()
    return kernel
