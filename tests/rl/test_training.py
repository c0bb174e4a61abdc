import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import TransformAction
from sb3_contrib import QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from support import ROOT, make

import repbandit_gym as rb
from repbandit_gym import training
from repbandit_gym.bench import bench, read_results
from repbandit_gym.wrappers import ActionMask, FlatAction

pytestmark = pytest.mark.slow

ID = "RepBAI-FixedBudget-v0"
SAME = {"instance": "random", "num_tasks": 4, "num_arms": 6, "dim": 4, "noise_std": 0.5, "budget": 96}


@pytest.mark.parametrize(
    ("learner", "wrap", "settings"),
    [
        (PPO, lambda env: env, {"n_steps": 128}),
        (A2C, lambda env: env, {}),
        (DQN, FlatAction, {"buffer_size": 1000}),
        (MaskablePPO, lambda env: ActionMask(FlatAction(env)), {"n_steps": 128}),
    ],
)
@pytest.mark.thorough
def test_stock_learners_train_and_the_agent_sees_what_they_saw(learner, wrap, settings, tmp_path):
    env = wrap(gym.make(ID, instance_seed=0))
    model = learner("MlpPolicy", env, seed=0, **settings)
    before = model.policy.parameters_to_vector()
    model.learn(256).save(tmp_path / "model")
    assert not np.array_equal(before, model.policy.parameters_to_vector())

    agent, seen = rb.make_agent("SB3", model=tmp_path / "model"), []
    assert type(agent.model) is learner
    predict = agent.model.predict
    agent.model.predict = lambda observation, **options: seen.append(observation) or predict(observation, **options)
    result = rb.run(agent, make(**SAME), seed=5)
    observation, _ = env.reset(seed=5)
    for expected in seen:
        assert np.array_equal(observation, expected)
        observation, reward, *_ = env.step(model.predict(observation, deterministic=True)[0])
    assert len(seen) == 96 and reward == -result.regrets.mean()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("algorithm", "env_id"),
    [("PPO", "RepBPI-FixedBudget-v0"), ("A2C", ID), ("DQN", ID), ("MaskablePPO", "RepBAI-FixedConfidence-v0")],
)
def test_train_saves_a_model_that_runs(algorithm, env_id, tmp_path):
    agent = rb.make_agent("SB3", model=training.train(env_id, tmp_path / "model", algorithm=algorithm, steps=200))
    assert type(agent.model).__name__ == algorithm and (agent.guarantee == "proven") == ("Confidence" in env_id)
    assert rb.run(agent, gym.make(env_id), seed=0).samples > 0


@pytest.mark.thorough
def test_a_stored_policy_still_beats_random_pulls_in_a_benchmark(tmp_path):
    model = ROOT / "tests" / "formats" / "model-v1.zip"
    agents = [{"name": "SB3", "params": {"model": model}}, {"name": "RandomPulls"}]
    bench({"runs": 100, "env": {"id": "RepBAI-v0", **SAME}, "agents": agents}, tmp_path, jobs=1)
    learned, random = np.reshape([record["mean_regret"] for record in read_results(tmp_path)], (-1, 2)).T
    assert np.mean(random - learned) > 2 * np.std(random - learned) / np.sqrt(100)


def test_a_model_of_the_wrong_shape_and_sampled_actions():
    agent = rb.make_agent("SB3", model=PPO("MlpPolicy", gym.make(ID)), deterministic=False)
    with pytest.raises(rb.InputError, match="50 tasks and 5 arms"):
        rb.run(agent, make(budget=10))
    with pytest.raises(rb.InputError, match="budget"):
        rb.run(agent, make(**SAME | {"budget": None}))
    with pytest.raises(rb.InputError, match="not a saved model"):
        rb.make_agent("SB3", model=__file__)
    assert np.array_equal(*(rb.run(agent, make(**SAME), seed=1).regrets for _ in range(2)))


@pytest.mark.thorough
def test_subprocesses_under_spawn():
    envs = make_vec_env(f"repbandit_gym:{ID}", 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "spawn"})
    try:
        assert len(A2C("MlpPolicy", envs).learn(200).ep_info_buffer) == 2
    finally:
        envs.close()


def test_without_the_extras_the_rest_works_and_errors_name_them(tmp_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["stable_baselines3", "sb3_contrib", "torch", "distributed"]))
from repbandit_gym.cli import main
assert main(["list"]) == main(["run", "--env", "RepBAI-FixedBudget-v0", "--agent", "RandomPulls"]) == 0
assert main(["train", "--out", "m.zip"]) == main(["run", "--agent", "SB3", "--param", "model=m.zip"]) == 2
assert main(["bench", "figure1", "--scheduler", "tcp://127.0.0.1:1"]) == 2
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stderr.count("extra 'sb3'") == 2 and "extra 'dask'" in done.stderr


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("learner", "policy", "settings"),
    [
        (RecurrentPPO, "MlpLstmPolicy", {"n_steps": 16, "batch_size": 16, "n_epochs": 1}),
        (QRDQN, "MlpPolicy", {"buffer_size": 100}),
        (TRPO, "MlpPolicy", {"n_steps": 16, "batch_size": 16}),
    ],
)
def test_other_learners_load_and_keep_their_state_and_normalisation(learner, policy, settings, tmp_path):
    envs = VecNormalize(DummyVecEnv([lambda: FlatAction(gym.make(ID, instance_seed=0))]), norm_reward=False)
    model = learner(policy, envs, seed=0, **settings).learn(16)
    model.save(tmp_path / "model"), envs.save(tmp_path / "statistics")
    envs.training, state, expected = False, None, []
    envs.seed(5)
    observation = envs.reset()
    for _ in range(96):
        action, state = model.predict(observation, state, deterministic=True)
        observation, *_ = envs.step(action)
        expected.append(divmod(int(action[0]), 6))
    for params in ({"model": model}, {"model": tmp_path / "model", "vec_normalize": tmp_path / "statistics"}):
        agent, seen = rb.make_agent("SB3", **params), []
        rb.run(
            agent, TransformAction(make(**SAME), lambda own, seen=seen: seen.append(tuple(own)) or own, None), seed=5
        )
        assert seen == expected and type(agent.model) is learner
    with pytest.raises(rb.InputError, match="vec_normalize"):
        rb.run(rb.make_agent("SB3", model=tmp_path / "model"), make(**SAME))


def test_a_masked_policy_with_the_native_action_leaves_certified_tasks():
    env = gym.make("RepBAI-FixedConfidence-v0")
    agent = rb.make_agent("SB3", model=MaskablePPO("MlpPolicy", env, seed=0), deterministic=False, stop=True)
    assert not rb.run(agent, env, seed=0).truncated and not agent.supports_unavailable


def test_train_keeps_a_dot_in_the_name(tmp_path):
    paths = [training.train(ID, tmp_path / name, algorithm="A2C", steps=1) for name in ("lr0.001", "lr0.003.zip")]
    assert [path.name for path in paths] == ["lr0.001.zip", "lr0.003.zip"] and all(path.exists() for path in paths)


@pytest.mark.parametrize("form", [torch.tensor, lambda pair: tuple(torch.tensor(pair))])
def test_a_torch_action_is_taken_at_every_step(form):
    env, flat = make(noise_std=0), FlatAction(make(noise_std=0))
    env.reset(), flat.reset()
    assert {(env.step(form([1, 0]))[1], flat.step(torch.tensor(5))[1]) for _ in range(200)} == {(1, 1)}
