"""LearnedRepBAI, its weights and its training, and the SB3 agent at other sizes."""

import gymnasium as gym
import numpy as np
import pytest
from support import ROOT

import repbandit_gym as rb
from repbandit_gym.cli import main
from repbandit_gym.rl.weights import SHIPPED, Weights

pytestmark = pytest.mark.slow
SMALL = {"instance": "random", "num_tasks": 40, "num_arms": 10, "dim": 4, "noise_std": 0.5, "budget": 960}


def mean_regret(runs, **options):
    agent = rb.make_agent("LearnedRepBAI", **options)
    results = [rb.run(agent, gym.make("RepBAI-v0", **SMALL, instance_seed=seed), seed=seed) for seed in range(runs)]
    assert all(result.samples == 960 for result in results)
    return np.mean([result.regrets.mean() for result in results])


def test_it_uses_the_representation():
    assert mean_regret(6) < 0.75 * mean_regret(6, share=False)


def test_it_estimates_a_noise_level_that_is_hidden():
    instance = rb.BAIInstance(np.eye(6), 100 + np.random.default_rng(0).standard_normal((8, 6)))
    env = gym.make("RepBAI-v0", instance=instance, budget=192, noise_std=1, reveal_noise=False)
    assert np.mean([rb.run(rb.make_agent("LearnedRepBAI"), env, seed=seed).regrets for seed in range(8)]) < 0.15


def test_it_takes_all_but_no_noise():
    env = gym.make("RepBAI-v0", instance="random", num_tasks=6, budget=200, noise_std=1e-9)
    assert rb.run(rb.make_agent("LearnedRepBAI"), env, seed=0).correct


def test_weights_of_format_1_still_load():
    assert mean_regret(2, weights=ROOT / "tests" / "formats" / "weights-v1.npz") < 0.03
    assert SHIPPED.stat().st_size < 10**6


def test_files_that_are_no_weights_are_refused(tmp_path):
    good = dict(np.load(SHIPPED))
    faults = {"format_version": 2, "inference.out": np.zeros(3), "allocation.bias": np.array([print], object)}
    for key, value in faults.items():
        np.savez(tmp_path / "bad.npz", **good | {key: value})
        with pytest.raises(rb.InputError, match="holds no weights"):
            rb.make_agent("LearnedRepBAI", weights=tmp_path / "bad.npz")


@pytest.mark.thorough
def test_the_command_trains_both_networks(tmp_path, monkeypatch):
    from repbandit_gym.rl import learning

    monkeypatch.setattr(learning, "_NUM_ENVS", 8)
    assert main(["train", "--agent", "LearnedRepBAI", "--steps", "1000", "--out", str(tmp_path / "w")]) == 0
    assert all(network["out"].any() for network in Weights.load(tmp_path / "w.npz"))


def test_the_sb3_agent_takes_a_stored_policy_to_any_size():
    agent = rb.make_agent("SB3", model=ROOT / "tests" / "formats" / "model-v1.zip")
    for num_tasks, num_arms in ((9, 3), (2, 11)):
        env = gym.make("RepBAI-v0", instance="random", num_tasks=num_tasks, num_arms=num_arms, budget=30)
        assert rb.run(agent, env, seed=0).samples == 30
    num_tasks, num_arms = agent.model.repbandit["shape"]
    rb.run(agent, gym.make("RepBAI-v0", instance="random", num_tasks=num_tasks, num_arms=num_arms, budget=9), seed=0)
    observation = agent._observer.vector(0)
    assert agent._predict(0) == agent.model.predict(observation, deterministic=True)[0]
