import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigh
from support import sphere

import repbandit_gym as rb
from repbandit_gym.design import round_efficient, round_regret


def plain_apportionment(weights, total):
    counts = [math.ceil((total - len(weights) / 2) * weight) for weight in weights]
    while sum(counts) < total:
        counts[np.argmin(np.divide(counts, weights))] += 1
    while sum(counts) > total:
        counts[np.argmax((np.array(counts) - 1) / weights)] -= 1
    return counts


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(0, 10**5))
def test_efficient_matches_the_plain_loop_and_keeps_the_contract(seed, support, extra):
    weights = np.random.default_rng(seed).dirichlet(np.full(support, 0.5))
    total = 11 * support + extra
    counts = round_efficient(np.append(weights, 0), total)
    assert counts.tolist() == [*plain_apportionment(weights, total), 0]
    assert (counts[:-1] >= total * weights / 1.1).all()


@pytest.mark.parametrize("total", [0, 1, 2, 2**53 + 1, 10**30 + 7])
def test_efficient_sums_exactly_at_any_size(total):
    weights = [0.1, 0.6, 0, 0.3]
    counts = round_efficient(weights, total).tolist()
    assert sum(counts) == total and counts[2] == 0
    assert counts == pytest.approx([total * weight for weight in weights], rel=1e-12, abs=0.81)


@pytest.mark.parametrize("as_matrices", [False, True])
def test_regret_keeps_the_contract_with_fewer_pulls_than_arms(as_matrices):
    rng = np.random.default_rng(0)
    arms, weights = sphere(rng, 600, 4) * [1, 3, 0.1, 30], rng.dirichlet(np.ones(600))
    counts = round_regret(arms[:, :, None] * arms[:, None] if as_matrices else arms, weights, 300)
    assert counts.sum() == 300
    assert eigh(arms.T * counts @ arms, 300 * arms.T * weights @ arms)[0].min() >= 1 / 1.1


def test_bad_input():
    with pytest.raises(rb.InputError, match="sum to 1"):
        round_efficient([0.5, 0.6], 10)
    with pytest.raises(rb.InputError, match="1,000,000"):
        round_regret(np.eye(2), [0.5, 0.5], 10**9)


def test_too_few_pulls_for_a_design_give_a_warning():
    with pytest.warns(rb.AssumptionWarning, match="singular; use at least 3"):
        round_efficient([0.5, 0.3, 0.2], 2)
    with pytest.warns(rb.AssumptionWarning, match="3 dimensions"):
        round_regret(np.eye(3), [0.5, 0.3, 0.2], 2)
