"""The quick ways to split and trim cells, against the csv module and a plain loop."""

import csv
import io

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from repbandit_gym.tables import splitting
from repbandit_gym.tables.sheets import pieces_of, sheet_of, tidy_text

PARTS = ["a", "1.5", "é", " ", ",", ",", ";", "\t", "\n", "\n", '"', '"b"', '""', "\0", "\x1a", "\x0c", "\u2028", "§"]


def rows_of(pieces):
    rows = []
    for cells, sizes in pieces:
        assert sizes.sum() == len(cells)
        rest = iter(cells)
        rows += [[next(rest).strip(" ") for _ in range(size)] for size in sizes]
    return rows


@settings(max_examples=500)
@given(st.lists(st.sampled_from(PARTS), max_size=25).map("".join), st.sampled_from(",;\t §"))
@example('a,b\n"c","d"\n"e\nf",g\nh,i', ",")
@example('",a,"\n', ",")
@example('"a,b"\n', ",")
def test_pieces_hold_what_the_csv_module_reads(text, delimiter):
    expected = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    found = rows_of(splitting.split_pieces(io.StringIO(text), delimiter))
    assert found == [[cell.strip(" ") for cell in row or [""]] for row in expected]


def test_cells_that_are_only_enclosed_in_quotes_take_the_quick_way(monkeypatch):
    monkeypatch.setattr(splitting, "split_rows", None)
    text = "".join(f'"task {row}","é",{row}\n' for row in range(20_000))
    expected = [[f"task {row}", "é", str(row)] for row in range(20_000)]
    assert rows_of(splitting.split_pieces(io.StringIO(text), ",")) == expected


def test_a_cell_too_long_for_the_csv_module_is_refused_alike():
    with pytest.raises(csv.Error, match="field limit"):
        list(splitting.split_pieces(io.StringIO("a,b\n1," + "2" * 200_000), ","))


@settings(max_examples=300)
@example(["e\u0301"])
@example(["a ", "e"])
@example(["a  e"])
@given(st.lists(st.text("aeé  \0\t\x1a\x7f\xa0\u0301\u200b\u3000\ufeff", max_size=4), min_size=1, max_size=4))
def test_every_cell_is_trimmed(cells):
    assert sheet_of("", pieces_of([cells])).cells[:-1].tolist() == [tidy_text(cell) for cell in cells]
