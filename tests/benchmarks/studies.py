"""A study of a million results, the digits example beside an even grid, new tasks, and a proof's errors after changes.

Set MMLU_TABLE to the path of MMLU-Pro's rates to include the new tasks.
"""

from measure import row, run_sections  # isort: skip

import logging
import os
import runpy
import tempfile
import time
from pathlib import Path

import numpy as np

import repbandit_gym as rb


def million():
    rng, names = np.random.default_rng(0), [str(number) for number in range(100)]
    means = rng.uniform(0.3, 0.7, (100, 10))
    for agent in ("BayesRepBAI", "CertifiedRepBAI"):
        with tempfile.TemporaryDirectory() as folder:
            study = rb.Study.create(f"{folder}/s", names, names[:10], agent=agent, reward_range=(0, 1), budget=10**6)
            start = time.perf_counter()
            while pulls := study.ask(10_000):
                rates = [means[int(pull.task), int(pull.arm)] for pull in pulls]
                study.tell([pull.id for pull in pulls], rng.random(len(pulls)) < rates)
            row(f"{agent}: seconds for {study.pulls:,} results", time.perf_counter() - start, most=120)
            start = time.perf_counter()
            rb.Study.open(f"{folder}/s").status()
            row(f"{agent}: seconds to open it and give its status", time.perf_counter() - start, most=5)


def digits(fits=100, runs=200):
    """Each cell is fitted `fits` times. Those scores are the truth, and are drawn again in place of new fits."""
    job, rng = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/digits.py")), np.random.default_rng(0)
    tasks, arms = job["TASKS"], list(job["MODELS"])
    scores = np.array([[[job["measure"](task, arm, rng) for _ in range(fits)] for arm in arms] for task in tasks])
    gaps = scores.mean(axis=2).max(axis=1, keepdims=True) - scores.mean(axis=2)

    def regret(answers):
        return gaps[np.arange(len(tasks)), answers].mean()

    def study_regret(seed, **params):
        with tempfile.TemporaryDirectory() as folder:
            settings = {"reward_range": (0, 1), "budget": 1080, "seed": seed, "params": params}
            study = rb.Study.create(f"{folder}/s", tasks, arms, **settings)
            while pulls := study.ask(10_000):
                study.tell({p.id: rng.choice(scores[tasks.index(p.task), arms.index(p.arm)]) for p in pulls})
            return regret(study.status().answers)

    def grid_regret(each):
        drawn = (np.take_along_axis(scores, rng.integers(fits, size=(*gaps.shape, each)), axis=2) for _ in range(200))
        return np.mean([regret(table.mean(axis=2).argmax(axis=1)) for table in drawn])

    ours = np.array([study_regret(seed) for seed in range(runs)])
    alone = np.mean([study_regret(seed, share=False) for seed in range(runs)])
    each = next(each for each in range(1, 500) if grid_regret(each) <= ours.mean())
    detail = (
        f"regret {ours.mean():.5f} (standard error {ours.std(ddof=1) / runs**0.5:.5f}), and {alone:.5f} unshared; "
        f"a grid of 1,080 has {grid_regret(4):.5f}, and one model for all {gaps.mean(axis=0).min():.5f}"
    )
    row("fits of an even grid with the regret of the study's 1,080", each * gaps.size, least=1080, detail=detail)


def new_tasks(runs=40, old=80, each=56):
    """Each run draws which subjects come late. All get the same pulls a task, as 0/1 draws from the table's rates."""
    if "MMLU_TABLE" not in os.environ:
        return
    rates = rb.make_instance(os.environ["MMLU_TABLE"]).means
    gaps = rates.max(axis=1, keepdims=True) - rates

    def finish(study, rng):
        while pulls := study.ask(10_000):
            study.tell({pull.id: rng.random() < rates[int(pull.task), int(pull.arm)] for pull in pulls})
        return study.answers

    def regret(answers, tasks):
        return np.mean([gaps[task, int(answers[str(task)])] for task in tasks])

    regrets = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        first, late = np.split(rng.permutation(len(rates)), [old])

        with tempfile.TemporaryDirectory() as folder:
            settings = {"arms": range(rates.shape[1]), "reward_range": (0, 1), "seed": seed}
            grown = rb.Study.create(f"{folder}/grown", first.tolist(), budget=old * each, **settings)
            finish(grown, rng)
            grown.update(add_tasks=late.tolist(), budget=len(rates) * each)
            alone = rb.Study.create(f"{folder}/alone", late.tolist(), budget=len(late) * each, **settings)
            regrets.append([regret(finish(study, rng), late) for study in (grown, alone)])
    added, fresh = np.mean(regrets, axis=0)
    errors = np.std(regrets, axis=0, ddof=1) / runs**0.5
    detail = f"{added:.4f} ({errors[0]:.4f}) against {fresh:.4f} ({errors[1]:.4f})"
    row("regret of added tasks over that of a new study", added / fresh, most=0.5, detail=detail)


def changed_proofs(runs=500):
    """At delta = 0.2, with a rival just over epsilon behind. Any wrong certificate that is ever shown counts."""
    logging.getLogger("repbandit_gym").setLevel(logging.ERROR)
    rates = {"best": 0.705, "worse": 0.295}
    wrong = changes = 0
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        with tempfile.TemporaryDirectory() as folder:
            settings = {"reward_range": (0, 1), "epsilon": 0.4, "delta": 0.2, "seed": seed}
            study = rb.Study.create(f"{folder}/s", ["only"], rates, agent="CertifiedRepBAI", **settings)
            was_wrong = False
            while pulls := study.ask(10_000):
                lost = [pull for pull in pulls if rng.random() < 0.05]
                told = {pull: rng.random() < rates[pull.arm] for pull in pulls if pull not in lost}
                typos = [pull for pull in told if rng.random() < 0.02]
                study.tell({pull: reward != (pull in typos) for pull, reward in told.items()})
                study.abandon(lost)
                was_wrong |= study.certified["only"] and study.answers["only"] != "best"
                for pull in typos:
                    study.correct(pull, told[pull])
                changes += len(lost) + len(typos)
            assert study.certified["only"]
            wrong += was_wrong or study.answers["only"] != "best"
    row("wrong certificates", wrong / runs, most=0.2, detail=f"{runs} runs, {changes} changes")


if __name__ == "__main__":
    run_sections(million, digits, new_tasks, changed_proofs)
