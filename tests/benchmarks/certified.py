"""The certified agents' pulls and error rates, as docs/performance.md and the leaderboard give them.

SETTINGS=BPI or SETTINGS=BAI limits most sections to one agent.
"""

from measure import row, run_sections  # isort: skip

import os
import tempfile
import warnings
from pathlib import Path

import numpy as np

import repbandit_gym as rb
from repbandit_gym.bench import bench, read_results
from repbandit_gym.instances.base import Replicates

warnings.simplefilter("ignore", rb.AssumptionWarning)
SETTINGS = os.environ.get("SETTINGS", "BAI BPI").split()


def records(runs, env, setting="BAI", **params):
    with tempfile.TemporaryDirectory() as folder:
        if not isinstance(env.get("instance", ""), str):
            rb.save_instance(env["instance"], f"{folder}/instance.npz")
            env = env | {"instance": f"{folder}/instance.npz"}
        agents = [{"name": params.pop("name", f"CertifiedRep{setting}"), "params": params}]
        assert (
            bench(
                {"runs": runs, "lower_bound": False, "env": {"id": f"Rep{setting}-v0", **env}, "agents": agents}, folder
            ).failed
            == 0
        )
        return list(read_results(folder))


def mean(results, key):
    return np.mean([record[key] for record in results])


def compare(name, tasks, env, setting="BAI", most=None, saving=None, seconds=None):
    if setting not in SETTINGS:
        return
    shared, alone = (records(20, env, setting, share=share) for share in (True, False))
    ours, theirs = mean(shared, "samples") / tasks, mean(alone, "samples") / tasks
    detail = f"{ours:,.0f} against {theirs:,.0f} alone, {sum(not r['correct'] for r in shared)} of 20 runs wrong"
    if most:
        row(f"{name}: pulls a task", ours, most=most, detail=detail)
    if saving:
        row(f"{name}: times fewer than alone", theirs / ours, least=saving, detail=detail)
    if not most and not saving:
        row(f"{name}: times as many as alone", ours / theirs, most=1.3, detail=detail)
    if seconds:
        row(f"{name}: seconds", mean(shared, "seconds"), most=seconds)


def pulls():
    compare("paper, M = 230", 230, {"num_tasks": 230}, most=240, seconds=1)
    compare("paper, d = 50, M = 1,000", 1000, {"num_tasks": 1000, "dim": 50}, most=700, saving=5, seconds=20)
    spheres = {"instance": "random", "num_tasks": 2000, "dim": 20, "num_arms": 50, "epsilon": 0.1}
    compare("50 random arms, d = 20, M = 2,000", 2000, spheres, saving=2)
    compare("paper's RepBPI, M = 230", 230, {"num_tasks": 230}, "BPI", most=400)
    for setting in ("BAI", "BPI"):
        compare(f"{setting}, M = 1", 1, {"num_tasks": 1}, setting)
        compare(f"{setting}, k = d", 230, {"num_tasks": 230, "rank": 5}, setting)
        equal = rb.make_instance(rb.make_instance("paper", setting, num_tasks=230, rank=1), rank=2)
        compare(f"{setting}, all tasks equal", 230, {"instance": equal}, setting)
    compare("wheat, rank 3", 36, {"instance": "wheat", "rank": 3, "epsilon": 100})


def real_rewards():
    def each(tasks, env, setting="BAI", **params):
        results = records(20, env | {"delta": 0.05}, setting, **params)
        pulls = mean(results, "samples") / tasks
        return pulls, f"{pulls:,.0f} a task, {sum(not r['correct'] for r in results)} of 20 runs wrong"

    bernoulli = {"noise": "bernoulli", "epsilon": 0.02}
    tables = [("openclip", 38, 150_000), ("mmlu-pro", 91, 13_500)]
    for instance, tasks, most in tables if "BAI" in SETTINGS else []:
        pulls, detail = each(tasks, {"instance": instance, **bernoulli})
        row(f"{instance}, Bernoulli: pulls a task", pulls, most=most, detail=detail)
    pairs = {
        "classifiers: replayed over Bernoulli": (
            112,
            {"instance": "classifiers", **bernoulli},
            {"noise": "replay", "reward_range": (0, 1)},
            1 / 3,
            "BAI",
            {},
        ),
        "paper, alone: hidden level over known": (50, {}, {"reveal_noise": False}, 1.5, "BAI", {"share": False}),
        "paper, M = 230: the same": (230, {"num_tasks": 230}, {"reveal_noise": False}, 1.5, "BAI", {}),
        "paper's RepBPI, alone: the same": (50, {}, {"reveal_noise": False}, 1.5, "BPI", {"share": False}),
    }
    for name, (tasks, env, change, most, setting, params) in pairs.items():
        if setting not in SETTINGS:
            continue
        (before, first), (after, second) = (each(tasks, own, setting, **params) for own in (env, env | change))
        row(name, after / before, most=most, detail=f"{second}; against {first}")


