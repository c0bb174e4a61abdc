"""`RepBAI-Shared-v0`, its vector env and its posterior."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import repbandit_gym as rb
from repbandit_gym.rl.cells import LOG_RANGE, cells_of
from repbandit_gym.rl.sharing import Evidence, fit_prior
from repbandit_gym.rl.weights import SHIPPED, Weights

ID = "RepBAI-Shared-v0"
DRAWN = {"instance": ["random", "paper"], "num_tasks": [3, 6], "dim": [3, 5], "noise_std": [0.5, 2], "pulls_a_task": 3}
TWO_ARMS = rb.BAIInstance(np.eye(2), [[1, 0], [0, 0.5]])


def random_data(seed, num_tasks=7):
    rng = np.random.default_rng(seed)
    arms = rng.normal(size=(1, 5, 3))
    counts = rng.integers(0, 4, (1, num_tasks, 5)).astype(float)
    means = rng.normal(size=(num_tasks, 1)) * arms[0, :, 0]
    return arms, counts, counts * means + np.sqrt(counts) * rng.normal(size=counts.shape)


def means_of(arms, counts, sums, network=None):
    return fit_prior(arms, counts, sums, network).posterior(Evidence.of(arms, counts, sums))[0] @ arms.mT


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("arguments", [{}, DRAWN | {"posterior": True, "shaping": True}, {"error_cost": 50}], ids=str)
def test_both_checkers(arguments):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    check_env(gym.make(ID, **arguments).unwrapped, skip_render_check=True)
    check_for_sb3(gym.make(ID, **arguments))


def test_plain_em_is_that_of_a_loop_over_the_tasks():
    (arms,), (counts,), (sums,) = data = random_data(0)
    prior = fit_prior(*data, steps=0)
    mean, covariance = np.zeros(3), np.linalg.inv(prior.precision[0])
    for _ in range(6):
        precision = np.linalg.inv(covariance)
        doubts = [np.linalg.inv(precision + arms.T @ np.diag(own) @ arms) for own in counts]
        thetas = np.array([doubt @ (precision @ mean + own @ arms) for doubt, own in zip(doubts, sums, strict=True)])
        mean = thetas.sum(axis=0) / 8
        covariance = (thetas - mean).T @ (thetas - mean) / 7 + np.mean(doubts, axis=0)
    assert np.allclose(np.linalg.inv(fit_prior(*data).precision[0]), covariance, atol=1e-4)


@pytest.mark.parametrize("network", [None, Weights.load(SHIPPED).inference], ids=["plain", "learned"])
def test_the_posterior_ignores_order_rotation_scale_and_padding(network):
    arms, counts, sums = random_data(1)
    expected = means_of(arms, counts, sums, network)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3))).Q
    turned = means_of(7 * arms[:, ::-1] @ rotation, counts[:, ::-1, ::-1], sums[:, ::-1, ::-1], network)
    assert np.allclose(turned[:, ::-1, ::-1], expected)
    wider = [(0, 0), (0, 2), (0, 1)]
    padded = means_of(np.pad(arms, [(0, 0), (0, 1), (0, 2)]), np.pad(counts, wider), np.pad(sums, wider), network)
    assert np.allclose(padded[:, :7, :5], expected)


def test_the_usefulness_of_two_independent_arms_has_its_closed_form():
    table = np.ones((1, 1, 2))
    cells = cells_of(
        np.eye(2)[None], np.array([[[1.0, 0]]]), np.diag([3.0, 1])[None, None], table, table > 0, np.ones(1)
    )
    density = np.exp(-(0.5**2) / 2) / np.sqrt(2 * np.pi)  # The lead is 1, with a deviation of 2.
    assert np.allclose(np.exp(LOG_RANGE * cells.inputs[0, 0, :, 0]), density / 4 * np.array([9 / 4, 1 / 2]))
    assert cells.regrets.item() == pytest.approx(2 * 0.1978, abs=1e-3)  # 2 E[max(Z - 0.5, 0)]


def test_sizes_are_drawn_anew_and_a_masked_pull_is_wasted():
    envs = gym.make_vec(ID, 40, **DRAWN)
    seen, _ = envs.reset(seed=0)
    assert type(envs.unwrapped).__name__ == "SharedBAIVectorEnv" and envs.observation_space.contains(seen)
    assert set(seen["available"].sum(axis=(1, 2))) == {3 * 3, 3 * 5, 3 * 6, 6 * 3, 6 * 5, 6 * 6}
    assert np.array_equal(envs.action_masks(), seen["available"].reshape(40, -1))
    has_six = seen["available"][:, 5, 0] > 0
    for _ in range(9):
        seen, rewards, ended, _, info = envs.step(np.tile([5, 0], (40, 1)))
    assert np.array_equal(ended, ~has_six) and np.array_equal(seen["counts"].sum(axis=(1, 2)), 9 * has_six)
    assert all(last["counts"].sum() == 0 == last["budget_left"] for last in info["final_obs"][ended])
    assert np.array_equal(rewards, -info["final_info"]["simple_regret"]) and rewards[ended].min() < 0


def test_the_noise_has_its_level():
    envs = gym.make_vec(ID, 2000, instance=TWO_ARMS, shuffle=False, noise_std=2)
    envs.reset(seed=0)
    samples = 2 * envs.step(np.zeros((2000, 2), int))[0]["means"][:, 0, 0]
    assert (samples.mean(), samples.std()) == pytest.approx((1, 2), abs=0.15)


def test_the_learner_may_answer_and_stop_and_pays_for_an_error():
    for answer, reward, regret in (([0, 1], 0, 0), ([0, 0], -50, 0.25)):
        env = gym.make(ID, instance=TWO_ARMS, shuffle=False, error_cost=50, answer=lambda _, answer=answer: answer)
        env.reset(seed=0)
        assert env.step([1, 1])[1:3] == (-1, False)
        assert env.step([2, 0])[1:] == (reward, True, False, {"simple_regret": regret, "is_success": not regret})
        with pytest.raises(gym.error.ResetNeeded):
            env.step([0, 0])
    env = gym.make(ID, instance=TWO_ARMS, shuffle=False, error_cost=1, answer=lambda _: [0, 2])
    env.reset()
    with pytest.raises(rb.InputError, match="indices of arms"):
        env.step([2, 0])
    with pytest.raises(rb.InputError, match="an action is"):
        env.step([3, 0])


def test_a_fixed_instance_is_shuffled_so_that_no_index_is_the_answer():
    envs = gym.make_vec(ID, 300, instance="soare", num_tasks=1, error_cost=1)
    envs.reset(seed=0)
    assert envs.step(np.tile([1, 0], (300, 1)))[4]["final_info"]["is_success"].mean() == pytest.approx(1 / 6, abs=0.07)


def test_sizes_that_cannot_be_drawn_are_refused_at_once():
    with pytest.raises(rb.InputError, match="rank"):
        gym.make(ID, dim=[3, 6], rank=[2, 4])


def returns(**arguments):
    envs = gym.make_vec(ID, 30, num_tasks=20, pulls_a_task=6, **arguments)
    envs.reset(seed=0)
    return sum(envs.step(np.tile(divmod(cell, 6), (30, 1)))[1] for cell in range(120))


def test_the_shared_answer_is_the_better_and_shaping_adds_a_constant():
    shared = returns()
    assert 0.9 * returns(answer="alone").mean() < shared.mean() < 0
    first = gym.make_vec(ID, 30, num_tasks=20, pulls_a_task=6, posterior=True)
    first.reset(seed=0)
    assert np.allclose(returns(posterior=True, shaping=True) - shared, first.unwrapped.episodes._estimated_regret())


@pytest.mark.harness
def test_an_agents_runs_become_a_data_set_that_the_env_replays(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from repbandit_gym.training import record_dataset

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    record_dataset("bandits/learned-v0", rb.make_agent("LearnedRepBAI"), 2, seed=5, num_tasks=[2, 3], pulls_a_task=10)
    with pytest.raises(rb.InputError, match="write it like"):
        record_dataset("learned", rb.make_agent("Uniform"), 1)
    dataset = minari.load_dataset("bandits/learned-v0")
    env = dataset.recover_environment()
    for seed, episode in enumerate(dataset, 5):
        env.reset(seed=seed)
        steps = [env.step(action) for action in episode.actions]
        assert [step[1] for step in steps] == list(episode.rewards) and steps[-1][2] and episode.terminations[-1]
        assert np.array_equal(steps[-1][0]["means"], episode.observations["means"][-1])
    arguments = {"instance": "paper", "noise_std": 0.1, "epsilon": 0.1, "pulls_a_task": 500, "error_cost": 9}
    (episode,) = record_dataset("bandits/stops-v0", rb.make_agent("CertifiedRepBAI"), 1, **arguments)
    assert episode.actions[-1].tolist() == [4, 0] and episode.rewards[-1] == 0 and len(episode.rewards) < 200
