"""Studies under the goals with terms: their proofs through changes, prices, samples, and how calls are made."""

import itertools
import json

import numpy as np
import pytest
from studies.helpers import MEANS, coin, create, feed, graded

import repbandit_gym as rb
from repbandit_gym.cli import main
from repbandit_gym.studies.batches.telling import Noted
from repbandit_gym.studies.running.journal import Journal, read_journal

pytestmark = pytest.mark.slow
PROOF = {"agent": "CertifiedRepBAI", "items": range(300)}
PRICES = {"a": 1, "b": 10, "c": 0.5}
GOALS = {
    "overall": ({"task_weights": {"x": 1, "y": 3}}, {"x": "b", "y": "b"}),
    "cheapest": ({"margin": 0.3, "prices": PRICES}, {"x": "a", "y": "b"}),
    "versus": ({"baseline": "a", "margin": 0.35}, {"x": ["a"], "y": ["a", "b", "c"]}),
}


def grade(task, arm, item):
    return graded(rb.Pull(0, task, arm, item))


@pytest.mark.thorough
@pytest.mark.parametrize("items", [range(300), None])
@pytest.mark.parametrize("agent", ["CertifiedRepBAI", "BayesRepBAI"])
@pytest.mark.parametrize("goal", GOALS)
def test_a_study_that_is_opened_for_every_batch_finds_the_answer(path, goal, agent, items):
    terms, answers = GOALS[goal]
    create(path, goal=goal, agent=agent, items=items, min_batch=40, **terms)
    study = feed(path, graded if items else coin())
    assert study.done and study.answers == answers
    assert all(study.certified.values()) == (agent == "CertifiedRepBAI")


@pytest.mark.thorough
@pytest.mark.parametrize("items", [range(300), None])
@pytest.mark.parametrize("goal", GOALS)
def test_a_typo_and_its_correction_leave_the_proof_as_it_was(path, goal, items):
    terms, answers = GOALS[goal]
    study = create(path, goal=goal, agent="CertifiedRepBAI", items=items, **terms)
    feed(path, graded if items else coin(), reopen=False)
    pulls = study.pulls
    first = study.results()["reward"][0]
    study.correct(1, 1 - first)
    study.correct(1, first)
    assert study.done and study.pulls == pulls and study.answers == answers and all(study.certified.values())


def test_a_new_task_withdraws_the_overall_proof(path):
    study = create(path, tasks=["x"], goal="overall", task_weights={"x": 1}, **PROOF)
    study.run(grade, progress=False)
    assert study.answers == {"x": "a"}
    with pytest.raises(rb.InputError, match="no weight"):
        study.update(add_tasks=["y"])
    study.update(add_tasks=["y"], task_weights={"y": 9})
    assert not any(study.certified.values())
    study.run(grade, progress=False)
    assert study.answers == {"x": "b", "y": "b"} and all(study.certified.values())


def test_a_failing_cell_leaves_no_task_with_an_overall_proof(path):
    def measure(task, arm, item):
        return 1 / 0 if (task, arm) == ("x", "b") else grade(task, arm, item)

    study = create(path, goal="overall", **PROOF)
    study.run(measure, give_up=True, backoff=0, progress=False)
    assert study.status().failing and not any(study.certified.values())


def versus(path, **changes):
    settings = {"items": range(1000), "reward_range": (0, 1), "delta": 0.05, "agent": "CertifiedRepBAI", "seed": 1}
    return rb.Study.create(
        path,
        ["x"],
        ["old", "new", "other"][: changes.pop("arms", 2)],
        goal="versus",
        baseline="old",
        **settings | changes,
    )


@pytest.mark.thorough
def test_an_identical_model_passes_in_few_calls_against_a_cached_baseline(path, tmp_path):
    lines = "".join(f"x,old,{item},{grade('x', 'a', item)}\n" for item in range(1000))
    (tmp_path / "old.csv").write_text(f"task,arm,item,reward\n{lines}")
    study = versus(path, margin=0.02)
    study.add(tmp_path / "old.csv")
    assert main(["study", "gate", str(path)]) == 3
    calls = []
    study.run(lambda task, arm, item: calls.append(arm) or grade("x", "a", item), progress=False)
    assert set(calls) == {"new"} and len(calls) <= 300
    assert main(["study", "gate", str(path)]) == 0


@pytest.mark.thorough
def test_the_gate_fails_on_one_proven_arm_while_another_is_open(path, capsys):
    study = versus(path, arms=3, margin=0.01, budget=200)
    study.run(lambda task, arm, item: grade("x", "c" if arm == "new" else "a", item), progress=False)
    assert not study.certified["x"]
    assert main(["study", "gate", str(path)]) == 1
    assert "Failed: 'new' in 'x'." in capsys.readouterr().out
    assert study.standings()["verdict"][1:] == ["beaten", "open"] and study.standings()["proven"][1:] == [True, False]


