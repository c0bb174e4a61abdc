"""The logs of Inspect, lm-eval and promptfoo. The expected means are those that each tool printed."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

import repbandit_gym as rb
from repbandit_gym.bench import load_experiment
from repbandit_gym.cli import main
from repbandit_gym.tables.logs.inspect_ai import question_of

LOGS = Path(__file__).parent / "logs"


@pytest.fixture
def logs(tmp_path):
    return shutil.copytree(LOGS, tmp_path / "logs")


def means_of(source, **options):
    instance = rb.make_instance(source, **options)
    assert instance.num_tasks == 1 and instance.pools is not None
    return pytest.approx(dict(zip(instance.arm_names, instance.means[0], strict=True)))


def change_json(path, change):
    whole = json.loads(path.read_text())
    change(whole)
    path.write_text(json.dumps(whole))


def change_lines(path, change):
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    path.write_text("".join(json.dumps(line) + "\n" for line in change(lines)))


def test_each_tools_logs_load_with_no_option():
    assert means_of(LOGS / "inspect") == {"mockllm/large": 1, "mockllm/tiny": 0.25}
    assert means_of(sorted((LOGS / "inspect").iterdir())) == {"mockllm/large": 1, "mockllm/tiny": 0.25}
    assert means_of(LOGS / "lm-eval") == {"org/first": 0.8, "org/second": 0.6}
    assert means_of(next(LOGS.glob("lm-eval/org__first/samples*"))) == {"org/first": 0.8}
    parrots = {"arm": ["parrot: Say {{w}}", "parrot: Shout {{w}}"]}
    assert means_of(LOGS / "promptfoo.json", where=parrots) == dict(zip(parrots["arm"], [1, 0], strict=True))
    scores = means_of(LOGS / "promptfoo.json", where=parrots | {"metric": "score"})
    assert scores == dict(zip(parrots["arm"], [1, 0.5], strict=True))


def test_a_call_with_an_error_is_no_wrong_answer():
    instance = rb.make_instance(LOGS / "promptfoo.json")
    assert instance.task_names[0] == "echoes" and instance.pools.sizes.tolist() == [2]
    assert "Skipped 1 call of promptfoo.json with an error" in instance.notes
    assert "'moody: Say {{w}}' lacks 1" in instance.notes
    with pytest.raises(rb.InputError, match="has no result on item"):
        rb.make_instance(LOGS / "promptfoo.json", missing="error")


def test_several_metrics_or_epochs_are_listed():
    with pytest.raises(rb.InputError, match="has the metrics includes, match; choose one with `where`"):
        rb.make_instance(LOGS / "inspect-epochs")
    with pytest.raises(rb.InputError, match="has the epochs 1, 2, mean"):
        rb.make_instance(LOGS / "inspect-epochs", where={"metric": "match"})
    assert means_of(LOGS / "inspect-epochs", where={"metric": "match", "epoch": 2}) == {"mockllm/small": 1}


def test_inspects_values_are_taken_as_it_takes_them(logs):
    path = next(logs.glob("inspect/*.json"))

    def with_values(*values):
        def change(whole):
            for sample, value in zip(whole["samples"], values, strict=True):
                sample["scores"]["match"]["value"] = value

        change_json(path, change)
        return path

    assert rb.make_instance(with_values("P", "N", "Yes", "0.25")).pools.rewards[:, 0].tolist() == [0.5, 0, 1, 0.25]
    with pytest.raises(rb.InputError, match=r"'good' is not a number.*reward_words"):
        rb.make_instance(with_values("good", "I", "I", "I"))
    assert means_of(path, reward_words={"good": 1}) == {"mockllm/tiny": 0.25}
    with_values(*[{"kind": 1, "short": 0}] * 4)
    assert means_of(path, where={"metric": "match.kind"}) == {"mockllm/tiny": 1}
    with_values("C", "I", "P", "P")
    change_json(
        path, lambda whole: [own.update(id=1, epoch=n, input="", target="") for n, own in enumerate(whole["samples"])]
    )
    assert means_of(path, where={"epoch": "mean"}) == {"mockllm/tiny": 0.5}


def test_two_questions_under_one_id_are_refused(logs):
    change_json(next(logs.glob("inspect/*.json")), lambda whole: whole["samples"][1].update(input="1 + 1"))
    with pytest.raises(rb.InputError, match="the id '2' of task 'sums' is one question in"):
        rb.make_instance(logs / "inspect")
    change_lines(next(logs.glob("lm-eval/*first/samples*")), lambda lines: [own | {"doc_hash": "0"} for own in lines])
    with pytest.raises(rb.InputError, match="is one question in"):
        rb.make_instance(logs / "lm-eval")


def test_a_log_that_is_cut_short_is_noticed(logs):
    path = next(logs.glob("lm-eval/*first/samples*"))
    change_lines(path, lambda lines: lines[:3])
    with pytest.warns(UserWarning, match=r"but lm-eval reports 0\.8"):
        assert "'org/first' lacks 2" in rb.make_instance(logs / "lm-eval").notes
    for cut in (path, *logs.glob("inspect/*"), logs / "promptfoo.json"):
        cut.write_bytes(cut.read_bytes()[:-200])
        with pytest.raises(rb.InputError, match="damaged, cut off"):
            rb.make_instance(cut)


def test_filters_are_chosen_also_in_the_logs_of_older_releases(logs):
    path = next(logs.glob("lm-eval/*first/samples*"))
    change_lines(path, lambda lines: lines + [own | {"filter": "strict", "acc": 0} for own in lines])
    with pytest.raises(rb.InputError, match="has the filters none, strict"):
        rb.make_instance(path)
    assert means_of(path, where={"filter": "none"}) == {"org/first": 0.8}
    change_lines(
        path, lambda lines: [{k: v for k, v in own.items() if k not in ("filter", "metrics")} for own in lines]
    )
    assert means_of(path, where={"filter": 1}) == {"org/first": 0.8}


def test_a_choice_that_the_logs_lack_is_refused():
    for where in ({"metric": "f1"}, {"epoch": 9}):
        with pytest.raises(rb.InputError, match="choose one with `where`"):
            rb.make_instance(LOGS / "inspect", where=where)


def test_runs_of_one_task_with_other_arguments_are_not_compared(logs):
    change_json(next(logs.glob("inspect/*.json")), lambda whole: whole["eval"].update(task_args={"size": 5}))
    instance = rb.make_instance(logs / "inspect")
    assert list(instance.task_names) == ["sums (size=4)", "sums (size=5)"] and instance.available.sum() == 2


def test_a_question_is_known_by_its_right_answer_in_any_order():
    def hashed(choices, target):
        return question_of({"input": "?", "choices": choices, "target": target})

    assert hashed(["x", "y"], "A") == hashed(["y", "x"], "B") != hashed(["y", "x"], "A")


def test_a_table_that_looks_a_little_like_a_log(read):
    rows = [{"run_id": 1, "task_id": 2, "eval": {"k": 1}, "task": "t", "arm": arm, "reward": 1} for arm in "ab"]
    assert read("\n".join(map(json.dumps, rows))).num_arms == 2
    assert read(json.dumps(rows[0])).num_arms == 1


def test_two_runs_of_one_model(logs):
    second = next(logs.glob("lm-eval/*second/results*"))
    change_json(
        second, lambda whole: whole.update(model_name="org/first", config={"model_args": "pretrained=org/first"})
    )
    with pytest.raises(rb.InputError, match="leave out one of the two runs"):
        rb.make_instance(logs / "lm-eval")
    change_json(second, lambda whole: whole.update(config={"model_args": {"pretrained": "org/first", "revision": 2}}))
    assert means_of(logs / "lm-eval") == {"org/first": 0.8, "org/first (revision=2)": 0.6}
    shutil.copytree(logs / "inspect", logs / "inspect" / "copy")
    assert means_of(logs / "inspect") == {"mockllm/large": 1, "mockllm/tiny": 0.25}


def test_what_lies_beside_the_logs_or_is_missing_there(logs):
    (logs / "lm-eval" / "notes.csv").write_text("task,a\nx,1\n")
    next(logs.glob("lm-eval/*first/results*")).unlink()
    next(logs.glob("lm-eval/*second/samples*")).unlink()
    samples = next(logs.glob("lm-eval/*first/samples*"))
    Path(f"{samples}.gz").write_bytes(gzip.compress(samples.read_text().encode("utf-16")))
    samples.unlink()
    notes = " ".join(rb.make_instance(logs / "lm-eval").notes)
    assert "1 other file: notes.csv" in notes and "'org__first' after its folder" in notes and "--log_samples" in notes
    with pytest.raises(rb.InputError, match="is no log of a tool"):
        rb.make_instance([logs / "lm-eval" / "notes.csv", logs / "promptfoo.json"])


def test_a_metric_of_which_lower_is_better_needs_minimize(logs):
    for path in logs.glob("lm-eval/*/results*"):
        change_json(path, lambda whole: whole.update(higher_is_better={"opposites": {"acc": False}}))
    with pytest.warns(UserWarning, match="lower is better in task 'opposites'"):
        rb.make_instance(logs / "lm-eval")


def test_options_for_columns_still_read_a_log_as_a_table():
    path = next(LOGS.glob("lm-eval/org__first/samples*"))
    instance = rb.make_instance(path, task_column="filter", arm_column="doc.word", reward_column="acc")
    assert instance.means.tolist() == [[0.8]]


def test_a_study_caches_logs_under_its_own_names(tmp_path):
    study = rb.Study.create(tmp_path / "s", ["opposites"], ["old", "org/second"], items=range(5), reward_range=(0, 1))
    assert study.add(LOGS / "lm-eval", where={"arm": "org/first"}, arm="old") == 5
    assert main(["study", "add", str(tmp_path / "s"), str(LOGS / "lm-eval" / "org__second")]) == 0
    assert study.status().cached == 10
    with pytest.raises(rb.InputError, match="has several arms"):
        study.add(LOGS / "lm-eval", arm="old")


def test_an_experiment_knows_a_folder_by_its_content(logs, tmp_path):
    (tmp_path / "e.toml").write_text(
        'runs = 1\n[env]\nid = "RepBAI-v0"\ninstance = "logs/lm-eval"\n[[agents]]\nname = "CertifiedRepBAI"\n'
    )
    before = load_experiment(tmp_path / "e.toml").cells[0]
    (logs / "lm-eval" / "notes.txt").write_text("more")
    assert repr(load_experiment(tmp_path / "e.toml").cells[0]) != repr(before)


def test_compare_gives_the_standings_and_what_a_study_takes(tmp_path, capsys):
    rows = "".join(f"{task},{item},{int(item % 10 < 9)},{int(item % 10 < 4)}\n" for task in "st" for item in range(200))
    (tmp_path / "t.csv").write_text("task,question,strong,weak\n" + rows)
    assert main(["compare", str(tmp_path / "t.csv"), "--item-column", "question", "--json", "--runs", "2"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["overall"] == pytest.approx({"strong": 0.9, "weak": 0.4})
    # Half of the differences are 1, so their standard error is sqrt(0.25 / 199).
    weak = {
        "task": "s",
        "arm": "weak",
        "questions": 200,
        "mean": 0.4,
        "lead": 0.5,
        "margin": 1.96 * (0.25 / 199) ** 0.5,
    }
    assert facts["standings"][1] == pytest.approx(weak)
    assert [study["goal"] for study in facts["studies"]] == ["best-arm", "overall"]
    assert all(
        own["proven"] == own["right"] == 2 and max(own["calls"]) < own["all_calls"] == 800 for own in facts["studies"]
    )
    (tmp_path / "t.csv").write_text("task,question,a,b\nacc,1,1,0\nacc,2,1,0\ntime,1,100,900\ntime,2,100,900\n")
    assert main(["compare", str(tmp_path / "t.csv"), "--item-column", "question", "--task-weights", "[9, 1]"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "(overall) b 90 0 (overall) a 10.9" in shown and "epsilon 0.02," in shown
    prices = '{"org/first" = 3, "org/second" = 1}'
    assert main(["compare", str(LOGS / "lm-eval"), "--goal", "cheapest", "--margin", "0.1", "--prices", prices]) == 0
    assert "of 20." in " ".join(capsys.readouterr().out.split())
