"""What every format of logs comes down to."""

import contextlib
import gzip
import hashlib
import io
import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from ...util.errors import InputError
from ..sources import GZIP, read_bytes
from ..text import evident_encoding

_HEAD_BYTES = 2**20
_HASH_DIGITS = 16


class Grade(NamedTuple):
    """One model's result on one question, by one metric.

    Attributes:
        task: The benchmark.
        arm: The model.
        item: The question's id.
        reward: A number; a text that the tool itself cannot turn into one; or None if the call failed.
        question: A hash of what was asked, or "" if the log has none.
        metric: What the reward measures.
        filter: How the answer was taken from the model's output.
        epoch: The repetition.
    """

    task: str
    arm: str
    item: str
    reward: float | str | None
    question: str
    metric: str
    filter: str = ""
    epoch: str = ""


@dataclass
class Log:
    """One file of a tool.

    Attributes:
        path: The file.
        grades: Its results.
        settings: What the model was run with. Runs of one model on one task that differ in these are different arms.
        task_settings: What the task was made with. Runs of one task that differ in these are different tasks.
        usual_metric: The metric that the tool itself puts first, if it has one.
        costs: The metrics of which lower is better.
        doubts: For a metric and a filter, a warning to give if they are chosen.
        notes: What was skipped or assumed, as sentences.
    """

    path: Path
    grades: list[Grade] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    task_settings: dict[str, Any] = field(default_factory=dict)
    usual_metric: str | None = None
    costs: set[str] = field(default_factory=set)
    doubts: dict[tuple[str, str], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def hash_of(question: Any) -> str:
    """Give a short hash of plain values."""
    return hashlib.sha256(json.dumps(question, sort_keys=True).encode()).hexdigest()[:_HASH_DIGITS]


def head_of(path: Path) -> str:
    """Give a file's beginning as text, or "" if it cannot be read. The general reader then says why."""
    try:
        if not path.is_file():  # A pipe can be read only once.
            return ""
        with opened(path, errors="replace") as text:
            return text.read(_HEAD_BYTES)
    except (OSError, EOFError, zlib.error, UnicodeError):
        return ""


@contextlib.contextmanager
def opened(path: Path, errors: str = "strict") -> Iterator[TextIO]:
    """Open a text that may be packed with gzip."""
    with path.open("rb") as file:
        stream: Any = gzip.GzipFile(fileobj=file) if file.peek().startswith(GZIP) else file
        yield io.TextIOWrapper(stream, evident_encoding(stream.peek(400)) or "utf-8", errors)


def json_of(path: Path) -> Any:
    """Parse a whole file. One with several objects gives an empty one, since it is a table and no log."""
    try:
        return json.loads(read_bytes(path))
    except json.JSONDecodeError as error:
        if error.msg == "Extra data":
            return {}
        raise


@contextlib.contextmanager
def as_a_log_of(tool: str, path: Path) -> Iterator[None]:
    """Turn whatever a damaged log raises into one clear error."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:  # A missing key, a wrong type, or a fault of JSON, zip or zstd.
        raise InputError(
            f"{path} is a log of {tool} that is damaged, cut off or of an unknown version "
            f"({type(error).__name__}: {error}); copy or write it again, or leave it out"
        ) from None
