"""What a study needs of the reader: exact names, and its own export."""

import csv
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import make

from repbandit_gym.tables.options import TableOptions
from repbandit_gym.tables.reader import Use, read_records

NAMES = ["A", "a", "1", "1.0", "1.00", "01", "1,000", "1000"]
EXPORT_HEADER = "id,task,arm,reward,count\n"


def text_of(rows):
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()


def observations(found):
    cells = zip(found.tasks, found.arms, found.values, strict=True)
    return {(found.task_names[task], found.arm_names[arm]): value for task, arm, value in cells}


@pytest.mark.parametrize("library", [None, pd, pl])
@pytest.mark.parametrize("layout", ["long", "wide"])
def test_exact_names_keep_every_spelling_apart(records, layout, library):
    values = np.random.default_rng(0).random((len(NAMES), len(NAMES))).tolist()
    expected = {(task, arm): values[i][j] for i, task in enumerate(NAMES) for j, arm in enumerate(NAMES)}
    rows = [["task", "arm", "reward"], *([*cell, value] for cell, value in expected.items())]
    if layout == "wide":
        rows = [["task", *NAMES], *([task, *own] for task, own in zip(NAMES, values, strict=True))]
    if library is None:
        found = records(text_of(rows), exact_names=True)
    else:
        frame = library.DataFrame({heading: list(cells) for heading, *cells in zip(*rows, strict=True)})
        found = read_records(frame, TableOptions(), Use(exact_names=True))
    assert observations(found) == expected


def test_exact_names_tell_a_whole_number_from_an_equal_float():
    frame = pd.DataFrame({"task": "t", "arm": pd.Series([1, 1.0, 2.5, True], dtype=object), "reward": [1, 2, 3, 4]})
    found = read_records(frame, TableOptions(), Use(exact_names=True))
    assert observations(found) == {("t", "1"): 1, ("t", "1.0"): 2, ("t", "2.5"): 3, ("t", "True"): 4}


def test_options_take_exact_names_first(records):
    long = "task,arm,kind,reward\nt,A,kg,1\nt,a,kg,2\nu,A,KG,3\n"
    assert records(long, exact_names=True, where={"arm": "A", "kind": "kg"}).values.tolist() == [1, 3]
    assert records("task,1,1.0\nt,5,6\n", exact_names=True, drop_columns="1.0").arm_names == ["1"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"count_column": "count"}])
def test_an_export_is_read_exactly(records, options):
    rows = [["", "t", "a", 0.1 + 0.2, 50], ["", "t", "b", -1e-17, 60], [1, "t", "a", 1 / 3, 1], [2, "t", "b", 0.125, 1]]
    found = records(EXPORT_HEADER + text_of(rows), **options)
    assert found.values.tolist() == [row[3] for row in rows]
    assert found.counts.tolist() == [row[4] for row in rows]


@pytest.mark.filterwarnings("error")
def test_an_export_of_single_results_keeps_its_replicates(read):
    instance = read(EXPORT_HEADER + "1,t,a,0.25,1\n2,t,a,0.75,1\n3,t,b,1,1\n")
    assert instance.noise_std == pytest.approx(np.sqrt(0.125))
    binary = read(EXPORT_HEADER + "1,t,a,0,1\n2,t,a,1,1\n3,t,b,1,1\n")
    for noise in ({}, {"noise": "replay"}):
        env = make(instance=binary, **noise)
        env.reset(seed=0)
        assert {env.step((0, 0))[1] for _ in range(30)} == {0, 1}


def test_a_table_that_is_only_headed_like_an_export_gets_a_warning(records):
    content = EXPORT_HEADER + "1,t,a,30,50\n2,t,b,20,60\n"
    with pytest.warns(UserWarning, match="total of its 'count'"):
        assert records(content).counts.tolist() == [50, 60]
    assert records(content, drop_columns="count").counts is None


@pytest.mark.parametrize(
    "heading", ["count", "N", "#", "n_obs", "numTrials", "Impressions", "sample size", "No. of plots"]
)
def test_an_unused_count_gets_a_warning(records, heading):
    with pytest.warns(UserWarning, match="`count_column`"):
        assert records(f"task,arm,reward,{heading}\nt,a,30,50\nt,b,20,60\n").counts is None


@pytest.mark.filterwarnings("error")
def test_single_trials_do_not_look_like_rates(records):
    assert records("task,arm,reward,n\nt,a,0.5,1\nt,b,0.7,1\n", count_column="n").values.tolist() == [0.5, 0.7]
