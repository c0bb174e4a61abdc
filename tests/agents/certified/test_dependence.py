"""Bets on the dependence among the tasks: Lemmas 19 and 20, the rules that guard them, and what they gain."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import repbandit_gym as rb
from repbandit_agents.certified.certificate.dependence import DependentPlan, forms_of
from repbandit_agents.certified.certificate.e_processes import EProcesses
from repbandit_agents.certified.certificate.rules import IllegalMove
from repbandit_agents.certified.certificate.surpluses import Forms, Surpluses
from repbandit_agents.common.comparisons import WithLeaders

SMALL_GAPS = {"instance": "soare-multi", "num_tasks": 30, "angle": 0.15, "delta": 0.1}


def exact_moments(seed, *, tight=False):
    """For a random batch, give the mean and variance of g'Kg at the true g, and the most that Lemma 19 allows.

    The form is affine in the sums of the rewards, so its slopes are found by differences.
    """
    rng = np.random.default_rng(seed)
    num_tasks, num_arms, dim, rank = 4, 4, 3, 1 + seed % 2
    arms = rng.normal(size=(num_arms, dim))
    thetas = rng.normal(size=(num_tasks, rank)) @ rng.normal(size=(rank, dim))
    thetas[0] *= 10 ** rng.uniform(-1.5, 1.5)
    weights = rng.normal(size=(num_tasks, rank))
    weights[0] *= not tight
    weights = np.linalg.qr(weights).Q
    plan = DependentPlan()
    plan.common = rng.integers(1, 9, num_arms).astype(float)
    plan.level = rng.uniform(0.5, 2)
    plan.forecast = 10 ** rng.uniform(-1, 1) * rng.normal(size=(num_arms, rank))
    plan.means = 10 ** rng.uniform(-2, 1) * rng.normal(size=(num_tasks, num_arms))
    plan.doubts = 10 ** rng.uniform(-2, 1, num_tasks)
    plan.stakes = np.zeros((num_tasks, num_arms))
    plan.stakes[0, 1] = stake = 10 ** rng.uniform(-1, 1)
    counts = plan.common + rng.integers(0, 9, (num_tasks, num_arms)) * (
        np.arange(num_tasks)[:, None] < (1 if tight else 9)
    )
    variance = rng.uniform(0.5, 2)
    g = np.linalg.svd(np.column_stack([thetas[0], -thetas[1:].T @ weights[1:]])).Vh[-1]

    def log_e_value(sums):
        leaders = WithLeaders(np.zeros(num_tasks, int), num_arms)
        bounds = np.full(counts.shape, variance), variance
        return g @ forms_of(arms, weights, plan, counts, leaders, sums, bounds).matrices[0] @ g

    expected_sums = counts * (thetas @ arms.T)
    mean = log_e_value(expected_sums)
    slopes = [log_e_value(expected_sums + step.reshape(counts.shape)) - mean for step in np.eye(counts.size)]
    return mean, variance * counts.ravel() @ np.square(slopes), stake * g[0] ** 2 * (arms[0] - arms[1]) @ thetas[0]


def test_the_factors_exact_mean_at_the_true_dependence_is_within_the_lemmas_bound():
    """Leaving any of the penalty's five terms out of `forms_of` fails this."""
    used = []
    for seed in range(120):
        mean, variance, allowed = exact_moments(seed, tight=seed % 3 > 0)
        assert mean + variance / 2 <= allowed + 1e-9 * (1 + abs(mean))
        used.append(variance / 2 / (allowed - mean))
    assert max(used) > 0.99  # The penalty is no larger than it must be.


