"""The `repbandit` command."""

import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from ..util.errors import InputError, TieWarning
from ..util.loading import with_own_modules_in
from ..util.terminal import say
from .flags import with_flags_spelled
from .parser import build_parser

_EXIT_BROKEN_PIPE = 1
_EXIT_ERROR = 2
_EXIT_INTERRUPTED = 130  # 128 + SIGINT, as shells report it.


def _say(kind: str, message: object) -> None:
    """Print a message to standard error. For a script it is one line."""
    one_line = " ".join(str(message).split())
    say(f"repbandit: {kind}: {one_line}", sys.stderr, indent="  ")


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say("note", record.getMessage())


@contextlib.contextmanager
def _printing_notes() -> Iterator[None]:
    """Print what the package logs, such as the rows that a reader skipped."""
    logger = logging.getLogger("repbandit_gym")
    handler = _Notes()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextlib.contextmanager
def _printing_warnings() -> Iterator[None]:
    """Print each distinct warning once, without its place in the code."""
    shown: set[str] = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _say("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TieWarning)  # Commands report ties themselves.
        warnings.showwarning = show_warning
        yield


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Any error is one line, unless `--debug` is given.

    Args:
        argv: The arguments after `repbandit`, by default those of this process.

    Returns:
        The exit code.
    """
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # A terminal may lack the characters of a user's names.
    args = None
    with _printing_warnings(), _printing_notes(), with_own_modules_in(os.getcwd()):
        try:
            args = build_parser().parse_args(argv)
            return args.command(args) or 0
        except KeyboardInterrupt:
            _say("stopped", "interrupted; a benchmark or a study goes on with the same command")
            return _EXIT_INTERRUPTED
        except BrokenPipeError:
            # Python flushes the output once more as it exits, which must not fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _EXIT_BROKEN_PIPE
        except Exception as error:
            if args is not None and args.debug:
                raise
            if isinstance(error, InputError | OSError | ImportError):
                _say("error", with_flags_spelled(str(error), args))
            else:
                _say("error", f"{type(error).__name__}: {error} (--debug shows where)")
            return _EXIT_ERROR