def close_calls():
    """One task, whose second arm is just over epsilon behind. RepBPI meets the same arms in two contexts."""

    def replayed(*cells):
        means = np.array([np.mean(cell) for cell in cells])
        deviations = np.concatenate([np.subtract(cell, np.mean(cell)) for cell in cells])
        return rb.BAIInstance(np.eye(2), [means], replicates=Replicates([list(map(len, cells))], deviations))

    def both(name, means, **env):
        contextual = rb.BPIInstance([np.eye(2), np.eye(2)[::-1]], [0.5, 0.5], [means])
        return {
            name: ({"instance": rb.BAIInstance(np.eye(2), [means]), **env}, "BAI", {}),
            f"{name}, RepBPI": ({"instance": contextual, **env}, "BPI", {}),
        }

    bernoulli, bounded = {"noise": "bernoulli", "epsilon": 0.01}, {"epsilon": 0.01, "reward_range": (0, 1)}
    noisy_best = {"noise": "rademacher", "noise_std": [[0.4, 0.04]], **bounded}
    return (
        both("means near 0", [0.0111, 0.001], **bernoulli)
        | both("means near 1", [0.999, 0.9889], **bernoulli)
        | {"a rare large reward": ({"instance": replayed([0] * 49 + [1], [0.0099]), **bounded}, "BAI", {})}
        | both("a best arm with 100 times the variance", [0.5, 0.4899], **noisy_best)
        | both("a hidden level", [0.101, 0], reveal_noise=False, epsilon=0.1)
    )


def errors_of_real_rewards():
    error_rates(close_calls())


def errors_with_unequal_noise():
    """The level is hidden, and is not the same everywhere. The noisy place holds a gap just above epsilon."""

    def case(levels, setting="BAI"):
        thetas = np.array([[1.0, 0]] * 19 + [[0, 0.3]])
        instance = rb.BAIInstance(np.eye(2), thetas) if setting == "BAI" else rb.BPIInstance([np.eye(2)], [1], thetas)
        return {"instance": instance, "noise_std": levels, "reveal_noise": False, "epsilon": 0.29}, setting, {}

    cases = {
        "one task 20 times as noisy": case([0.05] * 19 + [1]),
        "the same, RepBPI": case([0.05] * 19 + [1], "BPI"),
        "one task twice as noisy": case([0.5] * 19 + [1]),
        "one arm of one task 20 times as noisy": case([[0.05, 0.05]] * 19 + [[0.05, 1]]),
    }
    error_rates(cases, 1000, delta=0.05)


def errors():
    """Wrong answers here miss epsilon only just. The output says how often the subspace was used."""
    signs = np.resize([1, -1], 40)
    slight = 0.03 * np.outer(np.resize([1, -1], 200), [1, -1, 0, 0, 0, 0, 0, 0])
    close = {"instance": rb.BAIInstance(np.eye(8), slight + np.array([1, 1] + [0.97] * 6), 2), "epsilon": 0.05}
    wide = rb.BAIInstance(np.eye(6), np.outer(signs, [1, 0.94, 0.94, -0.94, -0.94, -1]), 1)
    weak = {"instance": "weak-diversity", "num_tasks": 40, "weakness": 0.15, "epsilon": 0.05}
    cases = {
        "small gaps": ({"instance": wide, "epsilon": 0.05}, "BAI", {}),
        "small gaps in a weak direction": (close, "BAI", {}),
        "the same with rank='auto'": (close, "BAI", {"rank": "auto"}),
        "a weak k-th direction": (weak, "BAI", {}),
        "ill-conditioned arms": ({"instance": "ill-conditioned", "num_tasks": 40, "condition": 100}, "BAI", {}),
        "one task, small gaps": ({"instance": rb.BAIInstance(np.eye(2), [[0.1, 0]])}, "BAI", {}),
        "skewed contexts": ({"instance": "skewed", "num_tasks": 20, "num_contexts": 5, "rank": 1}, "BPI", {}),
    }
    error_rates(cases)


