"""Tables whose rows or columns are not what a plain reading takes them for."""

import itertools
import warnings

import pytest
from support import ROOT, real_table

import repbandit_gym as rb

SCORES = ",owl,fox,elk\nalgebra,68.4,62.7,74.0\nbotany,39.7,84.4,82.9\ncivics,55.0,51.2,58.3\n"


def long_table(header, *levels):
    """A row for each combination of the levels, which ends in a reward."""
    rows = [[*row, index * index % 7 / 10] for index, row in enumerate(itertools.product(*levels))]
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "name", ["Average_Rank", "Wins", "avg. rank", "MeanRank", "# wins", "Overall", "Best", "Std. dev.", "Rank (mean)"]
)
def test_a_row_that_is_named_like_a_summary_gets_a_warning(read, name):
    with pytest.warns(UserWarning) as caught:
        read(f"{SCORES}{name},1,2,3\n")
    assert f"the row {name!r} looks like a summary" in str(caught[0].message)


def test_a_summary_is_recognised_by_its_numbers(read):
    with pytest.warns(UserWarning, match="the rows 'Mittel', 'Summe' look like summaries"):
        read(SCORES + "Mittel,54.4,66.1,71.7\nSumme,163.1,198.3,215.2\n")
    with pytest.warns(UserWarning, match="the column 'Moy' looks like a summary.*`drop_columns`"):
        read("task,a,b,c,Moy\nt,1,2,7,3.33\nu,5,4,2,3.67\n")


def test_summaries_in_a_long_table_get_a_warning(read):
    with pytest.warns(UserWarning, match="the rows 'Overall', 'Total' look like summaries"):
        read("task,arm,reward\nt,mean,1\nt,Total,1\nOverall,mean,1\n")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", [["Total", "W/T/L"], "total, w/t/l"])
def test_drop_rows_leaves_out_and_counts_a_footer(records, names):
    found = records(SCORES + "Total,163.1,198.3,215.2\nW/T/L,0/0/3,1/0/2,2/0/1\n", drop_rows=names)
    assert found.task_names == ["algebra", "botany", "civics"]
    assert found.notes[0].startswith("Skipped 2 rows as asked")


def test_drop_rows_in_other_layouts(records):
    long = "task,arm,reward,n\nt,a,1,2\nt,b,2,4\nt,all,3,6\nt,ALL,3,6\nTotal,,3,6\n"
    assert records(long, drop_rows=["all", "Total"], count_column="n").counts.tolist() == [2, 4]
    wide = "task,a,b,n\nA,1,2,4\na,3,4,8\nsum,4,6,many\n"
    assert records(wide, drop_rows=["A", "sum"], count_column="n").counts.tolist() == [8, 8]
    assert records("s,y,a,b\nx,1,1,2\nx,2,3,4\n", task_column="s,y", drop_rows="x/1").task_names == ["x/2"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop_rows": "Wins"}, "set `drop_rows` to one of civics, botany, algebra"),
        ({"drop_rows": "algebra,botany,civics"}, "leaves no row"),
        ({"drop_rows": "algebra", "task_column": []}, "the rows have no names"),
    ],
)
def test_drop_rows_refuses_what_it_cannot_do(read, options, message):
    with pytest.raises(rb.InputError, match=message):
        read(SCORES, **options)


def test_a_row_that_may_be_commented_out_gets_a_warning(read):
    with pytest.warns(UserWarning, match="start with #.*'#drama'"):
        read(SCORES + "#drama,1,2,3\n")


