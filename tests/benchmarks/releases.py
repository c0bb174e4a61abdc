"""The agents' time against a copy of release 0.2 from git's history. Each run has its own process, and all cores."""

from measure import row, run_sections  # isort: skip

import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASE = "6e9cb1a"
FOLDER = tempfile.TemporaryDirectory()
SEQUENTIAL = ["LinGapE", "LinGame", "TopTwo", "LazyTrackAndStop", "RoundRobin", "XYStatic", "XYOracle"]

# A small run comes first, so that compiling is not timed.
TIMED_RUNS = """
import json, resource, sys, time
import gymnasium as gym
import repbandit_gym as rb

name, options, env_id, params, runs = json.loads(sys.argv[1])
small = params | {"num_tasks": min(params["num_tasks"], 120), "epsilon": 0.5}
rb.run(rb.make_agent(name, **options), gym.make(env_id, **small), seed=0)
env = gym.make(env_id, **params)
start = time.perf_counter()
pulls = sum(rb.run(rb.make_agent(name, **options), env, seed=seed).samples for seed in range(runs))
seconds = time.perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
print(json.dumps({"seconds": seconds, "pulls": pulls, "MiB": peak}))
"""


@functools.cache
def copy_of_the_release():
    command = ["git", "archive", RELEASE, "agents", "repbandit_gym"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    folder = Path(FOLDER.name, "release")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    (folder / "agents").rename(folder / "repbandit_agents")
    return folder


def timed(name, env_id, params, options=None, runs=1, release=False):
    environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    if release:
        environment["PYTHONPATH"] = str(copy_of_the_release())
    command = [sys.executable, "-c", TIMED_RUNS, json.dumps([name, options or {}, env_id, params, runs])]
    return json.loads(subprocess.check_output(command, env=environment, cwd=FOLDER.name))


def compare(label, least, *arguments):
    then = timed(*arguments, release=True)
    now = timed(*arguments)
    detail = f"{now['seconds']:.1f} s against {then['seconds']:.1f} s; {now['MiB']:.0f} MiB"
    row(f"{label}: times as fast", then["seconds"] / now["seconds"], least=least, detail=detail)
    return now


def certified():
    large = compare("CertifiedRepBAI, M = 100,000", 4, "CertifiedRepBAI", "RepBAI-v0", {"num_tasks": 100_000})
    huge = timed("CertifiedRepBAI", "RepBAI-v0", {"num_tasks": 1_000_000})
    row("ten times the tasks: time", huge["seconds"] / large["seconds"], most=12, detail=f"{huge['seconds']:.0f} s")
    row("a million tasks: MiB", huge["MiB"], most=700)


def bayes():
    compare("BayesRepBAI, M = 100,000", 4, "BayesRepBAI", "RepBAI-v0", {"num_tasks": 100_000})


def policies():
    params = {"num_tasks": 500, "dim": 20, "num_arms": 10}
    compare("CertifiedRepBPI, sphere, d = 20, M = 500", 3, "CertifiedRepBPI", "RepBPI-Continuous-v0", params)


def sequential():
    params = {"instance": "soare", "dim": 2, "num_tasks": 1, "delta": 0.01, "scale": 1}
    for name in SEQUENTIAL:
        arguments = (name, "RepBAI-v0", params, {"threshold": "heuristic", "block": 0}, 2)
        runs = (timed(*arguments, release=True), timed(*arguments))
        then, now = (1e6 * run["seconds"] / run["pulls"] for run in runs)
        detail = f"{now:.1f} against {then:.0f} microseconds a pull, over {runs[1]['pulls']:,} pulls"
        row(f"{name}, one task: times as fast", then / now, least=20 if name == "LinGapE" else 10, detail=detail)


if __name__ == "__main__":
    run_sections(certified, bayes, policies, sequential)
