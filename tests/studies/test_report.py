"""A study's standings, its report and its forecast."""

import dataclasses
import html.parser

import numpy as np
import pytest
from studies.helpers import coin, create, feed, graded

import repbandit_gym as rb
from repbandit_gym.cli import main
from repbandit_gym.studies.status.intervals import cell_intervals
from repbandit_gym.studies.status.leads import _paired
from repbandit_gym.util.totals import Totals

PROOF = {"agent": "CertifiedRepBAI", "items": range(300)}


def rows_of(columns):
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


@pytest.mark.thorough
@pytest.mark.parametrize("minimize", [False, True])
@pytest.mark.parametrize("agent", ["CertifiedRepBAI", "BayesRepBAI"])
def test_a_lead_is_the_mean_difference_on_the_items_that_both_arms_have_met(path, agent, minimize):
    create(path, **PROOF | {"agent": agent}, minimize=minimize)
    study = feed(path, graded, reopen=False)
    results = {(row["task"], row["arm"], row["item"]): row["reward"] for row in rows_of(study.results())}
    standings = rows_of(study.standings())
    assert len(standings) == 6
    for row in standings:
        task, arm, answer = row["task"], row["arm"], study.answers[row["task"]]
        both = [item for item in range(300) if (task, arm, item) in results and (task, answer, item) in results]
        lead = np.mean([results[task, answer, item] - results[task, arm, item] for item in both])
        assert row["lead"] == pytest.approx(-lead if minimize else lead)
        assert row["lead_low"] <= row["lead"] <= row["lead_high"] and row["low"] <= row["mean"] <= row["high"]
        assert (row["verdict"] == "answer") == (arm == answer)
        assert row["proven"] == (arm == answer and agent == "CertifiedRepBAI")


def test_fully_graded_arms_have_exact_leads_and_proven_verdicts(path):
    create(path, agent="Exhaustive", items=range(10), epsilon=0)
    study = feed(path, lambda pull: float(pull.item < {"a": 8, "b": 8, "c": 3}[pull.arm]))
    rows = rows_of(study.standings())[:3]
    assert sorted(row["verdict"] for row in rows) == ["answer", "beaten", "tied"] and all(row["proven"] for row in rows)
    assert [rows[2][key] for key in ("lead_low", "lead", "lead_high")] == pytest.approx([0.5] * 3)


def test_arms_that_have_always_agreed_still_have_an_interval(path):
    study = create(path, **PROOF, min_batch=60)
    study.tell({pull: float(pull.item % 2) for pull in study.ask(60)})
    row = next(row for row in rows_of(study.standings()) if row["verdict"] != "answer")
    assert row["lead"] == 0 and row["lead_low"] < -0.1 and row["verdict"] == "open"


def test_the_overall_rows_come_first_and_only_they_are_proven(path):
    create(path, **PROOF, goal="overall", task_weights=[1, 3])
    rows = rows_of(feed(path, graded, reopen=False).standings())
    assert [row["task"] for row in rows] == 3 * ["(overall)"] + 3 * ["x"] + 3 * ["y"]
    assert [row["proven"] for row in rows] == [False, True] + 7 * [False]
    assert rows[0]["lead_low"] < 0.75 * 0.6 - 0.25 * 0.6 < rows[0]["lead_high"]


def test_a_lead_that_contradicts_the_promise_is_explained(path):
    create(path, **PROOF)
    status = feed(path, graded, reopen=False).status()
    assert "wrong side" not in str(status)
    for shift, words in ((0.05, "need only be within epsilon"), (0.2, "than the promise allows")):
        leads = status.leads._replace(leads=status.leads.leads._replace(means=np.full((2, 3), -shift)))
        assert words in " ".join(str(dataclasses.replace(status, leads=leads)).split())


