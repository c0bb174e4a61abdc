"""The certified agents' pulls and error rates, as docs/certified.md gives them.

Set WHEAT_TABLE to the path of the wheat table of means to include it.
"""

from measure import row, run_sections  # isort: skip

import os
import tempfile
import warnings

import numpy as np

import repbandit_gym as rb
from repbandit_gym.bench import bench, read_results

warnings.simplefilter("ignore", rb.AssumptionWarning)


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
    if table := os.environ.get("WHEAT_TABLE"):
        compare("wheat, rank 3", 36, {"instance": table, "rank": 3, "noise_std": 755, "epsilon": 100})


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


def errors_when_sharing():
    """The same hard features, with enough tasks and dimensions for the subspace to be used."""
    strong = np.outer(np.resize([1, -1], 200), [1, 0.94, 0.94, -0.94, -0.94, -1])
    weak = rb.BAIInstance(np.eye(6), strong + 0.2 * np.resize([1, 1, -1, -1], 200)[:, None], 2)
    frame = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    arms = frame * np.geomspace(1, 0.01, 6)
    skewed = rb.BAIInstance(arms, np.linalg.solve(arms, strong[:40].T).T, 1)
    cases = {"a second direction 5 times weaker": weak, "condition number 100, small gaps": skewed}
    error_rates({name: ({"instance": instance, "epsilon": 0.05}, "BAI", {}) for name, instance in cases.items()})


def error_rates(cases):
    for name, (env, setting, params) in cases.items():
        results = records(2000, env | {"delta": 0.2}, setting, **params)
        sharing = np.mean(["shared" in record["stage_pulls"] for record in results])
        row(f"error rate, {name}", 1 - mean(results, "correct"), most=0.2, detail=f"{sharing:.0%} of runs share")


if __name__ == "__main__":
    run_sections(pulls, errors, errors_when_sharing)
