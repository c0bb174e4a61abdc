"""Every row is read, or skipped and counted, or named in an error."""

import csv
import io
import re

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import repbandit_gym as rb
from repbandit_gym.tables.options import TableOptions
from repbandit_gym.tables.reader import read_records

HEADER = "task,arm,reward,note\n"
STRAY_QUOTES = {
    "never closed": (HEADER + 'n,a,4.1,\nn,b,5.0,"wet plot\nn,a,4.3,\ns,a,6.2,\n', 3),
    "never closed, in the last row": (HEADER + 'n,a,4.1,\nn,b,"5.', 3),
    "never closed, in a long file": (HEADER + 'n,a,4.1,\nn,b,5.0,"wet\n' + "n,a,4.3,\n" * 20_000, 3),
    "ditto marks": (HEADER + 'n,a,1,wet\nn,b,2,"\nn,a,3,dry\nn,b,4,"\ns,a,5,ok\n', 3),
    "ditto marks in a row each": (HEADER + 'n,a,1,wet\nn,b,2,"\nn,a,3,"\ns,a,5,ok\n', 3),
    "ditto marks for the task": ('task,arm,reward\nn,a,1\n",b,2\n",c,3\ns,a,4\n', 3),
    "ditto marks for task and arm": ('task,arm,reward\nn,a,1\n",",2\nn,b,3\n', 3),
    "a quoted ditto mark": ('task,arm,reward\nn,a,1\n"""",b,2\n', 3),
    "closed by inches": (HEADER + 'n,a,1,"wet\nn,b,2,rain of 2"\ns,a,5,ok\n', 2),
    "closed by a quoted name": (HEADER + '"n","a",1,"wet\n"n","b",2,ok\n"s","a",5,ok\n', 2),
    "in the header": ('task,arm,reward,"note\nn,a,1,2"\nn,b,2,\n', 1),
    "in a comment": (HEADER + 'n,a,1,\n# wet,"cold\nn,b,2,2"\nn,c,3,\n', 3),
    "in a wide table": ('task,note,a,b\nn,",1,2\ns,",3,4\nw,ok,5,6\n', 2),
    "among decimal commas": ('task;arm;reward;note\nn;a;1,5;"wet\nn;b;2,5;\ns;a;3,5;\ns;b;4,5;\n', 2),
    "beside another delimiter": ('note,task,arm,reward\n"|,n,a,1\n,n,b,2\n";x,s,a,3\n', 2),
    "among spaces": ('task arm reward note\nn a 1 "\nn b 2 "\ns a 3 ok\n', 2),
    "among commas with spaces": ('task, arm, reward, note\nn, a, 1, "\nn, b, 2, "\ns, a, 3, ok\n', 2),
}


@pytest.mark.parametrize("case", STRAY_QUOTES)
def test_a_stray_quote_is_refused_at_its_row(read, case):
    content, row = STRAY_QUOTES[case]
    with pytest.raises(rb.InputError, match=rf"row {row}\b.*(quote|ditto)"):
        read(content)


@pytest.mark.parametrize("note", ["wet\nand cold", "wet,\nplots 3, 4, 5, and 6", "sizes:\n1,2,3", 'a ""b""\nc,d,e,f'])
def test_a_note_of_several_lines_is_read_and_counted(records, note):
    found = records(f'{HEADER}n,a,1,\nn,b,2,"{note}"\ns,a,3,\n')
    assert found.values.tolist() == [1, 2, 3]
    assert "Joined 1 line to the quoted cells of row 3" in found.notes


@pytest.mark.parametrize("delimiter", ", ")
def test_comments_and_empty_rows_are_counted(records, delimiter):
    found = records("task,a,b\nn,1,2\n\n#lost\ns,3,4\n#end\n".replace(",", delimiter))
    assert found.notes == ("Skipped 2 comments", "Skipped 1 empty row")


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("task;arm;reward;note\nn;a;0,5\nn;b;1,5;wet\ns;a;2,5\n", [0.5, 1.5, 2.5]),
        ('task|note|arm|reward\nn|"wet;\ncold;\nlate;\n"|a|0.5\n', [0.5]),
    ],
)
def test_notes_do_not_hide_the_delimiter(records, content, values):
    assert records(content).values.tolist() == values


def test_a_repeated_header_is_no_task(records):
    found = records("task,10,20\nn,1,2\ntask,10,20\ns,3,4\n")
    assert found.task_names == ["n", "s"]
    assert found.notes == ("Skipped 1 row equal to the header",)


def test_the_values_outside_a_complete_block_are_counted(records):
    found = records("task,a,b,c\nn,1,2,3\ns,3,4,\nw,5,6,\n", missing="complete")
    assert found.notes[-1] == "Skipped 1 value with them"


NOTE_PARTS = ['"', '"', '""', "'", ",", ";", "\t", "|", " ", "\n", "#", "wet", "é", "7", "\\"]
NOTES = st.lists(st.sampled_from(NOTE_PARTS), max_size=5).map("".join)
ROWS = st.lists(st.tuples(st.sampled_from(["value"] * 4 + ["missing", "comment", "empty"]), NOTES), max_size=8)
COUNTED = re.compile(r"Skipped (\d+) (comment|empty row|missing value|row)")


def table_with_notes(rows, delimiter, note_column, escaped):
    """A long table's text and its rewards. Unless they are `escaped`, the notes are typed in as they are."""

    def line(cells, note):
        if not escaped:
            note = note.replace("\n", " ").replace(delimiter, " ")
        cells.insert(note_column, note)
        if not escaped:
            return delimiter.join(cells) + "\n"
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator="\n").writerow(cells)
        return text.getvalue()

    lines = [line(["task", "arm", "reward"], "note")]
    rewards = []
    for index, (kind, note) in enumerate(rows):
        names = [f"t{index % 2}", f"a{index % 3}"]
        if kind == "value":
            rewards.append(index + 0.5)
            lines.append(line([*names, str(rewards[-1])], note))
        elif kind == "missing":
            lines.append(line([*names, "NA"], note))
        else:
            lines.append("# checked\n" if kind == "comment" else "\n")
    return "".join(lines), rewards


@pytest.mark.filterwarnings("ignore:.*may split the rows")
@seed(0)
@settings(max_examples=300)
@given(ROWS, st.sampled_from(",;\t|"), st.integers(0, 3), st.booleans())
def test_no_note_loses_a_row(tmp_path_factory, rows, delimiter, note_column, escaped):
    rows = [("value", ""), *rows]
    text, rewards = table_with_notes(rows, delimiter, note_column, escaped)
    path = tmp_path_factory.getbasetemp() / "notes.csv"
    path.write_text(text, encoding="utf-8")
    try:
        found = read_records(path, TableOptions())
    except rb.InputError as error:
        assert re.search(r", row \d+", str(error))
        suspect = "\n" if escaped else '"'
        assert any(suspect in note for _, note in rows)
        return
    assert found.values.tolist() == rewards
    skipped = sum(int(match[1]) for match in map(COUNTED.match, found.notes) if match)
    joined = sum(int(note.split()[1]) for note in found.notes if note.startswith("Joined") and not escaped)
    assert len(rewards) + skipped + joined == len(rows)