class Tags(html.parser.HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags = set()
        self.text = ""
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.thorough
def test_names_stay_text_in_every_view(path, tmp_path):
    from markdown_it import MarkdownIt

    names = ["<script>x</script>", "a|b *c* _d_ [e](f) `g` $h$", "![i](http://j.k) &amp;"]
    study = rb.Study.create(
        path, ["<b>t</b>"], names, **PROOF, reward_range=(0, 1), goal="versus", baseline=names[0], margin=0.3
    )
    study.run(lambda task, arm, item: 1.0, progress=False)
    assert main(["study", "report", str(path), "--out", str(tmp_path / "report.html")]) == 0
    rendered = MarkdownIt().enable("table").render(study.report())
    for page in (rendered, (tmp_path / "report.html").read_text(), study.status()._repr_html_()):
        seen = Tags(page)
        assert not seen.tags & {"script", "b", "em", "a", "code"} and "table" in seen.tags
        assert all(name in seen.text for name in names) and "on these 300 questions" in seen.text
    assert "img" in Tags(study.report(format="html")).tags and "img" not in Tags(rendered).tags
    with pytest.raises(rb.InputError, match="suffix"):
        study.report(tmp_path / "report.pdf")


@pytest.mark.parametrize("goal", ["best-arm", "overall", "mean-regret", "top:2", "above:0.5"])
@pytest.mark.parametrize("items", [range(300), None])
def test_there_is_a_report_at_every_stage(path, goal, items):
    study = create(path, agent="CertifiedRepBAI", items=items, goal=goal, unavailable=[("x", "c")])
    for count in (1, 10**4, 10**4):
        assert "nan" not in study.report() + str(study.status())
        study.tell({pull: (graded if items else coin())(pull) for pull in study.ask(count)})


def test_the_forecast_is_within_what_is_left_and_ends_with_the_study(path):
    study = create(path, **PROOF, prices={"a": 1, "b": 10, "c": 100}, min_batch=30)
    assert study.status().forecast is None
    status = feed(path, graded, most=1).status()
    assert 0 <= status.forecast[0] < status.forecast[1] <= status.full_spend - status.spend
    assert "Finishing will probably cost" in " ".join(str(status).split())
    assert feed(path, graded, reopen=False).status().forecast is None


def test_no_verdict_is_proven_before_any_result(path):
    standings = create(path, items=range(9)).standings()
    assert set(standings["verdict"]) == {"open"} and not any(standings["proven"])


@pytest.mark.parametrize("goal", ["best-arm", "overall"])
def test_intervals_hold_where_the_lost_items_are_those_that_the_answer_gets_wrong(path, goal):
    rights = {"a": range(30, 200), "b": range(60, 200), "c": range(0)}
    study = create(path, agent="CertifiedRepBAI", tasks=["x"], items=range(200), epsilon=0, goal=goal, min_batch=300)
    for pull in study.ask(300):
        if pull.arm == "a" and pull.item < 30:
            study.abandon(pull)
        else:
            study.tell(pull, float(pull.item in rights[pull.arm]))
    for pull in study.ask(300):  # The lost items are asked for once more.
        if pull.arm == "a" and pull.item < 30:
            study.abandon(pull)
    first, second, _ = rows_of(study.standings())[:3]
    assert first["mean"] > 0.9 and first["low"] <= 0.85
    assert second["lead_low"] <= 0.15 <= second["lead_high"]
    assert f"without {study.status().lost} lost results on items, of 'a'" in study.status().promise


def test_the_last_item_of_a_pool_cannot_move_a_mean_or_a_lead_out_of_its_interval():
    problem = rb.Problem(np.eye(1), 1, 1, reward_range=(0, 1), num_items=[231], theta_bound=1)
    ones = np.ones((1, 1))
    nothing = Totals.of_single_rewards(0 * ones, 0 * ones, 0 * ones)
    told = Totals.of_single_rewards(230 * ones, 220 * ones, 220 * 10 / 230 * ones)
    cells = cell_intervals(problem, told, nothing, None, ones < 0)
    assert cells.lows == pytest.approx(220 / 231) and cells.highs == pytest.approx(221 / 231)
    leads, _ = _paired(problem, Totals.of_single_rewards(230 * ones, 0 * ones, 20 * ones))
    assert leads.lows <= -1 / 231 and leads.highs >= 1 / 231


@pytest.mark.parametrize("looks", [False, True])
def test_a_look_at_the_status_does_not_change_the_rounds_of_a_new_budget(path, looks):
    study = create(path, budget=60, params={"rounds": 3})
    study.tell({pull: coin(pull.id)(pull) for pull in study.ask(100)})
    assert not (looks and study.done)
    study.update(budget=120)
    assert len(study.ask(100)) == 50


def test_the_report_of_a_gate_opens_with_its_verdict_and_that_of_the_cheapest_has_prices(tmp_path):
    create(tmp_path / "gate", **PROOF, goal="versus", baseline="a", margin=0.1)
    assert rb.Study.open(tmp_path / "gate").report().split("\n\n")[1].startswith("Undecided")
    assert feed(tmp_path / "gate", graded, reopen=False).report().split("\n\n")[1].startswith("Failed: 'b' in 'x'")
    study = create(tmp_path / "cheap", **PROOF, goal="cheapest", margin=0.1, prices={"a": 4.5, "b": 2, "c": 1})
    assert "| price |" in study.report() and "| 4.5 |" in study.report() and "under way" in study.report()


def told_with_losses(path, is_lost, **arguments):
    """The true means are 25 / 30 for "a", 27 / 30 for "b" and 0 for "c"."""
    study = create(path, tasks=["x"], items=range(30), **arguments)
    while pulls := study.ask(1000):
        for pull in pulls:
            if is_lost(pull.arm, pull.item):
                study.abandon(pull)
            else:
                study.tell(pull, float(pull.item >= {"a": 5, "b": 3, "c": 30}[pull.arm]))
    return study


@pytest.mark.parametrize("reward_range", [(0, 1), None])
@pytest.mark.parametrize("arguments", [{"agent": "Uniform", "budget": 105}, {"budget": 90, "params": {"rounds": 1}}])
def test_neither_a_second_pass_nor_a_model_makes_a_mean_with_lost_items_exact(path, arguments, reward_range):
    def is_lost(arm, item):
        return item in {"a": range(5), "b": range(10, 15), "c": ()}[arm]

    study = told_with_losses(path, is_lost, reward_range=reward_range, seed=6, **arguments)
    for row, truth in zip(rows_of(study.standings()), (25 / 30, 27 / 30), strict=False):
        assert not row["proven"]
        assert row["low"] is None if reward_range is None else row["low"] - 1e-9 <= truth <= row["high"] + 1e-9
    assert min(study.status().forecast or [0]) >= 0


def test_a_cached_result_for_a_lost_item_is_not_called_reused(path, tmp_path):
    study = told_with_losses(path, lambda arm, item: arm == "a" and item < 5, agent="CertifiedRepBAI", epsilon=0)
    (tmp_path / "late.csv").write_text("task,arm,item,reward\n" + "".join(f"x,a,{item},0\n" for item in range(5)))
    study.add(tmp_path / "late.csv")
    assert (study.status().cached, study.status().reused) == (5, 0)


def test_equal_results_leave_an_overall_mean_in_doubt(path):
    create(path, agent="Uniform", goal="overall", items=range(1000), budget=36)
    row = rows_of(feed(path, lambda pull: {"a": 0.7, "b": 0.1, "c": 0}[pull.arm]).standings())[0]
    assert row["low"] < 0.65 and row["high"] > 0.75


def test_the_verdict_of_a_gate_says_what_it_leaves_out(path):
    create(path, **PROOF, goal="versus", baseline="a", margin=0.9, unavailable=[("y", "b")])
    verdict = feed(path, graded, reopen=False).report().split("\n\n")[1]
    assert verdict.startswith("Passed") and verdict.endswith("leaves out 1 unavailable or retired cell.")
