"""A study of a million results, and the digits example beside an even grid."""

from measure import row, run_sections  # isort: skip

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


if __name__ == "__main__":
    run_sections(million, digits)
