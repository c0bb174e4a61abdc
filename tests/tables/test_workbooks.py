"""Formulas that were never calculated, and percentages."""

import io
import re
import zipfile

import openpyxl
import pytest
from openpyxl.worksheet.formula import ArrayFormula

import repbandit_gym as rb
from repbandit_gym.tables.columns import Columns
from repbandit_gym.tables.header import header_at
from repbandit_gym.tables.numerals import is_missing
from repbandit_gym.tables.options import TableOptions
from repbandit_gym.tables.sources import read_sheet

NEVER_CALCULATED = "the cell's formula was never calculated; open the workbook"


def workbook(rows, *, stored=None, kind="n", awaits_calculation=True, formats=None):
    """An xlsx file's content. Each formula has the `stored` result, which XlsxWriter sets to 0."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for address, code in (formats or {}).items():
        book.active[address].number_format = code
    book.calculation.fullCalcOnLoad = awaits_calculation
    saved = io.BytesIO()
    book.save(saved)
    changed = io.BytesIO()
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            if stored is not None:
                text = re.sub(r"(><f.*?</f>)<v ?(/>|></v>)", rf' t="{kind}"\1<v>{stored}</v>', text)
            new.writestr(name, text)
    return changed.getvalue()


def columns_of(tmp_path, content):
    (tmp_path / "sheet").write_bytes(content)
    sheet = read_sheet(tmp_path / "sheet")
    return Columns(sheet, header_at(sheet, 0), TableOptions())


@pytest.mark.parametrize("stored", [None, 0])
@pytest.mark.parametrize(
    ("rows", "place"),
    [
        ([["task", "a", "b"], ["n", "=2*2", "=2*3"], ["s", "=2*4", "=2*5"]], "row 2, column 'a'"),
        ([["task", "a", "b"], ["n", 1, 2], ["s", 3, "=2*5"]], "row 3, column 'b'"),
        ([["task", "arm", "reward"], ["n", "a", 1], ["n", "b", "=1+1"]], "row 3, column 'reward'"),
        ([["task", "arm", "reward"], ["n", "a", 1], ["=A2", "b", 2]], "row 3, column 'task'"),
        ([["task", "a", "=B1"], ["n", 1.5, 2]], "row 1"),
    ],
)
def test_a_needed_formula_without_its_result_is_refused(read, rows, place, stored):
    with pytest.raises(rb.InputError, match=f"{place}: {NEVER_CALCULATED}"):
        read(workbook(rows, stored=stored))


def test_the_whole_range_of_an_array_formula_is_uncalculated(read):
    content = workbook([["task", "a", "b", "c"], ["n", 1, ArrayFormula("C2:D2", "=B2*{1,2}"), 0]], stored=0)
    with pytest.raises(rb.InputError, match=f"row 2, column 'c': {NEVER_CALCULATED}"):
        read(content, drop_columns="b")


def test_a_formula_that_is_not_needed_is_no_fault(records):
    long = [["task", "arm", "reward", "twice"], ["n", "a", 1, "=2*C2"], ["n", "b", None, "=2*C3"]]
    assert records(workbook(long)).values.tolist() == [1]
    wide = [["task", "a", "b", "sum"], ["n", 1, None, "=B2+C2"], ["s", 3, 4, "=B3+C3"]]
    assert records(workbook(wide), drop_columns="sum").values.tolist() == [1, 3, 4]


def test_calculated_formulas_are_read(records):
    rows = [["task", "a", "b"], ["n", 0, "=A1"]]
    assert records(workbook(rows, stored=0, awaits_calculation=False)).values.tolist() == [0, 0]
    assert records(workbook(rows, stored=0.5)).values.tolist() == [0, 0.5]
    assert records(workbook(rows, stored="", kind="str", awaits_calculation=False)).values.tolist() == [0]


@pytest.mark.parametrize("stored", [None, 0])
def test_columns_refuse_an_uncalculated_cell_only_in_the_rows_that_are_kept(tmp_path, stored):
    table = columns_of(tmp_path, workbook([["id", "reward"], [1, 5], [2, "=1+1"]], stored=stored))
    marker = table.cells([1])[1, 0]
    assert marker != "" and not is_missing(marker, table.options)
    for as_numbers in (table.numerals, table.values):
        with pytest.raises(rb.InputError, match=f"row 3, column 'reward': {NEVER_CALCULATED}"):
            as_numbers([1])
    table.rows = table.rows[:1]
    assert table.values([1]).tolist() == [[5]]


def test_cells_that_are_shown_as_percentages_are_told_from_equal_numbers(tmp_path):
    formats = {"B2": "0%", "B4": "0.0%;[Red]-0.0%", "B5": '0.0"%"', "B6": r"0.0\%"}
    table = columns_of(tmp_path, workbook([["id", "reward"], *[[1, 0.4]] * 5, [1, "40%"]], formats=formats))
    assert table.numerals([1]).percentages[:, 0].tolist() == [True, False, True, False, False, True]
    assert table.values([1])[:, 0].tolist() == [0.4] * 6
    assert table.notes == ["Percentages are read as fractions, so 40% is 0.4"]


@pytest.mark.parametrize("rows", [[["task", "a", "b"], ["n", 0.5, 0.4]], [["task", "arm", "reward"], ["n", "a", 0.4]]])
def test_records_say_whether_they_hold_percentages(records, rows):
    assert not records(workbook(rows)).percentages
    shown = records(workbook(rows, formats={"C2": "0.00%"}), transpose=True)
    assert shown.percentages and shown.notes[0].startswith("Percentages")


def test_a_percent_sign_counts_only_where_it_scales_the_value(records):
    assert records("task,a,b\nn,40 ± 2%,50% (3)\ns,,\n").percentages
    spread = records("task,a,b\nn,40 (2%),50\n")
    assert spread.values.tolist() == [40, 50] and not spread.percentages


def test_the_cells_that_mean_no_value():
    assert all(map(is_missing, ["", "n/a", "N/A", "-", "NaN", float("nan")]))
    assert not any(map(is_missing, [0, "0", "failed"]))
