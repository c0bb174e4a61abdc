"""Earlier observations and exports, and the default agent without a noise level."""

import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies.helpers import create, feed, rows
from support import consistent_with, real_table

import repbandit_gym as rb
from repbandit_gym.cli import main

pytestmark = pytest.mark.slow

HELD = "SELECT task, arm, total, count FROM earlier UNION ALL SELECT task, arm, reward, 1 FROM pulls"


def export(path):
    table = path.with_name(f"{path.name}.csv")
    assert main(["study", "export", str(path), "--out", str(table)]) == 0
    return table


def test_an_export_comes_back_with_its_counts(path):
    study = create(path)
    totals = {"task": "x", "arm": ["a", "b", "c"], "reward": [60, 9, 0.1 + 0.2], "n": [200, 10, 10]}
    study.add(pd.DataFrame(totals), count_column="n")
    feed(path, lambda pull: pull.id / 997, 1)
    copy = path.with_name("copy")
    create(copy).add(export(path))
    assert sorted(rows(copy, HELD)) == sorted(rows(path, HELD))


AWKWARD = ["A", "a", "1", "1.0", "01", "1,000", "1000", "=x", "'q", "NA", "-", "true", 'a"b', "a,b", "Mean", "é", "#"]
names = st.lists(st.sampled_from(AWKWARD), min_size=2, max_size=4, unique=True)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*:UserWarning")
@given(tasks=names, arms=names, seed=st.integers(0, 99))
def test_a_round_trip_is_exact_whatever_the_names(tmp_path_factory, tasks, arms, seed):
    folder = tmp_path_factory.mktemp("round")
    rng = np.random.default_rng(seed)
    first, second = (
        rb.Study.create(folder / name, tasks, arms, budget=99, agent="Uniform", noise_std=1) for name in "ab"
    )
    first.tell({pull.id: rng.normal() * 10.0 ** rng.integers(-20, 20) for pull in first.ask(16)})
    second.add(export(folder / "a"))
    assert sorted(rows(folder / "b", HELD)) == sorted(rows(folder / "a", HELD))


@pytest.mark.parametrize("arms", [["A", "a"], ["1", "1.0"]])
def test_exact_names_win(path, arms):
    study = rb.Study.create(path, ["x"], arms, epsilon=0.1)
    table = path.with_name("table.csv")
    table.write_text(f"task,arm,reward\nX,{arms[0]},5\nX,{arms[1]},7\n")
    study.add(table)
    assert rows(path, HELD) == [(0, 0, 5, 1), (0, 1, 7, 1)]


def test_a_name_that_could_be_two_arms_is_refused(path):
    study = rb.Study.create(path, ["x"], ["Ab", "aB"], epsilon=0.1)
    with pytest.raises(rb.InputError, match="could be 'Ab' or 'aB'"):
        study.add(pd.DataFrame({"task": ["x"], "arm": ["ab"], "reward": [1.5]}))


@pytest.mark.parametrize("reward_range", [None, (-20, 40)])
@pytest.mark.thorough
def test_totals_hide_the_noise_and_do_not_show_that_there_is_none(tmp_path, reward_range):
    means = {"a": 10.0, "b": 10.6}
    wrong = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        settings = {"epsilon": 0.1, "delta": 0.05, "seed": seed, "reward_range": reward_range}
        study = rb.Study.create(tmp_path / str(seed), list("wxyz"), means, **settings)
        cells = [(task, arm, rng.normal(mean, 4, 25).sum(), 25) for task in "wxyz" for arm, mean in means.items()]
        study.add(pd.DataFrame(cells, columns=["task", "arm", "reward", "n"]), count_column="n")
        study = feed(tmp_path / str(seed), lambda pull, rng=rng: rng.normal(means[pull.arm], 4), reopen=False)
        assert study.pulls > 100
        wrong += set(study.answers.values()) != {"b"}
    assert consistent_with(0.05, wrong, 12)


def answers_after_one_plot(path, plots, tasks, arms, **settings):
    study = rb.Study.create(path, tasks, arms, seed=0, **settings)
    study.tell({pull.id: plots[tasks.index(pull.task), arms.index(pull.arm)] for pull in study.ask(plots.size)})
    return study.status().answers


@pytest.mark.thorough
@pytest.mark.parametrize("settings", [{"epsilon": 100}, {"budget": 648, "params": {"rounds": 1}}])
def test_one_plot_a_cell_beats_the_highest_plot_whatever_each_sites_level(tmp_path, settings):
    cells = {}
    with real_table("wheat_plots.csv").open() as file:
        for row in csv.DictReader(file):
            cells.setdefault((row["task"], row["arm"]), []).append(float(row["reward"]))
    tasks, arms = (sorted(set(names)) for names in zip(*cells, strict=True))
    means = np.array([[np.mean(cells[task, arm]) for arm in arms] for task in tasks])
    gaps = means.max(axis=1, keepdims=True) - means
    rng = np.random.default_rng(0)
    ours = highest = 0
    for run in range(3):
        plots = rng.normal(means, 755)
        answers = answers_after_one_plot(tmp_path / str(run), plots, tasks, arms, **settings)
        ours += gaps[range(36), answers].mean()
        highest += gaps[range(36), plots.argmax(axis=1)].mean()
    assert ours < 0.9 * highest
    shifted = plots + rng.normal(0, 1e5, (36, 1))
    assert (answers_after_one_plot(tmp_path / "shifted", shifted, tasks, arms, **settings) == answers).all()


def test_a_column_of_means_is_not_taken_for_totals(path):
    study = rb.Study.create(path, ["x"], ["a", "b"], epsilon=0.1)
    table = pd.DataFrame({"task": "x", "arm": ["a", "b"], "mean": [10.5, 12.0], "n": [2, 50]})
    study.add(table, reward_column="mean", count_column="n")
    assert rows(path, HELD) == [(0, 0, 21, 2), (0, 1, 600, 50)]
