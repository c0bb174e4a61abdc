"""Speed, as ratios to a baseline that is measured in the same run."""

from measure import row, run_sections, seconds  # isort: skip

import os
import subprocess
import sys
import tempfile
import time

import cvxpy as cp
import gymnasium as gym
import numpy as np
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker
from threadpoolctl import threadpool_limits

import repbandit_gym as rb
from repbandit_agents.common.contexts import Features
from repbandit_agents.common.contextual import BPIAgent
from repbandit_agents.paper.est_low_rep import est_low_rep
from repbandit_gym.bench import bench
from repbandit_gym.design import e_optimal, pairs_optimal

RNG = np.random.default_rng(0)
STEPS = 30_000


class NoOp(gym.Env):
    def __init__(self, action_space, observation_space):
        self.action_space, self.observation_space = action_space, observation_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, 0.0, False, False, {}


gym.register("NoOp-v0", NoOp)


def no_op_like(env):
    return gym.make("NoOp-v0", action_space=env.action_space, observation_space=env.observation_space)


def stepper(env, actions):
    env.reset(seed=0)

    def work():
        for action in actions:
            if env.step(action)[2]:
                env.reset()

    return work


def step():
    cart = stepper(gym.make("CartPole-v1"), RNG.integers(2, size=STEPS).tolist())
    for env_id in ("RepBAI-v0", "RepBPI-v0"):
        for num_tasks in (230, 100_000):
            env, pairs = gym.make(env_id, num_tasks=num_tasks), RNG.integers([num_tasks, 5], size=(STEPS, 2))
            for form, actions in (("tuples", list(map(tuple, pairs.tolist()))), ("arrays", list(pairs))):
                others = (no_op_like(env), OrderEnforcing(PassiveEnvChecker(env)))
                works = (stepper(own, actions) for own in (env, *others))
                ours, no_op, wrapped, pole = seconds(*works, cart, repeats=7)
                name = f"step, {env_id}, M = {num_tasks:,}, {form}"
                detail = f"{ours / STEPS * 1e9:.0f} ns; {no_op / wrapped:.2f} under the no-op's default wrappers"
                row(f"{name} / no-op", no_op / ours, least=0.4, detail=detail)
                row(f"{name} / CartPole", pole / ours, least=4)


def vector():
    def vector_stepper(env_id):
        envs = gym.make_vec(env_id, 1024, "vector_entry_point")
        envs.reset(seed=0)
        actions = [envs.action_space.sample() for _ in range(32)] * 40
        return lambda: [envs.step(action) and None for action in actions]

    pole, *ours = seconds(*map(vector_stepper, ("CartPole-v1", "RepBAI-v0", "RepBPI-v0")))
    for name, own in zip(("RepBAI-v0", "RepBPI-v0"), ours, strict=True):
        row(f"vector env, {name}, 1,024 copies / CartPole's", pole / own, least=3)


def batches():
    env, agent = gym.make("RepBAI-v0", num_tasks=230), rb.make_agent("DouExpDes")
    ours, stepped = seconds(*(lambda s=s: rb.run(agent, env, seed=0, stepwise=s) for s in (False, True)), repeats=2)
    row("practical DouExpDes, M = 230 / stepwise", stepped / ours, least=100, detail=f"{ours * 1e3:.1f} ms")
    env, agent = gym.make("RepBAI-v0"), rb.make_agent("DouExpDes", constants="printed")
    ours, no_op = seconds(lambda: rb.run(agent, env, seed=0), stepper(no_op_like(env), [(0, 0)] * STEPS))
    ratio = no_op / STEPS * env.unwrapped.pulls / ours
    row("printed DouExpDes, M = 50 / as many no-op steps", ratio, least=500, detail=f"{ours * 1e3:.1f} ms")


class EstLowRep(BPIAgent):
    count = 1_000_000

    def plan(self):
        yield from est_low_rep(self, Features(self.problem), self.count, 1.0)


