"""What CertifiedRepBAI's bets on the dependence gain, and how often they err. RUNS scales the runs."""

from measure import row, run_sections  # isort: skip

import warnings

import gymnasium as gym
import numpy as np
from questions import over_seeds

import repbandit_gym as rb

WIDE = {"instance": "random", "num_tasks": 300, "dim": 20, "num_arms": 40, "epsilon": 0.1}
HUNDRED = {"instance": "random", "num_tasks": 100, "epsilon": 0.1}
# The env's arguments, the runs, and the most pulls a task.
INSTANCES = {
    "soare-multi": ({"instance": "soare-multi"}, 10, 600),
    "random, M = 100": (HUNDRED, 10, 2000),
    "random, M = 300, d = 20": (WIDE, 4, 4500),
    "transductive": ({"instance": "transductive", "num_tasks": 100, "delta": 0.05}, 10, 6000),
    "random, M = 100, the level hidden": (HUNDRED | {"reveal_noise": False}, 6, None),
    "random, M = 100, 3 times the noise": (HUNDRED | {"noise_std": 3}, 6, None),
    "random, M = 100, theta_bound 10": (HUNDRED | {"theta_bound": 10}, 6, None),
    "random, M = 100, rank 3 stated": (HUNDRED | {"stated_rank": 3}, 6, None),
}
GAP = 0.0201  # Just above epsilon.


def run(arguments, share, seed):
    with warnings.catch_warnings(action="ignore"):
        env = gym.make("RepBAI-v0", **arguments)
        result = rb.run(rb.make_agent("CertifiedRepBAI", share=share), env, seed=seed)
    leaned = "dependent" in result.stage_pulls
    return result.samples / env.unwrapped.problem.num_tasks, not result.correct, result.certified.all(), leaned


def pulls():
    for name, (arguments, runs, most) in INSTANCES.items():
        shared, alone = (np.mean(over_seeds(run, runs, arguments, share), axis=0) for share in (True, False))
        row(f"{name}: pulls a task", shared[0], most=most, detail=f"alone {alone[0]:.0f}; {shared[1]:.0%} wrong")


def boundary(kind):
    """Each task's second arm is wrong by just over epsilon, and is tilted in a direction that no task has."""
    arms = np.vstack([np.eye(3), [[1 - GAP / 2, 0, 0.4], [0, 1 - GAP / 2, 0.4]]])
    thetas = 2 * np.eye(3)[np.arange(16) % 2]
    if kind in ("one task owns a direction", "the rank is too high"):
        thetas[:] = thetas[0]
    if kind == "one task owns a direction":
        thetas[0] = [0, 4, 0]
    if kind == "one task is 0.1 off the rank":
        thetas[0, 2] = GAP / 0.2
    hides = kind == "the level is hidden"
    return {"instance": rb.BAIInstance(arms, thetas, 2), "epsilon": 0.02, "delta": 0.2, "reveal_noise": not hides}


def errors():
    kinds = {"plain": 2000, "one task owns a direction": 2000, "the rank is too high": 2000, "the level is hidden": 400}
    for kind, runs in kinds.items():
        _, wrong, finished, leaned = np.mean(over_seeds(run, runs, boundary(kind), True), axis=0)
        row(f"{kind}: error rate", wrong, most=0.2, detail=f"{finished:.1%} finished, {leaned:.0%} leaned")


def false_rank():
    _, wrong, _, leaned = np.mean(over_seeds(run, 200, boundary("one task is 0.1 off the rank"), True), axis=0)
    row("one task is 0.1 off the rank: error rate", wrong, detail=f"{leaned:.0%} leaned")


if __name__ == "__main__":
    run_sections(pulls, errors, false_rank)
