"""`Study.run` tells an outage from an item or a cell that fails, and outlasts a kill."""

import contextlib
import functools
import itertools
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import PureWindowsPath

import pytest
from studies.helpers import BEST, MEANS, create, rows

import repbandit_gym as rb
from repbandit_gym.cli import main
from repbandit_gym.studies.store.file import uri_of

pytestmark = pytest.mark.slow

PROVER = "CertifiedRepBAI"
QUICKLY = {"retries": 1, "backoff": 0, "progress": False}
KINDS = pytest.mark.parametrize("items", [None, range(200), "endless"], ids=["draws", "pool", "endless"])


def exact(task, arm, item=None):
    return MEANS[task][arm]


def dying(*_):
    os.kill(os.getpid(), 9)


@KINDS
@pytest.mark.parametrize("agent", ["BayesRepBAI", PROVER])
@pytest.mark.parametrize("good_calls", [0, 17])
@pytest.mark.parametrize("option", [{"give_up": True}, {"on_failure": 0}], ids=["give_up", "on_failure"])
@pytest.mark.thorough
def test_an_outage_is_blamed_on_no_arm(path, items, agent, good_calls, option):
    calls = itertools.count()
    study = create(
        path, agent=agent, items=items, epsilon=0.05, budget=900, params={} if agent == PROVER else {"rounds": 9}
    )
    with pytest.raises(rb.MeasurementError):
        study.run(lambda *cell: exact(*cell) / (next(calls) < good_calls), **option, **QUICKLY)
    status = study.status()
    assert study.pulls == good_calls and status.available.all() and not status.failing
    study.run(exact, **QUICKLY)
    assert study.answers == BEST and not study.status().lost and all(study.certified.values()) == (agent == PROVER)


def test_a_worker_that_dies_is_an_outage(path):
    study = create(path, agent=PROVER)
    with ProcessPoolExecutor(1) as pool, pytest.raises(rb.MeasurementError, match="no arm is blamed"):
        study.run(dying, executor=pool, give_up=True, **QUICKLY)
    assert study.status().available.all() and not study.status().failing


@KINDS
@pytest.mark.thorough
def test_a_new_run_tries_a_failing_cell_again(path, items):
    study = create(path, agent=PROVER, items=items)
    for _ in range(2):
        study.run(lambda *cell: exact(*cell) / (cell[:2] != ("x", "a")), give_up=True, time_limit=60, **QUICKLY)
        assert study.status().failing == (("x", "a"),) and study.certified == {"x": False, "y": True}
        assert study.done
    study.run(exact, **QUICKLY)
    assert study.answers == BEST and all(study.certified.values()) and not study.status().failing


def test_a_question_that_always_fails_counts_against_the_claim_and_the_run_goes_on(path):
    study = create(path, agent=PROVER, items=range(20), epsilon=0)
    bad_item = study.ask(1)[0].item
    study.run(lambda *cell: exact(*cell) / (cell[2] != bad_item), give_up=True, **QUICKLY)
    assert study.answers == BEST and all(study.certified.values()) and study.status().lost


def test_on_failure_scores_the_items_that_fail_and_the_claim_counts_them(path):
    study = create(path, agent=PROVER, tasks=["x"], items=range(12), epsilon=0)

    def measure(task, arm, item):
        return {"a": 0.52, "b": 0.5, "c": 0.2}[arm] / (arm != "a" or item not in (3, 7))

    study.run(measure, on_failure=0, **QUICKLY)
    assert study.answers["x"] == "b" and study.certified["x"] and "(2 failures scored)" in study.status().claim


def test_on_failure_never_scores_an_arm_whose_provider_is_down(path):
    study = create(path, agent=PROVER, items=range(200))
    study.run(lambda *cell: exact(*cell) / (cell[1] != "a"), on_failure=0, give_up=True, **QUICKLY)
    assert not study.status().counts[:, 0].any() and not any(study.certified.values())


def test_a_score_outside_the_range_is_refused(path):
    with pytest.raises(rb.InputError, match="on_failure"):
        create(path).run(exact, on_failure=-1)


@pytest.mark.thorough
def test_a_call_that_kills_its_process_is_counted_and_no_earlier_result_is_lost(path):
    create(path, agent=PROVER, epsilon=0.01)
    program = """
import contextlib
import functools
import itertools, os, sys
import repbandit_gym as rb
calls = itertools.count(1)
rb.Study.open(sys.argv[1]).run(lambda *_: 0.5 if next(calls) <= 100 else os.kill(os.getpid(), 9), progress=False)
"""
    assert subprocess.run([sys.executable, "-c", program, path], check=False).returncode == -9
    study = rb.Study.open(path)
    assert rb.Study.open(path, read_only=True).pulls == study.pulls == 100
    study.run(exact, progress=False)
    assert study.status().failures == 1 and "1 pull whose process was killed" in study.status().claim
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("loop", ["study.pending or study.ask(100)", "study.ask(100)"])
@pytest.mark.thorough
def test_the_loop_of_the_manual_resumes_after_a_kill_between_ask_and_tell(path, loop):
    study = create(path, agent=PROVER)
    program = "import os, sys, repbandit_gym as rb; rb.Study.open(sys.argv[1]).ask(100); os.kill(os.getpid(), 9)"
    subprocess.run([sys.executable, "-c", program, path], check=False)
    while pulls := (study.pending if "pending" in loop else []) or study.ask(100):
        study.tell({pull: exact(pull.task, pull.arm) for pull in pulls})
    assert study.answers == BEST and all(study.certified.values())


