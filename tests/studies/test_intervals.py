"""The status's intervals, against closed forms and by their coverage."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies.helpers import create, feed

import repbandit_gym as rb
from repbandit_gym.studies.status.intervals import cell_intervals
from repbandit_gym.util.totals import Totals


def plain_intervals(rewards, **problem):
    """For (M, 1, N) rewards."""
    counts = np.full(rewards.shape[:2], float(rewards.shape[2]))
    told = Totals.of_single_rewards(counts, rewards.sum(axis=2), counts * rewards.var(axis=2))
    nothing = Totals.of_single_rewards(0 * counts, 0 * counts, 0 * counts)
    return cell_intervals(rb.Problem(np.eye(1), len(rewards), 1, **problem), told, nothing, None, told.counts < 0)


@pytest.mark.parametrize("right", [0, 5, 12])
def test_right_and_wrong_answers_get_wilsons_interval(right):
    found = plain_intervals(1.0 * (np.arange(12) < right)[None, None], reward_range=(0, 1))
    expected = stats.binomtest(right, 12).proportion_ci(method="wilson")
    assert [found.lows.item(), found.highs.item()] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("concentration", [1, 200])
def test_scores_in_a_range_are_covered_without_a_needless_width(concentration):
    rng = np.random.default_rng(0)
    means = rng.uniform(0.1, 0.9, (2000, 1, 1))
    found = plain_intervals(
        rng.beta(concentration * means, concentration * (1 - means), (2000, 1, 10)), reward_range=(0, 1)
    )
    assert 0.92 < np.mean((found.lows < means[..., 0]) & (means[..., 0] < found.highs)) < 0.98


def test_equal_results_without_a_range_give_no_interval():
    assert np.isnan(plain_intervals(np.full((1, 1, 5), 0.3), noise_std=None).widths).all()


@pytest.mark.thorough
@pytest.mark.parametrize("agent", ["BayesRepBAI", "CertifiedRepBAI"])
@pytest.mark.parametrize("minimize", [False, True])
def test_only_a_pool_that_is_known_has_no_width(path, agent, minimize):
    study = create(path, agent=agent, items=range(40), budget=60, minimize=minimize)
    study.add(pd.DataFrame({"task": "x", "arm": "b", "item": range(40), "reward": [0, 1, 1, 1] * 10}))
    status = feed(path, lambda pull: float(pull.arm != "c"), reopen=False).status()
    assert (status.lows[0, 1], status.means[0, 1], status.highs[0, 1]) == (0.75, 0.75, 0.75)
    assert np.count_nonzero(status.highs > status.lows) == 5 and 0 <= status.lows.min() < status.highs.max() <= 1


@pytest.mark.thorough
def test_the_default_agents_intervals_allow_for_easy_and_hard_questions(tmp_path):
    covered = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        grades = rng.logistic(size=(4, 4, 200)) < rng.normal(0.5, 0.6, (4, 4, 1)) + rng.normal(0, 3, (4, 1, 200))
        settings = {"items": range(200), "reward_range": (0, 1), "budget": 640, "seed": seed, "params": {"rounds": 4}}
        rb.Study.create(tmp_path / str(seed), range(4), range(4), **settings)
        status = feed(
            tmp_path / str(seed),
            lambda pull, grades=grades: grades[int(pull.task), int(pull.arm), pull.item],
            reopen=False,
        ).status()
        covered.append((status.lows <= grades.mean(axis=2)) & (grades.mean(axis=2) <= status.highs))
    assert np.mean(covered) > 0.88


def test_the_winner_of_many_equal_arms_is_covered():
    counts = np.full((2000, 100), 20.0)
    sums = np.random.default_rng(0).binomial(20, 0.5, counts.shape).astype(float)
    told = rb.Totals.of_single_rewards(counts, sums, sums * (1 - sums / counts))
    nothing = rb.Totals.of_single_rewards(0 * counts, 0 * counts, 0 * counts)
    winners = np.arange(100) == sums.argmax(axis=1, keepdims=True)
    problem = rb.Problem(np.eye(100), 2000, 1, reward_range=(0, 1))
    lows = cell_intervals(problem, told, nothing, None, winners).lows
    assert 0.8 < (lows[winners] <= 0.5).mean() < 0.99  # Without a correction, it is about 0.1.
