"""The model's parts, against plain formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import rotation

from repbandit_agents.bayes.planning.allocation import evenly
from repbandit_agents.bayes.planning.kernels import choose_greedily
from repbandit_agents.bayes.planning.pace import riskiest_tasks
from repbandit_agents.bayes.posterior.evidence import Evidence
from repbandit_agents.bayes.posterior.mixture import Mixture, Verdict
from repbandit_agents.bayes.posterior.shared_part import one_by_one, side_by_side
from repbandit_agents.bayes.prior.gibbs import Chain, Draw
from repbandit_agents.bayes.prior.spreads import Spreads
from repbandit_agents.bayes.rewards.variances import cell_noise
from repbandit_agents.bayes.slots import Slots
from repbandit_gym.util.totals import Totals


@given(st.integers(0, 10**6), st.booleans(), st.integers(0, 3))
def test_the_posterior_is_that_of_plain_gaussian_conditioning(seed, one_hot, factors):
    rng, size = np.random.default_rng(seed), 4
    arms = np.eye(size) if one_hot else rng.standard_normal((6, size))
    counts, columns = rng.integers(0, 3, len(arms)) * 2.0, rng.standard_normal((size, 1 + factors))
    counts[0], means = 5, rng.standard_normal(len(arms))
    spreads, seen = Spreads(np.array([0.01, 0.7]), np.array([[0.3, 0.7]]), np.ones(1)), counts > 0
    evidence = Evidence.of(None if one_hot else arms, counts[None], (counts * means)[None])
    mixture = Mixture.of(evidence, None if one_hot else arms, spreads, [Draw(columns, np.ones(1))])
    likelihoods = []
    for index, spread in enumerate(spreads.grid):
        centre, prior = (
            arms @ columns[:, 0],
            arms @ (columns[:, 1:] @ columns[:, 1:].T + spread * np.eye(size)) @ arms.T,
        )
        marginal = prior[np.ix_(seen, seen)] + np.diag(1 / counts[seen])
        gain = prior[:, seen] @ np.linalg.inv(marginal)
        covariance = prior - gain @ prior[seen]
        assert mixture.means[0, index] == pytest.approx(centre + gain @ (means - centre)[seen], abs=1e-8)
        assert mixture.covariances(np.array([index]), np.arange(len(arms))[None])[0] == pytest.approx(
            covariance, abs=1e-8
        )
        leads = covariance[1, 1] + np.diag(covariance) - 2 * covariance[1]
        assert mixture.variances(np.array([1]))[1][0, index] == pytest.approx(leads, abs=1e-8)
        likelihoods.append(stats.multivariate_normal(centre[seen], marginal).logpdf(means[seen]))
    weights = spreads.tables[0] * np.exp(likelihoods - np.max(likelihoods))
    assert mixture.weights[0] == pytest.approx(weights / weights.sum(), abs=1e-7)


@given(st.integers(0, 10**6), st.booleans(), st.integers(0, 3), st.sampled_from([1, 6]))
def test_tasks_side_by_side_get_the_posteriors_that_they_get_one_by_one(seed, one_hot, factors, num_draws):
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, 4, (9, 4 if one_hot else 6)) * 2.0
    evidence = Evidence.of(None if one_hot else rng.standard_normal((6, 4)), counts, counts * rng.random(counts.shape))
    spreads = Spreads(np.array([0.01, 0.7]), np.array([[0.3, 0.7]]), np.ones(1))
    draws = [Draw(rng.standard_normal((4, 1 + factors)), np.ones(1)) for _ in range(num_draws)]
    fast = side_by_side(evidence, spreads, draws)
    plain = one_by_one(evidence, spreads, draws)
    assert np.allclose(fast.weights, plain.weights)
    assert np.allclose(fast.means, plain.means)
    assert np.allclose(fast.loadings @ fast.loadings.mT, plain.loadings @ plain.loadings.mT, atol=1e-7)


def test_the_risk_of_two_arms_is_the_normal_tail():
    mixture = Mixture(None, np.ones((1, 1)), np.array([[[1.0, 0, 9]]]), np.full((1, 1, 3), 0.5), np.zeros((1, 1, 3, 1)))
    verdict = Verdict.of(mixture, np.array([[True, True, False]]), 0.5)
    assert verdict.leaders == 0 and verdict.risks.sum() == pytest.approx(stats.norm.cdf(-1.5))


@pytest.mark.parametrize("one_hot", [False, True])
def test_the_chain_recovers_the_prior_that_made_the_data(one_hot):
    rng, tasks, size = np.random.default_rng(0), 600, 8
    loadings, arms = rotation(rng, size)[:, :2] * [2, 1], None if one_hot else rotation(rng, size)
    thetas = 0.5 + rng.standard_normal((tasks, 2)) @ loadings.T + 0.3 * rng.standard_normal((tasks, size))
    counts = rng.integers(0, 40, (tasks, size)).astype(float)
    sums = counts * (thetas if one_hot else thetas @ arms.T) + np.sqrt(counts) * rng.standard_normal(counts.shape)
    spreads = Spreads.up_to(5.0, tasks, True, 0.005)
    draws = Chain(size, tasks, one_hot, rng).run(Evidence.of(arms, counts, sums), spreads, np.array([2.0, 2]), 15, 20)
    learned = np.mean([draw.columns[:, 1:] @ draw.columns[:, 1:].T for draw in draws], axis=0)
    assert np.linalg.norm(learned - loadings @ loadings.T, 2) < 0.2 * 4 and draws[0].columns.shape[1] <= 4 + one_hot
    assert draws[-1].weights @ spreads.tables @ spreads.grid == pytest.approx(0.09, rel=0.25)


def test_the_greedy_choice_is_that_of_the_plain_loop():
    rng = np.random.default_rng(0)
    root, margins, noises = rng.standard_normal((5, 5)), np.append(0, rng.random(4)), rng.uniform(1, 3, 5)
    covariance, chosen, gains = root @ root.T, np.empty((1, 12), dtype=np.int64), np.empty((1, 12))
    prices = rng.uniform(1, 4, 5)
    pairs = np.array([[[0, rival] for rival in range(5)]])
    choose_greedily(
        covariance[None].copy(),
        pairs,
        margins[None],
        noises[None],
        prices[None],
        np.zeros(1),
        1.0,
        np.inf,
        chosen,
        gains,
    )

    def variances(matrix):
        return (matrix[0, 0] + np.diag(matrix) - 2 * matrix[0])[1:]

    for arm in chosen[0]:
        after = [covariance - np.outer(row, row) / (row[i] + noises[i]) for i, row in enumerate(covariance)]
        slopes = stats.norm.pdf(margins[1:], scale=np.sqrt(variances(covariance)))
        assert arm == np.argmax([slopes @ (variances(covariance) - variances(matrix)) for matrix in after] / prices)
        covariance = after[arm]


@given(st.integers(0, 10**6), st.integers(1, 200))
def test_an_even_batch_has_its_total_and_keeps_to_the_mask(seed, total):
    rng = np.random.default_rng(seed)
    available = (rng.random((7, 5)) < 0.5) | np.eye(7, 5, dtype=bool)[rng.integers(5, size=7)]
    counts = evenly(total, available * 1.0, rng)
    assert (
        counts.sum() == total and not counts[~available].any() and np.ptp(counts.sum(axis=1)) <= 1 <= counts.min() + 1
    )


def test_a_costly_task_keeps_more_of_the_risk():
    assert riskiest_tasks(np.array([0.03, 0.03, 1e-9]), np.array([10, 1000, 5]), 0.04).tolist() == [0]


def variances_of(data):
    return cell_noise(data, Slots(np.ones(data.counts.shape, dtype=bool), packs=True), None, True, True).variances


def test_an_arm_that_is_noisier_in_every_task_does_not_taint_the_others():
    rng, levels = np.random.default_rng(0), np.array([0.1, 0.1, 0.1, 2])
    rewards = levels[:, None] * rng.standard_normal((300, 4, 3))
    data = Totals.of_single_rewards(np.full((300, 4), 3.0), rewards.sum(axis=2), 3 * rewards.var(axis=2))
    variances = variances_of(data)
    ratios = variances.mean(axis=0) / levels**2
    assert ((ratios > 1) & (ratios < 2.5)).all()


def test_equal_rewards_without_a_range_are_no_sign_of_low_noise():
    counts, sums = np.array([[7.0, 5, 7], [1, 2, 1]]), np.array([[0.0, 0, 0], [0, 0, 1]])
    assert variances_of(Totals.of_single_rewards(counts, sums, 0 * sums)).min() > (1 / 23) * (22 / 23)