def test_a_reward_within_rounding_of_the_range_is_its_end(path):
    study = create(path, agent=PROVER)
    study.tell(study.ask(1), [-1e-17])
    study.run(lambda task, arm: (1 + 2.3e-16) * (arm == BEST[task]), progress=False)
    assert all(study.certified.values()) and set(study.results()["reward"]) == {0, 1}


def test_a_lone_surrogate_stays_text(path, tmp_path):
    study = create(path, budget=12)
    first = study.ask(1)[0]
    study.tell(first, 1, notes={first: "caf\udce9"})
    errors = iter([OSError("no file caf\udce9")])

    def measure(task, arm):
        for error in errors:
            raise error
        return exact(task, arm)

    study.run(measure, **QUICKLY)
    assert main(["study", "results", str(path), "--out", str(tmp_path / "all.csv")]) == 0
    assert (tmp_path / "all.csv").read_text(encoding="utf-8").count(r"caf\udce9") == 2


def test_results_are_stored_in_groups(path):
    study = create(path, budget=600, params={"rounds": 2})
    study.run(exact, progress=False)
    assert study.pulls == 600 and len(rows(path, "SELECT DISTINCT time FROM pulls")) < 200


def test_the_uri_of_a_network_path_has_no_authority():
    assert uri_of(PureWindowsPath(r"\\server\share\a b.study"), "rw") == "file:////server/share/a%20b.study?mode=rw"


@pytest.mark.parametrize("is_limited", [lambda task, arm: arm == "a", lambda task, arm: True], ids=["arm", "service"])
def test_a_rate_limit_is_never_scored(path, is_limited):
    calls = itertools.count()
    study = create(path, agent=PROVER, items=range(60))

    def measure(task, arm, item):
        return exact(task, arm) / (not is_limited(task, arm) or next(calls) % 23 < 3)

    with contextlib.suppress(rb.MeasurementError):
        study.run(measure, on_failure=0, **QUICKLY)
    assert study.status().failures > 20 and not study.status().scored


@pytest.mark.parametrize("good_calls", [0, 20])
def test_a_task_whose_backend_is_down_is_never_scored(path, good_calls):
    calls = itertools.count()
    study = create(path, agent=PROVER, items=range(200), epsilon=0.01)
    with pytest.raises(rb.MeasurementError):
        study.run(lambda *cell: exact(*cell) / (next(calls) < good_calls or cell[0] == "y"), on_failure=0, **QUICKLY)
    assert not study.status().scored


@KINDS
def test_a_cell_that_never_works_is_scored_while_its_arm_and_task_do(path, items):
    study = create(path, agent=PROVER, items=items)
    study.run(lambda *cell: exact(*cell) / (cell[:2] != ("x", "a")), on_failure=0, **QUICKLY)
    assert study.answers == {"x": "b", "y": "b"} and all(study.certified.values()) and study.status().scored


@pytest.mark.thorough
def test_items_that_an_earlier_run_lost_show_no_outage_and_can_be_scored(path):
    def measure(task, arm, item):
        return (0.5 + 0.01 * (arm == "a")) / (item % 4 > 0)

    study = create(path, agent=PROVER, items=range(40), epsilon=0)
    for _ in range(2):
        study.run(measure, give_up=True, **QUICKLY)
        assert study.done and study.status().lost == 60
    study.run(measure, on_failure=0, **QUICKLY)
    assert all(study.certified.values()) and study.status().scored == 60


@pytest.mark.parametrize("agent", [PROVER, "SequentialHalving"])
@pytest.mark.parametrize("start", range(0, 40, 8))
@pytest.mark.thorough
def test_a_short_outage_on_fresh_draws_leaves_every_cell_in_the_study(path, agent, start):
    calls = itertools.count()
    study = create(path, agent=agent, budget=200)
    with contextlib.suppress(rb.MeasurementError):
        study.run(lambda *cell: exact(*cell) / (not 0 <= next(calls) - start < 30), give_up=True, **QUICKLY)
    assert study.status().available.all() and not study.status().failing


def test_no_cell_is_down_before_a_pull_has_had_its_retries(path):
    calls = itertools.count()
    study = create(path, budget=120, params={"rounds": 1})
    study.run(lambda *cell: exact(*cell) / (next(calls) > 60), give_up=True, retries=70, backoff=0, progress=False)
    assert study.pulls == 120 and not study.status().failing


@pytest.mark.parametrize("arms_that_stay_up", ["", "bc"])
def test_an_outage_behind_a_cache_of_responses_is_not_scored(path, arms_that_stay_up):
    calls = itertools.count()

    @functools.cache
    def measure(task, arm, item):
        return exact(task, arm) / (next(calls) < 18 or arm in arms_that_stay_up)

    study = create(path, agent=PROVER, items=range(200), epsilon=0.01)
    with pytest.raises(rb.MeasurementError):
        study.run(measure, on_failure=0, **QUICKLY)
    assert not study.status().scored


@pytest.mark.thorough
def test_under_a_budget_an_arm_that_fails_on_half_of_the_items_is_scored_for_it(path):
    study = create(path, tasks=["x"], items=range(400), budget=150)

    def measure(task, arm, item):
        return {"a": 0.9, "b": 0.7, "c": 0.1}[arm] / (arm != "a" or item % 2)

    study.run(measure, on_failure=0, **QUICKLY)
    assert study.answers["x"] == "b" and study.status().scored > 3 * study.status().lost
