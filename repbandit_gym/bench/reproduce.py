"""The paper's Figure 1, as a built-in experiment with a figure of its own."""

import os
from pathlib import Path

from .driver import bench
from .experiment import load_experiment
from .report import figures, tables, write_report
from .report.summary import summarise

_QUICK = {"runs": 3, "sweep": {"num_tasks": [50, 140, 230]}}


def reproduce(
    out: str | os.PathLike[str], *, quick: bool = False, jobs: int | None = None, progress: bool = False
) -> str:
    """Run the experiment, write its report and `figure1` as PNG, PDF and CSV, and return the table."""
    folder = Path(out)
    bench(load_experiment("figure1", **(_QUICK if quick else {})), folder, jobs=jobs, progress=progress)
    summary = summarise(folder)
    figures.save(figures.overview(summary), folder / "figure1")
    (folder / "figure1.csv").write_text(tables.as_csv(summary), encoding="utf-8", newline="")
    return write_report(summary, folder)
