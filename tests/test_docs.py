"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest
from support import EXAMPLES, ROOT

from repbandit_gym.bench import load_experiment
from repbandit_gym.cli import main
from repbandit_gym.suite.scorecard import stored_cards

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.harness] * (page.stem == "harnesses")) for page in PAGES],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_examples_run(page, tmp_path, monkeypatch):
    """Python blocks share one namespace. Of the shell blocks, the `repbandit` lines are run."""
    shutil.copytree(EXAMPLES, tmp_path / "docs" / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        for line in re.findall(r"^ *repbandit (.*)", code, re.MULTILINE):
            assert main(shlex.split(line, comments=True)) == 0


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_rl_experiment_loads(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "docs" / "examples")
    (tmp_path / "out").mkdir()
    shutil.copy(ROOT / "tests" / "formats" / "model-v1.zip", tmp_path / "out" / "ppo.zip")
    assert load_experiment(tmp_path / "docs" / "examples" / "rl.toml").size == 4000


def test_the_manual_is_at_most_25_000_words_without_the_proofs():
    pages = [page for page in PAGES if page.parent.name != "proofs"]
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in pages) <= 25_000


@pytest.mark.parametrize(
    ("agent", "track", "groups"),
    [("CertifiedRepBAI", "real-confidence", [{True}, {False}]), ("BayesRepBAI", "real-budget", [{True, False}])],
)
def test_the_readme_gives_the_ranges_over_all_real_tables(agent, track, groups):
    card = next(card for card in stored_cards(track) if card.agent == agent)
    readme = PAGES[0].read_text(encoding="utf-8")
    assert f"repbandit score {agent} --track {track}\n" in readme
    for on_items in groups:
        ratios = [runs.ratio for runs in card.scenarios.values() if ("items" in runs.scenario.tags) in on_items]
        assert f"**{min(ratios):.1f} to {max(ratios):.1f} times fewer pulls**" in readme
