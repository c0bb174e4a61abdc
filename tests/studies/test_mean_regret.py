"""Studies with the goal mean-regret."""

import json
import math
import shutil
from pathlib import Path

import pytest
from studies.helpers import BEST, coin, create, feed
from support import ROOT

import repbandit_gym as rb
from repbandit_gym.cli import main

STAND_INS = Path(__file__).with_name("regret_agents.py")
OWN_ANSWERS = {"x": "c", "y": "c"}


def with_bounds(path, bounds, agent="Stubborn", **changes):
    return create(path, goal="mean-regret", agent=f"{STAND_INS}:{agent}", params={"bounds": bounds}, **changes)


def tell_some(study, count, sign=1):
    """Arm a looks best."""
    study.tell({pull: sign * (pull.arm == "a") for pull in study.ask(count)})


def printed_status(path, capsys, *flags):
    capsys.readouterr()
    assert main(["study", "status", str(path), *flags]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("agent", ["Stubborn", "Believer"])
@pytest.mark.parametrize("sign", [1, -1])
def test_no_guess_replaces_the_answers_that_a_bound_is_about(path, agent, sign):
    study = with_bounds(path, [0.9, 0.4, 0], agent, minimize=sign < 0, reward_range=(-1, 1), budget=17)
    for count, bound in [(1, 0.9), (8, 0.9), (3, 0.4), (2, 0.4)]:
        tell_some(study, count, sign)
        for view in (study, rb.Study.open(path, read_only=True)) if count != 3 else (study,):
            assert view.status().regret_bound == bound
            assert view.answers == OWN_ANSWERS


@pytest.mark.parametrize("agent", ["Stubborn", "Believer"])
def test_without_a_finite_bound_the_best_guess_is_shown(path, agent):
    study = with_bounds(path, ["inf", 0], agent)
    tell_some(study, 9)
    status = study.status()
    assert study.answers == {"x": "a", "y": "a"}
    assert (status.guarantee, status.regret_bound) == ("unfinished", math.inf)
    assert status.claim == "The goal of a mean regret of at most 0.1 is not proven yet, and there is no finite bound."


def test_the_claim_promises_what_is_proven_and_no_more(path, capsys):
    study = with_bounds(path, [1, 0.10004, 0.07])
    tell_some(study, 12)
    status = study.status()
    assert status.guarantee == "unfinished"
    assert "is not proven yet. With probability 0.95, the answers lose at most 0.101 on average" in status.claim
    assert "the tasks' measurements are independent of one another" in status.claim
    tell_some(study, 12)
    assert study.done and not any(study.certified.values())
    facts = json.loads(printed_status(path, capsys, "--json"))
    assert (facts["goal"], facts["guarantee"], facts["regret_bound"]) == ("mean-regret", "proven", 0.07)
    text = " ".join(printed_status(path, capsys, "--assumptions").split())
    assert "at most 0.1 is proven" in text and "at most 0.07 on average" in text
    assert "certified" not in text and "settled" not in text


def test_a_void_proof_has_no_bound_even_after_a_rescue(path):
    study = with_bounds(path, [0.5, 0])
    study.tell(study.ask()[0], 7, keep_out_of_range=True)
    rescued = rb.Study.rescue(path, path.with_name("new"))
    rescued.ask()
    for status in (study.status(), rescued.status()):
        assert (status.goal, status.guarantee, status.regret_bound) == ("mean-regret", "proof void", None)
        assert "is not proven" in status.claim


def test_an_agent_that_ignores_items_has_no_bound(path):
    assert with_bounds(path, [0.5, 0], items=range(9)).status().regret_bound is None


@pytest.mark.parametrize("goal", ["best-arm", "mean-regret"])
def test_a_proof_of_every_task_bounds_the_mean_by_epsilon(path, goal):
    assert create(path, agent="IndRAGE", goal=goal).status().regret_bound == math.inf
    study = feed(path, coin(), reopen=False)
    assert (study.status().guarantee, study.status().regret_bound, study.answers) == ("proven", 0.1, BEST)
    assert set(study.certified.values()) == {goal == "best-arm"}


@pytest.mark.parametrize("name", ["v1-certified", "v2-certified", "v3-items"])
def test_a_file_without_a_goal_wants_the_best_arms(path, name):
    shutil.copy(ROOT / "tests" / "formats" / f"study-{name}.study", path)
    status = rb.Study.open(path).status()
    assert (status.goal, status.regret_bound) == ("best-arm", math.inf)


def test_the_goal_is_a_flag_and_a_wrong_one_is_refused(path, capsys):
    with pytest.raises(rb.InputError, match="mean-regret"):
        create(path, goal="mean_regret")
    names = ["--tasks", "x", "--arms", "a", "b"]
    assert main(["study", "new", str(path), *names, "--goal", "mean-regret", "--budget", "9"]) == 0
    facts = json.loads(printed_status(path, capsys, "--json"))
    assert (facts["goal"], facts["guarantee"], facts["regret_bound"]) == ("mean-regret", "heuristic", None)


@pytest.mark.parametrize("items", [range(1000), "endless"])
def test_each_task_meets_items_of_its_own(path, items):
    pulls = with_bounds(path, [1, 0], tasks=range(30), items=items).ask(999)
    orders = {tuple(pull.item for pull in pulls if (pull.task, pull.arm) == (str(task), "a")) for task in range(30)}
    assert len(orders) == 30
