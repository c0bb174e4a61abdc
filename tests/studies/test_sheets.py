import csv
import json

import openpyxl
import pytest

import repbandit_gym as rb
from repbandit_gym.cli import main

TASKS, ARMS = ["007", "1-2", "Zürich"], ["=A1", "Mar 3"]


@pytest.fixture
def asked(tmp_path, monkeypatch):
    """A new study in the current folder, and the rows of its first sheet."""
    monkeypatch.chdir(tmp_path)
    assert main(["study", "new", "s", "--tasks", *TASKS, "--arms", *ARMS, "--budget", "24", "--param", "rounds=2"]) == 0
    assert main(["study", "ask", "s", "--out", "1.csv"]) == 0
    return list(csv.reader((tmp_path / "1.csv").read_text("utf-8-sig").splitlines()))


def save(rows, **options):
    with open("back.csv", "w", newline="", encoding=options.pop("encoding", "utf-8")) as file:
        csv.writer(file, **options).writerows(rows)
    return main(["study", "tell", "s", "back.csv"])


def test_names_stay_text_and_no_sheet_is_replaced(asked, capsys):
    assert asked[0] == ["id", "task", "arm", "reward", "study"] and len(asked) == 13
    assert {cell for row in asked[1:] for cell in row[1:4]} == {"'007", "'1-2", "Zürich", "'=A1", "'Mar 3", ""}
    assert main(["study", "ask", "s", "--out", "1.csv"]) == 2 and main(["study", "ask", "s", "--out", "2.csv"]) == 0
    assert "waits for 12 results" in capsys.readouterr().out
    assert main(["study", "ask", "s", "--out", "2.csv", "--pending"]) == 0 and len(rb.Study.open("s").pending) == 12


def test_a_sheet_comes_back_in_parts_as_excel_saves_it(asked, capsys, tmp_path):
    header, *rows = asked
    filled = [[*row[:3], "2,5" if row[2] == "'=A1" else "0,25"] for row in rows]
    assert save([header, *filled[:4], [*rows[4][:3], "failed"], *rows[5:]], delimiter=";", encoding="cp1252") == 0
    assert "4 new results; 1 failed, 8 pending" in capsys.readouterr().out
    book = openpyxl.Workbook()
    for row in [
        [*header, "note"],
        *([int(r[0]), r[1].lstrip("'"), r[2], float(r[3].replace(",", "."))] for r in filled[::-1]),
    ]:
        book.active.append(row)
    book.save("back.xlsx")
    assert main(["study", "tell", "s", "back.xlsx"]) == 0 and "8 new" in capsys.readouterr().out
    assert main(["study", "status", "s", "--picture", "s.png"]) == 0 and "Nothing is proven" in capsys.readouterr().out
    assert main(["study", "status", "s", "--json"]) == 0 and (tmp_path / "s.png").read_bytes()[:4] == b"\x89PNG"
    task = json.loads(capsys.readouterr().out)["tasks"]["007"]
    assert task["answer"] == "=A1" and task["interval"][0] < 2.5 < task["interval"][1]
    assert main(["study", "export", "s", "--out", "all.csv"]) == 0
    assert main(["study", "new", "t", "--tasks", *TASKS, "--arms", *ARMS, "--epsilon", "1"]) == 0
    assert main(["study", "add", "t", "all.csv"]) == 0 and "Added 12 observations" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        (3, "NaN", "row 13, column 'reward'"),
        (3, "high", "not a number"),
        (0, "99", "no pull 99"),
        (1, "7", "rows were kept whole"),
    ],
)
def test_one_bad_row_stores_nothing(asked, capsys, column, cell, message):
    rows = [asked[0], *([*row[:3], "1"] for row in asked[1:])]
    rows[-1][column] = cell
    assert save(rows) == 2 and message in capsys.readouterr().err and rb.Study.open("s").pulls == 0


def test_an_old_sheet_does_not_release_a_pull_that_is_out_again(asked, tmp_path):
    first = [asked[0], [*asked[1][:3], "failed"]]
    assert save(first) == 0 and main(["study", "ask", "s", "--out", "2.csv"]) == 0
    header, row = csv.reader((tmp_path / "2.csv").read_text("utf-8-sig").splitlines())
    assert save(first) == 0 and not rb.Study.open("s").ask(9) and (header[4], row[4]) == ("attempt", "2")
    assert save([header, [*row[:3], "failed", row[4]]]) == 0 and len(rb.Study.open("s").ask(9)) == 1


