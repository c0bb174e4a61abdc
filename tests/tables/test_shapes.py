"""Tables with one task or one arm, several files, nested JSON, ARFF, words as rewards, and directions by task."""

import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import repbandit_gym as rb
from repbandit_gym.cli import main
from repbandit_gym.tables import files

ROWS = [{"task": "law", "arm": "a", "reward": 0}, {"task": "law", "arm": "b", "reward": 1}]
COLUMNS = {"task_column": "instance", "arm_column": "solver", "reward_column": "seconds"}
ARFF = """% runs
@relation runs
@attribute instance string
@ATTRIBUTE 'solver' string
@attribute seconds numeric
@attribute status {ok , timeout , not_applicable}
@data
p0, 'x, the first' ,0.5,ok
% A comment.
p0,"y \\"2\\"",1,ok % Another.
p1,'x, the first',3.5,timeout
p1,"y \\"2\\"",?,ok
"""


def write(folder, contents):
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)
    return [folder / name for name in contents]


def test_a_long_table_of_one_task(read):
    table = "model,question,score\na,1,0\na,2,1\nb,1,1\nb,2,1\n"
    assert read(table, item_column="question").means.tolist() == [[0.5, 1]]
    assert read("arm,reward\na,1\nb,2\na,3\n").means.tolist() == [[2, 2]]
    with pytest.raises(rb.InputError, match="set `task` to the name of the table's one task"):
        read("site,arm,reward\nn,a,1\ns,a,2\n")
    assert list(read(table, arm_column="model", reward_column="score", task="law").task_names) == ["law"]
    assert list(read("question,a,b\n1,0,1\n2,1,1\n", item_column="question", task="law").task_names) == ["law"]
    with pytest.raises(rb.InputError, match="both name the tasks"):
        read("task,arm,reward\nn,a,1\ns,a,2\n", task="law")


def test_a_constant_task_and_arm_for_a_study(tmp_path):
    study = rb.Study.create(tmp_path / "s", ["law", "maths"], ["a", "b"], items=[1, 2])
    (path,) = write(tmp_path, {"t.csv": "item,reward\n1,0\n2,1\n"})
    assert main(["study", "add", str(tmp_path / "s"), str(path), "--task", "maths", "--arm", "b"]) == 0
    study.export(tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")[["task", "arm", "reward"]].values.tolist() == [
        ["maths", "b", 0],
        ["maths", "b", 1],
    ]


@pytest.mark.parametrize("names", [("a.jsonl", "b.jsonl"), ("a/out.jsonl", "b/out.jsonl")])
def test_a_file_for_each_arm(tmp_path, capsys, monkeypatch, names):
    contents = {name: json.dumps({"task": "law", "reward": reward}) for reward, name in enumerate(names)}
    paths = write(tmp_path / "arms", contents | {"README.md": "Text", ".hidden.csv": "?"})[:2]
    monkeypatch.chdir(tmp_path)
    for source in ("arms", paths, [*paths, paths[0]]):
        instance = rb.make_instance(source)
        assert (list(instance.arm_names), instance.means.tolist()) == (["a", "b"], [[0, 1]])
        assert instance.replicates is None
    assert main(["info", "--table", str(paths[0]), "--table", str(paths[1]), "--noise-std", "1"]) == 0
    assert "2 arms (a, b)" in capsys.readouterr().err


@given(st.lists(st.tuples(st.sampled_from("pq"), st.sampled_from("xyz"), st.integers(0, 9), st.booleans()), min_size=2))
def test_two_files_equal_their_rows_in_one(tmp_path_factory, rows):
    rows = [(*row[:3], bool(place) if place < 2 else row[3]) for place, row in enumerate(rows)]

    def table(sides):
        return "task,arm,reward\n" + "".join(
            f"{task},{arm},{reward}\n" for task, arm, reward, side in rows if side in sides
        )

    *parts, whole = write(
        tmp_path_factory.mktemp("t"), {"1.csv": table([0]), "2.csv": table([1]), "3.csv": table([0, 1])}
    )
    joined, expected = rb.make_instance(parts), rb.make_instance(whole)
    assert (joined.task_names, joined.arm_names) == (expected.task_names, expected.arm_names)
    assert np.allclose(joined.means, expected.means)


