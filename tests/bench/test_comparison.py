import csv
import re
import shutil
import subprocess
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import assert_mean, consistent_with, make

import repbandit_gym as rb
from repbandit_gym.bench import bench, read_results, report
from repbandit_gym.bench.report import figures
from repbandit_gym.bench.report.comparison import paired_ratio, ranking
from repbandit_gym.bench.report.style import lay_out_sweep, looks_of
from repbandit_gym.bench.report.summary import Row, Summary, summarise

pytestmark = pytest.mark.slow

LABELS = [
    "\u03b5-greedy, Δ ≤ 1 for Müller 漢字",
    "1-2",
    "path/to/a_very_long_file_name_of_an_agent.py:WithALongClassName",
]


def row_of(pulls, agent="a", cell=None, errors=0, baseline=None):
    row = Row(cell or {"mode": "fixed-confidence", "delta": 0.01}, agent, "proven", len(pulls), baseline=baseline)
    for run, count in enumerate(pulls):
        outcome = {"status": "ok" if count else "failed", "error": "", "correct": run >= errors, "stage_pulls": {}}
        row.add({"run": run, "samples": count, **outcome})
    return row


def test_a_paired_interval_inverts_the_t_test_and_covers():
    rng, misses = np.random.default_rng(0), 0
    for _ in range(400):
        theirs = rng.uniform(50, 150, 20)
        ours = 0.8 * theirs + rng.normal(0, 5, 20)
        ratio, (low, high) = paired_ratio(row_of([*ours, 7], baseline=row_of([*theirs, 0])))
        misses += not low < 0.8 < high
    assert ratio == pytest.approx(ours.mean() / theirs.mean()) and consistent_with(0.05, misses, 400) and misses > 8
    assert [stats.ttest_rel(ours, end * theirs).pvalue for end in (low, high)] == pytest.approx([0.05, 0.05])


def standings_of(*scenarios):
    """The first agent of each scenario is its baseline."""
    rows = []
    for mode, pulls_by_agent in scenarios:
        cell = {"mode": mode, "delta": 0.01, "setting": "BAI"}
        own = [row_of(pulls, agent, cell, errors=9 * (pulls == [1] * 9)) for agent, pulls in pulls_by_agent.items()]
        for row in own:
            row.baseline = own[0]
        rows += own
    return ranking(Summary({}, {"env": rows}))


def test_the_ranking_drops_no_scenario_and_depends_on_no_third_agent():
    first = {"base": [400] * 9, "slow": [8000] * 9, "good": [100] * 9, "rash": [2] * 9, "frail": [4] * 9}
    second = {"base": [900] * 9, "slow": [72_000] * 9, "good": [100] * 9, "rash": [1] * 9, "frail": [4, 0]}
    standings = standings_of(("fixed-confidence", first), ("fixed-confidence", second))
    assert [own.agent for own in standings] == ["good", "base", "slow", "rash", "frail"]
    assert [own.score for own in standings] == pytest.approx([6, 1, 1 / 40, 0.1, 0.1])
    del first["good"], second["good"]
    without = standings_of(("fixed-confidence", first), ("fixed-confidence", second))
    assert [own.score for own in without] == [own.score for own in standings[1:]]


def test_pulls_and_regret_are_ranked_apart():
    standings = standings_of(("fixed-confidence", {"a": [4], "b": [2]}), ("fixed-budget", {"c": [9], "a": [9]}))
    ranked = [(own.contest.mode, own.agent) for own in standings]
    assert ranked == [
        ("fixed-budget", "c"),
        ("fixed-budget", "a"),
        ("fixed-confidence", "b"),
        ("fixed-confidence", "a"),
    ]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("comparison")
    names = ("CertifiedRepBAI", "IndRAGE", "LinGapE")
    experiment = {
        "runs": 3,
        "baseline": LABELS[1],
        "envs": [
            {"id": "RepBAI-v0", "label": "δ first", "sweep": {"num_tasks": [2, 3]}, "checkpoints": [10, 100, 10**9]},
            {"id": "RepBAI-v0", "label": "second", "num_tasks": 2, "agents": LABELS[:0:-1]},
        ],
        "agents": [{"name": name, "label": label} for name, label in zip(names, LABELS, strict=True)],
    }
    bench(experiment, path, jobs=1)
    (path / "figures").mkdir()
    for name in ("9-old.png", "mine.png"):
        (path / "figures" / name).touch()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The font has no Chinese.
        report(path)
    return path


