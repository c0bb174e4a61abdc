"""Scoring agents, and the files and tables that come of it."""

import dataclasses
import importlib
import json
import runpy
import shutil
import subprocess
import sys

import gymnasium as gym
import pytest
from suite.cheats import NeverStops
from support import ROOT

import repbandit_gym as rb
from repbandit_gym.bench import read_results
from repbandit_gym.cli import main
from repbandit_gym.suite import rules, tables
from repbandit_gym.suite.entrant import entrant_of
from repbandit_gym.suite.scorecard import STORED, read_card, stored_cards
from repbandit_gym.suite.tracks import tracks

pytestmark = pytest.mark.slow

CHEATS = ROOT / "tests" / "suite" / "cheats.py"
UNIFORM = STORED / "budget.Uniform.json"


def stored(track, label):
    return next(card for card in stored_cards(track) if card.agent == label)


@pytest.mark.thorough
@pytest.mark.parametrize("cheat", ["StopsAtOnce", "KnowsThePaper"])
def test_an_agent_that_makes_no_pull_fails_every_scenario(cheat):
    card = rb.score(f"{CHEATS}:{cheat}", track="confidence", jobs=1)
    assert card.score == pytest.approx(0.01) and card.failed.keys() == card.scenarios.keys() and not card.proven


@pytest.mark.thorough
def test_an_agent_that_refuses_one_scenario_ranks_below_the_reference():
    card = rb.score(f"{CHEATS}:Picky", track="budget", jobs=1)
    assert list(card.failed) == ["crowd"] and "too many arms" in card.failed["crowd"]
    assert stored("budget", "SubspaceODLinBAI").score > 1 > card.interval.high
    assert card.place > stored("budget", "Uniform").place


def test_an_agent_that_never_stops_is_cut_short_and_fails():
    scenario = tracks()["confidence"].scenarios["boundary-few"]
    result = rb.run(NeverStops(), rb.suite_env("confidence", "boundary-few"), max_pulls=rules.most_pulls(scenario))
    runs = rules.Runs(scenario)
    runs.add({"status": "truncated", "samples": result.samples})
    assert result.truncated and "100 times the reference's pulls" in runs.failure


def test_a_limit_on_the_pulls_ends_a_run_in_batches_without_a_proof():
    result = rb.run(rb.make_agent("CertifiedRepBAI"), gym.make("RepBAI-v0"), seed=0, max_pulls=500)
    assert result.truncated and result.samples > 500 and result.guarantee == "unfinished"


@pytest.mark.thorough
def test_a_fresh_score_lies_within_the_stored_interval_and_the_command_resumes(tmp_path, capsys):
    command = ["score", "Uniform", "--track", "budget", "--out", str(tmp_path), "--jobs", "1"]
    assert main([*command, "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    low, high = facts["stored"]["Uniform"]["interval"]
    assert low < facts["score"] < high and facts["interval"][0] < 1.05 and facts["interval"][1] > 0.95

    (folder,) = tmp_path.glob("*/budget")
    lines = (folder / "results.jsonl").read_text().splitlines(keepends=True)
    (folder / "results.jsonl").write_text("".join(lines[:-5]))
    assert main(command) == 0
    assert "with the scoring seeds" in " ".join(capsys.readouterr().out.split())
    assert read_card(folder / "score.json").score == facts["score"] and len(list(read_results(folder))) == len(lines)
    assert all((folder / name).stat().st_size for name in ("table.md", "table.tex", "scores.pdf", "tags.png"))


@pytest.mark.thorough
def test_a_built_agent_is_scored_with_its_parameters_on_the_tuning_seeds():
    card = rb.score(rb.make_agent("SubspaceODLinBAI", fraction=0.02), seeds="tuning", jobs=1)
    assert (card.track, card.seeds) == ("budget", "tuning") and "tuning seeds" in tables.name_of(card)
    assert card.interval.high < stored("budget", "SubspaceODLinBAI").score


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "either an agent"),
        (["Uniform", "--track", "confidence"], "use the track budget or real-budget"),
        (["Uniform", "--track", "budgets"], "budget"),
        (["OracleRepBAI"], "asks for the truth"),
        (["Uniform", "--seeds", "mine"], "tuning"),
        (["--compare", "nowhere.json"], "cannot be read"),
    ],
)
def test_bad_arguments_name_the_cure(arguments, message, capsys):
    assert main(["score", *arguments]) == 2 and message in capsys.readouterr().err