@given(st.integers(0, 10**6))
def test_the_wealth_stays_below_that_at_any_fixed_g(seed):
    rng = np.random.default_rng(seed)
    wealth = EProcesses(1, 2, alpha=1e-300, epsilon=0.3)
    wealth.fund(1.0)
    wealth.surpluses = Surpluses(np.zeros((2, 1, 2, 3, 3)))
    g = np.linalg.qr(rng.normal(size=(3, 1))).Q[:, 0]
    plain = credited = 1 / 2
    for bet in range(2, 12):
        matrix = rng.normal(size=(3, 3))
        matrix = matrix + matrix.T + rng.uniform(0, 5) * np.eye(3)
        first = np.zeros(1, int)
        wealth.multiply(first, np.zeros((1, 2)), np.zeros((1, 2)), Forms(first, first + 1, np.ones(1), matrix[None]))
        plain = plain * np.exp(g @ matrix @ g) + 1 / (bet * (bet + 1))
        credited = credited * np.exp(g @ matrix @ g + 0.3 * g[0] ** 2) + 1 / (bet * (bet + 1))
        if bet == 6:
            wealth.lead(first, first + 1)
            credited = plain
        surpluses = wealth.surpluses.matrices[:, 0, 1]
        assert wealth.plain[0, 1] + g @ surpluses[0] @ g <= np.log(plain) + 1e-9
        assert wealth.credited[0, 1] + g @ surpluses[1] @ g <= np.log(credited) + 1e-9
        assert np.linalg.eigvalsh(surpluses)[:, 0] == pytest.approx(0, abs=1e-9)


def agent_at_a_dependent_batch(**arguments):
    env = gym.make("RepBAI-v0", **SMALL_GAPS | arguments).unwrapped
    env.reset(seed=0)
    agent = rb.make_agent("CertifiedRepBAI")
    agent.reset(env.problem, np.random.default_rng(0))
    stages = []
    while (batch := agent.next_batch()).stage != "dependent" or "dependent" not in stages:
        stages.append(batch.stage)
        agent.observe_batch(env.pull_batch(batch))
    return env, agent, batch


def test_moves_that_the_proof_does_not_cover_are_refused():
    _, agent, _ = agent_at_a_dependent_batch()
    betting = agent._certificate.betting
    counts, plan = betting.pulls.copy(), betting.dependent_plan
    assert plan.stakes.any() and not (plan.stakes * betting.bet.stakes).any()
    with pytest.raises(IllegalMove):
        betting.weigh(betting.weights)
    betting.bet = type(betting.bet)()
    with pytest.raises(IllegalMove, match="amplify"):
        betting.weigh(1.01 * betting.weights)
    with pytest.raises(IllegalMove, match="each dimension"):
        betting.weigh(betting.weights[:, :1])
    fewer = counts.copy()
    fewer[-1, plan.common.argmax()] = plan.common.max() - 1
    with pytest.raises(IllegalMove, match="common pulls"):
        betting.place_dependent(fewer, plan, np.zeros_like)
    betting.place_dependent(counts, plan, lambda variances, _: np.ones_like(variances))
    assert not (plan.stakes * betting.bet.stakes).any()
    betting.bet = type(betting.bet)()
    assert betting.wealth.surpluses.matrices.any()
    betting.weigh(betting.weights)
    assert not betting.wealth.surpluses.matrices.any()


@pytest.mark.parametrize("arguments", [{}, {"reveal_noise": False}], ids=str)
def test_a_stored_state_settles_its_batch_as_the_agent_does(arguments):
    env, agent, batch = agent_at_a_dependent_batch(**arguments)
    resumed = rb.make_agent("CertifiedRepBAI")
    resumed.resume(env.problem, np.random.default_rng(1), {key: np.array(own) for key, own in agent.state().items()})
    assert np.array_equal(resumed.next_batch().counts, batch.counts)
    tally = env.pull_batch(batch)
    for own in (agent, resumed):
        own.observe_batch(tally)
    first, second = (own._certificate.betting.wealth for own in (agent, resumed))
    assert np.allclose(first.credited, second.credited) and np.allclose(first.plain, second.plain)


