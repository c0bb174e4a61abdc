"""The logs of tools that grade models. Each format gives a `Log`, and all logs together give one long table."""

from pathlib import Path

from . import inspect_ai, lm_eval, promptfoo
from .log import Log, head_of

_FORMATS = (inspect_ai, lm_eval, promptfoo)


def read_log(path: Path) -> Log | None:
    """Read a file that its content shows to be a tool's log. Give None for any other."""
    head = head_of(path)
    for tool in _FORMATS:
        log = tool.read(path, head)
        if log is not None:
            return log
    return None
