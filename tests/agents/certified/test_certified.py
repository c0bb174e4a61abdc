import numpy as np
import pytest
from scipy import stats
from support import consistent_with, make, play, rotation

import repbandit_gym as rb
from repbandit_agents.certified.planner import draws, shared_draws

pytestmark = pytest.mark.slow


def mean_pulls(name, seeds, params=None, **env_params):
    results = [play(name, params, seed=seed, **env_params) for seed in range(seeds)]
    assert consistent_with(0.005, sum(not result.correct for result in results), seeds)
    return np.mean([result.samples / len(result.regrets) for result in results])


@pytest.mark.thorough
def test_pulls_on_the_papers_instances():
    oracle, shared = (mean_pulls(name, 20, num_tasks=230) for name in ("OracleRepBAI", "CertifiedRepBAI"))
    assert 41.9 < oracle < shared <= 240
    assert mean_pulls("CertifiedRepBPI", 20, num_tasks=230) <= 400


@pytest.mark.thorough
def test_pulls_in_fifty_dimensions():
    shared, alone = (mean_pulls("CertifiedRepBAI", 3, {"share": s}, num_tasks=1000, dim=50) for s in (True, False))
    assert shared <= min(700, alone / 5)


@pytest.mark.thorough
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


@pytest.mark.thorough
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


def test_a_best_arm_that_was_beaten_by_mischance_leads_again():
    agent, env = rb.make_agent("CertifiedRepBAI"), make(num_tasks=1, rank=1).unwrapped
    env.reset(seed=0)
    agent.reset(env.problem, np.random.default_rng(0))
    wealth = agent._certificate.betting.wealth
    wealth.rejected[0, 0] = wealth.beaten[0, 0] = wealth.leaders[0] = 1
    agent.counts[0, 0], agent.sums[0, 0] = 30, -15
    while batch := agent.next_batch():
        agent.observe_batch(env.pull_batch(batch))
    assert agent.certified.all() and agent.recommend() == 0 and env.pulls < 20_000


def test_mischance_does_not_dominate_the_mean():
    """5,000 tasks that share nothing, each at delta = 0.1, are 5,000 runs."""
    agent, env = rb.make_agent("CertifiedRepBAI", share=False), make(num_tasks=5000, rank=1, noise_std=3).unwrapped
    env.reset(seed=0)
    object.__setattr__(env.problem, "delta", 0.1 * 5000)
    agent.reset(env.problem, np.random.default_rng(0))
    while batch := agent.next_batch():
        agent.observe_batch(env.pull_batch(batch))
    pulls = agent.counts.sum(axis=1)
    assert pulls.mean() < 2 * np.median(pulls) and agent._certificate.betting.wealth.rejected[:, 0].any()


def test_exact_ties_end_with_a_warning():
    agent = rb.make_agent("CertifiedRepBAI")
    agent.reset(rb.Problem(np.eye(2), 1, 1, noise_std=1, theta_bound=1), np.random.default_rng(0))
    env = make(instance=rb.BAIInstance(np.eye(2), [[0, 0]])).unwrapped
    env.reset(seed=0)
    with pytest.warns(rb.AssumptionWarning, match="unproven guess"):
        while batch := agent.next_batch():
            agent.observe_batch(env.pull_batch(batch))
    assert agent.finished and not agent.certified.any()


@pytest.mark.parametrize(("params", "most"), [({"num_tasks": 230}, 175), ({"num_tasks": 500, "dim": 30}, 480)])
@pytest.mark.thorough
def test_a_loose_norm_bound_costs_little(params, most):
    assert mean_pulls("CertifiedRepBAI", 4, theta_bound=3, **params) <= most


@pytest.mark.thorough
def test_what_the_outlier_test_sees_and_what_escapes_it():
    def right(last, seed):
        agent, thetas = rb.make_agent("CertifiedRepBAI"), rb.make_instance(num_tasks=230).thetas.copy()
        thetas[-1] = last
        result = rb.run(agent, make(instance=rb.BAIInstance(np.eye(5), thetas, 2), theta_bound=2), seed=seed)
        assert agent.trace[0]["outlier_limit"] == pytest.approx(3.85, abs=0.01) and result.guarantee == "proof void"
        return result.correct

    assert sum(right([1, 0, 1.6, 0, 0], seed) for seed in range(8)) >= 7
    assert sum(right([0.9, 0, 1, 0, 0], seed) for seed in range(8)) <= 6


@pytest.mark.thorough
@pytest.mark.parametrize("setting", ["BAI", "BPI"])
def test_no_proof_leans_on_a_norm_bound_that_was_not_given(setting):
    """The thetas are 300 times as long as the default of 1, and the gaps are within what that would hide."""
    thetas = np.outer(np.resize([300, -300], 30), [1, 0.998, -0.998, -1])
    instance = rb.BAIInstance(np.eye(4), thetas, 1)
    if setting == "BPI":
        instance = rb.BPIInstance([np.eye(4)], [1], thetas, 1)
    env = make(setting, instance=instance, epsilon=0.1, noise_std=10).unwrapped
    with pytest.warns(rb.AssumptionWarning, match="no `theta_bound`"):
        problem = rb.Problem(instance.features, 30, 1, epsilon=0.1, noise_std=10, setting=setting)
    for seed in range(5):
        agent = rb.make_agent(f"CertifiedRep{setting}")
        env.reset(seed=seed)
        agent.reset(problem, np.random.default_rng(seed))
        while batch := agent.next_batch():
            agent.observe_batch(env.pull_batch(batch))
        assert agent.guarantee == "proven" and agent.certified.all() and env.score(agent.recommend()).correct


def test_an_unseen_direction_is_unknown_however_small_the_noise():
    features = np.stack([np.zeros((20, 20)), np.eye(20)], axis=1)
    instance = rb.BPIInstance(features, [0.81] + [0.01] * 19, np.ones((1, 20)))
    assert play("CertifiedRepBPI", instance=instance, epsilon=0.02, noise_std=1e-12).correct


@pytest.mark.parametrize("share", [True, False])
def test_a_first_batch_that_comes_in_parts_reaches_every_task(monkeypatch, share):
    for module in (draws, shared_draws):
        monkeypatch.setattr(module, "blocks", lambda count, each, *_, blocks=module.blocks: blocks(count, each, 400))
    agent = rb.make_agent("CertifiedRepBAI", share=share)
    rb.run(agent, make(num_tasks=230, budget=5 * 230), seed=0)
    assert (agent.counts == 1).all()
    assert rb.run(agent, make(num_tasks=230), seed=0).guarantee == "proven" and agent.trace[0]["sharing"] == share
