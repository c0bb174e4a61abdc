"""Laying text out for a terminal. The result is plain, so it reads the same in a file or a pipe."""

import io
import math
import os
import re
import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import TextIO

LEAST_WIDTH = 80
"""Narrower terminals, and pipes, get this many columns."""
GAP = 2
"""The spaces between two columns."""
_MAX_TASKS = 500
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # Tabs and line feeds only lay text out.


def width() -> int:
    """The columns that text may take."""
    return max(shutil.get_terminal_size((LEAST_WIDTH, 24)).columns, LEAST_WIDTH)


def storable(text: str) -> str:
    r"""The text with each lone surrogate spelled out, as \udc80, since UTF-8 cannot hold one."""
    return text.encode(errors="backslashreplace").decode()


def harmless(text: str) -> str:
    r"""The text with control characters spelled out, as \x1b, so that a terminal shows them and does not obey them."""
    return _CONTROL_CHARACTER.sub(lambda match: ascii(match[0])[1:-1], storable(text))


def paragraph(text: str, indent: str = "") -> str:
    """Break a text into lines, between words only, so that a path or a flag can still be copied."""
    return textwrap.fill(
        harmless(text), width(), subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def say(message: str, file: TextIO | None = None, indent: str = "") -> None:
    """Print a message. It stays on one line for a script, unless `COLUMNS` asks for a width."""
    file = file or sys.stdout
    print(paragraph(message, indent) if file.isatty() or "COLUMNS" in os.environ else harmless(message), file=file)


def columns(lines: Sequence[Sequence[str]], right: Sequence[int] = (), indent: int = 0) -> str:
    """Lay out a table, whose widest texts go on in further lines where it would not fit.

    Args:
        lines: The cells of each line, which are shown as they are.
        right: The indices of the columns of numbers. They align right, and are never broken.
        indent: The spaces before each line.
    """
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table.grid(padding=(0, GAP, 0, 0))
    for index in range(len(lines[0])):
        table.add_column(justify="right" if index in right else "left", no_wrap=index in right, overflow="fold")
    for line in lines:
        table.add_row(*(Text(harmless(cell)) for cell in line))
    page = io.StringIO()
    console = Console(
        file=page, width=width() - indent, color_system=None, force_terminal=False, force_jupyter=False, height=24
    )
    console.print(table)
    return "\n".join((" " * indent + line).rstrip() for line in page.getvalue().splitlines())


def finite_or_none(value: float | None) -> float | None:
    """A number as JSON can hold it."""
    return float(value) if value is not None and math.isfinite(value) else None


def task_table(lines: list[list[str]]) -> str:
    """A header and a line for each task, cut short if there are many."""
    header, *tasks = lines
    table = columns([header, *tasks[:_MAX_TASKS]])
    if len(tasks) > _MAX_TASKS:
        table += f"\n... and {len(tasks) - _MAX_TASKS:,} more tasks, which --json lists"
    return table
