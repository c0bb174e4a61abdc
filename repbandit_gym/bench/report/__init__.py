"""Reports on a benchmark's folder."""

import os
from pathlib import Path

from . import figures, latex, tables
from .summary import Summary, summarise


def report(folder: str | os.PathLike[str], baseline: str | None = None) -> str:
    """Write report.html, summary.csv, summary.tex and figures/ into the folder, and return the table as text.

    Args:
        folder: One that `bench` wrote.
        baseline: The label of the agent to compare with, instead of the experiment's.
    """
    return write_report(summarise(folder, baseline), Path(folder))


def write_report(summary: Summary, folder: Path) -> str:
    """`report`, for a summary that is at hand."""
    import base64

    import jinja2

    (folder / "figures").mkdir(exist_ok=True)
    images: dict[str, list[str]] = {env: [] for env in summary.envs}
    stale = {path for path in (folder / "figures").iterdir() if figures.FILE_NAME.fullmatch(path.name)}
    for env, stem, figure in figures.all_figures(summary):
        path = figures.save(figure, folder / "figures" / stem)
        images[env].append(base64.b64encode(path.read_bytes()).decode())
        stale -= {path, path.with_suffix(".pdf")}
    for path in stale:
        path.unlink()
    template = jinja2.Template((Path(__file__).parent / "page.html.jinja").read_text("utf-8"), autoescape=True)
    files = {
        "report.html": template.render(summary=summary, images=images, tables=tables),
        "summary.csv": tables.as_csv(summary),
        "summary.tex": latex.as_latex(summary),
    }
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8", newline="")
    return tables.as_text(summary)
