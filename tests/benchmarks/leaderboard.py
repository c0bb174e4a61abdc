"""Write the leaderboard's tracks from the stored results. With `--run [TRACK...]`, renew those results first."""

import re
import sys
from pathlib import Path

import repbandit_gym as rb
from repbandit_gym.suite.figures import draw_scores
from repbandit_gym.suite.scorecard import STORED, stored_cards
from repbandit_gym.suite.scoring import slug_of
from repbandit_gym.suite.tables import as_markdown
from repbandit_gym.suite.tracks import tracks
from repbandit_gym.training import train

PAGE = Path(__file__).parents[2] / "docs" / "leaderboard.md"
SECTION = re.compile(r"(<!-- track: ([\w-]+) -->\n\n)(?:.+\n\n(?:\|.*\n)+\n)?")
VARIANTS = {
    "greedy": {"learned": "inference"},
    "alone": {"share": False},
    "tight": {"constants": "tight"},
    "heuristic": {"threshold": "heuristic"},
}
BAYES = ["BayesRepBAI", "BayesRepBAI, alone"]
STOPPING = [*BAYES, "CertifiedRepBAI", "CertifiedRepBAI, alone", "LinGapE", "LinGapE, heuristic"]
ON_FEATURES = ["RoundRobin", "SubspaceLinGapE", "DouExpDes, tight", "IndRAGE, tight"]
SPENDING = [*BAYES, "Uniform", "SequentialHalving", "SuccessiveRejects", "UCBE", "TwoToInfinity", "Pooled"]
LEARNERS = ["LearnedRepBAI", "LearnedRepBAI, greedy", "PPO"]
ENTRANTS = {
    "confidence": [*STOPPING, *ON_FEATURES, "DouExpDes", "XYStatic", "TopTwo", "LazyTrackAndStop", "LinGame"],
    "budget": [*SPENDING, "ODLinBAI", "SubspaceODLinBAI", "Peace", "P1RAGE", *LEARNERS],
    "policy": [*tracks()["policy"].baselines, "IndRFLinUCB"],
    "misspecified": [*STOPPING, *ON_FEATURES],
    "real-confidence": [*STOPPING, "FRace"],
    "real-budget": SPENDING,
}


def agent_of(label):
    if label == "PPO":  # What `repbandit train` makes with its defaults.
        model = Path("out/ppo.zip")
        if not model.exists():
            train("RepBAI-FixedBudget-v0", model, progress=True)
        return "SB3", {"model": model.as_posix()}
    name, _, variant = label.partition(", ")
    return name, VARIANTS.get(variant)


def renew(track):
    for label in ENTRANTS[track]:
        name, params = agent_of(label)
        card = rb.score(name, track, params=params, label=label, progress=True)
        card.save(STORED / f"{track}.{slug_of(label)}.json")
        print(card, card.failed, flush=True)
        stored_cards.cache_clear()


def filled(text):
    return SECTION.sub(lambda match: f"{match[1]}{as_markdown(stored_cards(match[2]))}\n", text)


def draw():
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 9), layout="constrained")
    for axes, track in zip(figure.subplots(3, 2, gridspec_kw={"hspace": 0.08}).flat, tracks(), strict=True):
        draw_scores(axes, stored_cards(track))
        axes.tick_params(labelsize=8)
    figure.savefig(PAGE.with_suffix(".png"), dpi=90)


if __name__ == "__main__":
    if "--run" in sys.argv:
        for track in sys.argv[2:] or tracks():
            renew(track)
    if len(sys.argv) < 3:
        PAGE.write_text(filled(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
        draw()