def test_a_heuristic_never_passes_the_gate_and_other_goals_have_none(path, tmp_path):
    versus(path, margin=0.2, agent="BayesRepBAI").run(lambda task, arm, item: grade("x", "a", item), progress=False)
    assert main(["study", "gate", str(path)]) == 3
    create(tmp_path / "best")
    assert main(["study", "gate", str(tmp_path / "best")]) == 2
    with pytest.raises(rb.InputError, match="right at the margin"):
        versus(tmp_path / "endless", items="endless")


@pytest.mark.thorough
@pytest.mark.parametrize("agent", ["CertifiedRepBAI", "BayesRepBAI", "Uniform", "LinGapE"])
@pytest.mark.parametrize("factor", [None, 0.5])
def test_the_spend_is_what_the_calls_have_cost_and_keeps_to_its_limit(path, agent, factor):
    paid = []

    def measure(task, arm, item):
        paid.append(PRICES[arm] * (factor or 1))
        reward = grade(task, arm, item)
        return reward if factor is None else {"reward": reward, "cost": paid[-1], "tokens": 7}

    study = create(path, **PROOF | {"agent": agent, "epsilon": 0.001}, prices=PRICES, max_spend=200)
    assert (study.status().spend, study.status().full_spend) == (0, 600 * 11.5)
    study.run(measure, progress=False)
    assert study.done and study.status().spend == sum(paid) <= 200
    assert sum(paid) > 190 or agent == "Uniform" or all(study.certified.values())
    if factor:
        assert sorted(study.results()["cost"]) == sorted(paid) and set(study.results()["tokens"]) == {"7"}


def test_a_raised_max_spend_goes_on_with_the_same_proof(path, tmp_path):
    whole = create(tmp_path / "whole", **PROOF, prices=PRICES)
    whole.run(grade, progress=False)
    study = create(path, **PROOF, prices=PRICES, max_spend=100)
    study.run(grade, progress=False)
    assert study.status().truncated
    study.update(max_spend=10**6)
    study.run(grade, progress=False)
    assert all(study.certified.values()) and study.status().spend == whole.status().spend


def test_prices_may_be_by_cell_and_a_new_arm_needs_one(path):
    study = create(path, **PROOF, prices=PRICES | {("x", "b"): 100})
    assert study.status().full_spend == 300 * (101.5 + 11.5)
    for prices, message in (({}, "'d' has no price"), ({"d": 1, "a": 2}, "cannot change")):
        with pytest.raises(rb.InputError, match=message):
            study.update(add_arms=["d"], prices=prices)
    study.update(add_arms=["d"], prices={"d": 2})
    assert study.status().full_spend == 300 * (103.5 + 13.5)


def test_a_cost_outlasts_a_kill(tmp_path):
    Journal(tmp_path / "journal").note(3, Noted(0.5, {"cost": 2.0, "text": "a b\n"}))
    (reward,) = read_journal(tmp_path / "journal").values()
    assert (reward, reward.notes) == (0.5, {"cost": 2.0, "text": "a b\n"})


@pytest.mark.thorough
@pytest.mark.parametrize("goal", ["best-arm", "overall", "mean-regret"])
@pytest.mark.parametrize("agent", ["CertifiedRepBAI", "BayesRepBAI"])
def test_a_small_sample_ends_unproven_and_meets_no_item_twice(path, agent, goal):
    calls = []

    def measure(*cell):
        calls.append(cell)
        return float(cell[2] % 2)

    study = create(path, agent=agent, items={"x": range(20), "y": range(20, 40)}, sample=True, epsilon=0.01, goal=goal)
    study.run(measure, progress=False)
    assert study.done and not any(study.certified.values()) and len(set(calls)) == len(calls)
    if agent == "CertifiedRepBAI":
        assert study.status().guarantee == "unfinished" and "sample is too small" in study.status().promise


def test_the_promise_says_which_questions_it_is_about(path, tmp_path):
    assert "on these 300 questions" in create(path, **PROOF).status().promise
    sample = create(tmp_path / "sample", **PROOF, sample=True)
    sample.run(grade, progress=False)
    assert all(sample.certified.values()) and "population that the 300 questions" in sample.status().promise
    with pytest.raises(rb.InputError, match="would not stop"):
        create(tmp_path / "other", items=range(9), sample=True, agent="Exhaustive")


@pytest.mark.parametrize("items", [range(300), None])
def test_a_batch_is_measured_arm_by_arm(path, items):
    arms = []
    flip = coin()
    study = create(path, agent="CertifiedRepBAI", items=items)
    study.run(lambda task, arm, *item: arms.append(arm) or flip(rb.Pull(0, task, arm)), progress=False)
    assert len(list(itertools.groupby(arms))) <= 3 * max(study.results()["round"]) < len(arms) / 2


