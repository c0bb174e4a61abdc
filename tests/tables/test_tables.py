import csv

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import make, play, real_table

import repbandit_gym as rb
from repbandit_gym.tables import sheets

# The 1200.5 is there for its thousands separator.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*is unlike the other columns")]

WIDE = "task,10,20,Süd\nZürich,1200.5,-2.25,3\nNew York,4,5.5,6\n"
MEANS = [[1200.5, -2.25, 3], [4, 5.5, 6]]
LONG = "task,arm,rep,reward\nb,y,1,5\na,x,1,1\na,x,2,3\na,y,1,4\nb,x,1,0\nb,x,2,4\n"


def assert_is_wide(instance):
    assert instance.means.tolist() == MEANS
    assert (instance.task_names, instance.arm_names) == (("Zürich", "New York"), ("10", "20", "Süd"))


@pytest.mark.parametrize(
    "content",
    [
        WIDE,
        *(WIDE.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        WIDE.replace("\n", "\r\n"),
        WIDE.replace("\n", "\r"),
        WIDE.replace(",", "\t"),
        WIDE.replace(",", ";").replace(".", ","),
        "sep=;\n" + WIDE.replace(",", ";"),
        "Yields, 2020\n\n" + WIDE,
        "Yields,,,\n,,,\n" + WIDE.replace("\nNew", "\n,,,\n\nNew"),
        WIDE.replace(",", " , ").replace("\n", "\u00a0,\n"),
        WIDE.replace("task", "TASK"),
        WIDE.replace("task", ""),
        WIDE.replace("1200.5", '"1,200.5"').replace("-", "\u2212"),
        WIDE.replace("10,20", "10.0,20.0"),
        "10,Task,20,Süd\n1200.5,Zürich,-2.25,3\n4,New York,5.5,6\n",
    ],
    ids=range(18),
)
def test_forms_of_a_wide_table(read, content):
    assert_is_wide(read(content))


def test_a_code_page_is_never_guessed_silently(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_is_wide(read(WIDE.encode("cp1252")))
    assert read("task,Ж,b\nt,1,2\n".encode("cp1251"), encoding="cp1251").arm_names == ("Ж", "b")


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    rows = [
        ["Title"],
        [],
        [None, "task", 10, 20.0, "Süd"],
        [None, "Zürich", *MEANS[0]],
        [None, "New York", "4", 5.5, 6],
    ]
    for row in rows:
        book.active.append(row)
    book.save(path)
    assert_is_wide(rb.make_instance(path))
    book.copy_worksheet(book.active)
    book.save(path)
    with pytest.raises(rb.InputError, match="choose one with `sheet`"):
        rb.make_instance(path)
    assert_is_wide(rb.make_instance(path, sheet="Sheet"))


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n0.5,1\n2,3\n",
        "0.5,1\n2,3\n",
        "task,a,b\n1,0.5,1\n2,2,3\n",
        ",task,a,b\n0,2013,.5,1\n1,2014,2,3\n",
        "# a,b\n0.5,1\n2,3\n",
    ],
)
def test_tables_without_names(read, content, recwarn):
    assert read(content).means.tolist() == [[0.5, 1], [2, 3]]
    assert ["'a' is read as numbers" in str(warning.message) for warning in recwarn] == [True] * (content[0] in "a#")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE.replace("5.5", "tbd"), "row 3, column '20': 'tbd' is not a number"),
        (WIDE.replace("5.5", "inf"), "not a number"),
        (WIDE.replace("5.5", "1_0"), "not a number"),
        (WIDE.replace("5.5", "5%"), "among percentages"),
        (WIDE.replace("5.5", "5,5"), "row 3: 5 cells"),
        (WIDE.replace("Süd", "10"), "appears twice"),
        (WIDE + "Total,1,2,3\n", "summary"),
        (WIDE.replace("10,", "Avg,"), "column 'Avg' looks like a summary"),
        (WIDE.partition("\n")[2], "header or data"),
        ("task;a;b\nt;1,234;5,678\n", "could be 1234 or 1.234; set `decimal`"),
        ("year,a,b\n2020,1.5,2\n2021,3,4\n", "names or numbers"),
        ("task,a,b\n", "no data"),
        ("", "no table"),
        (b"PK\x03\x04broken", "not a readable workbook"),
        (",set,model,score\n0,s,x,1.5\n1,s,y,2\n", "task_column, arm_column and reward_column"),
        (LONG.replace("2,3", "2,high"), "row 4, column 'reward'"),
        (LONG.replace("reward", "yield"), "reward_column"),
        ("task,arm,reward\nt,a,1\nt,A,2\n", "one name or two"),
    ],
    ids=range(18),
)
def test_errors_name_the_place(read, content, message):
    with pytest.raises(rb.InputError, match=message):
        read(content)


