"""The `repbandit` command."""

import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from ..util.errors import InputError, TieWarning
from .parser import build_parser


def _say(kind: str, message: object) -> None:
    print(f"repbandit: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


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


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. Any error is one line, unless `--debug` is given."""
    shown: set[str] = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _say("warning", message)

    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # So that module:Class finds the user's own modules.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    args = None
    with warnings.catch_warnings(), _printing_notes():
        warnings.simplefilter("ignore", TieWarning)  # Commands report ties themselves.
        warnings.showwarning = show_warning
        try:
            args = build_parser().parse_args(argv)
            return args.command(args) or 0
        except KeyboardInterrupt:
            _say("stopped", "interrupted; a benchmark or a study goes on with the same command")
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except Exception as error:
            if args is not None and args.debug:
                raise
            expected = isinstance(error, InputError | OSError | ImportError)
            _say("error", error if expected else f"{type(error).__name__}: {error} (--debug shows where)")
            return 2
