"""Abandoning pulls, correcting results and updating a study."""

import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from studies.helpers import BEST, MEANS, PLUGIN, coin, create, feed
from support import ROOT

import repbandit_gym as rb
from repbandit_gym.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("bets_on_the_mean")]

PROVER = "CertifiedRepBAI"
GROWN = {task: {**arms, "d": 0.5} for task, arms in MEANS.items()} | {"z": {"a": 0.1, "b": 0.2, "c": 0.1, "d": 0.9}}


def fill(name, cell_of, **own_columns):
    """Fill a sheet in as a user would, and return its rows."""
    with open(name, encoding="utf-8-sig", newline="") as file:
        lines = [line | {"reward": cell_of(line)} | own_columns for line in csv.DictReader(file)]
    pd.DataFrame(lines).to_csv(name, index=False)
    return lines


def test_a_trial_of_three_seasons_through_sheets_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    yields = {"old": 10_000, "good": 11_000, "poor": 9000, "new": 12_000}
    rng = np.random.default_rng(0)

    def command(name, *arguments):
        return main(["study", name, "trial", *map(str, arguments)])

    def harvest(line):
        return round(rng.normal(yields[line["arm"]], 100))

    sites = ["--tasks", "north", "south", "--arms", "old", "good", "poor"]
    assert command("new", *sites, "--budget", 36, "--param", "rounds=3", "--seed", 0) == 0
    assert command("ask", "--out", "1.csv") == 0
    first = fill("1.csv", lambda line: {"1": "lost", "2": 99_000}.get(line["id"]) or harvest(line), field="A")
    assert command("tell", "1.csv") == 0
    assert command("ask", "--out", "2.csv") == 0
    second = fill("2.csv", harvest, field="B")
    assert command("tell", "2.csv") == 0

    fill("1.csv", lambda line: 9900 if line["id"] == "2" else line["reward"])
    assert command("tell", "1.csv") == 2 and "correct" in capsys.readouterr().err
    assert command("tell", "1.csv", "--correct") == 0
    assert command("update", "--add-arms", "new", "--add-tasks", "east", "--budget", 72) == 0
    assert command("ask", "--out", "3.csv") == 0
    third = fill("3.csv", harvest)
    assert command("tell", "3.csv") == 0

    assert len(first) - 1 + len(second) + len(third) == 72
    capsys.readouterr()
    assert command("status", "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["done"] and facts["budget_left"] == 0
    assert [task["answer"] for task in facts["tasks"].values()] == ["new"] * 3
    assert command("status") == 0
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 80 and "e+" not in text

    assert command("results", "--out", "all.csv") == 0
    table = pd.read_csv("all.csv").set_index("id")
    assert table.state[1] == "abandoned" and table.reward[2] == 9900 and "99000" in str(table.was[2])
    assert table.groupby("round").size().tolist() == [len(first), len(second), len(third)]
    assert table.field.value_counts().to_dict() == {"A": len(first), "B": len(second)}


@pytest.mark.parametrize("items", [None, range(400), "endless"], ids=["draws", "pool", "endless"])
@pytest.mark.parametrize("agent", ["BayesRepBAI", PROVER])
@pytest.mark.thorough
def test_a_study_ends_rightly_after_every_kind_of_change(path, agent, items):
    study = create(path, agent=agent, items=items)
    measure = coin(0, GROWN)
    lost, *others = study.ask(10**4)
    study.tell({pull: measure(pull) for pull in others})
    study.abandon(lost)
    feed(path, measure, most=2)
    study.correct(others[0], 0.5)
    study.update(add_tasks=["z"], add_arms=["d"], unavailable=[("x", "a")])
    study = feed(path, measure, reopen=False)
    assert study.done and study.answers == {"x": "d", "y": "b", "z": "d"}
    assert all(study.certified.values()) == (agent == PROVER)
    assert study.results()["reward"][lost.id - 1] is None


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"agent": PLUGIN}, {"agent": PROVER, "goal": "mean-regret"}, {"goal": "top:1"}])
def test_every_agent_and_goal_goes_on_after_a_lost_pull(path, options):
    create(path, **options, epsilon=0.3)
    study = feed(path, coin(), most=1)
    study.abandon(study.ask(1))
    study = feed(path, coin(1), reopen=False)
    assert study.done and [answer[0] for answer in study.answers.values()] == list(BEST.values())


def test_a_lost_pull_costs_no_certificate_and_its_budget_returns(path):
    create(path, agent=PROVER, budget=1500, epsilon=0.001)
    measure = coin(0, {"x": {"a": 1, "b": 0, "c": 0}, "y": {"a": 0.5, "b": 0.5, "c": 0.5}})
    while not (study := feed(path, measure, most=1)).certified["x"]:
        assert not study.done
    study.abandon(study.ask(1), "hail")
    study = feed(path, measure, reopen=False)
    assert study.certified["x"] and study.pulls == 1500
    assert "abandoned (1 so far)" in study.status().claim and "start again" not in study.status().claim


