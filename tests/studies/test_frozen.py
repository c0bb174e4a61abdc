"""The main agents go on from the state that a frozen file holds."""

import shutil

import numpy as np
import pytest
from studies.helpers import BEST, coin, feed, graded, rows
from support import ROOT

import repbandit_gym as rb

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("agent", ["certified", "bayes"])
def test_a_frozen_study_on_items_goes_on(path, agent):
    shutil.copy(ROOT / "tests" / "formats" / f"study-v3-{agent}-items.study", path)
    columns = ", ".join(column[1] for column in rows(path, "PRAGMA table_info(pulls)"))
    told_before = rows(path, f"SELECT {columns} FROM pulls WHERE reward IS NOT NULL")
    study = rb.Study.open(path)
    assert study.pending and study.unasked and not study.done
    study.tell({pull: graded(pull) for pull in study.pending})
    study = feed(path, graded, reopen=False)
    assert study.done and study.answers == BEST
    assert study.status().regret_bound == (0.02 if agent == "certified" else None)
    assert set(told_before) < set(rows(path, f"SELECT {columns} FROM pulls"))
    assert len(rows(path, "SELECT DISTINCT task, arm, item FROM pulls")) == study.pulls < 600


def test_a_frozen_proof_of_mean_regret_keeps_its_bound_and_goes_on(path):
    shutil.copy(ROOT / "tests" / "formats" / "study-v3-certified-mean.study", path)
    study = rb.Study.open(path)
    assert study.pending and 0.05 < study.status().regret_bound < 1
    study.tell({pull: coin(pull.id)(pull) for pull in study.pending})
    status = feed(path, coin(), reopen=False).status()
    assert (status.guarantee, study.answers) == ("proven", BEST) and status.regret_bound <= 0.05


def test_a_baseline_of_release_0_2_goes_on_though_it_would_now_pull_otherwise(path):
    shutil.copy(ROOT / "tests" / "formats" / "study-v1-track-and-stop.study", path)
    told = rb.Study.open(path).pulls
    study = feed(path, lambda pull: float(pull.arm == "a"), most=3)
    assert study.pulls == told + 3 and "starts" not in study.status().claim


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["draws", "pool", "mean", "mean-pool"])
def test_a_frozen_study_settles_its_stored_stakes_again(path, kind):
    shutil.copy(ROOT / "tests" / "formats" / f"study-v5-{kind}.study", path)
    study = rb.Study.open(path)
    before = study.status()
    assert study.pending and before.regret_bound > 0.02 and (before.certified.any() or "mean" in kind)
    study.update(epsilon=0.021)
    study.update(epsilon=0.02)
    after = study.status()
    assert after.certified.tolist() == before.certified.tolist()
    assert after.regret_bound == pytest.approx(before.regret_bound)
    measure = graded if "pool" in kind else coin()
    study.tell({pull: measure(pull) for pull in study.pending})
    status = feed(path, measure, reopen=False).status()
    assert (status.guarantee, study.answers) == ("proven", BEST) and "starts" not in status.claim


@pytest.mark.parametrize("kind", ["draws", "pool", "mean", "mean-pool"])
def test_a_frozen_study_goes_on_from_its_stored_state(path, kind):
    shutil.copy(ROOT / "tests" / "formats" / f"study-v5-{kind}.study", path)
    study = rb.Study.open(path)
    measure = graded if "pool" in kind else coin()
    study.tell({pull: measure(pull) for pull in study.pending})
    status = feed(path, measure).status()
    assert (status.guarantee, study.answers) == ("proven", BEST) and "starts" not in status.claim


def test_a_baseline_with_a_missing_cell_goes_on_though_it_would_now_pull_otherwise(path):
    shutil.copy(ROOT / "tests" / "formats" / "study-v5-top-two.study", path)
    told = rb.Study.open(path).pulls
    assert feed(path, lambda pull: float(pull.arm == "a"), most=2).pulls == told + 10


def test_a_frozen_study_keeps_its_changes_and_goes_on(path):
    shutil.copy(ROOT / "tests" / "formats" / "study-v4-changed.study", path)
    study = rb.Study.open(path)
    results = study.results()
    assert results["state"][0] == "abandoned" and results["was"][1] == "0.5" and results["field"][1] == "north"
    study.tell({pull: coin(pull.id)(pull) for pull in study.pending})
    study = feed(path, coin(), reopen=False)
    assert study.answers == BEST and all(study.certified.values())
    assert "abandoned (2 so far)" in study.status().claim


@pytest.mark.parametrize(
    ("kind", "told", "measure", "answers"),
    [
        ("overall", 36, graded, {"x": "a", "y": "a"}),  # The first task weighs three times as much.
        ("overall-draws", 42, None, {"x": "a", "y": "a"}),
        ("cheapest", 18, None, BEST),
        ("bayes-prices", 10, None, BEST),
        ("versus", 48, graded, {"x": ["a", "b", "c"], "y": ["b"]}),
        ("harness", 12, graded, BEST),
    ],
)
def test_a_frozen_study_keeps_its_question_and_goes_on(path, kind, told, measure, answers):
    shutil.copy(ROOT / "tests" / "formats" / f"study-v5-{kind}.study", path)
    study = rb.Study.open(path)
    assert (study.pulls, len(study.pending)) == (told, 3)
    assert study.status().spend == {"cheapest": 65.5, "bayes-prices": 33.5}.get(kind)
    assert (study._file.definition.harness is not None) == (kind == "harness")
    measure = measure or coin()
    study.tell({pull: measure(pull) for pull in study.pending})
    study = feed(path, measure, reopen=False)
    assert study.done and study.answers == answers
    assert study.status().guarantee == ("heuristic" if "bayes" in kind else "proven")
    assert "starts" not in study.status().claim


def test_a_frozen_study_goes_on_with_its_bets_on_the_dependence(path):
    shutil.copy(ROOT / "tests" / "formats" / "study-v5-dependent.study", path)
    means = rb.make_instance("soare-multi", num_tasks=12, dim=3, angle=0.3).means
    rng = np.random.default_rng(1)

    def measure(pull):
        return rng.normal(means[int(pull.task), int(pull.arm)])

    study = rb.Study.open(path)
    study.tell({pull: measure(pull) for pull in study.pending})
    status = feed(path, measure, reopen=False).status()
    assert status.answers.tolist() == means.argmax(axis=1).tolist()
    assert status.guarantee == "proven" and "starts" not in status.claim
