"""What several test files use."""

import io
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import binom

import repbandit_gym as rb
from repbandit_agents.common.contexts import Features

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "docs" / "examples"


def real_table(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the real table {name} is not distributed with the project")
    return path


def make(setting="BAI", **params):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.AssumptionWarning)
        return gym.make(f"Rep{setting}-v0", **params)


def play(name, params=None, *, seed=0, stepwise=False, setting=None, **env_params):
    agent = rb.make_agent(name, **(params or {}))
    env = make(setting or ("BPI" if agent.setting == "BPI" else "BAI"), **env_params)
    return rb.run(agent, env, seed=seed, stepwise=stepwise)


def table_features(table):
    return Features(rb.Problem(table, 1, 1, noise_std=1, theta_bound=1))


def sphere(rng, *shape):
    vectors = rng.standard_normal(shape)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def rotation(rng, dim):
    return np.linalg.qr(rng.standard_normal((dim, dim)))[0]


def consistent_with(rate, count, trials):
    """Whether `count` events in `trials` are no more than a probability of `rate` explains, at the 0.1% level."""
    return count <= binom.isf(0.001, trials, rate)


def assert_mean(samples, expected):
    """The mean over axis 0 is within 4.5 standard errors of `expected`."""
    samples = np.asarray(samples, dtype=float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) <= 4.5 * error + 1e-12).all()


class Counting(gym.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        return self.env.step(action)


def resumed(agent, core):
    """A new agent of the same class with default parameters, which goes on from this one's state as a file holds it."""
    file = io.BytesIO()
    np.savez(file, **agent.state())
    file.seek(0)
    successor = type(agent)()
    successor.resume(core.problem, np.random.default_rng(core.pulls), dict(np.load(file)))
    return successor