def test_an_object_is_described_by_its_class_and_fingerprinted_with_its_module(tmp_path, monkeypatch):
    source = tmp_path / "own_library.py"
    source.write_text(CHEATS.read_text())
    monkeypatch.syspath_prepend(tmp_path)
    agent = importlib.import_module("own_library").StopsAtOnce()
    agent.patience = 3
    before = entrant_of(agent, None, None)
    source.write_text(CHEATS.read_text().replace("return None", "return 0, 0"))
    assert before.written == {"name": "own_library:StopsAtOnce", "params": {"patience": 3}}
    assert entrant_of(agent, None, None).code.hashes != before.code.hashes


def test_a_table_that_cannot_be_fetched_is_not_held_against_the_agent(tmp_path, monkeypatch):
    monkeypatch.setenv("REPBANDIT_DATA", str(tmp_path))
    with pytest.raises(rb.InputError, match="lacks a file"):
        rb.score("Uniform", track="real-budget", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_stored_results_are_small_and_hold_every_baseline():
    assert sum(path.stat().st_size for path in STORED.iterdir()) < 2 * 10**6
    for track in tracks().values():
        cards = stored_cards(track.name)
        assert set(track.baselines) <= {card.agent for card in cards} and {card.seeds for card in cards} == {"scoring"}
    for track, reference in [("confidence", "RoundRobin"), ("policy", "IndRFLinUCB"), ("budget", "Uniform")]:
        assert stored(track, reference).score == pytest.approx(1, abs=0.15)
    assert stored("confidence", "CertifiedRepBAI").proven and not stored("confidence", "BayesRepBAI").proven


def test_the_leaderboard_is_made_from_the_stored_results():
    script = runpy.run_path(str(ROOT / "tests" / "benchmarks" / "leaderboard.py"))
    page = script["PAGE"].read_text(encoding="utf-8")
    assert script["filled"](page) == page and page.count("<!-- track:") == len(tracks())


def test_a_file_of_format_1_opens_with_its_score():
    path = ROOT / "tests" / "formats" / "score-v1-confidence.json"
    written = json.loads(path.read_bytes())
    card = read_card(path)
    assert card.score == pytest.approx(written["score"]) and card.failed == written["failed"] != {}


def test_a_result_on_other_scenarios_is_refused_by_name():
    with pytest.raises(rb.InputError, match="differ from those of suite v1 in 'ill-conditioned'"):
        read_card(ROOT / "tests" / "formats" / "score-v1.json")


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content["scenarios"].pop("crowd"),
        lambda content: content["scenarios"]["crowd"]["values"].pop(),
        lambda content: content["scenarios"]["crowd"]["values"].__setitem__(0, -1),
        lambda content: content.update(suite="v2"),
        lambda content: content.update(agent="two\nlines"),
    ],
)
def test_a_damaged_result_is_refused(damage, tmp_path):
    content = json.loads(UNIFORM.read_bytes())
    damage(content)
    (tmp_path / "a.json").write_text(json.dumps(content))
    with pytest.raises(rb.InputError, match=r"a\.json"):
        read_card(tmp_path / "a.json")


def test_results_are_compared_by_their_runs_and_labels_stay_text(tmp_path, capsys):
    label = r"[my] $\agent | 100% <b>"
    (tmp_path / "a.json").write_text(json.dumps(json.loads(UNIFORM.read_bytes()) | {"agent": label, "score": 99}))
    files = [tmp_path / "a.json", STORED / "budget.BayesRepBAI.json"]
    assert main(["score", "--compare", *map(str, files), "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert printed.index("BayesRepBAI") < printed.index(label)
    markdown = (tmp_path / "budget" / "table.md").read_text(encoding="utf-8")
    assert r"\[my\] \$\\agent \| 100% \<b\>" in markdown and markdown.count("**") == 2 * 11
    if shutil.which("pdflatex"):
        page = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
        subprocess.run(["pdflatex", "-halt-on-error", page], cwd=tmp_path / "budget", check=True, stdout=sys.stderr)


def test_a_table_shows_pulls_a_task():
    card = stored("confidence", "RoundRobin")
    runs = dataclasses.replace(card.scenarios["paper"], values={0: 2000, 1: 6000})  # It has 200 tasks.
    table = tables.as_markdown([dataclasses.replace(card, scenarios=card.scenarios | {"paper": runs})])
    assert "| **20 ± 130** |" in table


def test_an_agent_that_fails_a_scenario_is_nowhere_bold():
    table = tables.as_markdown([stored("confidence", "BayesRepBAI"), stored("confidence", "RoundRobin")])
    assert [line.count("**") for line in table.splitlines()[-2:]] == [2 * 13, 0]