def test_a_sheet_holds_the_whole_round_or_says_what_is_left(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rb.Study.create("s", TASKS, ARMS, budget=2400, params={"rounds": 2})
    assert main(["study", "ask", "s", "--out", "1.xlsx"]) == 2 and not rb.Study.open("s").pending
    assert main(["study", "ask", "s", "--out", "1.csv", "--count", "10"]) == 0
    assert "has 1,190 more" in capsys.readouterr().out and rb.Study.open("s").status().unasked == 1190
    assert main(["study", "ask", "s", "--out", "2.csv"]) == 0
    assert capsys.readouterr().out == "Wrote 1,190 pulls to 2.csv.\n"


def test_another_studys_sheet_is_refused_and_one_that_names_none_loads(asked, capsys):
    assert main(["study", "new", "t", "--tasks", *TASKS, "--arms", *ARMS, "--budget", "24", "--param", "rounds=2"]) == 0
    assert main(["study", "ask", "t", "--out", "t.csv"]) == 0
    with open("t.csv", encoding="utf-8-sig") as file:
        other = list(csv.reader(file))[1][4]
    assert save([asked[0], *([*row[:3], "1", other] for row in asked[1:])]) == 2
    assert f"belongs to {other}" in capsys.readouterr().err and rb.Study.open("s").pulls == 0
    assert save([asked[0][:4], *([*row[:3], "1"] for row in asked[1:])]) == 0 and rb.Study.open("s").pulls == 12


def test_an_export_is_no_sheet(asked, capsys):
    assert save([[*asked[0][:4], "count"], [*asked[1][:3], "5", "1"]]) == 2
    assert "study add" in capsys.readouterr().err


def test_marks_for_no_value_stay_pending_and_are_counted(asked, capsys):
    marks = ["n/a", "-", "NA", "0.5"]
    assert save([asked[0], *([*row[:3], mark] for row, mark in zip(asked[1:], marks, strict=False))]) == 0
    printed = capsys.readouterr()
    assert "1 new result; 0 failed, 11 pending" in printed.out and "Skipped 3 rows with 'n/a'" in printed.err


@pytest.mark.parametrize("command", ["tell", "add"])
@pytest.mark.parametrize(("high", "code", "said"), [(1, 0, "so 40% is 0.4"), (100, 2, "40% could be 0.4 or 40")])
def test_a_percentage_is_never_read_in_silence(tmp_path, capsys, command, high, code, said):
    study = rb.Study.create(tmp_path / "s", ["x"], ["a", "b"], reward_range=(0, high), epsilon=0.1)
    pull = study.ask(1)[0]
    (tmp_path / "back.csv").write_text(f"id,task,arm,reward\n{pull.id},x,{pull.arm},40%\n")
    assert main(["study", command, str(tmp_path / "s"), str(tmp_path / "back.csv")]) == code
    assert said in capsys.readouterr().err and study.pulls + study.status().earlier == (code == 0)


def test_formulas_that_were_never_calculated_are_named(asked, capsys):
    book = openpyxl.Workbook()
    for row in [asked[0], *([*row[:3], "=1+1"] for row in asked[1:])]:
        book.active.append(row)
    book.save("back.xlsx")
    assert main(["study", "tell", "s", "back.xlsx"]) == 2 and "formula" in capsys.readouterr().err


def test_a_likely_typo_is_pointed_out_and_its_correction_is_confirmed(tmp_path, caplog):
    study = rb.Study.create(tmp_path / "trial.study", ["north"], ["spelt", "emmer"], budget=30, params={"rounds": 3})
    pulls = study.ask(100)

    def notes_after(first, second, **options):
        values = [first, second, *(6 + place / 10 for place in range(len(pulls) - 2))]
        rows = [f"{pull.id},{pull.task},{pull.arm},{value}" for pull, value in zip(pulls, values, strict=True)]
        (tmp_path / "sheet.csv").write_text("\n".join(["id,task,arm,reward", *rows]))
        caplog.clear()
        study.tell_sheet(tmp_path / "sheet.csv", **options)
        return caplog.text

    assert "Check 64 for pull 1" in notes_after(64, "")
    notes = notes_after(6.4, "lost", correct=True)
    assert "Corrected 1 result, and gave up 1 lost pull" in notes and "Check" not in notes
    assert notes_after(6.4, "lost", correct=True) == ""
