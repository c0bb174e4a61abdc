"""Scale: time and peak memory of large runs, each in a process of its own."""

from measure import row, run_sections  # isort: skip

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import gymnasium as gym
import numpy as np

import repbandit_gym as rb
from repbandit_gym.bench import bench
from repbandit_gym.design import pairs_optimal

LARGE = {"instance": "random", "dim": 50, "rank": 3, "num_arms": 200, "epsilon": 0.1}


def _measured(function, arguments):
    start = time.perf_counter()
    value = function(*arguments)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return time.perf_counter() - start, peak / (2**20 if sys.platform == "darwin" else 2**10), value


def isolated(function, *arguments):
    """Seconds, peak MiB and the value of a call. A child's peak starts at its parent's, so the parent does no work."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()


def play(agent, setting, params):
    result = rb.run(rb.make_agent(agent), gym.make(f"Rep{setting}-v0", **params), seed=0)
    return f"{result.samples:.3g} pulls, {'correct' if result.correct else 'WRONG'}"


def tasks():
    for agent in ("DouExpDes", "CertifiedRepBAI"):
        small, large = (isolated(play, agent, "BAI", LARGE | {"num_tasks": count}) for count in (1000, 10_000))
        row(f"{agent}, M = 10,000: seconds", large[0], most=120, detail=large[2])
        row(f"{agent}, M = 10,000: MiB", large[1], most=2048)
        row(f"{agent}, ten times the tasks: time", large[0] / small[0], most=12)
        row(f"{agent}, ten times the tasks: memory", large[1] / small[1], most=12)


def pulls():
    for agent, setting in (("IndRFLinUCB", "BPI"), ("CertifiedRepBAI", "BAI")):
        isolated(play, agent, setting, {"num_tasks": 1})  # Compiling would count as memory.
        few, many = (isolated(play, agent, setting, {"num_tasks": 230, "noise_std": std}) for std in (1, 4))
        row(f"{agent}, over ten times the pulls: memory", many[1] / few[1], most=1.02, detail=f"{few[2]}; {many[2]}")


def design(count, dim):
    arms = np.random.default_rng(0).standard_normal((count, dim))
    return pairs_optimal(arms / np.linalg.norm(arms, axis=1, keepdims=True)).gap


def pairs():
    for count, dim in ((10_000, 2), (2000, 9)):
        (took, peak, gap), (_, idle, _) = isolated(design, count, dim), isolated(design, 20, dim)
        whole = count * (count - 1) // 2 * dim * 8 / 2**20
        detail = f"{peak - idle:.0f} MiB, {took:.2f} s, gap {gap:.1e}"
        row(
            f"all pairs, {count:,} arms, d = {dim}: memory / that of the pairs",
            (peak - idle) / whole,
            most=0.5,
            detail=detail,
        )


def tiny_runs(count):
    env = {"id": "RepBAI-v0", "num_tasks": 1, "dim": 2, "budget": 4}
    with tempfile.TemporaryDirectory() as folder:
        return bench({"runs": count, "env": env, "agents": [{"name": "Uniform"}]}, folder, jobs=2).stored


def runs():
    few, many = isolated(tiny_runs, 10_000), isolated(tiny_runs, 100_000)
    row("100,000 tiny runs / 10,000: memory", many[1] / few[1], most=1.05, detail=f"{many[1]:.0f} MiB, {many[0]:.0f} s")


if __name__ == "__main__":
    run_sections(tasks, pulls, pairs, runs)
