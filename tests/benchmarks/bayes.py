"""BayesRepBAI at small budgets, where sharing might hurt, where it errs, and at scale."""

from measure import row, run_sections  # isort: skip

import itertools
import resource
import time
import warnings

import gymnasium as gym
import numpy as np
from certified import close_calls, mean, records

import repbandit_gym as rb

warnings.simplefilter("ignore", rb.AssumptionWarning)


def regrets(runs, each, share=True, **params):
    """Each run's mean simple regret, with `each` pulls a task."""
    budget = each * gym.make("RepBAI-v0", budget=1, **params).unwrapped.problem.num_tasks
    envs = (gym.make("RepBAI-v0", budget=budget, instance_seed=s, shuffle_seed=s, **params) for s in range(runs))
    agent = rb.make_agent("BayesRepBAI", share=share)
    return np.array([rb.run(agent, env, seed=seed).regrets.mean() for seed, env in enumerate(envs)])


def language_models():
    for each, most in ((112, 0.012), (448, 0.004)):
        shared, alone = (
            regrets(20, each, share, instance="mmlu-pro", noise="bernoulli").mean() for share in (True, False)
        )
        row(f"MMLU-Pro, {each} pulls a task: regret", shared, most=most, detail=f"{alone:.4f} alone")


def little_to_share():
    cases = {
        "classifiers": (20, (40, 200), {"instance": "classifiers", "reward_range": (0, 1)}),
        "full-rank random thetas": (40, (20, 200), {"instance": "random", "rank": 5}),
        "M = 2": (300, (20, 200), {"instance": "random", "num_tasks": 2}),
    }
    for name, (runs, budgets, params) in cases.items():
        for each in budgets:
            shared, alone = (regrets(runs, each, share, **params) for share in (True, False))
            ratio = shared.mean() / alone.mean()
            error = 1.96 * np.std(shared - ratio * alone, ddof=1) / np.sqrt(runs) / alone.mean()
            row(f"{name}, {each} pulls a task: regret over alone", ratio, most=1.1, detail=f"± {error:.2f}")


def unknowns():
    changes = {"level hidden": {"reveal_noise": False}, "noise_std = 3": {"noise_std": 3}, "rank 4": {"rank": 4}}
    for (name, change), setting in itertools.product(changes.items(), ("BAI", "BPI")):
        params = {"instance": "random", "epsilon": 0.1, "delta": 0.05, **change}
        envs = [gym.make(f"Rep{setting}-v0", instance_seed=seed, **params) for seed in range(20)]
        shared, alone = (
            [rb.run(rb.make_agent(f"BayesRep{setting}", share=share), env, seed=seed) for seed, env in enumerate(envs)]
            for share in (True, False)
        )
        ratio = sum(result.samples for result in shared) / sum(result.samples for result in alone)
        detail = f"{sum(not result.correct for result in shared)} of 20 runs wrong"
        row(f"random, {setting}, {name}: pulls over alone", ratio, most=1, detail=detail)


def error_rate(name, env, setting="BAI"):
    results = records(500, env, setting, name=f"BayesRep{setting}")
    row(f"error rate, {name}", 1 - mean(results, "correct"), most=env["delta"], detail="500 runs")


def errors_in_close_calls():
    many = rb.BAIInstance(np.eye(2), np.resize([[0.101, 0], [0, 0.101]], (20, 2)))
    cases = close_calls() | {"20 tasks, a known level": ({"instance": many, "epsilon": 0.1}, "BAI", {})}
    for name, (env, setting, _) in cases.items():
        error_rate(name, env | {"delta": 0.1}, setting)


def errors_at_a_small_delta():
    """There the prior is ready to believe in an exact rank, so these ranks are nearly exact."""
    for residual in (0.2, 0.05):
        env = {"instance": "approximate-rank", "residual": residual, "epsilon": 0.1, "delta": 0.005}
        error_rate(f"approximate-rank, residual {residual}", env)


def scale():
    cases = {
        "paper, M = 230": (2, {"num_tasks": 230}),
        "wheat-all": (120, {"instance": "wheat-all", "epsilon": 100, "delta": 0.05}),
        "10,000 tasks, d = 20": (300, {"num_tasks": 10_000, "dim": 20}),
    }
    for name, (most, params) in cases.items():
        agent, env, start = rb.make_agent("BayesRepBAI"), gym.make("RepBAI-v0", **params), time.perf_counter()
        result = rb.run(agent, env, seed=0)
        detail = f"{result.samples / len(result.regrets):,.0f} pulls a task, correct: {result.correct}"
        row(f"{name}: seconds", time.perf_counter() - start, most=most, detail=detail)
    row("MiB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, most=2048)


if __name__ == "__main__":
    run_sections(scale, language_models, little_to_share, unknowns, errors_in_close_calls, errors_at_a_small_delta)
