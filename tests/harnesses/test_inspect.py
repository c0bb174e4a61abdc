"""Studies through the real Inspect, with its mock model, and the logs that it writes."""

import asyncio
import runpy

import numpy as np
import pytest
from support import EXAMPLES

import repbandit_gym as rb

inspect_ai = pytest.importorskip("inspect_ai")
pytestmark = pytest.mark.harness

QUIZ = runpy.run_path(str(EXAMPLES / "quiz.py"))
MODELS = {name: QUIZ["MODELS"][name] for name in ("mockllm/large", "mockllm/tiny")}
SIZE = 40
SETTINGS = {"epsilon": 0.1, "delta": 0.2, "seed": 3}


def tasks():
    other = QUIZ["sums"](2 * SIZE)
    return [QUIZ["sums"](SIZE), inspect_ai.task_with(other, name="more", dataset=other.dataset[SIZE:])]


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    """A folder with a plain evaluation of each model, in both formats, and the logs."""
    folder = tmp_path_factory.mktemp("full")
    logs = []
    for model, kind in zip(MODELS.values(), ("eval", "json"), strict=True):
        logs += inspect_ai.eval(tasks(), model=model, log_dir=str(folder), log_format=kind, display="none")
    return folder, logs


def results_of(study):
    columns = study.results()
    return sorted(zip(*(columns[name] for name in ("task", "arm", "item", "reward")), strict=True))


def test_logs_load_with_no_option_and_have_inspects_accuracy(full):
    folder, logs = full
    instance = rb.make_instance(folder)
    assert instance.means.shape == (2, 2)
    for log in logs:
        cell = instance.task_names.index(log.eval.task), instance.arm_names.index(log.eval.model)
        assert instance.means[cell] == pytest.approx(log.results.scores[0].metrics["accuracy"].value)


@pytest.mark.parametrize("goal", [{}, {"goal": "cheapest", "margin": 0.1, "prices": [2, 1]}], ids=str)
def test_a_stopped_study_goes_on_and_equals_one_on_the_full_table(full, tmp_path, goal):
    own_tasks = tasks()
    for callback in (lambda _: True, None):
        harness = rb.InspectHarness(own_tasks, MODELS, log_dir=str(tmp_path / "logs"))
        study = harness.study(tmp_path / "live", **SETTINGS, **goal)
        assert not study.done
        harness.run(study, callback=callback, progress=False)
    on_the_table = harness.study(tmp_path / "table", **SETTINGS, **goal)
    on_the_table.add(full[0])
    on_the_table.run(lambda *_: pytest.fail("the table has every result"), progress=False)
    assert results_of(study) == results_of(on_the_table)
    assert study.answers == on_the_table.answers == {"sums": "mockllm/large", "more": "mockllm/large"}
    assert all(study.certified.values()) and study.pulls < 4 * SIZE

    logs = [inspect_ai.log.read_eval_log(info) for info in inspect_ai.log.list_eval_logs(str(tmp_path / "logs"))]
    assert len(logs) == 8 and sum(len(log.samples or ()) for log in logs) == study.pulls
    last = next(log for log in logs if log.samples)
    standings = study.standings()
    row = list(zip(standings["task"], standings["arm"], strict=True)).index((last.eval.task, last.eval.model))
    metrics = {name: own.value for name, own in last.results.scores[0].metrics.items()}
    assert metrics == pytest.approx(
        {f"study_{name}": standings[name][row] for name in ("mean", "low", "high", "pulls")}
    )
    kept = inspect_ai.util.registry_info(own_tasks[0].scorer[0]).metadata["metrics"]
    assert [inspect_ai.util.registry_info(own).name for own in kept] == ["inspect_ai/accuracy", "inspect_ai/stderr"]


def test_a_sample_with_an_error_is_tried_again_and_is_never_a_zero(tmp_path):
    seen = set()

    @inspect_ai.scorer.scorer(metrics=[inspect_ai.scorer.accuracy()])
    def flaky():
        async def score(state, target):
            if state.sample_id == 1 and str(state.model) not in seen:
                seen.add(str(state.model))
                raise OSError("no connection")
            return inspect_ai.scorer.Score(value="P")

        return score

    harness = rb.InspectHarness(inspect_ai.task_with(QUIZ["sums"](3), scorer=flaky()), MODELS, log_dir=str(tmp_path))
    study = harness.study(tmp_path / "study", epsilon=0.01)
    harness.run(study, progress=False)
    assert study.results()["reward"] == [0.5] * 6 and sum(study.results()["failures"]) == 2
    assert np.array_equal(rb.make_instance(tmp_path).pools.rewards, np.full((3, 2), 0.5))


