"""Studies whose answer is a list of arms."""

import json

import pytest
from studies.helpers import PLUGIN, coin, create, feed

import repbandit_gym as rb
from repbandit_gym.cli import main

pytestmark = pytest.mark.slow

RIGHT = {
    "top:2": {"x": ["a", "b"], "y": ["a", "b"]},
    "above:0.85": {"x": [], "y": ["b"]},
    "below:0.55": {"x": ["b", "c"], "y": ["a", "c"]},
}
MEANS = {"x": {"a": 0.7, "b": 0.4, "c": 0}, "y": {"a": 0.4, "b": 1, "c": 0.05}}


@pytest.mark.thorough
@pytest.mark.parametrize("goal", RIGHT)
@pytest.mark.parametrize(("agent", "items"), [("BayesRepBAI", None), ("CertifiedRepBAI", range(150))])
def test_the_answers_are_lists_of_names(path, agent, items, goal):
    study = create(path, agent=agent, items=items, goal=goal, minimize=goal.startswith("below"))
    assert study.answers == {"x": None, "y": None}
    feed(path, coin(means=MEANS), most=2)
    study = feed(path, coin(1, MEANS), reopen=False)
    assert study.answers == RIGHT[goal] and set(study.certified.values()) == {agent == "CertifiedRepBAI"}


def test_status_shows_sets_in_text_json_and_a_picture(path, capsys):
    study = create(path, agent="CertifiedRepBAI", goal=rb.Above(0.85))
    first = study.ask(1)[0]
    study.tell({first: 1})
    assert study.answers[first.task] == [first.arm]
    feed(path, coin(means=MEANS), reopen=False)
    assert main(["study", "status", str(path), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert {task: own["answer"] for task, own in facts["tasks"].items()} == RIGHT["above:0.85"]
    assert "further than 0.1 from 0.85" in facts["claim"]
    assert main(["study", "status", str(path), "--picture", str(path.with_suffix(".png"))]) == 0
    assert "(none)" in capsys.readouterr().out and path.with_suffix(".png").exists()
    assert rb.Study.rescue(path, path.with_name("rescued")).status().goal == "above:0.85"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"goal": "below:0.5"}, "minimize"),
        ({"goal": "top:4"}, "3 arms"),
        ({"goal": "top:2", "agent": PLUGIN}, "`goals`"),
    ],
)
def test_a_goal_that_does_not_fit_leaves_no_file(path, changes, message):
    with pytest.raises(rb.InputError, match=message):
        create(path, **changes)
    assert not path.exists()


def test_a_refuted_range_on_endless_items_voids_the_proof_of_a_threshold(path):
    study = create(path, agent="CertifiedRepBAI", items="endless", goal="above:0.7")
    study.tell(dict.fromkeys(study.ask(999), 1.2), keep_out_of_range=True)
    with pytest.warns(rb.AssumptionWarning):
        study.ask(5)
    assert study.status().guarantee == "proof void" and not any(study.certified.values())


def test_one_result_makes_nobody_sure_of_a_threshold(path):
    study = create(path, reward_range=None, goal="above:50", epsilon=1)
    study.tell({study.ask(1)[0]: 80})
    assert study.status().confidences.max() < 0.9
