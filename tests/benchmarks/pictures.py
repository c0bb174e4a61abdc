"""Draw the pictures of the README and the leaderboard: `python tests/benchmarks/pictures.py out`."""

import csv
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import repbandit_gym as rb

DOCS = Path(__file__).parents[2] / "docs"
SHARING = ("CertifiedRepBAI", "CertifiedRepBPI", "BayesRepBAI", "BayesRepBPI")
PROVEN_BASELINES = ("IndRAGE", "IndRAGE, tight", "RoundRobin", "XYStatic", "LazyTrackAndStop", "LinGame", "TopTwo")
PROVEN_RIVALS = ("CertifiedRepBAI, alone", "CertifiedRepBPI, alone", "LinGapE", *PROVEN_BASELINES)
ALL_RIVALS = ("BayesRepBAI, alone", "BayesRepBPI, alone", "LinGapE, heuristic", "IndRFLinUCB", *PROVEN_RIVALS)


def overview(shown=10):
    """Where BayesRepBAI spends a budget on the wheat table. It runs on all site-years, of which some are shown."""
    env = gym.make("RepBAI-v0", instance="wheat", budget=36 * 90)
    agent = rb.make_agent("BayesRepBAI")
    answers = rb.run(agent, env, seed=0).recommendation[:shown]
    figure = Figure(figsize=(7.5, 2.7), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(agent.counts[:shown], cmap="Blues", aspect="auto", vmin=0)
    axes.plot(answers, np.arange(shown), "*", color="orange", markeredgecolor="black", markersize=12)
    axes.set(xticks=[], yticks=[], xlabel="Arms: 18 wheat varieties", ylabel="Tasks: sites and years")
    axes.set_title("Pulls go where the choice is close. A star is the agent's answer.", size=11)
    figure.colorbar(image, label="Pulls: simulated plots")
    figure.savefig(DOCS / "overview.png", dpi=110)


def gains(summary):
    """By instance, each sharing agent's gain over the best rival that does not share, its errors, and that rival."""
    rows = {}
    for row in csv.DictReader(summary.read_text(encoding="utf-8-sig").splitlines()):
        if row["mode"] != "fixed-budget" and int(row["finished"]):
            rows.setdefault(row["env"], {})[row["agent"]] = row
    for env, agents in rows.items():
        pulls = {agent: float(row["mean_pulls"]) for agent, row in agents.items()}
        for agent in (name for name in SHARING if name in agents):
            is_proven = agent.startswith("Certified")
            rival = min((name for name in (PROVEN_RIVALS if is_proven else ALL_RIVALS) if name in pulls), key=pulls.get)
            yield env, is_proven, pulls[rival] / pulls[agent], int(agents[agent]["errors"]), rival


def leaderboard(summary):
    figure = Figure(figsize=(7.5, 5.2), layout="constrained")
    panels = dict(zip((True, False), figure.subplots(1, 2, sharex=True, sharey=True), strict=True))
    for env, is_proven, gain, errors, rival in gains(summary):
        print(f"{env}: {gain:.2f} times over {rival}, {errors} wrong")
        colour = "#D55E00" if errors > 1 else "#0072B2"
        panels[is_proven].barh(env, gain - 1, left=1, color=colour)
        label = f" {gain:.2f}" + (f" ({errors} of 20 wrong)" if errors else "")
        panels[is_proven].text(max(gain, 1), env, label, va="center", size=8)
    panels[True].set_title("Certified agents, against the best\nproven rival that does not share", size=10)
    panels[False].set_title("Bayesian agents, against the best\nrival of any kind that does not share", size=10)
    for axes in panels.values():
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(xscale="log", xlim=(0.7, 20), xlabel="Times fewer pulls")
        axes.set_xticks([1, 2, 4, 8], ["1", "2", "4", "8"])
        axes.set_xticks([], minor=True)
        axes.spines[["top", "right"]].set_visible(False)
    panels[True].invert_yaxis()
    figure.savefig(DOCS / "leaderboard.png", dpi=110)


if __name__ == "__main__":
    overview()
    leaderboard(Path(sys.argv[1], "standard", "summary.csv"))
