"""BayesRepBAI on tables with the traits of real ones."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, stats
from support import consistent_with, make, play

import repbandit_gym as rb
from repbandit_agents.bayes.posterior.evidence import Evidence
from repbandit_agents.bayes.posterior.mixture import Mixture
from repbandit_agents.bayes.prior.gibbs import Draw
from repbandit_agents.bayes.prior.outliers import Outliers
from repbandit_agents.bayes.prior.spreads import Spreads
from repbandit_agents.bayes.rewards.variances import cell_noise, has_one_level
from repbandit_agents.bayes.slots import Slots
from repbandit_gym.instances.base import Replicates
from repbandit_gym.util.totals import Totals

pytestmark = pytest.mark.slow


def replayed(runs):
    """The instance whose (M, n, R) runs are replayed."""
    means = runs.mean(axis=2)
    replicates = Replicates(np.full(means.shape, runs.shape[2]), (runs - means[..., None]).ravel())
    return rb.BAIInstance(np.eye(means.shape[1]), means, replicates=replicates)


def test_the_untidy_table_has_its_traits():
    instance = rb.make_instance("untidy", num_tasks=200)
    lowest, highest = instance.replicates.extremes()
    available = instance.available
    assert 0.05 < 1 - available.mean() < 0.15 and (instance.means[available] + highest[available] > 1 - 1e-12).any()
    assert 0.01 < np.mean(lowest[available] < -0.25) < 0.15 and np.percentile(highest[available], 10) < 0.02


@pytest.mark.thorough
def test_an_arm_that_looks_best_until_it_collapses_is_found_out():
    rng = np.random.default_rng(0)
    runs = rng.uniform(0.6, 0.7, (20, 4, 1)) + rng.normal(0, 0.005, (20, 4, 5))
    runs[:4, 0] = runs[:4].max(axis=(1, 2))[:, None] + 0.04
    runs[:4, 0, 0] = 0.3
    env = {"instance": replayed(runs), "reward_range": (0, 1), "epsilon": 0.02, "delta": 0.1}
    results = [play("BayesRepBAI", seed=seed, **env) for seed in range(8)]
    assert consistent_with(0.1, sum(not result.correct for result in results), 8)
    assert np.mean([result.samples for result in results]) < 0.6 * play("CertifiedRepBAI", **env).samples


@pytest.mark.thorough
def test_a_range_leaves_room_for_a_rare_large_reward():
    runs = np.array([[[0] * 49 + [1], [0.0099] * 50]])
    env = make(instance=replayed(runs), reward_range=(0, 1), epsilon=0.01, delta=0.1)
    wrong = sum(not rb.run(rb.make_agent("BayesRepBAI"), env, seed=seed).correct for seed in range(15))
    assert consistent_with(0.15, wrong, 15)


def totals_of(rewards):
    count = rewards.shape[2]
    return Totals.of_single_rewards(np.full(rewards.shape[:2], 1.0 * count), rewards.sum(2), count * rewards.var(2))


@pytest.mark.parametrize(("spread", "most_error"), [(0, 0.35), (1.5, 0.9)])
def test_cells_pool_their_noise_as_far_as_they_are_alike(spread, most_error):
    rng = np.random.default_rng(0)
    levels = np.exp(spread * rng.standard_normal((100, 8)))
    data = totals_of(levels[..., None] * rng.standard_normal((100, 8, 6)))
    variances = cell_noise(data, Slots(np.ones((100, 8), dtype=bool), packs=True), None, True, True).variances
    assert np.median(np.abs(np.log(variances / levels**2))) < most_error
    assert has_one_level(data) == (spread == 0)


def test_an_outliers_moments_are_those_of_the_mixture():
    """The prior is N(0, 1), or with the chance 0.1 N(0, 10). The estimate is 3, with the variance 1/2."""
    evidence = Evidence(np.array([[2.0]]), np.array([[3.0]]), None)
    spreads = Spreads(np.ones(1), np.ones((1, 1)), np.ones(1))
    ordinary = Mixture.of(evidence, None, spreads, [Draw(np.zeros((1, 1)), np.ones(1))])
    mixture = Outliers(0.1, 9.0).posteriors(ordinary, evidence).as_mixture()

    def moment(power):
        def density(mean):
            prior = 0.9 * stats.norm.pdf(mean) + 0.1 * stats.norm.pdf(mean, scale=10**0.5)
            return mean**power * prior * stats.norm.pdf(3, mean, 0.5**0.5)

        return integrate.quad(density, -10, 10)[0]

    mean = moment(1) / moment(0)
    assert (mixture.means.item(), mixture.own.item()) == pytest.approx((mean, moment(2) / moment(0) - mean**2))


def test_packed_cells_give_the_posterior_of_the_whole_table():
    rng = np.random.default_rng(0)
    available = rng.random((6, 9)) < 0.5
    slots = Slots(available, packs=True)
    weights = available * rng.uniform(1, 3, available.shape)
    moments = weights * rng.standard_normal(available.shape)
    spreads = Spreads(np.array([0.1, 1]), np.array([[0.5, 0.5]]), np.ones(1))
    draws = [Draw(rng.standard_normal((9, 3)), np.ones(1))]
    whole = Evidence.of(None, weights, moments)
    packed = Evidence.of_some_arms(slots.arms, 9, slots.pack(weights), slots.pack(moments))
    means = [Mixture.of(evidence, None, spreads, draws).means[:, 1] for evidence in (whole, packed)]
    assert slots.pack(means[0]) == pytest.approx(means[1])
    values = rng.standard_normal((6, 2))
    assert packed.sum_by_arm(packed.precisions, values) == pytest.approx(weights.T @ values)


def regret_with_shifts(size, seed, resumes=False):
    env = make(
        instance="untidy", num_tasks=40, noise_std=0.1, missing_share=0, budget=2400, instance_seed=seed
    ).unwrapped
    env.reset(seed=seed)
    agent = rb.make_agent("BayesRepBAI", rounds=4)
    agent.reset(env.problem, np.random.default_rng(seed))
    rng = np.random.default_rng(seed + 100)
    while batch := agent.next_batch():
        if resumes:
            state = {key: np.array(value) for key, value in agent.state().items()}
            agent.resume(env.problem, rng, state)
        tally = env.pull_batch(batch)
        effects = rng.normal(0, 0.1 * size, len(batch.tasks))[tally.rows]
        agent.observe_batch(dataclasses.replace(tally, sums=tally.sums + tally.counts * effects, squares=None))
    assert (agent._model.round_effects.size > 0) == (size > 0)
    return env.score(agent.recommend()).regrets.mean()


@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.thorough
def test_an_effect_of_each_round_is_found_and_removed(resumes):
    steady, shifted = (sum(regret_with_shifts(size, seed, resumes) for seed in range(4)) for size in (0, 3))
    assert shifted < 1.8 * steady


@pytest.mark.thorough
def test_specialists_are_found_behind_a_favourite():
    env = {"instance": "untidy", "noise": "bernoulli", "arm_spread": 0.06, "budget": 60 * 11 * 8}
    shared, alone = (
        sum(play("BayesRepBAI", {"share": share}, seed=s, instance_seed=s, **env).regrets.mean() for s in range(3))
        for share in (True, False)
    )
    assert shared < alone
