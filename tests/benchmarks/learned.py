"""What LearnedRepBAI has learned, and the speed of its vector env. RUNS scales the runs, and WEIGHTS names a file."""

from measure import row, run_sections  # isort: skip

import os
import time
import warnings

import gymnasium as gym
import numpy as np
from questions import over_seeds

import repbandit_gym as rb

LEARNED = {"weights": os.environ.get("WEIGHTS")}
AGENTS = {
    "LearnedRepBAI": ("LearnedRepBAI", LEARNED),
    "the greedy rule, same inference": ("LearnedRepBAI", LEARNED | {"learned": "inference"}),
    "the greedy rule, plain EM": ("LearnedRepBAI", {"learned": "nothing"}),
    "BayesRepBAI": ("BayesRepBAI", {}),
    "BayesRepBAI, alone": ("BayesRepBAI", {"share": False}),
    "Uniform": ("Uniform", {}),
}
SMALL = {"instance": "random", "num_tasks": 40, "num_arms": 10, "dim": 4, "noise_std": 0.5, "budget": 960}
CASES = {
    "40 tasks": (SMALL, 200),
    "200 tasks": (SMALL | {"num_tasks": 200, "budget": 4800}, 30),
    "d = 10": (SMALL | {"dim": 10}, 50),
    "wheat": ({"instance": "wheat", "budget": 1296}, 20),
}


def run(agent, arguments, seed):
    name, options = AGENTS[agent]
    with warnings.catch_warnings(action="ignore"):
        env = gym.make("RepBAI-v0", **arguments, instance_seed=seed, shuffle_seed=seed)
        made = rb.make_agent(name, **options)
        start = time.process_time()
        return rb.run(made, env, seed=seed).regrets.mean(), time.process_time() - start


def regret():
    for case, (arguments, runs) in CASES.items():
        print(f"-- {case}", flush=True)
        means = {}
        for agent in AGENTS:
            run(agent, arguments, 0)  # Anything that is compiled is compiled here.
            regrets, seconds = np.array(over_seeds(run, runs, agent, arguments)).T
            means[agent] = regrets.mean()
            row(
                agent, means[agent], detail=f"± {regrets.std(ddof=1) / len(regrets) ** 0.5:.2g}; {seconds.mean():.3f} s"
            )
        other, most = ("BayesRepBAI, alone", 0.75) if case == "40 tasks" else ("Uniform", 1)
        row(f"LearnedRepBAI over {other}", means["LearnedRepBAI"] / means[other], most=most)


def steps_a_second(env_id, steps, **arguments):
    envs = gym.make_vec(env_id, 64, **arguments)
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(envs.single_action_space.nvec, size=(steps, 64, 2))
    start = time.process_time()
    for action in actions:
        envs.step(action)
    return 64 * steps / (time.process_time() - start)


def vector():
    native, synced = steps_a_second("RepBAI-Shared-v0", 1920), steps_a_second("RepBAI-FixedBudget-v0", 96)
    row("the native vector env: times as fast", native / synced, least=20, detail=f"{native:,.0f} steps a second")
    row("that with posterior=True: times as fast", steps_a_second("RepBAI-Shared-v0", 480, posterior=True) / synced)


if __name__ == "__main__":
    run_sections(regret, vector)
