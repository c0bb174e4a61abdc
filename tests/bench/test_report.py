import csv
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import EXAMPLES, ROOT

import repbandit_gym as rb
from repbandit_gym.bench import bench, read_results, report
from repbandit_gym.bench.report import figures
from repbandit_gym.bench.report.summary import Row, binomial_interval, summarise
from repbandit_gym.bench.report.text import as_text

pytestmark = pytest.mark.slow

FAULTY = f"{Path(__file__).parent / 'faulty.py'}:Faulty"
LABELS = ["<script>alert(1)</script>", "=1+1", r"$\frac$ 50% a_b", "_hidden"]


def table(folder):
    return list(csv.DictReader((folder / "summary.csv").read_text(encoding="utf-8").splitlines()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A good agent, one that guesses, one that is truncated and one that fails, all with awkward labels."""
    path = tmp_path_factory.mktemp("report")
    agents = [
        {"name": "CertifiedRepBAI"},
        *({"name": FAULTY, "params": {"fault": f}} for f in ("none", "endless", "raise")),
    ]
    experiment = {
        "name": "<i>name</i>",
        "runs": 8,
        "env": {"id": "RepBAI-v0", "label": r"../$\env$", "budget": 3000},
        "sweep": {"num_tasks": [2, 3]},
        "agents": [agent | {"label": label} for agent, label in zip(agents, LABELS, strict=True)],
    }
    bench(experiment, path)
    (path / "printed.txt").write_text(report(path))
    return path


@pytest.mark.thorough
def test_statistics_against_scipy(folder):
    row = table(folder)[0]
    pulls = [r["samples"] for r in read_results(folder) if r["agent"] == LABELS[0] and r["point"]["num_tasks"] == 2]
    low, high = stats.ttest_1samp(pulls, 0).confidence_interval()
    expected = {"mean_pulls": np.mean(pulls), "mean_pulls_low": low, "mean_pulls_high": high}
    expected |= {"median_pulls": np.median(pulls), "p90_pulls": np.percentile(pulls, 90)}
    assert {key: float(row[key]) for key in expected} == pytest.approx(expected)
    assert float(row["bound_ratio"]) == pytest.approx(np.mean(pulls) / (2 * 41.92), rel=1e-3)
    assert float(row["pulls_common"]) + float(row["pulls_alone"]) == pytest.approx(np.mean(pulls))
    for errors in (0, 3, 20):
        assert binomial_interval(errors, 20) == pytest.approx(tuple(stats.binomtest(errors, 20).proportion_ci()))


def test_nothing_is_averaged_in_silently(folder):
    good, guessing, cut, failed = table(folder)[:4]
    assert (good["above_delta"], guessing["above_delta"]) == ("False", "True")
    assert (cut["truncated"], cut["mean_pulls"], failed["failed"], failed["mean_pulls"]) == ("8", "", "8", "")
    for name in ("printed.txt", "report.html", "summary.tex"):
        text = (folder / name).read_text(encoding="utf-8")
        assert all(note in text for note in ("ERROR RATE ABOVE DELTA", "heuristic", "8 truncated", "8 failed"))


def test_labels_stay_text(folder):
    page, latex = ((folder / name).read_text(encoding="utf-8") for name in ("report.html", "summary.tex"))
    assert not any(tag in page for tag in ("<script", "<i>", "<b>", "http")) and "&lt;script&gt;" in page
    assert [row["agent"] for row in table(folder)[:4]] == [LABELS[0], "'=1+1", *LABELS[2:]]
    assert r"\$\textbackslash{}frac\$ 50\% a\_b" in latex
    stems, (figure, *_) = list(zip(*figures.all_figures(summarise(folder)), strict=True))[1:]
    texts = figure.legends[0].get_texts()[:4]
    assert all(
        t.get_text().startswith(label) and not t.get_parse_math() for t, label in zip(texts, LABELS, strict=True)
    )
    assert {path.name for path in (folder / "figures").iterdir()} == {
        f"{s}.{end}" for s in stems for end in ("png", "pdf")
    }


def test_format_1_still_opens_and_resumes(tmp_path):
    shutil.copytree(ROOT / "tests" / "formats" / "results-v1", tmp_path, dirs_exist_ok=True)
    assert bench(tmp_path / "experiment.toml", tmp_path).new == 0
    report(tmp_path)
    assert [(row["agent"], row["finished"], row["mean_pulls"]) for row in table(tmp_path)] == [
        ("IndRAGE", "2", "1155.0")
    ]
    manifest = json.loads((tmp_path / "experiment.json").read_text())
    (tmp_path / "experiment.json").write_text(json.dumps(manifest | {"runs": 3}))
    assert "1 not run" in report(tmp_path)
    (tmp_path / "experiment.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(rb.InputError, match="upgrade"):
        report(tmp_path)


@pytest.mark.thorough
def test_an_installed_plugin_is_listed_and_reported(tmp_path):
    shutil.copytree(EXAMPLES / "plugin", tmp_path / "plugin")
    options = ["--quiet", "--no-index", "--no-build-isolation", "--target", tmp_path / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, tmp_path / "plugin"], check=True)
    (tmp_path / "e.toml").write_text(
        'runs = 2\nenv = { id = "RepBAI-v0" }\nagents = [{ name = "SuccessiveElimination" }]'
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    for command in (["list"], ["bench", "e.toml", "--out", "out"]):
        arguments = [sys.executable, "-m", "repbandit_gym", *command]
        printed = subprocess.check_output(arguments, cwd=tmp_path, env=environment, text=True)
        assert "SuccessiveElimination" in printed
    assert [(row["guarantee"], row["finished"]) for row in table(tmp_path / "out")] == [("proven", "2")]


@pytest.mark.parametrize(
    ("records", "label"),
    [
        ([("ok", "proven")], "proven"),
        ([("truncated", "unfinished"), ("ok", "proven")], "unfinished"),
        ([("truncated", "proven")], "unfinished"),  # As release 0.2 stored it.
        ([("ok", "proof void"), ("truncated", "unfinished")], "proof void"),
    ],
)
def test_a_row_has_the_weakest_label_of_its_runs(records, label):
    row = Row({"mode": "fixed-confidence"}, "agent", "proven", 2)
    for status, guarantee in records:
        row.add({"status": status, "guarantee": guarantee, "correct": True, "stage_pulls": {}})
    assert row.guarantee == label


def test_warnings_come_first_and_each_table_comes_before_its_figures(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.index("ERROR RATE ABOVE DELTA") < page.index("8 failed") < page.index("<table") < page.index("<img")


def test_the_text_fits_a_terminal_and_explains_its_marks(folder, monkeypatch):
    texts = {}
    for columns in (80, 200):
        monkeypatch.setenv("COLUMNS", str(columns))
        texts[columns] = as_text(summarise(folder))
        assert max(map(len, texts[columns].splitlines())) <= columns
        assert all(re.search(rf"^  {re.escape(mark)} +The ", texts[columns], re.MULTILINE) for mark in "!~")
    assert "median" in texts[200] and "median" not in texts[80]
    assert re.search(r"\d\* ", texts[200]) and re.search(r"^  \* +The larger", texts[200], re.MULTILINE)


def test_a_report_at_a_fixed_budget_promises_no_proof(tmp_path):
    env = {"id": "RepBAI-v0", "num_tasks": 2, "budget": 20}
    bench({"runs": 2, "env": env, "agents": [{"name": "Uniform"}]}, tmp_path, jobs=1)
    text = " ".join(report(tmp_path).split())
    assert "prove nothing" in text and "a proof shows" not in text
