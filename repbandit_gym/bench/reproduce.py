"""The paper's Figure 1, as a built-in experiment with a figure of its own."""

import os
from pathlib import Path

from .driver import bench
from .experiment import load_experiment
from .report import figures, write_report, write_text
from .report.spreadsheet import as_csv
from .report.summary import summarise

# Enough runs and sizes to show the figure's shape, with wide intervals.
_QUICK_CHANGES = {"runs": 3, "sweep": {"num_tasks": [50, 140, 230]}}


def reproduce(
    out: str | os.PathLike[str], *, quick: bool = False, jobs: int | None = None, progress: bool = False
) -> str:
    """Run the experiment, and write its report and `figure1` as PNG, PDF and CSV.

    Args:
        out: The folder of results.
        quick: Make only a few runs, at a few sizes.
        jobs: Local worker processes, by default one for each core.
        progress: Show a progress bar.

    Returns:
        The report's table, as text.
    """
    folder = Path(out)
    changes = _QUICK_CHANGES if quick else {}
    bench(load_experiment("figure1", **changes), folder, jobs=jobs, progress=progress)
    summary = summarise(folder)
    figures.save(figures.overview(summary), folder / "figure1")
    write_text(folder / "figure1.csv", as_csv(summary))
    return write_report(summary, folder)
