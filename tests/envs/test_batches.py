import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_mean, make

import repbandit_gym as rb
from repbandit_gym.instances.base import Replicates

pytestmark = pytest.mark.slow

KINDS = ["gaussian", "uniform", "rademacher", "replay"]


def one_arm(noise):
    """Mean 1 and standard deviation 2, for each kind of noise."""
    replicates = Replicates([[3]], np.sqrt(2) * np.array([-1, -1, 2]))
    env = make(instance=rb.BAIInstance([[1]], [[1]], replicates=replicates), noise=noise, noise_std=2).unwrapped
    env.reset(seed=0)
    return env


def batched_sums(env, count, rows):
    return env.pull_batch(rb.Pulls([[count]] * rows, np.zeros(rows, dtype=int))).sums


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("noise", KINDS)
@pytest.mark.thorough
def test_a_batch_has_the_distribution_of_steps(noise, count):
    env = one_arm(noise)
    stepped = np.array([env.step((0, 0))[1] for _ in range(30_000 * count)]).reshape(-1, count).sum(axis=1)
    assert stats.ks_2samp(stepped.round(9), batched_sums(env, count, 30_000).round(9)).pvalue > 0.001
    assert_mean((stepped - count) ** 2, 4 * count)


@pytest.mark.parametrize(("noise", "excess"), [("gaussian", 0), ("uniform", -1.2), ("rademacher", -2)])
def test_small_sums_are_not_approximated(noise, excess):
    standard = (batched_sums(one_arm(noise), 3, 200_000) - 3) / np.sqrt(12)
    assert_mean(standard**4, 3 + excess / 3)


@pytest.mark.parametrize("count", [10**6, 2**46, 2**46 + 1, 10**22])
@pytest.mark.parametrize("noise", KINDS)
def test_huge_batches(noise, count):
    env = one_arm(noise)
    standard = (batched_sums(env, count, 20_000) - count) / (2 * float(count) ** 0.5)
    assert env.pulls == 20_000 * count
    assert_mean(np.column_stack([standard, standard**2]), [0, 1])


@given(st.lists(st.integers(0, 6), min_size=6, max_size=6), st.integers(1, 40))
def test_a_budget_cuts_a_batch_as_it_cuts_the_steps(counts, budget):
    table = np.reshape(counts, (2, 3))
    order = [cell for made in range(6) for cell in range(6) if counts[cell] > made]
    env = make(num_tasks=2, dim=3, budget=budget).unwrapped
    env.reset(seed=0)
    tally = env.pull_batch(rb.Pulls(table))
    assert env.pulls == tally.total == min(budget, sum(counts))
    assert sorted(np.repeat(tally.rows * 3 + tally.actions, tally.counts)) == sorted(order[:budget])


@pytest.mark.thorough
@pytest.mark.parametrize("count", [2, 50])
def test_a_batch_meets_the_waiting_context_and_then_fresh_ones(count):
    env = make("BPI", instance="skewed", num_contexts=4, noise_std=0).unwrapped
    fresh = []
    for seed in range(1500):
        waiting, _ = env.reset(seed=seed)
        tally = env.pull_batch(rb.Pulls([[0, count, 0, 0, 0]], [3]))
        fresh.append(np.bincount(tally.contexts, tally.counts, 4) - np.eye(4)[waiting])
        assert np.allclose(tally.sums, tally.counts * env.instance.means[3, tally.contexts, 1])
    assert np.min(fresh) >= 0
    assert_mean(fresh, (count - 1) * env.instance.context_probs)


def test_memory_does_not_grow_with_the_pulls():
    env = make("BPI", noise="uniform").unwrapped
    env.reset(seed=0)
    tracemalloc.start()
    env.pull_batch(rb.Pulls(np.full((50, 5), 10**12)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


@pytest.mark.parametrize(
    ("counts", "tasks"), [([[-1] * 5], None), ([[0.5] * 5], None), ([[1] * 4], None), ([[1] * 5], [-1]), ([1], None)]
)
def test_a_bad_batch_spends_nothing(counts, tasks):
    env = make().unwrapped
    env.reset()
    with pytest.raises(rb.InputError, match="batch"):
        env.pull_batch(rb.Pulls(counts, tasks))
    assert env.pulls == 0