@pytest.mark.thorough
@pytest.mark.parametrize("jobs", [1, 3])
def test_measure_may_take_lists_and_one_bad_item_fails_no_other(path, tmp_path, jobs):
    lists = []

    def measure(pulls):
        lists.append(pulls)
        if len(lists) == 2:
            raise OSError("out of memory")
        return np.array([graded(pull) for pull in pulls])

    study = create(path, **PROOF, min_batch=60)
    study.run(measure, batch_size=8, jobs=jobs, backoff=0, progress=False)
    assert max(map(len, lists)) == 8 and all(len({pull.arm for pull in pulls}) == 1 for pulls in lists)
    assert [[pull] for pull in sorted(lists[1])] == sorted(pulls for pulls in lists[2:] if pulls[0] in lists[1])
    create(tmp_path / "plain", **PROOF, min_batch=60)
    assert feed(tmp_path / "plain", graded).pulls == study.pulls


def test_a_function_of_lists_must_fit(path):
    study = create(path, **PROOF)
    with pytest.raises(rb.InputError, match=r"measure\(pulls\)"):
        study.run(grade, batch_size=4)
    with pytest.raises(rb.MeasurementError, match="a result for each"):
        study.run(lambda pulls: [], batch_size=4, backoff=0, progress=False)


@pytest.mark.thorough
@pytest.mark.parametrize("goal", ["best-arm", "overall", "mean-regret"])
@pytest.mark.parametrize("agent", ["CertifiedRepBAI", "BayesRepBAI"])
def test_min_batch_is_the_least_size_of_a_round(path, agent, goal):
    study = create(path, agent=agent, items="endless", goal=goal, min_batch=50, epsilon=0.02)
    study.run(lambda task, arm, item: float(item % 100 < 40 + 20 * MEANS[task][arm]), progress=False)
    assert np.bincount(study.results()["round"])[1:].min() >= 50


@pytest.mark.parametrize("jobs", [1, 3])
def test_a_callback_follows_each_batch_and_can_stop_the_run(path, jobs):
    seen = []

    def callback(study):
        seen.append(study.pulls)
        return len(seen) == 3

    study = create(path, **PROOF)
    study.run(grade, callback=callback, jobs=jobs, progress=False)
    assert len(seen) == 3 and not study.done
    study.run(grade, callback=callback, progress=False)
    assert study.done and seen[-1] == study.pulls
    assert jobs > 1 or seen == np.cumsum(np.bincount(study.results()["round"])[1:]).tolist()


def test_the_commands_take_the_terms(path, capsys):
    new = ["study", "new", str(path), "--tasks", "x", "--arms", "7", "b", "--items", "1", "2", "--goal", "versus"]
    assert main([*new, "--baseline", "7", "--margin", ".1", "--prices", "{7 = 1, b = 2}", "--max-spend", "9"]) == 0
    assert main(["study", "update", str(path), "--max-spend", "12"]) == 0
    capsys.readouterr()
    main(["study", "status", str(path), "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert (facts["goal"], facts["max_spend"], facts["full_spend"]) == ("versus", 12, 6)


def test_tasks_cannot_share_the_sample_of_an_overall_proof(path):
    with pytest.raises(rb.InputError, match="sample of its own"):
        create(path, **PROOF, goal="overall", sample=True)
    study = create(path, tasks=["x"], **PROOF, goal="overall", sample=True)
    with pytest.raises(rb.InputError, match="sample of its own"):
        study.update(add_tasks=["y"])


def test_the_overall_promise_names_the_arms_that_took_no_part(path):
    assert "lacks 'b'" in create(path, **PROOF, goal="overall", unavailable=[("x", "b")]).status().promise


@pytest.mark.thorough
def test_prices_by_cell_decide_the_cheapest_through_a_correction(path):
    prices = {"x": {"a": 3, "b": 2, "c": 1}, "y": {"a": 1, "b": 2, "c": 3}}
    study = create(path, **PROOF, goal="cheapest", margin=0.85, prices=prices)
    study.run(grade, progress=False)
    study.correct(1, 1 - study.results()["reward"][0])
    study.run(grade, progress=False)
    assert study.answers == {"x": "c", "y": "a"} and all(study.certified.values())


@pytest.mark.parametrize("batch_size", [None, 4])
def test_calls_that_cost_more_than_their_prices_hardly_pass_max_spend(path, batch_size):
    study = create(path, **PROOF, prices=dict.fromkeys("abc", 1), max_spend=600, min_batch=600)
    result = {"reward": 1, "cost": 3}
    study.run(lambda *cell: [result] * len(cell[0]) if batch_size else result, batch_size=batch_size, progress=False)
    assert 600 <= study.status().spend <= 612 and np.ptp(study.status().counts) <= 1


def test_a_failed_call_counts_with_its_cost(path):
    rewards = iter([None, None, 1, 1, 1])
    study = create(path, **PROOF, budget=3)
    study.run(lambda *cell: {"reward": next(rewards), "cost": 2}, backoff=0, progress=False)
    assert study.status().spend == 10


def test_an_arm_that_was_never_available_does_not_pass(path):
    assert versus(path, margin=0.1, unavailable=[("x", "new")]).status().passed is None
