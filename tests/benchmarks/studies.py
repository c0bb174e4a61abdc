"""A study of a million results, new tasks, and the speed of `run`."""

from measure import row, run_sections  # isort: skip

import tempfile
import time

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


def new_tasks(runs=40, old=80, each=56):
    """Each run draws which subjects come late. All get the same pulls a task, as 0/1 draws from MMLU-Pro's rates."""
    rates = rb.make_instance("mmlu-pro").means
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


def fast_calls(results=20_000):
    """`run` beside the loop of `ask` and `tell`, which stores a whole batch at once."""

    def by_run(study):
        study.run(lambda task, arm: rng.random(), progress=False)

    def by_batches(study):
        while pulls := study.ask(10_000):
            study.tell(pulls, rng.random(len(pulls)))

    rng = np.random.default_rng(0)
    rates = []
    for way in (by_run, by_batches):
        with tempfile.TemporaryDirectory() as folder:
            study = rb.Study.create(f"{folder}/s", range(4), range(4), reward_range=(0, 1), budget=results, seed=0)
            start = time.perf_counter()
            way(study)
            rates.append(study.pulls / (time.perf_counter() - start))
    row("results a second from run", rates[0], least=1000, detail=f"{rates[0] / rates[1]:.2f} of ask and tell")


def going_on():
    """The time to go on after a correction, on pools of two sizes whose arms are tied. Linear growth gives 3.3."""
    times = []
    for size in (3000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            settings = {"agent": "CertifiedRepBAI", "items": range(size), "reward_range": (0, 1), "seed": 0}
            study = rb.Study.create(f"{folder}/s", range(2), range(3), **settings)
            for is_corrected in (False, True):
                start = time.perf_counter()
                if is_corrected:
                    study.correct(1, 0.5)
                while pulls := study.ask(10**6):
                    study.tell({pull: (pull.item + int(pull.arm)) % 2 for pull in pulls})
            times.append(time.perf_counter() - start)
    detail = f"{times[0]:.2f} and {times[1]:.2f} seconds"
    row("going on after a correction: 10,000 over 3,000 items", times[1] / times[0], most=5, detail=detail)


if __name__ == "__main__":
    run_sections(million, new_tasks, fast_calls, going_on)
