"""Kinds of rewards, their ranges and levels, and the squares in a tally."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from support import EXAMPLES, assert_mean, make

import repbandit_gym as rb
from repbandit_gym.instances.base import Replicates
from repbandit_gym.survey import describe_env

pytestmark = pytest.mark.slow

REPLICATES = Replicates([[1, 3]], [0, -0.3, -0.1, 0.4])
KINDS = {
    "gaussian": {"noise_std": 2},
    "uniform": {"noise": "uniform", "noise_std": 2},
    "rademacher": {"noise": "rademacher", "noise_std": 2},
    "bernoulli": {"noise": "bernoulli"},
    "replay": {"reward_range": (0, 1)},
    "levels by cell": {"noise_std": [[5, 0.5]]},
}


def instance(offset=0.0, **params):
    return rb.BAIInstance(np.eye(2), [[offset + 0.9, offset + 0.3]], replicates=REPLICATES, **params)


class Recorder(rb.BatchedAgent):
    needs_noise_std = False

    def __init__(self, rows, count):
        self.batch = rb.Pulls([[0, count]] * rows, np.zeros(rows, dtype=int))

    def plan(self):
        self.tally = yield self.batch

    def recommend(self):
        return [0]


def tally(rows, count, stepwise=False, **params):
    agent = Recorder(rows, count)
    rb.run(agent, make(**{"instance": instance()} | params), seed=0, stepwise=stepwise)
    return agent.tally


@pytest.mark.parametrize("count", [3, 300])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.thorough
def test_batches_steps_and_vector_envs_agree_on_sums_and_squares(kind, count):
    rows, envs = 3000, gym.make_vec("RepBAI-v0", 3000, instance=instance(), **KINDS[kind])
    envs.reset(seed=1)
    rewards = np.array([envs.step(np.tile([0, 1], (rows, 1)))[1] for _ in range(count)])
    for found in (tally(rows, count, **KINDS[kind]), tally(rows * 3 // count, count, True, **KINDS[kind])):
        for mix in ((1, 0), (0, 1), (1, 1), (3, -1)):  # Mixtures test the joint distribution.
            ours, theirs = np.dot(mix, [found.sums, found.squares]), np.dot(mix, [rewards.sum(0), (rewards**2).sum(0)])
            assert stats.ks_2samp(ours.round(6), theirs.round(6)).pvalue > 1e-4


@pytest.mark.parametrize("count", [10**6, 10**20])
@pytest.mark.parametrize(
    ("kind", "variance"),
    [("gaussian", 4), ("uniform", 4), ("rademacher", 4), ("bernoulli", 0.21), ("replay", 0.26 / 3)],
)
def test_huge_counts_have_the_right_scatter(kind, variance, count):
    found = tally(2000, count, **KINDS[kind])
    assert found.scatter / count == pytest.approx(np.full(2000, variance), rel=0.01)
    assert_mean((found.sums - 0.3 * count) ** 2 / count, variance)


@pytest.mark.parametrize("stepwise", [False, True])
def test_the_scatter_keeps_its_precision_at_a_large_offset(stepwise):
    assert_mean(tally(2000, 4, stepwise, instance=instance(1e12), noise_std=1).scatter, 3)


def test_a_tally_derives_its_scatter_from_its_squares():
    assert rb.Tally(*np.zeros((3, 1), dtype=int), np.array([2]), np.array([4.0]), squares=np.array([10.0])).scatter == 2


def test_what_agents_are_told():
    def told(**params):
        problem = make(**{"instance": instance()} | params).unwrapped.problem
        return problem.noise_std, problem.reward_range

    assert (
        told(noise="bernoulli")
        == told(reward_range=(0, 1))
        == told(noise="bernoulli", reveal_noise=False)
        == (0.5, (0, 1))
    )
    assert told(noise_std=[[1, 3]]) == told(noise_std=[3]) == (3, None) and told(reveal_noise=False) == (None, None)
    assert told(noise="rademacher", noise_std=0.1, reward_range=(-1, 1)) == (0.1, (-1, 1))


def test_a_table_of_counts_is_bernoulli_and_minimised_in_its_own_units(tmp_path):
    (tmp_path / "t.csv").write_text("task,arm,reward,n\nt,a,1,10\nt,b,8,10\n")
    rb.save_instance(rb.make_instance(tmp_path / "t.csv", count_column="n", minimize=True), tmp_path / "t.npz")
    env = gym.make("RepBAI-v0", instance=tmp_path / "t.npz")
    env.reset(seed=0)
    assert_mean(rewards := [env.step((0, 1))[1] for _ in range(500)], -0.8)
    assert set(rewards) == {-1, 0} and env.unwrapped.problem.reward_range == (-1, 0)
    assert describe_env(env)["reward_range"] == [0, 1] and describe_env(env)["lower_bound_full"] is None
    assert rb.run(rb.make_agent("CertifiedRepBAI"), env, seed=0).recommendation == 0
    assert make(instance=tmp_path / "t.npz", noise_std=1).unwrapped.simulator.kind == "gaussian"


def test_levels_move_with_their_cells():
    for seed in range(5):
        env = make(instance=rb.BAIInstance(np.eye(2), [[1, 2], [3, 4]]), noise_std=[[0, 9], [9, 9]], shuffle_seed=seed)
        env.reset(seed=0)
        assert env.step(tuple(np.argwhere(env.unwrapped.instance.means == 1)[0].tolist()))[1] == 1


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"instance": instance(1), "noise": "bernoulli"}, "from 0 to 1, but arm 0 in task 0 gives 1.9"),
        ({"noise": "bernoulli", "noise_std": 1}, "leave out `noise_std`"),
        ({"noise": "bernoulli", "reward_range": (0, 0.95)}, "0 or 1"),
        ({"reward_range": (0.1, 1)}, "arm 1 in task 0 gives 0"),
        ({"noise": "gaussian", "reward_range": (-9, 9)}, "Gaussian rewards leave any"),
        ({"noise": "uniform", "noise_std": 0.1, "reward_range": (0, 1)}, "gives 1.07"),
        ({"reward_range": (1, 0)}, "low below high"),
        ({"noise_std": [1, 2]}, "shape"),
        ({"reveal_noise": "no"}, "true or false"),
    ],
)
def test_bad_arguments(params, message):
    with pytest.raises(rb.InputError, match=message):
        make(**{"instance": instance()} | params)


@pytest.mark.parametrize(
    "name", ["LinGapE", "PerTask", f"{EXAMPLES}/plugin/successive_elimination.py:SuccessiveElimination"]
)
def test_an_agent_that_needs_the_level_is_refused_unless_a_range_gives_one(name):
    with pytest.raises(rb.InputError, match="needs the noise level"):
        rb.run(rb.make_agent(name), make(reveal_noise=False))
    result = rb.run(rb.make_agent(name), make(instance=instance(), reward_range=(0, 1), reveal_noise=False), seed=0)
    assert result.correct and result.guarantee == "proven"


def test_a_tally_lays_out_counts_past_int64():
    env = gym.make("RepBAI-v0", num_tasks=1).unwrapped
    env.reset(seed=0)
    tally = env.pull_batch(rb.Pulls(np.full((1, 5), 10**18)))
    assert tally.table((1, 5), tally.counts).tolist() == [[1e18] * 5]
