import numpy as np
import pytest
from scipy import stats
from support import consistent_with, make, play, rotation

import repbandit_gym as rb


def mean_pulls(name, seeds, params=None, **env_params):
    results = [play(name, params, seed=seed, **env_params) for seed in range(seeds)]
    assert consistent_with(0.005, sum(not result.correct for result in results), seeds)
    return np.mean([result.samples / len(result.regrets) for result in results])


def test_pulls_on_the_papers_instances():
    oracle, shared = (mean_pulls(name, 20, num_tasks=230) for name in ("OracleRepBAI", "CertifiedRepBAI"))
    assert 41.9 < oracle < shared <= 240
    assert mean_pulls("CertifiedRepBPI", 20, num_tasks=230) <= 400


def test_pulls_in_fifty_dimensions():
    shared, alone = (mean_pulls("CertifiedRepBAI", 3, {"share": s}, num_tasks=1000, dim=50) for s in (True, False))
    assert shared <= min(700, alone / 5)


@pytest.mark.parametrize(
    ("params", "reason"),
    [
        ({"num_tasks": 1}, "no more tasks than the rank"),
        ({"rank": 5}, "not below the dimension"),
        ({"instance": rb.BAIInstance(np.eye(5), [np.eye(5)[0]] * 100, 2)}, "too alike"),
        ({"instance": rb.BAIInstance(np.eye(5), np.eye(5)[np.arange(200) % 5], 2)}, "refutes rank 2"),
    ],
)
def test_falls_back_cheaply_and_says_why(params, reason):
    agent = rb.make_agent("CertifiedRepBAI")
    assert rb.run(agent, make(**params), seed=0).correct
    assert not agent.trace[0]["sharing"] and reason in agent.trace[0]["fallback"]
    shared, alone = (mean_pulls("CertifiedRepBAI", 10, {"share": s}, **params) for s in (True, False))
    assert shared <= 1.3 * alone


def test_rotation_changes_nothing():
    base, turn = rb.make_instance("random", num_tasks=60, num_arms=7), rotation(np.random.default_rng(0), 5)
    turned = rb.BAIInstance(base.arms @ turn, base.thetas @ turn, 2)
    pulls = [
        [play("CertifiedRepBAI", seed=seed + shift, instance=instance, epsilon=0.3).samples for seed in range(15)]
        for shift, instance in ((0, base), (100, turned))
    ]
    assert stats.ttest_ind(*pulls).pvalue > 0.001


@pytest.mark.parametrize("name", ["CertifiedRepBAI", "CertifiedRepBPI"])
def test_the_rank_and_the_basis_come_from_the_data(name):
    agent = rb.make_agent(name, rank="auto")
    truth = rb.make_instance("random", agent.setting, num_tasks=400, dim=8, rank=3)
    result = rb.run(agent, make(agent.setting, instance=truth, rank=8, epsilon=0.2), seed=0)
    assert result.correct and agent.trace[0]["rank"] == 3 and agent.trace[0]["sharing"]
    assert np.linalg.svd(agent.basis.T @ truth.basis)[1].min() > 0.97 and agent.guarantee == "heuristic"


@pytest.mark.parametrize("name", ["CertifiedRepBAI", "CertifiedRepBPI"])
def test_truncation_tells_the_certified_tasks(name):
    agent = rb.make_agent(name)
    result = rb.run(agent, make(agent.setting, num_tasks=230, budget=230 * 140), seed=0)
    assert result.truncated and 0 < agent.certified.sum() < 230
    assert result.task_correct[agent.certified].all() and result.task_correct.mean() > 0.98


def test_ends_even_if_the_best_arm_is_lost_and_its_rivals_are_tied():
    agent, rng = rb.make_agent("CertifiedRepBAI"), np.random.default_rng(0)
    agent.reset(rb.Problem(np.eye(3), 1, 1), rng)
    env = make(instance=rb.BAIInstance(np.eye(3), [[1, 0, 0]])).unwrapped
    env.reset(seed=0)
    accounts = agent._certificate.accounts
    accounts.rejected[0, 0] = accounts.beaten[0, 0] = accounts.leaders[0] = 1
    with pytest.warns(rb.AssumptionWarning, match="unproven guess"):
        while batch := agent.next_batch():
            agent.observe_batch(env.pull_batch(batch))
    assert agent.finished and not agent.certified.any()


def test_an_unseen_direction_is_unknown_however_small_the_noise():
    features = np.stack([np.zeros((20, 20)), np.eye(20)], axis=1)
    instance = rb.BPIInstance(features, [0.81] + [0.01] * 19, np.ones((1, 20)))
    assert play("CertifiedRepBPI", instance=instance, epsilon=0.02, noise_std=1e-12).correct