@pytest.mark.parametrize(
    ("arguments", "most"),
    [
        ({}, 0.4),
        ({"reveal_noise": False, "noise_std": 3}, 0.4),
        ({"instance": "transductive", "angle": 0.15}, 0.5),
        ({"goal": "above:1.99", "epsilon": 0.1, "dim": 12}, 1.05),
    ],
    ids=str,
)
def test_sharing_pays_where_gaps_are_small(arguments, most):
    env = gym.make("RepBAI-v0", **SMALL_GAPS | arguments)
    shared, alone = (rb.run(rb.make_agent("CertifiedRepBAI", share=share), env, seed=0) for share in (True, False))
    assert shared.correct and shared.guarantee == "proven" and shared.samples < most * alone.samples


def test_a_false_rank_is_refuted_also_after_the_first_stage():
    instance = rb.make_instance("soare-multi", num_tasks=30, angle=0.15)
    thetas = instance.thetas + np.outer(np.resize([0.3, 0.3, -0.3, -0.3], 30), np.eye(5)[2])
    with pytest.warns(rb.AssumptionWarning):
        env = gym.make("RepBAI-v0", instance=rb.BAIInstance(instance.arms, thetas, 2), delta=0.1)
    agent = rb.make_agent("CertifiedRepBAI")
    assert rb.run(agent, env, seed=0).correct
    assert any(phase.get("fallback") == "the data refutes rank 2" for phase in agent.trace)


def test_a_rank_that_the_first_stage_refutes_is_never_leaned_on():
    instance = rb.make_instance("soare-multi", num_tasks=100, angle=0.15)
    thetas = instance.thetas.copy()
    thetas[0] = [0, 0, 0, 12, 0]
    with pytest.warns(rb.AssumptionWarning):
        env = gym.make("RepBAI-v0", instance=rb.BAIInstance(instance.arms, thetas, 2), delta=0.01)
    agent = rb.make_agent("CertifiedRepBAI")
    assert "dependent" not in rb.run(agent, env, seed=0).stage_pulls
    assert agent.trace[0]["fallback"] == "the data refutes rank 2"


def test_a_duplicate_of_the_best_arm_does_not_stall_the_run():
    instance = rb.make_instance("soare-multi", num_tasks=30, angle=0.15)
    twins = rb.BAIInstance(np.vstack([instance.arms, instance.arms[:2]]), instance.thetas, 2)
    agent = rb.make_agent("CertifiedRepBAI")
    assert rb.run(agent, gym.make("RepBAI-v0", instance=twins, delta=0.1, epsilon=1e-6), seed=0).guarantee == "proven"
    assert len(agent.trace) < 80


def test_the_trace_says_that_a_run_shares_even_if_that_was_not_foreseen():
    agent = rb.make_agent("CertifiedRepBAI")
    assert "dependent" in rb.run(agent, gym.make("RepBAI-v0", **SMALL_GAPS | {"num_tasks": 8}), seed=0).stage_pulls
    assert agent.trace[0]["sharing"] and "fallback" not in agent.trace[0]


def test_a_noisy_subspace_does_not_keep_the_common_stage_going():
    """In this run the candidates look tied inside the first subspaces, which makes every other way look dear."""
    env = gym.make("RepBAI-v0", instance="transductive", num_tasks=100, delta=0.05, shuffle_seed=689396307628496)
    result = rb.run(rb.make_agent("CertifiedRepBAI"), env, seed=3818388134386018)
    assert result.correct and result.stage_pulls["common"] < 100 * 500 < result.stage_pulls["dependent"]


def test_a_rank_from_the_data_is_not_leaned_on_before_a_weak_direction_shows():
    """The best arms differ only in a direction that is 65 times weaker than the first."""
    slight = 0.03 * np.outer(np.resize([1, -1], 200), [1, -1, 0, 0, 0, 0, 0, 0])
    instance = rb.BAIInstance(np.eye(8), slight + np.array([1, 1] + [0.97] * 6), 2)
    env = gym.make("RepBAI-v0", instance=instance, epsilon=0.05, delta=0.2)
    results = [rb.run(rb.make_agent("CertifiedRepBAI", rank="auto"), env, seed=seed) for seed in range(4)]
    assert all(result.correct and "dependent" not in result.stage_pulls for result in results)
