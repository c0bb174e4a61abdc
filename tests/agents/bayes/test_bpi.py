import numpy as np
import pytest
from scipy.stats import norm
from support import make, play, sphere

import repbandit_gym as rb
from repbandit_agents.bayes.policies.kernels import most_telling, telling_states
from repbandit_agents.bayes.policies.risk import chances_of_error

pytestmark = pytest.mark.slow


def chances(weights, means, roots, table, epsilon, count=400):
    """The mean estimate, for the greedy policy of the first mean."""
    leads = (table[np.arange(len(table)), (table @ means[0]).argmax(axis=1)][:, None] - table).reshape(
        -1, len(means[0])
    )
    copies = [
        np.repeat([part], count, axis=0).astype(float) for part in (weights, means, roots, leads.T @ leads, leads)
    ]
    probs = np.full(len(table), 1 / len(table))
    parts = chances_of_error(*copies, probs, epsilon, 16, np.random.default_rng(0)).sum(axis=1)
    return pytest.approx(parts.mean(), abs=4.5 * parts.std() / np.sqrt(count) + 0.02 * parts.mean()), leads


def test_a_tiny_risk_agrees_with_its_closed_form():
    means, roots = np.array([[1.0, 0, 0, 0], [0.5, 0, 3, 0]]), [0.15 * np.eye(4), 0.4 * np.eye(4)]
    expected = 0.9999 * norm.sf(1.1 / 0.15 / np.sqrt(2)) + 0.0001 * norm.sf(0.6 / 0.4 / np.sqrt(2))
    assert expected == chances([0.9999, 0.0001], means, roots, np.eye(4)[None, :2], 0.1)[0]


def test_a_risk_over_many_contexts_agrees_with_plain_sampling():
    rng = np.random.default_rng(1)
    table, mean, root = sphere(rng, 12, 3, 3), np.array([1.0, 0, 0]), np.diag([0.3, 0.25, 0.1])
    estimate, leads = chances([1], [mean], [root], table, 0.08)
    losses = -(mean + rng.standard_normal((200_000, 3)) @ root) @ leads.T
    assert (losses.reshape(-1, 12, 3).max(axis=2).mean(axis=1) > 0.08).mean() == estimate


def test_the_rule_makes_the_pull_that_lowers_the_regret_most():
    rng, quotas = np.random.default_rng(0), np.array([3.0, 30, 30])
    table, roots = sphere(rng, 20, 4, 3), rng.standard_normal((2, 3, 3, 3))
    covariances, slopes = 0.01 * roots @ roots.mT
    states = telling_states(covariances, covariances @ slopes @ covariances, quotas)
    for pull, context in enumerate(table):
        after = np.linalg.inv(np.linalg.inv(covariances)[:, None] + context[:, :, None] * context[:, None])
        falls = np.einsum("taij,tij->ta", covariances[:, None] - after, slopes) * (quotas[:, None] > 0)
        task, action = divmod(most_telling(table, pull, states, pull), 4)
        assert falls[task, action] >= 0.9 * falls.max()
        covariances[task], quotas[task] = after[task, action], quotas[task] - 1
    assert np.allclose(states[:, 3:6], covariances @ slopes @ covariances, atol=1e-12) and quotas.min() >= 0


@pytest.mark.thorough
def test_it_needs_fewer_pulls_than_alone_and_half_of_the_certified_agents():
    shared, alone, certified = (
        play(name, params, instance="random")
        for name, params in (("BayesRepBPI", {}), ("BayesRepBPI", {"share": False}), ("CertifiedRepBPI", {}))
    )
    assert shared.correct and shared.samples < min(alone.samples, certified.samples / 2)


@pytest.mark.parametrize("setting", ["BPI", "BPI-Continuous"])
def test_what_it_exposes_at_a_hidden_level(setting):
    agent, env = rb.make_agent("BayesRepBPI"), make(setting, instance="random", reveal_noise=False, noise_std=0.5)
    assert rb.run(agent, env, seed=0).correct and 1 - agent.confidences.prod() < 0.005
    instance = env.unwrapped.instance
    assert np.abs(agent.weights - instance.thetas).mean() < 0.15
    assert np.linalg.svd(agent.basis.T @ instance.basis)[1].min() > 0.95


@pytest.mark.parametrize("budget", [1, 30, 5003])
def test_it_spends_a_budget_in_its_rounds(budget):
    agent = rb.make_agent("BayesRepBPI", rounds=3)
    result = rb.run(agent, make("BPI", instance="random", budget=budget), seed=0)
    assert result.samples == budget and not result.truncated and len(agent.trace) == (1 if budget == 1 else 3)
    if budget > 5000:
        assert result.regrets.mean() < play("UniformBPI", instance="random", budget=budget).regrets.mean() / 2


def two_orders(means):
    return rb.BPIInstance([np.eye(2), np.eye(2)[::-1]], [0.5, 0.5], [means])


def test_an_offset_is_not_taken_for_noise():
    plain, shifted = (
        play("BayesRepBPI", {}, instance=two_orders([offset + 0.3, offset]), reveal_noise=False).samples
        for offset in (0, 1000)
    )
    assert shifted < 2 * plain


@pytest.mark.thorough
def test_a_run_of_zeros_does_not_show_that_clicks_never_come():
    env = make("BPI", instance=two_orders([0.001, 0.03]), noise="bernoulli", epsilon=0.01, delta=0.1)
    assert sum(not rb.run(rb.make_agent("BayesRepBPI"), env, seed=seed).correct for seed in range(80)) <= 8
