import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from support import assert_mean, make

import repbandit_gym as rb
from repbandit_gym.envs import simulator

pytestmark = pytest.mark.slow

every_env = pytest.mark.parametrize("env_id", rb.ENV_IDS)


def rollout(env, steps=5):
    return [(np.asarray(out[0]).tolist(), *out[1:]) for out in (env.step((1, step % 2)) for step in range(steps))]


@every_env
@pytest.mark.filterwarnings("error", "ignore:Your observation  has an unconventional shape")  # Advice on (A, d).
def test_both_checkers(env_id):
    check_env(gym.make(env_id).unwrapped)
    sb3_check_env(gym.make(env_id))


@every_env
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_alike(env_id, clone):
    env = gym.make(env_id)
    env.reset(seed=0)
    rollout(env)
    twin = clone(env)
    assert rollout(twin, 80) == rollout(env, 80)
    assert twin.unwrapped.pulls == 85


@every_env
@pytest.mark.parametrize(
    "action",
    [(-1, 0), (0, 99), (99, 0), (0.5, 1), (0, np.nan), (np.inf, 0), (True, 0), (0,), (0, 0, 0), 3, None, "01", {0, 1}],
    ids=str,
)
def test_a_bad_action_spends_nothing(env_id, action):
    env, twin = gym.make(env_id), gym.make(env_id)
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(rb.InputError, match="action"):
        env.step(action)
    assert rollout(env) == rollout(twin)


@pytest.mark.parametrize("action", [(1, 0), [1, 0], np.array([1, 0]), np.array([1.0, 0.0]), (np.int8(1), np.uint64(0))])
def test_forms_of_an_action(action):
    env = make(noise_std=0)
    env.reset()
    assert env.step(action) == (0, 1.0, False, False, {})


@every_env
def test_pulls_need_an_episode(env_id):
    env = gym.make(env_id, budget=2).unwrapped
    with pytest.raises(ResetNeeded, match="reset"):
        env.step((0, 0))
    env.reset()
    assert [any(env.step((0, 0))[2:4]) for _ in range(2)] == [False, True]
    with pytest.raises(ResetNeeded, match="ended"):
        env.step((0, 0))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"delta": 0}, "delta"),
        ({"delta": 1}, "delta"),
        ({"epsilon": -1}, "epsilon"),
        ({"noise_std": np.nan}, "noise_std"),
        ({"rank": 7}, "rank=7 exceeds dim=5"),
        ({"budget": 0}, "budget"),
        ({"num_tasks": 2.5}, "whole"),
        ({"num_tasks": 10**12}, "1,000,000"),
        ({"num_tasks": 10**6, "dim": 2000}, "limit"),
        ({"noise": "gausian"}, "did you mean 'gaussian'"),
        ({"noise": "replay"}, "long table"),
        ({"num_task": 3}, "did you mean 'num_tasks'"),
        ({"instance": "sore"}, "did you mean 'soare'"),
        ({"instance": rb.make_instance("paper", "BPI")}, "RepBPI-v0"),
        ({"theta_bound": 0.5}, "at least 1"),
    ],
)
def test_bad_arguments(params, message):
    with pytest.raises(rb.InputError, match=message):
        make(**params)


def test_a_false_rank_warns_with_the_residual():
    with pytest.warns(rb.AssumptionWarning, match="residual is 0.6 "):
        gym.make("RepBAI-v0", instance=rb.BAIInstance(np.eye(2), np.diag([4, 3]), rank=1))


@pytest.mark.parametrize("table_limit", [0, 10**6])
def test_the_reward_is_for_the_context_that_was_shown(monkeypatch, table_limit):
    monkeypatch.setattr(simulator, "MAX_TABLE", table_limit)
    env = make("BPI", instance="skewed", noise_std=0, num_contexts=4)
    instance, contexts = env.unwrapped.instance, [env.reset(seed=0)[0]]
    for _ in range(3000):
        context, reward, *_ = env.step((7, 2))
        assert reward == pytest.approx(instance.features[contexts[-1], 2] @ instance.thetas[7])
        contexts.append(context)
    assert_mean(np.eye(4)[contexts], instance.context_probs)


def test_contexts_do_not_depend_on_the_noise():
    seen = []
    for noise in ("gaussian", "rademacher"):
        env = make("BPI", noise=noise)
        seen.append([env.reset(seed=3)[0], *(step[0] for step in rollout(env, 300))])
    assert seen[0] == seen[1]


def test_reset_keeps_the_instance_and_instance_seed_changes_it():
    env = make(instance="random", instance_seed=1)
    env.reset(seed=5)
    assert (env.unwrapped.instance.thetas == rb.make_instance("random", seed=1).thetas).all()
    assert (env.unwrapped.instance.thetas != rb.make_instance("random", seed=2).thetas).all()


def test_scoring():
    env = make(instance=rb.BAIInstance(np.eye(2), [[1, 0.75], [0, 1]]), epsilon=0.25).unwrapped
    score = env.score([1, 0])
    assert (score.correct, score.task_correct.tolist(), score.regrets.tolist()) == (False, [True, False], [0.25, 1])
    instance = rb.BPIInstance([np.eye(2), np.eye(2)[::-1]], [0.9, 0.1], [[2, 0]])
    assert make("BPI", instance=instance).unwrapped.score([[0, 0]]).regrets == pytest.approx([0.2])
    for bad in ([0], [[0], [1]], [0, 2], [0, -1], [0, 0.5], None):
        with pytest.raises(rb.InputError, match="recommendation"):
            env.score(bad)


def test_the_problem_holds_no_truth():
    problem = make("BPI").unwrapped.problem
    assert [name for name, value in vars(problem).items() if not np.isscalar(value) and value is not None] == [
        "features",
        "available",
        "goal",
    ]
    assert not vars(problem.goal)
    assert not problem.features.flags.writeable


@pytest.mark.thorough
def test_rendering_shows_batches_and_steps():
    instance = rb.BAIInstance(np.eye(2), [[1, 2], [4, 3]], task_names=["a", "$b"], arm_names=["x", r"$\y$"])
    pictures = {}
    for mode in ("ansi", "rgb_array"):
        env = make(instance=instance, noise_std=0, render_mode=mode)
        env.reset()
        empty = env.render()
        env.step((0, 0))
        env.unwrapped.pull_batch(rb.Pulls([[0, 5], [0, 0]]))
        pictures[mode] = env.render()
        assert not np.array_equal(empty, pictures[mode])
    assert [line.split() for line in pictures["ansi"].splitlines()[2:]] == [
        ["a", "1", "(1)", "*2", "(5)"],
        ["$b", ".", "."],
    ]
    assert pictures["rgb_array"].shape == (480, 1120, 3) and pictures["rgb_array"].dtype == np.uint8
