"""The rules that every registered agent keeps."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from support import Counting, consistent_with, make, rotation

import repbandit_agents
import repbandit_gym as rb
from repbandit_gym.conformance import check_agent
from repbandit_gym.instances.named import BUILDERS
from repbandit_gym.interface.registry import describe_agent
from repbandit_gym.running.runner import prepare

pytestmark = pytest.mark.slow

# Exhaustive runs only on pools of items, so baselines/test_item_rivals.py holds it to these rules.
WITHOUT_POOLS = [name for name in rb.agent_names() if name != "Exhaustive"]
NAMES = [name for name in WITHOUT_POOLS if name != "SB3"]  # SB3 needs a model for each size.
DECLARED = {name: describe_agent(rb.make_agent(name)) for name in NAMES}
every_agent = pytest.mark.parametrize("name", NAMES)


def new_agent(name, **params):
    """FRace gets a limit, since by default it spends 1,000 batches on arms that tie."""
    limits = {"max_items": 100} if name == "FRace" else {}
    return rb.make_agent(name, **limits | params)


def env_for(name, **params):
    declared = DECLARED[name]
    budget = 600 if declared["mode"] == "fixed-budget" else None
    return make("BPI" if declared["setting"] == "BPI" else "BAI", **{"budget": budget} | params)


def is_right(name, result):
    """Pooled has one answer for all tasks, which need not suit each."""
    return len(set(result.recommendation)) == 1 if name == "Pooled" else result.correct


@functools.cache
def untrained_model(setting, num_tasks, num_arms, num_contexts):
    sizes = {"num_tasks": num_tasks, "num_arms": num_arms} | (
        {"num_contexts": num_contexts} if setting == "BPI" else {}
    )
    env = gym.make(f"Rep{setting}-FixedBudget-v0", **sizes)
    return PPO("MlpPolicy", env, seed=0)


def test_the_package_exports_what_it_registers():
    assert set(repbandit_agents.__all__) == {*rb.agent_names(), "Constants"}
    assert type(rb.make_agent("DouExpDes")) is repbandit_agents.DouExpDes


@pytest.mark.parametrize(
    ("name", "setting", "instance"),
    [
        (name, setting, instance)
        for name in WITHOUT_POOLS
        for setting, builders in BUILDERS.items()
        if DECLARED.get(name, {"setting": "any"})["setting"] in (setting[:3], "any")
        for instance in builders
        if instance != "transductive"  # test_goals.py runs it with the agents that take candidates.
    ],
)
@pytest.mark.thorough
def test_runs_on_every_instance_of_its_kind(name, setting, instance):
    spends = name == "SB3" or DECLARED[name]["mode"] == "fixed-budget"
    params = {"instance": instance, "num_tasks": 3, "epsilon": 0.3, "noise_std": 0.1, "delta": 0.01}
    env = make(setting, budget=(60 if name == "SB3" else 2400) if spends else None, **params)
    truth = env.unwrapped.instance
    model = name == "SB3" and untrained_model(setting[:3], 3, truth.num_arms, truth.num_contexts)
    agent = new_agent(name, **({"model": model} if model else {}))
    result = rb.run(agent, env, seed=0)
    assert result.samples > 0 and not result.truncated
    assert is_right(name, result) or model or truth.rank_residual
    assert not result.stage_pulls or sum(result.stage_pulls.values()) == result.samples


@every_agent
def test_conforms(name):
    assert [finding for finding in check_agent(name) if finding.fault] == []


@every_agent
@pytest.mark.thorough
def test_counts_every_step_and_repeats_itself(name):
    params = {"num_tasks": 4, "dim": 3, "rank": 1, "epsilon": 0.5}
    env = Counting(env_for(name, **params))
    assert rb.run(new_agent(name), env, seed=1).samples == env.steps > 0
    first, second = (rb.run(new_agent(name), env_for(name, **params), seed=1) for _ in range(2))
    assert first.samples == second.samples and np.array_equal(first.recommendation, second.recommendation)


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in NAMES if DECLARED[name]["setting"] == "BAI"])
def test_batches_and_steps_agree_without_noise(name):
    params = {"instance": "random", "num_tasks": 3, "dim": 3, "rank": 1, "epsilon": 0.3, "noise_std": 0, "budget": 5000}
    batched, stepped = (rb.run(new_agent(name), env_for(name, **params), seed=0, stepwise=s) for s in (False, True))
    assert (batched.samples, batched.stage_pulls) == (stepped.samples, stepped.stage_pulls)
    assert np.array_equal(batched.recommendation, stepped.recommendation) and is_right(name, batched)


@pytest.mark.parametrize("stepwise", [False, True])
@pytest.mark.parametrize("name", [name for name in NAMES if DECLARED[name]["mode"] == "fixed-confidence"])
def test_a_budget_truncates(name, stepwise):
    result = rb.run(new_agent(name), env_for(name, num_tasks=4, budget=77), seed=0, stepwise=stepwise)
    assert result.truncated and result.samples == 77


@every_agent
@pytest.mark.thorough
def test_the_units_of_rewards_change_no_decision(name):
    def run(scale):
        base = env_for(name, instance="random", num_tasks=4).unwrapped.instance
        instance = rb.BAIInstance(base.arms, scale * base.thetas, 2) if base.setting == "BAI" else None
        instance = instance or rb.BPIInstance(base.features, base.context_probs, scale * base.thetas, 2)
        env = env_for(name, instance=instance, noise_std=0.5 * scale, epsilon=0.4 * scale)
        result = rb.run(new_agent(name), env, seed=0)
        return result.samples, result.recommendation.tolist()

    assert run(1) == run(1024) == run(1 / 1024)


AWKWARD = {
    "one arm": ([[1, 2]], [[1, 0], [0, 1]]),
    "zero arms": (np.zeros((3, 2)), [[1, 0], [0, 1]]),
    "zero thetas": (np.eye(2), np.zeros((3, 2))),
    "repeated and zero arms": ([[1, 0], [1, 0], [0, 0], [0, 1]], [[1, 0], [-1, 0], [2, 0]]),
    "not spanning": (np.array([[1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 0, 0]]), [[1, -1, 1, 0], [-1, 1, -1, 0]]),
    "thetas unseen": ([[1, 0, 0], [0, 1, 0]], [[0, 0, 1], [0, 0, 2], [0, 0, 1]]),
}


@every_agent
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.thorough
def test_awkward_instances(name, case):
    arms, thetas = map(np.array, AWKWARD[case])
    turn = rotation(np.random.default_rng(0), arms.shape[1])
    instance = rb.BAIInstance(arms @ turn, thetas @ turn, 1)
    if DECLARED[name]["setting"] == "BPI":
        instance = rb.BPIInstance([instance.arms, instance.arms[::-1]], [0.5, 0.5], instance.thetas, 1)
    assert is_right(name, rb.run(new_agent(name), env_for(name, instance=instance, epsilon=0.6), seed=1))


def keeps_delta(name):
    """With a gap just above epsilon, and so much noise that an early stop is mostly wrong."""
    instance = rb.BAIInstance([[1, 0], [0, 1], [0.5, 0.4]], [[1, 0.697]] * 3, 1)
    if DECLARED[name]["setting"] == "BPI":
        instance = rb.BPIInstance([instance.arms, instance.arms[::-1]], [0.7, 0.3], instance.thetas, 1)
    env = env_for(name, instance=instance, epsilon=0.3, delta=0.2, noise_std=0.7)
    errors = sum(not rb.run(new_agent(name), env, seed=seed).correct for seed in range(30))
    return consistent_with(0.2, errors, 30)


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in NAMES if DECLARED[name]["guarantee"] == "proven"])
def test_proven_agents_keep_delta(name):
    assert keeps_delta(name)


def test_an_agent_whose_threshold_is_zero_does_not_keep_delta(monkeypatch):
    monkeypatch.setattr(repbandit_agents.LinGapE, "_thresholds", lambda *_: np.zeros((1, 1)))
    assert not keeps_delta("LinGapE")


@pytest.mark.thorough
@every_agent
def test_booleans_are_rewards_and_nan_is_not(name):
    def answer(kind):
        agent, env = rb.make_agent(name), env_for(name, num_tasks=2, noise="bernoulli", budget=150)
        context, _ = env.reset(seed=0)
        agent.reset(prepare(agent, env), np.random.default_rng(0))
        while env.unwrapped.pulls < 150 and (action := agent.act(context)) is not None:
            for bad in (np.nan, np.inf, None, "1"):
                with pytest.raises(rb.InputError, match="observe got the reward"):
                    agent.observe(context, action, bad)
            following, reward, *_ = env.step(action)
            agent.observe(context, action, kind(reward))
            context = following
        return agent.recommend().tolist(), env.unwrapped.pulls

    assert answer(float) == answer(bool) == answer(np.bool_)