def test_the_decimal_option(read):
    assert read("task;a;b\nt;1,234;5,678\n", decimal=",").means.tolist() == [[1.234, 5.678]]


def test_a_long_table_with_too_many_arms_is_refused_before_its_names_are_read(read, monkeypatch):
    def table(arms):
        return "task,arm,reward\n" + "".join(f"t{row % 2},a{row * arms // 110_000},1\n" for row in range(110_000))

    monkeypatch.setattr("repbandit_gym.instances.from_table.MAX_DIM", 50)
    assert read(table(50)).num_arms == 50
    monkeypatch.setattr("repbandit_gym.tables.columns.Columns.names", None)
    with pytest.raises(rb.InputError, match="one-hot arms pass the limit"):
        read(table(51))


def test_limits(read, monkeypatch):
    with pytest.raises(rb.InputError, match="one-hot arms pass the limit"):
        read("task," + ",".join(f"a{i}" for i in range(3000)) + "\nt" + ",1" * 3000)
    monkeypatch.setattr(sheets, "MAX_BYTES", 10)
    with pytest.raises(rb.InputError, match="limit"):
        read(WIDE)


def test_a_long_table_and_its_replay(read):
    renamed = "Trial\n" + LONG.replace("task,arm,rep,reward", " Site,VARIETY,rep,yield").replace("a,y", "A,y")
    for instance in (read(LONG), read(renamed, task_column="site", arm_column="variety", reward_column="Yield")):
        assert instance.means.tolist() == [[2, 4], [2, 5]] and instance.task_names == ("a", "b")
        assert instance.noise_std == pytest.approx(np.sqrt((2 + 8) / 2))
    env = make(instance=instance, noise="replay")
    env.reset(seed=0)
    assert {env.step((1, 0))[1] for _ in range(50)} == {0, 4}
    assert env.unwrapped.problem.noise_std == instance.noise_std


def test_features_are_matched_by_name_and_the_table_stays_the_truth(read, tmp_path):
    features = tmp_path / "features.csv"
    features.write_text("arm,f,g\nSÜD,1,1\nspare,9,9\n20.0,0,1\n10,1,0\n", encoding="utf-8")
    instance = read(WIDE, features=features)
    assert instance.arms.tolist() == [[1, 0], [0, 1], [1, 1]] and np.allclose(instance.means, MEANS)
    assert not rb.diagnose(instance)["assumptions"]["low rank"]
    assert read("task,10,20,Süd\nt,1,2,3\n", features=features).offsets is None
    with pytest.raises(rb.InputError, match="no row for the arms 30"):
        read(WIDE.replace(",20,", ",30,"), features=features)


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=6, max_size=6),
    st.sampled_from(",;\t"),
    st.text("ab ,;\"'é=", min_size=1).map(lambda text: f"x{' '.join(text.split())}x"),
)
def test_what_a_csv_writer_writes_is_read_back(tmp_path_factory, values, delimiter, name):
    path = tmp_path_factory.mktemp("table") / "table.csv"
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(
            [["task", "p", name, "q"], [name, *values[:3]], ["u", *values[3:]]]
        )
    instance = rb.make_instance(path, decimal=".")
    assert instance.means.ravel().tolist() == values and instance.task_names[0] == instance.arm_names[1] == name


def test_both_wheat_files_give_the_same_means():
    wide, long = (rb.make_instance(real_table(f"wheat_{name}.csv")) for name in ("means", "plots"))
    assert (wide.task_names, wide.arm_names) == (long.task_names, long.arm_names)
    assert np.abs(wide.means - long.means).max() < 1e-3 and long.noise_std == pytest.approx(755, abs=1)


@pytest.mark.thorough
def test_agents_on_wheat():
    wheat = {"instance": real_table("wheat_means.csv"), "noise_std": 755, "epsilon": 100, "rank": 3}
    assert play("IndRAGE", **wheat).correct
    misled = play("DouExpDes", **wheat)
    assert misled.task_correct.sum() < 25
    shared, alone = ([play("CertifiedRepBAI", {"share": s}, seed=i, **wheat) for i in range(20)] for s in (True, False))
    assert all(result.correct for result in shared)
    assert sum(result.samples for result in shared) <= 1.3 * sum(result.samples for result in alone)


def test_openclip_runs_with_slack_and_names_its_ties():
    table = real_table("openclip_means.csv")
    assert play("CertifiedRepBAI", instance=table, epsilon=0.01).correct
    with pytest.raises(rb.InputError, match="ImageNet Sketch, ImageNet-O"):
        play("IndRAGE", instance=table)