def test_files_that_cannot_be_joined_are_refused(tmp_path, monkeypatch):
    paths = write(tmp_path, dict.fromkeys(["a.csv", "b.csv"], "dataset,accuracy\nlaw,0.5\nart,0.7\n"))
    with pytest.raises(rb.InputError, match="name that column in `reward_column`"):
        rb.make_instance(paths)
    assert rb.make_instance(paths, task_column="dataset", reward_column="accuracy").num_arms == 2
    write(tmp_path, dict.fromkeys(["a.csv", "b.csv"], "task,q,x,y\nlaw,1,0,1\nlaw,2,0,1\n"))
    with pytest.raises(rb.InputError, match="several results on item"):
        rb.make_instance(paths, item_column="q")
    write(tmp_path, dict.fromkeys(["a.csv", "b.csv"], "arm,reward\nx,1\ny,2\n"))
    with pytest.raises(rb.InputError, match="none names its task"):
        rb.make_instance(paths)
    write(tmp_path, dict.fromkeys(["a.csv", "b.csv"], "task,llm,reward\nlaw,x,1\nlaw,y,2\n"))
    with pytest.raises(rb.InputError, match="column 'llm': this may name the arms"):
        rb.make_instance(paths)
    monkeypatch.setattr(files, "MAX_FILES", 1)
    with pytest.raises(rb.InputError, match="passes the limit of 1 files"):
        rb.make_instance(tmp_path)


@pytest.mark.parametrize("indent", [None, 2])
def test_rows_in_a_list_inside_an_object(read, indent):
    assert read(json.dumps({"version": 2, "run": {"samples": ROWS}}, indent=indent)).means.tolist() == [[0, 1]]
    assert read("\n".join(json.dumps(row, indent=indent) for row in ROWS)).means.tolist() == [[0, 1]]
    named = read(json.dumps({"task": "art", "results": [{"arm": "a", "reward": 1}]}, indent=indent))
    assert list(named.task_names) == ["art"]
    assert list(read(json.dumps({"task": "x", "a": 1, "b": 2, "meta": [{"k": 1}]})).arm_names) == ["a", "b"]
    two_lists = json.dumps({"train": ROWS[:1], "test": ROWS}, indent=indent)
    with pytest.raises(rb.InputError, match="lists train, test; choose one with `sheet`"):
        read(two_lists)
    assert read(two_lists, sheet="test").num_arms == 2
    assert read(json.dumps(ROWS[1] | {"messages": ROWS}, indent=indent)).means.tolist() == [[1]]


def test_arff(read):
    instance = read(ARFF, **COLUMNS)
    assert list(instance.arm_names) == ["x, the first", 'y "2"']
    assert instance.means.tolist() == [[0.5, 1], [3.5, -np.inf]]
    with pytest.raises(rb.InputError, match="row 13: 3 values for 4 attributes"):
        read(ARFF + "p2,x,1\n", **COLUMNS)
    with pytest.raises(rb.InputError, match="row 13, column 'seconds'"):
        read(ARFF + "p2,x,long,ok\n", **COLUMNS)
    with pytest.raises(rb.InputError, match="sparse"):
        read(ARFF + "{0 p2, 2 1}\n", **COLUMNS)


def test_a_zip_that_is_no_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", "task,a\nx,1\n")
    with pytest.raises(rb.InputError, match="is a zip archive, and no workbook"):
        rb.make_instance(tmp_path / "t.zip")