@pytest.mark.parametrize(
    ("change", "still_certified"),
    [
        (lambda study: study.update(add_arms=["d"]), {"x": False, "y": False}),
        (lambda study: study.update(unavailable=[("x", "a")]), {"x": False, "y": True}),
        (lambda study: study.update(unavailable=[("x", "c")]), {"x": True, "y": True}),
    ],
)
def test_a_change_withdraws_the_certificates_that_it_could_make_false(path, change, still_certified):
    create(path, agent=PROVER)
    study = feed(path, lambda pull: pull.arm == BEST[pull.task], reopen=False)
    assert all(study.certified.values())
    change(study)
    for view in (study, rb.Study.open(path, read_only=True)):
        assert view.certified == still_certified


@pytest.mark.thorough
@pytest.mark.parametrize("items", [None, range(400)], ids=["draws", "pool"])
def test_wrong_results_prove_nothing_once_they_are_corrected(path, items):
    create(path, agent=PROVER, items=items)
    study = feed(path, lambda pull: pull.arm == "c", reopen=False)
    assert study.answers == {"x": "c", "y": "c"} and all(study.certified.values())
    results = study.results()
    for number, task, arm in zip(results["id"], results["task"], results["arm"], strict=True):
        study.correct(number, arm == BEST[task])
    assert not any(study.certified[task] and study.answers[task] == "c" for task in BEST)
    study = feed(path, lambda pull: pull.arm == BEST[pull.task], reopen=False)
    assert study.answers == BEST and all(study.certified.values())


@pytest.mark.thorough
@pytest.mark.parametrize("items", [None, range(400)], ids=["draws", "pool"])
@pytest.mark.parametrize("goal", ["best-arm", "mean-regret"])
def test_a_larger_budget_lets_a_proof_go_on(path, goal, items):
    create(path, agent=PROVER, budget=20, goal=goal, items=items)
    study = feed(path, coin())
    assert study.done and study.status().guarantee == "unfinished"
    with pytest.raises(rb.InputError, match="below the 20 pulls"):
        study.update(budget=19)
    study.update(budget=5000)
    status = feed(path, coin(1), reopen=False).status()
    assert status.guarantee == "proven" and "start again" not in status.claim and study.answers == BEST


def test_a_refused_change_changes_nothing(path):
    study = create(path, budget=60)
    told, pending = study.ask(2)
    study.tell(told, 1)
    before = path.read_bytes()
    for change in [
        lambda: study.abandon([pending, told]),
        lambda: study.abandon(99),
        lambda: study.correct(pending, 1),
        lambda: study.correct(told, np.nan),
        lambda: study.correct(told, 7),
        lambda: study.update(add_tasks=["x"]),
        lambda: study.update(add_arms=["d"], budget=1),
        lambda: study.update(unavailable=[("x", "nobody")]),
        lambda: study.update(unavailable=[("x", arm) for arm in "abc"]),
    ]:
        with pytest.raises(rb.InputError):
            change()
    assert path.read_bytes() == before and study.status().arms == ["a", "b", "c"]


def test_pandas_and_polars_take_the_results(path):
    study = create(path)
    first, second, third = study.ask(3)
    study.tell(first, 1, notes={first: {"reward": "=SUM(A1)", "who": "lab 2"}})
    study.fail(second, "rain")
    study.abandon(third, "hail")
    for table in (pd.DataFrame(study.results()), pl.DataFrame(study.results())):
        assert list(table["state"]) == ["told", "pending", "abandoned"] and list(table["failures"]) == [0, 1, 0]
        assert table["reward (note)"][0] == "=SUM(A1)" and table["cause"][2] == "hail" and table["time"][0].year > 2000


@pytest.mark.parametrize("call", ["abandon(study.pending)", "correct(1, 0.5)", "update(add_tasks=['z'], budget=900)"])
def test_a_kill_within_a_change_leaves_none_of_it(path, call):
    study = create(path, agent=PROVER, items=range(100))
    feed(path, coin(), most=1).ask(2)
    before = study.results()
    program = f"""
import os, sys
import repbandit_gym as rb
from repbandit_gym.studies.changing import changes
study = rb.Study.open(sys.argv[1])


def die_after(write):
    return lambda *arguments, **options: (write(*arguments, **options), os.kill(os.getpid(), 9))


for name in ("abandon", "correct", "update"):  # All of the change is written, and not yet committed.
    setattr(changes, name, die_after(getattr(changes, name)))
study.{call}
"""
    assert subprocess.run([sys.executable, "-c", program, path], check=False).returncode == -9
    study = rb.Study.open(path)
    assert study.results() == before and study.status().tasks == ["x", "y"]


