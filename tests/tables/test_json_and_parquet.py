"""JSON Lines and Parquet."""

import gzip
import io
import json
import sys

import pandas as pd
import polars as pl
import pytest

import repbandit_gym as rb
from repbandit_gym.tables import sheets

ROWS = [
    {"task": "algebra", "arm": "owl", "item": 1, "reward": 0},
    {"reward": True, "arm": "fox", "task": "algebra", "answer": 'a "b",\nc\u2028d', "steps": [1, 2]},
    {"task": "botany", "arm": "owl", "item": 2, "reward": 0.1 + 0.2},
    {"task": "botany", "arm": "fox", "item": 2, "reward": 1},
]
MEANS = [[1, 0], [1, 0.1 + 0.2]]
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        LINES,
        LINES.replace("}\n", "}\r\n").encode("utf-8-sig"),
        LINES.encode("utf-16"),
        gzip.compress(LINES.encode()),
        json.dumps(ROWS, indent=2),
        f"// graded\n```json\n{LINES}```\n",
    ],
    ids=["plain", "Windows", "UTF-16", "gzip", "a list", "comments"],
)
def test_json_is_read(read, content):
    instance = read(content)
    assert instance.arm_names == ("fox", "owl")
    assert instance.means.tolist() == MEANS


def test_json_rows_without_a_value_are_counted(records):
    lost = ['{"task": "botany", "arm": "fox"' + end for end in ("}", ', "reward": null}', ', "reward": NaN}')]
    found = records(LINES + "\n" + "\n".join(lost))
    assert len(found.values) == 4
    assert {"Skipped 1 empty row", "Skipped 3 missing values"} <= set(found.notes)


def test_inner_objects_give_columns(records):
    content = '{"task": "t", "arm": "a", "scores": {"acc": 0.5, "f1": 0.25}}'
    assert records(content, reward_column="scores.f1").values.tolist() == [0.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LINES + '{"task": "botany", "ar', "row 5: this is not valid JSON"),
        (LINES + "[1, 2]", "row 5: this is not a JSON object"),
        (LINES + '{"reward": 1, "reward": 2}', "row 5: .*'reward' appears twice"),
        (LINES + '{"a.b": 1, "a": {"b": 2}}', "row 5: .*'a.b' appears twice"),
        (LINES.replace("true", '"high"'), "row 2, column 'reward': 'high' is not a number"),
        (LINES.replace("true", "[1]"), "row 2, column 'reward': .* is not a number"),
        ('{"rye": {"dry": 1, "wet": 2}, "oat": {"dry": 3, "wet": 4}}', "holds only further objects"),
        (json.dumps(ROWS)[:-1], "is not valid JSON"),
    ],
    ids=range(8),
)
def test_faults_in_json_are_named(read, content, message):
    with pytest.raises(rb.InputError, match=message):
        read(content)


def test_parquet_is_read(read):
    frame = pl.DataFrame({"task": ["t", "t", "t"], "arm": ["a", "b", "b"], "reward": [0.1 + 0.2, 1, None]})
    file = io.BytesIO()
    frame.with_columns(pl.col("arm").cast(pl.Categorical), inner=pl.struct(twice=2 * pl.col("reward"))).write_parquet(
        file
    )
    assert read(file.getvalue()).means.tolist() == [[0.1 + 0.2, 1]]
    assert read(file.getvalue(), reward_column="inner.twice").means[0, 1] == 2


@pytest.mark.parametrize(
    "index", [pd.Index(["n", "s", "w"]), pd.Index([7, 3, 4]), pd.RangeIndex(2020, 2023, name="task"), pd.RangeIndex(3)]
)
def test_a_pandas_index_in_parquet_is_read_as_in_the_frame(read, index):
    frame = pd.DataFrame({"rye": [1.5, 2, 3], "oat": [4.5, 5, 6]}, index)
    stored = read(frame.to_parquet())
    assert stored.arm_names == ("rye", "oat")
    assert stored.task_names == rb.make_instance(frame).task_names


def test_faults_of_parquet_are_named(read, monkeypatch):
    content = pd.DataFrame(ROWS[2:]).to_parquet()
    with pytest.raises(rb.InputError, match="not a readable Parquet file"):
        read(content[:-20])
    monkeypatch.setattr(sheets, "MAX_CELLS", 5)
    for table in (content, LINES, json.dumps(ROWS)):
        with pytest.raises(rb.InputError, match="limit of 5 cells"):
            read(table)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match="extra 'parquet'"):
        read(content)


def test_text_that_only_begins_like_these_formats_is_text(read):
    assert read("PAR1,a,b\nt,1,2\n").arm_names == ("a", "b")
    assert read("{site},a,b\nt,1,2\n").arm_names == ("a", "b")