def policies():
    """These seeds and instances had no part in choosing the planner's defaults."""
    sphere = {"id": "RepBPI-Continuous-v0", "num_tasks": 50}
    cases = {
        "random": (20, 1300, {"instance": "random", "num_tasks": 100}),
        "skewed": (20, 3000, {"instance": "skewed", "num_tasks": 50}),
        "rare": (20, 2000, {"instance": "rare", "num_tasks": 50}),
        "sphere": (20, 1400, sphere),
        "sphere, d = 20, M = 500": (2, 4000, sphere | {"num_tasks": 500, "dim": 20, "num_arms": 10}),
    }
    for name, (runs, target, env) in cases.items():
        shared, alone = (records(runs, env, "BPI", share=share) for share in (True, False))
        tasks = env["num_tasks"]
        wrong = sum(not record["correct"] for record in shared)
        detail = f"{mean(alone, 'samples') / tasks:,.0f} alone, {wrong} of {runs} runs wrong"
        row(f"CertifiedRepBPI, {name}: pulls a task", mean(shared, "samples") / tasks, most=target, detail=detail)


def policies_for_the_mean():
    cases = {
        "random": {"instance": "random"},
        "skewed": {"instance": "skewed"},
        "sphere": {"id": "RepBPI-Continuous-v0"},
    }
    for name, env in cases.items():
        every, average = (mean(records(5, env | goal, "BPI"), "samples") / 50 for goal in ({}, {"goal": "mean-regret"}))
        row(f"{name}: the mean regret over every task", average / every, most=1, detail=f"{average:,.0f}; {every:,.0f}")


def errors_of_policies():
    """The tasks' true regret, if they choose wrongly, is just above epsilon. Most of it may lie in a rare context."""
    swapped = [np.eye(2), np.eye(2)[::-1]]
    with_a_rare_context = [[[1, 0], [0, 0]], [[0, 10], [0, 0]]]
    along_one_line = np.outer(np.resize([1, -1], 40), [1, 0.899, 0, 0, 0, 0, 0, 0])
    pairs = [np.eye(8)[[0, 1]], np.eye(8)[[1, 0]], np.eye(8)[[2, 3]], np.eye(8)[[4, 5]], np.eye(8)[[6, 7]]]
    cases = {
        "one task": rb.BPIInstance(swapped, [0.5, 0.5], [[0.101, 0]]),
        "16 tasks, tested on each other's contexts": rb.BPIInstance(swapped, [0.5, 0.5], [[0.101, 0]] * 16),
        "all regret in a rare context": rb.BPIInstance(with_a_rare_context, [0.99, 0.01], [[1, 1.01]] * 2),
        "40 tasks of rank 1": rb.BPIInstance(pairs, [0.497, 0.497] + [0.002] * 3, along_one_line, 1),
    }
    error_rates({f"RepBPI, {name}": ({"instance": case}, "BPI", {}) for name, case in cases.items()}, 1000)
    for budget in ({}, {"budget": 60}):
        results = records(1000, {"instance": cases["one task"], "goal": "mean-regret", "delta": 0.2, **budget}, "BPI")
        misses = [record["regret_bound"] < record["mean_regret"] for record in results]
        row(f"RepBPI, one task {budget or ''}: bounds below the mean regret", np.mean(misses), most=0.2)


def errors_with_continuous_contexts():
    cases = {"one task": 1, "30 tasks": 30}
    env = {"id": "RepBPI-Continuous-v0", "instance": f"{Path(__file__).with_name('hard_contexts.py')}:hard"}
    error_rates({f"continuous, {name}": (env | {"num_tasks": M}, "BPI", {}) for name, M in cases.items()}, 1000)


def errors_when_sharing():
    """The same hard features, with enough tasks and dimensions for the subspace to be used."""
    strong = np.outer(np.resize([1, -1], 200), [1, 0.94, 0.94, -0.94, -0.94, -1])
    weak = rb.BAIInstance(np.eye(6), strong + 0.2 * np.resize([1, 1, -1, -1], 200)[:, None], 2)
    frame = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    arms = frame * np.geomspace(1, 0.01, 6)
    skewed = rb.BAIInstance(arms, np.linalg.solve(arms, strong[:40].T).T, 1)
    cases = {"a second direction 5 times weaker": weak, "condition number 100, small gaps": skewed}
    error_rates({name: ({"instance": instance, "epsilon": 0.05}, "BAI", {}) for name, instance in cases.items()})


def error_rates(cases, runs=2000, delta=0.2):
    for name, (env, setting, params) in cases.items():
        if setting not in SETTINGS:
            continue
        results = records(runs, env | {"delta": delta}, setting, **params)
        sharing = np.mean([bool({"shared", "dependent"} & record["stage_pulls"].keys()) for record in results])
        row(f"error rate, {name}", 1 - mean(results, "correct"), most=delta, detail=f"{sharing:.0%} of runs share")


if __name__ == "__main__":
    run_sections(
        pulls,
        real_rewards,
        errors,
        errors_when_sharing,
        errors_of_real_rewards,
        errors_with_unequal_noise,
        policies,
        policies_for_the_mean,
        errors_of_policies,
        errors_with_continuous_contexts,
    )