@pytest.mark.parametrize("name", ["v1-bayes", "v1-certified", "v2-sharing", "v3-certified-items"])
def test_a_study_of_an_earlier_format_can_be_changed(path, name):
    shutil.copy(ROOT / "tests" / "formats" / f"study-{name}.study", path)
    before = rb.Study.open(path, read_only=True).results()
    study = rb.Study.open(path)
    assert study.results() == before
    told = before["id"][before["state"].index("told")]
    study.abandon(study.pending)
    study.correct(told, None)
    study.update(budget=study.pulls + 30)
    study = feed(path, lambda pull: pull.id % 2)
    assert study.done and study.results()["was"][told - 1] == repr(before["reward"][told - 1])


def test_a_batch_that_the_budget_cuts_proves_nothing_until_it_is_whole(path, tmp_path):
    def measure(pull):
        return 0.5 if pull.task == "y" else pull.arm == "a"

    unlimited = create(tmp_path / "unlimited", agent=PROVER, epsilon=0.05)
    while not unlimited.certified["x"]:
        deciding = unlimited.ask(10**4)
        unlimited.tell({pull: measure(pull) for pull in deciding})

    create(path, agent=PROVER, epsilon=0.05, budget=deciding[-1].id - 1)
    study = feed(path, measure, reopen=False)
    assert study.done and not study.certified["x"]
    study.update(budget=deciding[-1].id)
    assert not study.certified["x"]
    assert feed(path, measure, reopen=False).certified["x"]


@pytest.mark.filterwarnings("ignore::repbandit_gym.AssumptionWarning")
def test_a_new_start_keeps_what_was_refuted(path):
    create(path, agent=PROVER, reward_range=None, budget=3000)
    study = feed(path, coin(), reopen=False)
    for change in (lambda: None, lambda: study.update(add_tasks=["z"]), lambda: study.correct(1, 0.5)):
        change()
        assert study.status().guarantee == "proof void" and "Gaussian noise" in study.status().claim


def test_a_result_for_an_abandoned_item_corrects_the_later_one(path):
    study = create(path, agent=PROVER, tasks=["x"], items=range(5), epsilon=0)
    lost = next(pull for pull in study.ask(100) if pull.arm == "b")
    study.abandon(lost)
    study.tell({pull: 0.5 + 0.01 * (pull.arm == "a") for pull in study.pending})
    study = feed(path, lambda pull: 0.5 + 0.01 * (pull.arm == "a"))
    assert study.answers == {"x": "a"} and study.certified["x"]
    study.correct(lost, 1.0)
    assert study.answers == {"x": "b"}
    assert feed(path, lambda pull: 0.5 + 0.01 * (pull.arm == "a")).certified["x"]


def test_the_answers_outlast_a_correction_when_no_budget_is_left(path):
    create(path, agent=PROVER, goal="mean-regret", budget=60)
    study = feed(path, lambda pull: pull.arm == "c")
    study.correct(1, 0.25)
    assert study.answers == {"x": "c", "y": "c"} and study.pulls <= 60


@pytest.mark.filterwarnings("ignore::repbandit_gym.AssumptionWarning")
def test_a_first_budget_may_change_the_kind_of_run(path):
    create(path, agent=PROVER, goal="mean-regret", epsilon=0)
    feed(path, coin(), most=2).update(budget=300)
    assert feed(path, coin(1), reopen=False).done


def test_a_rescue_keeps_the_results_of_retired_cells(path, tmp_path):
    create(path, budget=30, params={"rounds": 1})
    feed(path, coin()).update(unavailable=[("x", "c")])
    rb.Study.rescue(path, tmp_path / "new").export(tmp_path / "all.csv")
    assert len(pd.read_csv(tmp_path / "all.csv")) == 30


def test_new_tasks_get_the_budget_that_came_with_them(path):
    close = {task: {"a": 0.5, "b": 0.5, "c": 0.1} for task in "uvwxyz"}
    create(path, tasks=["u", "v", "w", "x", "y"], budget=200, params={"rounds": 4})
    feed(path, coin(0, close), reopen=False).update(add_tasks=["z"], budget=240)
    assert feed(path, coin(1, close), reopen=False).status().counts[5].sum() >= 30


@pytest.mark.thorough
@pytest.mark.parametrize("reopen", [False, True])
@pytest.mark.parametrize("budget", [12, 40])
def test_a_result_from_before_a_new_start_may_be_the_only_one(path, reopen, budget):
    study = create(path, budget=budget)
    study.ask(100)
    study.update(unavailable=[("y", "c")])
    study.tell({pull: coin()(pull) for pull in study.pending})
    assert feed(path, coin(), reopen=reopen).pulls == budget


@pytest.mark.thorough
@pytest.mark.parametrize("reopen", [False, True])
def test_earlier_observations_may_come_while_the_first_batch_is_out(path, reopen):
    study = create(path, budget=40)
    out = study.ask(100)
    study.add(pd.DataFrame({"task": [out[0].task], "arm": ["a"], "reward": [0.8]}))
    study = rb.Study.open(path) if reopen else study
    study.tell(dict.fromkeys(out, 0.2))
    study.run(lambda task, arm: MEANS[task][arm], progress=False)
    assert study.pulls == 40
