"""Tables with a column of items."""

import numpy as np
import pandas as pd
import pytest
from support import real_table

import repbandit_gym as rb
from repbandit_gym.tables.options import TableOptions
from repbandit_gym.tables.reader import read_records

WIDE = "task,q,a,b\nlaw,10,1,2\nlaw,9,3,4\nmaths,9,5,6\nlaw,11,7,8\n"
POOL_REWARDS = [[3, 4], [1, 2], [7, 8], [5, 6]]


@pytest.fixture
def read(tmp_path):
    def instance_of(text, item_column="q", **options):
        (tmp_path / "table.csv").write_text(text)
        return rb.make_instance(tmp_path / "table.csv", item_column=item_column, **options)

    return instance_of


def test_every_layout_and_order_of_rows_gives_the_same_pools(read, tmp_path):
    wide = read(WIDE)
    long = pd.read_csv(tmp_path / "table.csv").melt(["task", "q"], var_name="arm", value_name="reward")
    by_arm = long.pivot(index=["arm", "q"], columns="task", values="reward").reset_index()
    shuffled = long.sample(frac=1, random_state=0).to_csv(index=False)
    for instance in (wide, read(shuffled), read(by_arm.to_csv(index=False), arm_column="arm")):
        assert instance.task_names == ("law", "maths")
        assert instance.pools.sizes.tolist() == [3, 1]
        assert instance.pools.rewards.tolist() == POOL_REWARDS


def test_the_text_of_the_questions_does_not_split_the_tasks(read):
    instance = read("subject,q,text,a,b\nlaw,1,Why,1,0\nlaw,2,How,1,1\nart,3,Who,0,1\n")
    assert instance.task_names == ("law", "art")


def test_a_table_of_one_task_needs_no_column_of_tasks(read):
    assert read("q,a,b\n1,1,0\n2,1,1\n", task_column=[]).means.tolist() == [[1, 0.5]]
    with pytest.warns(UserWarning, match="every task has a single item"):
        read("q,text,a,b\n1,Why,1,0\n2,How,1,1\n")


def test_records_may_have_gaps_but_an_instance_may_not(read, tmp_path):
    gappy = WIDE.replace("law,9,3,4", "law,9,3,")
    with pytest.raises(rb.InputError, match=r"arm 'b' has no result on item '9' of task 'law'.*'complete'"):
        read(gappy)
    records = read_records(tmp_path / "table.csv", TableOptions(item_column="q"))
    assert np.take(records.item_names, records.items).tolist() == ["10", "10", "9", "9", "9", "11", "11"]
    complete = read(gappy, missing="complete")
    assert complete.means.tolist() == [[4, 5], [5, 6]]
    assert "Skipped 1 item that some arm lacks, with 1 value" in complete.notes


def test_an_arm_that_lacks_a_whole_task_is_unavailable(read):
    assert read(WIDE.replace("5,6", "5,")).available.tolist() == [[True, True], [True, False]]


def test_a_summary_among_the_items_is_pointed_out_and_can_be_dropped(read):
    with pytest.warns(UserWarning, match="'Mean' is read as an item"):
        read(WIDE + "law,Mean,3.7,4.7\n")
    assert read(WIDE + "law,Mean,3.7,4.7\n", drop_rows="Mean").pools.rewards.tolist() == POOL_REWARDS


@pytest.mark.parametrize("spelling", ["Law", "law."])
def test_a_pool_that_is_split_by_a_spelling_is_pointed_out(read, spelling):
    with pytest.warns(UserWarning, match="are read as two names"):
        read(WIDE.replace("law,9", f"{spelling},9"))


def test_several_columns_may_name_an_item(read):
    assert read("task,q,seed,a,b\nt,1,0,1,0\nt,1,1,0,0\n", item_column=["q", "seed"]).pools.sizes.tolist() == [2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE + "law,9,0,0\n", {}, "arm 'a' has several results on item '9' of task 'law'"),
        (WIDE + "law,,0,0\n", {}, "row 6, column 'q': the cell is empty"),
        (WIDE, {"item_column": "question"}, "set `item_column` to one of"),
        (WIDE, {"item_column": "task", "task_column": "task"}, "another role"),
        ("task,arm,q,reward,n\nt,a,1,1,2\n", {"count_column": "n"}, "counts above 1"),
        ("task,q,a,b\nt,1,1,\nt,2,,1\n", {"missing": "complete"}, "no item has a result of every arm"),
    ],
)
def test_a_bad_table_is_refused(read, text, options, message):
    with pytest.raises(rb.InputError, match=message):
        read(text, **options)


def test_real_questions_agree_with_pandas():
    path = real_table("mmlu_pro/items.csv")
    instance = rb.make_instance(path, item_column="question_id")
    by_task = pd.read_csv(path).drop(columns="question_id").groupby("task", sort=False)
    assert instance.pools.sizes.tolist() == by_task.size().tolist()
    assert np.array_equal(instance.means, by_task.mean())
