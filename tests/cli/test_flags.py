"""Numbers on the command line, in every way that people write them."""

import pytest

from repbandit_gym.cli import main
from repbandit_gym.cli.flags import toml_value
from repbandit_gym.cli.parser import build_parser


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (".05", 0.05),
        ("5.", 5.0),
        ("-.5", -0.5),
        ("+.5", 0.5),
        (".5e-2", 0.005),
        ("-5.E+2", -500.0),
        ("1_000.", 1000.0),
        ("[.5,1., -.25, 3, 0.5]", [0.5, 1.0, -0.25, 3, 0.5]),
        ("{c1=.5, range = [[-1., .1]]}", {"c1": 0.5, "range": [[-1.0, 0.1]]}),
        (r"""[".5", '5.', "a\" .5", .5]""", [".5", "5.", 'a" .5', 0.5]),
    ],
)
def test_a_decimal_needs_no_digit_on_one_side_of_its_point(text, value):
    assert repr(toml_value(text)) == repr(value)


@pytest.mark.parametrize(
    "text", ["007", "007.", "01.5", ".", "-.", "..5", ".5.", "1.2.3", ".5x", "v1.", "./5.", "5.zip", ".e5", "[.5", ""]
)
def test_other_texts_stay_as_they_are(text):
    assert toml_value(text) == text


@pytest.mark.parametrize(
    ("text", "value"), [("3", 3), ("1e-3", 0.001), ("True", True), ("false", False), ('".5"', ".5")]
)
def test_toml_values_keep_their_types(text, value):
    assert repr(toml_value(text)) == repr(value)


@pytest.mark.parametrize("command", ["run --agent IndRAGE", "study new file --tasks a --arms x y"])
@pytest.mark.parametrize("low", ["-5.", "-.5e1", "-5e0"])
def test_every_kind_of_flag_takes_them(command, low):
    args = build_parser().parse_args(f"{command} --delta .05 --param x=.5 --reward-range {low} .5".split())
    assert args.delta == 0.05
    assert args.param == [("x", 0.5)]
    assert args.reward_range == [-5, 0.5]


def test_a_command_gives_the_same_output_for_both_spellings(capsys):
    command = ["run", "--agent", "IndRAGE", "--num-tasks", "2"]
    assert main([*command, "--delta", "0.05", "--epsilon", "0.1", "--noise-std", "[0.5, 1.0]"]) == 0
    expected = capsys.readouterr().out
    assert main([*command, "--delta", ".05", "--epsilon", ".1", "--noise-std", "[.5, 1.]"]) == 0
    assert capsys.readouterr().out == expected


def test_compare_finds_a_column_named_item_and_errors_name_flags(tmp_path, capsys):
    rows = [f"law,{arm},q{item},{int(arm == 'org/a')}" for arm in ("org/a", "org/b") for item in range(4)]
    table = tmp_path / "grades.csv"
    table.write_text("\n".join(["task,arm,item,reward", *rows]))
    assert main(["compare", str(table), "--runs", "0"]) == 0
    assert "behind the best" in capsys.readouterr().out
    assert main(["compare", str(table), "--prices", "{org/a = 1, org/b = 2}"]) == 2
    assert "quote each name" in " ".join(capsys.readouterr().err.split())
    table.write_text("\n".join(["task,arm,question,reward", *rows]))
    assert main(["compare", str(table)]) == 2
    assert "--item-column" in capsys.readouterr().err