def test_a_sample_that_waits_holds_up_no_other(tmp_path):
    started = []
    ended = []

    @inspect_ai.solver.solver
    def first_waits_for_the_rest():
        async def solve(state, generate):
            started.append((str(state.model), state.sample_id))
            is_first = len(started) == 1
            for _ in range(500):
                if is_first and len(ended) < 5:
                    await asyncio.sleep(0.01)
            ended.append(is_first)
            return await generate(state)

        return solve

    task = inspect_ai.task_with(QUIZ["sums"](3), solver=first_waits_for_the_rest())
    harness = rb.InspectHarness(task, MODELS, log_dir=str(tmp_path))
    harness.run(harness.study(tmp_path / "study", epsilon=0.01, min_batch=6), jobs=2, progress=False)
    assert ended == [False] * 5 + [True]


def test_an_evaluation_that_cannot_start_stops_the_run(tmp_path):
    harness = rb.InspectHarness(QUIZ["sums"](3), MODELS, log_dir=str(tmp_path), sandbox="no-such-sandbox")
    with pytest.raises(rb.MeasurementError, match="no-such-sandbox"):
        harness.run(harness.study(tmp_path / "study", epsilon=0.1), progress=False, backoff=0)


def test_other_questions_models_or_arguments_are_refused(full, tmp_path):
    rb.InspectHarness(tasks(), MODELS).study(tmp_path / "study", **SETTINGS)
    with pytest.raises(rb.InputError, match=r"epsilon=0\.1, and not 0\.3"):
        rb.InspectHarness(tasks(), MODELS).study(tmp_path / "study", **SETTINGS | {"epsilon": 0.3})
    with pytest.raises(rb.InputError, match="the study has the arms"):
        rb.InspectHarness(tasks(), QUIZ["MODELS"]).study(tmp_path / "study", **SETTINGS)
    swapped = dict(zip(MODELS, reversed(MODELS.values()), strict=True))
    with pytest.raises(rb.InputError, match="the model of arm 'mockllm/large' is not the one"):
        rb.InspectHarness(tasks(), swapped).study(tmp_path / "study", **SETTINGS)
    with pytest.raises(rb.InputError, match="the option `temperature` is not the one"):
        rb.InspectHarness(tasks(), MODELS, temperature=1, log_dir="x").study(tmp_path / "study", **SETTINGS)
    rescored = [inspect_ai.task_with(task, scorer=inspect_ai.scorer.includes()) for task in tasks()]
    with pytest.raises(rb.InputError, match="scored by 'match', and in this study by 'includes'"):
        rb.InspectHarness(rescored, MODELS).study(tmp_path / "rescored", **SETTINGS).add(full[0])
    shuffled = tasks()
    shuffled[0].dataset.shuffle(1)
    with pytest.raises(rb.InputError, match="not those that the study began with"):
        rb.InspectHarness(shuffled, MODELS).study(tmp_path / "study", **SETTINGS)
    with pytest.raises(rb.InputError, match="another question than in this study"):
        rb.InspectHarness(shuffled, MODELS).study(tmp_path / "other", **SETTINGS).add(full[0])


def test_what_would_be_ambiguous_is_refused_before_any_call():
    scorers = [inspect_ai.scorer.match(), inspect_ai.scorer.includes()]
    with pytest.raises(rb.InputError, match="metrics includes, match"):
        rb.InspectHarness(inspect_ai.task_with(QUIZ["sums"](3), scorer=scorers), MODELS)
    with pytest.raises(rb.InputError, match="has the metrics match"):
        rb.InspectHarness(QUIZ["sums"](3), MODELS, metric="nonsense")
    judged = inspect_ai.task_with(QUIZ["sums"](3), scorer=inspect_ai.scorer.model_graded_qa())
    with pytest.raises(rb.InputError, match="would grade itself"):
        rb.InspectHarness(judged, MODELS)
    rb.InspectHarness(judged, MODELS, model_roles={"grader": "mockllm/judge"})
    with pytest.raises(rb.InputError, match="would grade itself"):
        rb.InspectHarness(
            inspect_ai.task_with(judged, scorer=inspect_ai.scorer.model_graded_qa(model_role="x")), MODELS
        )
    rb.InspectHarness(inspect_ai.task_with(judged, scorer=[scorers[0]] * 2), MODELS, metric="match1")
    with pytest.raises(rb.InputError, match="several epochs"):
        rb.InspectHarness(inspect_ai.task_with(QUIZ["sums"](3), epochs=2), MODELS)