def test_words_as_rewards(read):
    words = {"C": 1, "I": 0}
    with pytest.raises(rb.InputError, match="reward_words"):
        read("task,arm,reward\nlaw,a,C\nlaw,b,I\n")
    assert read("task,arm,reward\nlaw,C,c\nlaw,I,I\n", reward_words=words).means.tolist() == [[1, 0]]
    assert read("site,a,b\nlaw,C,I\nlaw,I,I\nart,I,C\n", reward_words=words).means.tolist() == [[0.5, 0], [0, 1]]
    with pytest.raises(rb.InputError, match="map words to numbers"):
        read("task,a\nlaw,C\n", reward_words={"C": "one"})


def test_a_direction_for_each_task(read):
    table = "task,arm,metric,reward\nbinary,good,auc,.9\nbinary,bad,auc,.5\nmulti,good,loss,.3\nmulti,bad,loss,2.3\n"
    with pytest.warns(UserWarning, match=r"the metric differs by task \(auc, loss\)"):
        read(table)
    with warnings.catch_warnings(action="error"):
        assert read(table, minimize=["multi"]).means.tolist() == [[0.5, 0.9], [-2.3, -0.3]]
        assert read(table, minimize=["multi", "binary"]).minimize and not read(table, minimize=[]).minimize
    with pytest.raises(rb.InputError, match="multi"):
        read(table, minimize=["mutli"])


def test_names_that_are_nearly_alike(read):
    wide = "\uff4e\uff4f\uff52\uff54\uff48"
    with pytest.warns(UserWarning, match=rf"'north', 'north\.' and '{wide}'"):
        read(f"task,arm,reward\nnorth,a,1\nnorth.,a,2\n{wide},a,3\n")


def test_a_header_split_by_spaces_over_rows_with_tabs(read):
    roles = {"task_column": "segment", "arm_column": "system", "reward_column": "score"}
    assert read("system score segment\nn\t-1.0 1\nn\t-3.0 2\ns\t0.0 1\ns\t-1.0 2\n", **roles).means.tolist() == [
        [-1, 0],
        [-3, -1],
    ]
    assert list(read("site rye oat\nNew York\t1.5\t2\nOslo\t3\t4.5\n").arm_names) == ["rye", "oat"]
    with pytest.warns(UserWarning, match="row 1 is skipped as a title"):
        read("topic gpt claude\nx\t1\t2\ny\t0.5\t0.6\n")
    assert read("topic gpt claude\nx\t1\t2\ny\t0.5\t0.6\n", task_column="topic").num_tasks == 2
    for header in ("site\trye\toat", "site\t2019\t2020", "place\tbase\t0.5"):
        assert list(read(f"Yields of wheat\n{header}\nOslo\t3.5\t4.5\n").arm_names) == header.split("\t")[1:]


def test_an_export_keeps_apart_arms_that_differ_by_a_space(tmp_path):
    studies = [rb.Study.create(tmp_path / name, ["t"], ["a", "a ", "b "], budget=30, noise_std=1) for name in "12"]
    studies[0].run(lambda task, arm: len(arm) + (arm == "b "), progress=False)
    studies[0].export(tmp_path / "1.csv")
    assert studies[1].add(tmp_path / "1.csv") == 30
    studies[1].export(tmp_path / "2.csv")
    assert pd.read_csv(tmp_path / "2.csv").groupby("arm")["reward"].mean().tolist() == [1, 2, 3]
    with pytest.raises(rb.InputError, match="could be 'a' or 'a '"):
        studies[1].add(pd.DataFrame({"task": ["t"], "arm": ["a "], "reward": [1]}))


def test_binary_names_in_parquet(tmp_path):
    pd.DataFrame({"task": [b"north"], "arm": ["r\u00e9".encode()], "reward": [1]}).to_parquet(tmp_path / "t")
    instance = rb.make_instance(tmp_path / "t")
    assert (instance.task_names[0], instance.arm_names[0]) == ("north", "r\u00e9")