def test_the_csv_opens_in_excel_and_has_the_ratios(folder):
    data = (folder / "summary.csv").read_bytes()
    assert data.startswith(b"\xef\xbb\xbf")
    first, second, *_ = csv.DictReader(data.decode("utf-8-sig").splitlines())
    assert (first["agent"], first["baseline"], second["agent"], second["ratio"]) == (LABELS[0], "'1-2", "'1-2", "")
    assert float(first["ratio"]) == pytest.approx(float(first["mean_pulls"]) / float(second["mean_pulls"]))
    assert summarise(folder, LABELS[2]).rows[0].baseline.agent == LABELS[2]
    assert re.findall("<th [^>]*>(.*?)<", (folder / "report.html").read_text("utf-8"))[5:8] == [
        "scenario",
        "agent",
        "x baseline",
    ]


def test_figures_keep_colours_show_the_runs_and_replace_stale_ones(folder):
    drawn = {stem: figure.axes[0] for _, stem, figure in figures.all_figures(summarise(folder))}
    assert {path.stem for path in (folder / "figures").iterdir()} == {*drawn, "mine"} and len(drawn) == 9
    colours = [line.get_color() for line in drawn["1-first-stopping-1"].lines]
    assert [line.get_color() for line in drawn["2-second-stopping"].lines] == colours[:0:-1] and len(set(colours)) == 3
    runs = [r for r in read_results(folder) if r["agent"] == LABELS[0] and r["point"] == {"num_tasks": 2}]
    assert drawn["1-first-stopping-1"].lines[0].get_xdata()[1:].tolist() == sorted(r["samples"] for r in runs)
    curves = np.mean([r["checkpoints"] for r in runs], axis=0)
    assert np.allclose(drawn["1-first-regret-1"].lines[0].get_xydata(), curves[:, :2])
    assert np.allclose(drawn["1-first-errors-1"].lines[0].get_ydata(), 1 - curves[:, 2])


def test_a_dozen_agents_have_a_dozen_colours():
    looks = looks_of(Summary({"agents": list("abcdefghijkl")}, {}))
    assert len({look["color"] for look in looks.values()}) == 12


@pytest.mark.parametrize(
    ("values", "scale"),
    [([1, 2, 4, 8], "log"), ([50, 80, 110], "linear"), ([0, 1, 10, 100], "linear"), (np.geomspace(1e-4, 1, 17), "log")],
)
def test_a_sweeps_ticks_do_not_overlap(values, scale):
    axes = Figure((3.4, 2)).subplots()
    axes.plot(values, values)
    lay_out_sweep(axes, values)
    axes.tick_params(labelsize=8)
    boxes = [label.get_window_extent() for label in axes.get_xticklabels(which="both")]
    assert axes.get_xscale() == scale and len(boxes) > 1 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_the_latex_is_ascii_and_compiles_within_the_page(folder, tmp_path):
    text = (folder / "summary.tex").read_text("ascii")
    assert r"$\epsilon$-greedy, $\Delta$ $\le$ 1 for M\"{u}ller" in text
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{text}\end{{document}}"
    )
    log = subprocess.check_output(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, text=True)
    assert "Overfull" not in log


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["IndRAGE", "CertifiedRepBPI"])
def test_checkpoints_in_mid_batch_agree_with_steps_and_change_no_run(name):
    env, marks = make(name[-3:].replace("AGE", "BAI"), num_tasks=3, budget=70), [25, 1, 60, 99]
    batched, stepped = (
        [rb.run(rb.make_agent(name), env, seed=seed, stepwise=stepwise, checkpoints=marks) for seed in range(150)]
        for stepwise in (False, True)
    )
    curves = [
        np.array([[s.regrets.mean() for s in r.checkpoints.values()] for r in runs]) for runs in (batched, stepped)
    ]
    assert_mean(curves[0] - curves[1], 0)
    assert curves[0][:, 2].mean() < curves[0][:, 1].mean() - 0.05
    for seed, result in enumerate(batched[:20]):
        plain = rb.run(rb.make_agent(name), env, seed=seed)
        assert np.array_equal(plain.regrets, result.regrets) and np.array_equal(
            plain.regrets, result.checkpoints[99].regrets
        )
