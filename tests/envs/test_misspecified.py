"""Heavy tails, a user's noise, and a stated rank that is not the instance's."""

import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import repbandit_gym as rb
from repbandit_gym.envs import heavy_tails
from repbandit_gym.envs.heavy_tails import CustomNoise, StudentNoise
from repbandit_gym.running.labels import guarantee_on

ONE_TASK = rb.BAIInstance(np.eye(2), [[1, 0]])


def laplace(rng, size):
    return rng.laplace(scale=0.5**0.5, size=size)


NOISES = pytest.mark.parametrize("noise", ["student", laplace])


@pytest.mark.parametrize(
    ("params", "law"),
    [
        ({"noise": "student"}, stats.t(3, 1, 2 / 3**0.5)),
        ({"noise": "student", "noise_df": 2.5}, stats.t(2.5, 1, 2 * 0.2**0.5)),
        ({"noise": laplace}, stats.laplace(1, 2**0.5)),
    ],
)
def test_steps_batches_and_vector_envs_draw_the_law(params, law):
    params = {"instance": ONE_TASK, "noise_std": 2, **params}
    env = gym.make("RepBAI-v0", **params)
    env.reset(seed=0)
    envs = gym.make_vec("RepBAI-v0", 50, **params)
    envs.reset(seed=0)
    stepped = [env.step((0, 0))[1] for _ in range(5000)]
    batched = env.pull_batch(rb.Pulls([[1, 0]] * 5000, tasks=[0] * 5000)).sums
    copied = np.ravel([envs.step(np.zeros((50, 2), int))[1] for _ in range(100)])
    for rewards in (stepped, batched, copied):
        assert stats.kstest(rewards, law.cdf).pvalue > 1e-3
    assert pickle.loads(pickle.dumps(env)).step((0, 0)) == env.step((0, 0))


@pytest.mark.parametrize("noise", [StudentNoise(2.2), StudentNoise(3), StudentNoise(30), CustomNoise(laplace)])
def test_large_totals_have_the_law_of_single_draws(noise, monkeypatch):
    monkeypatch.setattr(heavy_tails, "DRAWS_AT_ONCE", 200)
    rng = np.random.default_rng(0)
    totals = noise.totals(rng, np.full(3000, 300))
    draws = noise.draw(rng, 3000 * 300).reshape(-1, 300)
    assert stats.ks_2samp(totals.sums, draws.sum(axis=1)).pvalue > 1e-3
    assert stats.ks_2samp(totals.scatter, 300 * draws.var(axis=1)).pvalue > 1e-3


def test_pieces_add_up_exactly(monkeypatch):
    monkeypatch.setattr(heavy_tails, "DRAWS_AT_ONCE", 400)
    totals = CustomNoise(lambda rng, size: np.arange(size)).totals(np.random.default_rng(0), np.array([900]))
    draws = np.arange(900) % 400
    assert np.allclose(np.ravel(totals), [draws.sum(), 900 * draws.var()])


@pytest.mark.parametrize("count", [10**12, 10**20])
def test_student_noise_takes_any_count(count):
    totals = StudentNoise(3).totals(np.random.default_rng(0), np.array([count] * 2000))
    assert stats.kstest(totals.sums / count**0.5, "norm").pvalue > 1e-3
    assert np.median(totals.scatter) / count == pytest.approx(1, abs=1e-3)


def test_a_function_takes_bounded_memory_and_refuses_a_huge_batch():
    env = gym.make("RepBAI-v0", instance=ONE_TASK, noise=lambda rng, size: np.ones(size))
    env.reset(seed=0)
    tracemalloc.start()
    tally = env.pull_batch(rb.Pulls([[10**7, 0]]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert tally.sums.tolist() == [2e7] and peak < 4e7
    with pytest.raises(rb.ScheduleError, match="function as `noise`"):
        env.pull_batch(rb.Pulls([[10**20, 0]]))
    assert env.pulls == 10**7


def test_noise_may_be_named_in_a_file(tmp_path):
    path = tmp_path / "constant_noise.py"
    path.write_text("def ones(rng, size):\n    return [1] * size\n")
    env = gym.make("RepBAI-v0", instance=ONE_TASK, noise=f"{path}:ones", noise_std=[[3, 1]])
    env.reset(seed=0)
    assert env.step((0, 0))[1] == 4


@pytest.mark.thorough
@NOISES
@pytest.mark.parametrize("env_id", rb.ENV_IDS)
def test_every_env_takes_them(env_id, noise):
    env = gym.make(env_id, noise=noise, stated_rank=3, budget=20)
    assert rb.run(rb.make_agent("RandomPulls"), env, seed=0).samples == 20
    assert (env.unwrapped.problem.rank, env.unwrapped.instance.rank) == (3, 2)


@NOISES
@pytest.mark.parametrize(
    ("name", "params"),
    [("LinGapE", {}), ("IndRAGE", {}), ("CertifiedRepBAI", {}), ("CertifiedRepBAI", {"reveal_noise": False})],
)
def test_heavy_tails_void_proofs_and_lower_bounds(noise, name, params):
    env = gym.make("RepBAI-v0", num_tasks=2, noise=noise, **params)
    assert guarantee_on(rb.make_agent(name), env) == "proof void"
    assert not env.simulator.model.plain_gaussian


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"noise": "student", "noise_df": 2}, "noise_df=2 .* strictly between 2 and"),
        ({"noise_df": 4}, "set noise='student'"),
        ({"noise": "student", "reward_range": (-99, 99)}, "leave any reward_range"),
        ({"noise": laplace, "reward_range": (-99, 99)}, "leave any reward_range"),
        ({"noise": laplace, "item_std": 1}, "for Gaussian noise"),
        ({"noise": "custom"}, "unknown noise"),
        ({"noise": lambda rng: 0}, "two arguments"),
        ({"noise": lambda rng, size: 0.0}, "shape"),
        ({"noise": lambda rng, size: np.full(size, np.nan)}, "finite"),
        ({"stated_rank": 6}, "stated_rank=6 .* 1 to 5"),
    ],
)
def test_bad_arguments(params, message):
    with pytest.raises(rb.InputError, match=message):
        env = gym.make("RepBAI-v0", **params)
        env.reset(seed=0)
        env.step((0, 0))


def test_a_stated_rank_changes_only_what_agents_are_told():
    with pytest.warns(rb.AssumptionWarning, match="exceed rank=1"):
        low = gym.make("RepBAI-v0", stated_rank=1, shuffle_seed=1)
    true, high = (gym.make("RepBAI-v0", stated_rank=rank, shuffle_seed=1) for rank in (None, 3))
    envs = (low, true, high)
    assert [env.problem.rank for env in envs] == [1, 2, 3]
    assert all(env.instance.rank == 2 and np.array_equal(env.instance.thetas, true.instance.thetas) for env in envs)
    sharing = rb.make_agent("CertifiedRepBAI")
    assert [guarantee_on(sharing, env) for env in envs] == ["proof void", "proven", "proven"]
    assert guarantee_on(rb.make_agent("LinGapE"), low) == "proven"
    # Two directions are not diverse in three.
    assert guarantee_on(rb.make_agent("DouExpDes", constants="proof"), high) == "proof void"


def test_a_true_stated_rank_does_not_mend_an_oracles_basis():
    env = gym.make("RepBAI-v0", instance="outliers", stated_rank=3)
    assert guarantee_on(rb.make_agent("CertifiedRepBAI"), env) == "proven"
    assert guarantee_on(rb.make_agent("OracleRepBAI"), env) == "proof void"
