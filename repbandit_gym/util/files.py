"""Writing files so that a crash loses nothing."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Any]:
    """Write a file that takes the place of `path` only once it is whole.

    After an error or Ctrl-C, `path` is as it was, and nothing is left beside it.

    Args:
        path: The file to make or replace.

    Yields:
        A temporary file in the same folder, open for writing bytes.
    """
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):  # The first error is the one to report.
            partial.unlink()
        raise
