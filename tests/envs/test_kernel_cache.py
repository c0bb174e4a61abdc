"""A damaged cache of compiled code costs one compilation, and is whole afterwards."""

import errno
import re

import numba
import numpy as np
import pytest
from numba.core import caching
from support import ROOT

from repbandit_gym.util.compiling import compile_cached

# A constant that is easy to find in machine code.
OFFSET = 0x1122334455667788


def shifted(value):
    return value + OFFSET


def compile_and_count_cache_hits():
    kernel = compile_cached("i8(i8)", shifted)
    assert kernel(1) == OFFSET + 1
    return sum(kernel.stats.cache_hits.values())


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A folder that holds the cache of `shifted`."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compile_and_count_cache_hits() == 0
    yield tmp_path
    monkeypatch.undo()
    numba.config.reload_config()


DAMAGES = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
}


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc", "*.nb?"])
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_cache_is_healed(cache, files, damage):
    for path in cache.rglob(files):
        path.write_bytes(DAMAGES[damage](path.read_bytes()))
    assert compile_and_count_cache_hits() == 0
    assert compile_and_count_cache_hits() == 1


def test_changed_machine_code_is_not_run(cache):
    (path,) = cache.rglob("*.nbc")
    path.write_bytes(path.read_bytes().replace(OFFSET.to_bytes(8, "little"), bytes(8)))
    compile_and_count_cache_hits()
    assert compile_and_count_cache_hits() == 1


def test_a_damaged_cache_on_a_full_disk_is_passed_over(cache, monkeypatch):
    def fail(self, path):
        raise OSError(errno.ENOSPC, "No space left on device")

    (index,) = cache.rglob("*.nbi")
    index.write_bytes(b"")
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", fail)
    assert compile_and_count_cache_hits() == 0


def test_an_error_in_the_function_is_still_reported(cache):
    with pytest.raises(numba.TypingError):
        compile_cached("i8(i8)", lambda value: value.no_such_attribute)


def test_no_kernel_is_cached_by_numba_directly():
    sources = [*ROOT.glob("repbandit_gym/**/*.py"), *ROOT.glob("agents/**/*.py")]
    direct_use = re.compile(r"[^`\w](n?jit|vectorize|guvectorize|cfunc)\(.*cache=True")
    assert not [path for path in sources if direct_use.search(path.read_text(encoding="utf-8"))]
