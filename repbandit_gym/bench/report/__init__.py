"""Reports on a benchmark's folder."""

import base64
import os
from pathlib import Path

from ...util.files import replacing
from . import figures, latex, spreadsheet, tables, text
from .summary import Summary, summarise


def report(folder: str | os.PathLike[str], baseline: str | None = None) -> str:
    """Write report.html, summary.csv, summary.tex and figures/ into a benchmark's folder.

    summary.csv has a format of its own, 1. Text that Excel would take for a formula, a number or a date gets a leading
    apostrophe there.

    Args:
        folder: One that `bench` wrote.
        baseline: The label of the agent to compare with, instead of the experiment's.

    Returns:
        The report's tables, as text that fits the terminal.
    """
    return write_report(summarise(folder, baseline), Path(folder))


def write_report(summary: Summary, folder: Path) -> str:
    """Write the files of `report` for a summary that is at hand, and return its tables as text."""
    images = _write_figures(summary, folder / "figures")
    texts = {
        "report.html": _as_html(summary, images),
        "summary.csv": spreadsheet.as_csv(summary),
        "summary.tex": latex.as_latex(summary),
    }
    for name, content in texts.items():
        write_text(folder / name, content)
    return text.as_text(summary)


def write_text(path: Path, content: str) -> None:
    """Write a file in UTF-8, wholly or not at all, with the text's own line endings."""
    with replacing(path) as file:
        file.write(content.encode("utf-8"))


def _write_figures(summary: Summary, folder: Path) -> dict[str, list[str]]:
    """Write the figures, and delete any that only an earlier report had. Return each env's PNGs in base 64."""
    folder.mkdir(exist_ok=True)
    images: dict[str, list[str]] = {env: [] for env in summary.envs}
    outdated = {path for path in folder.iterdir() if figures.FILE_NAME.fullmatch(path.name)}
    for drawn in figures.all_figures(summary):
        png = figures.save(drawn.figure, folder / drawn.stem)
        images[drawn.env].append(base64.b64encode(png.read_bytes()).decode())
        outdated -= {png, png.with_suffix(".pdf")}
    for path in outdated:
        path.unlink()
    return images


def _as_html(summary: Summary, images: dict[str, list[str]]) -> str:
    import jinja2

    source = (Path(__file__).parent / "page.html.jinja").read_text("utf-8")
    return jinja2.Template(source, autoescape=True).render(
        summary=summary,
        images=images,
        tables=tables,
        rankings=list(tables.display_rankings(summary).items()),
        notes={env: tables.grouped_notes(rows) for env, rows in summary.envs.items()},
    )
