"""What a proof of mean regret costs, how that falls with the tasks, and how often its bound fails."""

from measure import row, run_sections  # isort: skip

import os
import warnings

import gymnasium as gym
import numpy as np

import repbandit_gym as rb

warnings.simplefilter("ignore", rb.AssumptionWarning)
RUNS = int(os.environ.get("RUNS", 0))


def prove(seed, options, **params):
    env = gym.make("RepBAI-v0", goal="mean-regret", **{"delta": 0.05, **params})
    return rb.run(rb.make_agent("CertifiedRepBAI", **options), env, seed=seed)


def mean_pulls(runs, share, **params):
    results = [prove(seed, {"share": share}, shuffle_seed=seed, **params) for seed in range(runs)]
    assert all(result.guarantee == "proven" for result in results)
    return np.mean([result.samples / len(result.regrets) for result in results]), sum(not r.correct for r in results)


def tables(runs=RUNS or 20):
    coins = {"noise": "bernoulli", "epsilon": 0.02}
    mmlu_pro = rb.make_instance("mmlu-pro")
    cases = {
        "wheat": (450, {"instance": rb.make_instance("wheat"), "epsilon": 100}),
        "MMLU-Pro, items": (600, {"instance": mmlu_pro, "epsilon": 0.02}),
        "MMLU-Pro, Bernoulli": (1900, {"instance": mmlu_pro, **coins}),
        "openclip": (75_000, {"instance": rb.make_instance("openclip"), **coins}),
    }
    for name, (target, params) in cases.items():
        shared, wrong = mean_pulls(runs, True, **params)
        alone, wrong_alone = mean_pulls(runs, False, **params)
        row(f"{name}: pulls a task", shared, most=target, detail=f"{wrong} wrong")
        most = 0.5 if "items" in name else 1.2
        row(f"{name}: over share=False", shared / alone, most=most, detail=f"{alone:,.0f} alone, {wrong_alone} wrong")


class Fixed:
    """A proposer that pulls nothing, and gives these answers."""

    def __init__(self, answers):
        self.answers = answers

    def reset(self, problem, rng):
        pass

    def act(self, observation):
        return None

    def observe(self, observation, action, reward):
        pass

    def recommend(self):
        return self.answers


def scale():
    sizes = {10: 20, 30: 10, 100: 5, 300: 3, 1000: 2, 10_000: 1}  # The runs at each number of tasks.
    params = {"instance": "random", "epsilon": 0.1}
    curves = {}
    for share in (True, False):
        pulls = np.array([mean_pulls(runs, share, num_tasks=size, **params)[0] for size, runs in sizes.items()])
        detail = ", ".join(f"{each:,.0f}" for each in pulls)
        row(f"share={share}: pulls a task, most tasks over fewest", pulls[-1] / pulls[0], most=1, detail=detail)
        curves[share] = pulls
    row("sharing over share=False, at worst", (curves[True] / curves[False]).max(), most=1.2)


def coverage(runs=RUNS or 2000):
    def two_arms(means):
        return rb.BAIInstance(np.eye(2), means)

    def first_arm(num_tasks):  # With so few tasks there is little to share, and the bound is the same either way.
        return {"proposer": Fixed(np.zeros(num_tasks, dtype=int)), "share": False}

    rare = rb.BAIInstance.of_items([[[0.01, 0]] * 97 + [[0.01, 1]] * 3] * 2)
    cases = {
        "a proposer just above epsilon": (first_arm(4), {"instance": two_arms([[0, 0.51]] * 4), "epsilon": 0.5}),
        "a proposer that is always wrong": (first_arm(4), {"instance": two_arms([[0, 2]] * 4), "epsilon": 0.5}),
        "all regret in one task": (first_arm(4), {"instance": two_arms([[0, 2.04]] + [[1, 0]] * 3), "epsilon": 0.5}),
        "a rare large reward": (
            first_arm(2),
            {"instance": rare, "noise": "replay", "reward_range": (0, 1), "epsilon": 0.019},
        ),
        "one task": (first_arm(1), {"instance": two_arms([[0, 0.51]]), "epsilon": 0.5}),
        "subtle-outlier": ({}, {"instance": "subtle-outlier", "num_tasks": 10, "epsilon": 0.1}),
    }
    for name, (options, params) in cases.items():
        results = [prove(seed, options, delta=0.2, **params) for seed in range(runs)]
        misses = np.mean([result.regret_bound < result.regrets.mean() - 1e-12 for result in results])
        row(f"{name}: bounds below the truth", misses, most=0.2, detail=f"{runs} runs")


if __name__ == "__main__":
    run_sections(tables, scale, coverage)
