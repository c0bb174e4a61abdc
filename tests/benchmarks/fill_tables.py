"""Fill the manual's tables from the reports in a folder: `python tests/benchmarks/fill_tables.py out`.

A table is filled if a comment such as `<!-- standard: pulls -->` stands above it, naming an experiment and a measure.
Its header names the agents, by their labels. It gets a row for each cell in which the first of them ran.
"""

import csv
import math
import re
import sys
from pathlib import Path

TABLE = re.compile(r"(<!-- ([\w-]+): (pulls|regret|errors) -->\n\n(\|.*\|)\n\|.*\|\n)(?:\|.*\|\n)*")
BOUNDS = {"Bound, any agent": "lower_bound", "Bound, full dimension": "lower_bound_full"}
SWEPT = {"theta_bound": "bound {:g}", "budget": "{:,.0f} pulls a task"}


def number(value):
    return f"{value:,.0f}" if value < 1e6 else f"{value:.1e}".replace("+0", "").replace("+", "")


def entry(row, measure):
    if row is None or not int(row["finished"]):
        return ""
    if measure == "errors":
        return (
            f"**{float(row['error_rate']):.3f}**" if row["above_delta"] == "True" else f"{float(row['error_rate']):.3f}"
        )
    if measure == "regret":
        mean, half = float(row["mean_regret"]), float(row["mean_regret_high"]) - float(row["mean_regret"])
        places = max(0, 2 - math.floor(math.log10(mean)) - (mean < 100)) if mean else 0
        return f"{mean:.{places}f} ± {half:.{places}f}"
    wrong = f" **({row['errors']} wrong)**" if int(row["errors"]) else ""
    return number(float(row["mean_pulls"]) / int(row["num_tasks"])) + wrong


def lines(rows, headings, measure):
    cells = {}
    for row in rows:
        if (row["mode"] == "fixed-budget") == (measure == "regret"):
            swept = {
                key: float(row[key]) / (int(row["num_tasks"]) if key == "budget" else 1)
                for key in SWEPT
                if row.get(key)
            }
            name = ", ".join([row["env"], *(SWEPT[key].format(value) for key, value in swept.items())])
            cells.setdefault(name, {})[row["agent"]] = row
    first = next(heading for heading in headings if heading != "M")
    for name, agents in cells.items():
        if first in agents:
            tasks = int(agents[first]["num_tasks"])
            facts = {"M": f"{tasks:,}"} | {
                h: agents[first][k] and number(float(agents[first][k]) / tasks) for h, k in BOUNDS.items()
            }
            yield "| " + " | ".join([name, *(facts.get(h) or entry(agents.get(h), measure) for h in headings)]) + " |\n"


def fill(text, folder):
    def filled(match):
        report = folder / match[2] / "summary.csv"
        if not report.exists():
            return match[0]
        rows = csv.DictReader(report.read_text(encoding="utf-8-sig").splitlines())
        return match[1] + "".join(lines(rows, [cell.strip() for cell in match[4].split("|")[2:-1]], match[3]))

    return TABLE.sub(filled, text)


if __name__ == "__main__":
    root = Path(__file__).parents[2]
    for page in [root / "README.md", *sorted(root.glob("docs/*.md"))]:
        page.write_text(fill(page.read_text(encoding="utf-8"), Path(sys.argv[1])), encoding="utf-8")