@pytest.mark.parametrize("heading", ["#", "# items", "No.", "n_test", "N (test)", "numExamples", "Wins", "iteration"])
def test_a_column_that_is_headed_like_a_count_gets_a_warning(read, heading):
    with pytest.warns(UserWarning, match="unlike the other columns") as caught:
        read(f",owl,fox,elk,{heading}\nshort,0,50,83,6\nlong,14,71,28,7\n")
    assert repr(heading) in str(caught[0].message)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("task,a,b,c,ops\nt,.4,.5,.6,840\nu,.3,.2,.5,0.5\nv,.5,.6,.4,36450\n", "'ops' is"),
        ("task,a,b,ops\nt,.4,.5,0\nu,.3,.2,\nv,.5,.6,-900\n", "'ops' is"),
        ("task,a,b,ops,MB\nt,.4,.5,840,70\nu,.3,.2,500,90\n", "'ops', 'MB' are"),
    ],
)
def test_a_column_that_is_far_larger_anywhere_gets_a_warning(read, content, names):
    with pytest.warns(UserWarning, match=f"{names} unlike"):
        read(content)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (
            long_table("classifier,dataset,iteration,accuracy", "rf", "tb", [0, 1]),
            ("dataset", "classifier", "accuracy"),
        ),
        (long_table("task,model,question,correct", "tb", "of", [1, 2, 3]), ("task", "model", "correct")),
        (long_table("Ort,Sorte,Wdh,Ertrag", "ns", "rf", [1, 2]), ("Ort", "Sorte", "Ertrag")),
        (long_table("model,dataset,seconds,f1", "rf", "tb", [9]), ("dataset", "model", "f1")),
        (long_table("site,variety,height,kg", "ns", "rf", [1.5]), ("site", "variety", "kg")),
        (long_table("task,who,step,points", "t", "of", [1, 2]), ("task", "who", "points")),
    ],
    ids=range(6),
)
def test_a_long_table_under_other_headings_is_refused_with_its_options(read, content, columns):
    task, arm, reward = columns
    cure = f"looks long.*task_column, arm_column and reward_column, perhaps to '{task}', '{arm}' and '{reward}'"
    for options in ({}, {"task_column": task}):
        with pytest.raises(rb.InputError, match=cure):
            read(content, **options)
    with warnings.catch_warnings(action="ignore"):
        assert read(content, task_column=task, arm_column=arm, reward_column=reward).num_arms == 2


def test_deviations_beside_means_get_a_warning(read):
    with pytest.warns(UserWarning, match=": 'a_std', 'b_std' are unlike"):
        read("task,a_mean,a_std,b_mean,b_std\nt,.6,.1,.7,.2\n")


def test_numbers_that_are_taken_for_one_name_are_noted(records):
    assert records("task,arm,reward\nt,1,5\nt,1.0,6\nt,2.0,7\n").notes == ("Took for other spellings of a name: 1.0",)


def test_a_long_table_whose_arms_are_numbers_gets_a_warning(read):
    with pytest.warns(UserWarning, match="looks long.*'site', 'dose' and 'yield'"):
        read(long_table("site,dose,yield", "ns", [1, 2]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("site,season,rye,oat\nn,wet,1,2\nn,dry,4,3\ns,wet,2,6\ns,dry,7,5\n", {}),
        ("model,dataset,acc,f1\nr,t,1,2\nr,b,4,3\nf,t,2,6\nf,b,7,5\n", {"task_column": ["model", "dataset"]}),
        ("model,corpus,acc,f1\nr,t,1,2\nr,b,4,3\nf,t,2,6\nf,b,7,5\n", {"transpose": True}),
        ("task,a,b\n#1,1,2\n#2,4,3\n", {}),
        ("task,no treatment,n-gram,top n,C#\nt,1,2,3,5\nu,4,3,2,1\n", {}),
    ],
    ids=range(5),
)
def test_wide_tables_that_resemble_these_are_read_without_a_warning(read, content, options):
    read(content, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["wheat_means.csv", "wheat_plots.csv", "openclip_means.csv", "mmlu_pro/means.csv"])
def test_real_tables_raise_no_doubt(name):
    rb.make_instance(real_table(name))


MISREAD = {
    "open_quote.csv": (rb.InputError, "row 3: a quote"),
    "ditto_marks.csv": (rb.InputError, "row 3: a quote"),
    "zero_formulas.xlsx": (rb.InputError, "row 2, .* never calculated"),
    "footer_rows.csv": (UserWarning, "'Average_Rank', 'Wins' look like summaries.*`drop_rows`"),
    "hash_column.csv": (UserWarning, "'#' is unlike"),
    "large_column.csv": (UserWarning, "'FLOPs' is unlike"),
    "long_other_names.csv": (rb.InputError, "looks long.*'dataset', 'classifier' and 'accuracy'"),
    "graded.csv": (rb.InputError, "looks long.*'task', 'model' and 'correct'"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*MISREAD, "graded.jsonl"])
def test_the_collected_misreadings(name):
    path = ROOT.parent / "shared" / "cases" / "misread" / name
    if not path.exists():
        pytest.skip("the collected tables are not distributed with the project")
    if name in MISREAD:
        kind, message = MISREAD[name]
        with pytest.raises(kind, match=message):
            rb.make_instance(path)
    else:
        instance = rb.make_instance(path)
        assert [instance.arm_name(arm) for arm in instance.means.argmax(axis=1)] == ["fox", "fox"]