def plain_est_low_rep(instance, count):
    size = instance.dim
    sigma, moment = np.eye(size), np.zeros(size)
    for _ in range(count):
        features = instance.features[RNG.integers(instance.num_contexts)]
        chosen = features[np.argmax(((features @ np.linalg.inv(sigma)) * features).sum(axis=1))]
        sigma += np.outer(chosen, chosen)
        moment += chosen * (chosen @ instance.thetas[0] + RNG.standard_normal())
    return np.linalg.solve(sigma, moment)


def rule():
    for size, least in ((2, 200), (5, 100)):
        instance = rb.make_instance("random", "BPI", num_tasks=1, dim=size, num_contexts=5)
        env = gym.make("RepBPI-v0", instance=instance)
        ours, plain = seconds(
            lambda env=env: rb.run(EstLowRep(), env), lambda instance=instance: plain_est_low_rep(instance, 5000)
        )
        ours, plain = ours / EstLowRep.count, plain / 5000
        row(f"EstLowRep, k = {size} / a NumPy loop", plain / ours, least=least, detail=f"{ours * 1e9:.0f} ns a pull")


def unit_arms(count, dim):
    arms = RNG.standard_normal((count, dim))
    return arms / np.linalg.norm(arms, axis=1, keepdims=True)


def outer(vectors):
    return (vectors[:, :, None] * vectors[:, None]).reshape(len(vectors), -1)


def clarabel(arms, directions=None):
    """The compact forms: one semidefinite block, and linear constraints for the directions. Also to a 1% gap."""
    dim, weights, bound = arms.shape[1], cp.Variable(len(arms), nonneg=True), cp.Variable()
    gram, eye = cp.reshape(weights @ outer(arms), (dim, dim), order="C"), np.eye(dim)
    if directions is None:
        goal, constraints = cp.Maximize(bound), [gram >> bound * eye]
    else:
        inverse = cp.Variable((dim, dim), symmetric=True)
        block = cp.bmat([[gram, eye], [eye, inverse]]) >> 0
        goal, constraints = cp.Minimize(bound), [block, outer(directions) @ cp.vec(inverse, order="C") <= bound]
    return cp.Problem(goal, [cp.sum(weights) == 1, *constraints]).solve(cp.CLARABEL, tol_gap_rel=0.01)


def designs():
    arms, (first, second) = unit_arms(100, 10), np.triu_indices(100, 1)
    ours, theirs = seconds(lambda: pairs_optimal(arms), lambda: clarabel(arms, arms[first] - arms[second]), repeats=3)
    row("all pairs, 100 arms, d = 10 / Clarabel", theirs / ours, least=10, detail=f"{ours * 1e3:.0f} ms")
    arms = unit_arms(1000, 30)
    with threadpool_limits(os.cpu_count()):  # As users have it.
        ours, theirs = seconds(lambda: e_optimal(arms), lambda: clarabel(arms), repeats=3)
    row(
        "E-optimal, 1,000 arms, d = 30, default threads / Clarabel",
        theirs / ours,
        least=8,
        detail=f"{ours * 1e3:.0f} ms",
    )


def imports():
    def import_time(module):
        script = f"import time; start = time.perf_counter(); import {module}; print(time.perf_counter() - start)"
        return float(subprocess.check_output([sys.executable, "-c", script]))

    ours, theirs = np.min([[import_time("repbandit_gym"), import_time("gymnasium")] for _ in range(15)], axis=0)
    row("import time / gymnasium's", ours / theirs, most=1.3, detail=f"{ours * 1e3:.0f} ms")


def workers():
    experiment = {"runs": 200, "env": {"id": "RepBAI-v0", "num_tasks": 400}, "agents": [{"name": "CertifiedRepBAI"}]}
    times = []
    for jobs in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            bench(experiment, folder, jobs=jobs)
            times.append(time.perf_counter() - start)
    row("two workers / one", times[0] / times[1], least=1.7, detail=f"{times[0] / 200:.2f} s a run")


if __name__ == "__main__":
    run_sections(step, vector, batches, rule, designs, imports, workers)
