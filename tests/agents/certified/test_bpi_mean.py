"""CertifiedRepBPI's bound on the mean regret, against the truth."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import binom
from support import consistent_with, make

import repbandit_gym as rb
from repbandit_agents.certified.bpi import CertifiedRepBPI
from repbandit_agents.certified.certificate.fits import mean_is_below, upper_means

pytestmark = pytest.mark.slow

GOAL = "mean-regret"
# Two contexts, which have the same two actions in opposite orders.
SWAPPED = [np.eye(2), np.eye(2)[::-1]]
CLOSE_ARMS = rb.BPIInstance(SWAPPED, [0.5, 0.5], [[0.3, 0.7], [0.6, 0.4], [0.1, 0.9]])


class Watched(CertifiedRepBPI):
    """Keeps its answers and its bound after every batch, and may be told other assumptions than the env's."""

    def __init__(self, **assumptions):
        super().__init__()
        self.told = assumptions

    def reset(self, problem, rng):
        super().reset(dataclasses.replace(problem, **self.told), rng)
        self.history = [(self.recommend(), self.regret_bound)]

    def observe_batch(self, tally):
        super().observe_batch(tally)
        self.history.append((self.recommend(), self.regret_bound))


def mean_regret(features, probabilities, thetas, policies):
    means = np.einsum("sad,md->msa", np.array(features), np.array(thetas))
    chosen = np.take_along_axis(means, policies[..., None], axis=2)[..., 0]
    return ((means.max(axis=2) - chosen) @ probabilities).mean()


@pytest.mark.parametrize("true_mean", [0.002, 0.1, 0.5, 0.97])
def test_the_upper_mean_misses_at_most_at_its_level(true_mean):
    """Exactly, over every number of contexts with the largest bound, 3, where the others have 0."""
    hits = np.arange(1001)
    uppers = upper_means(3 * hits / 1000, 1000, np.full(1001, 3.0), np.full(1001, 0.2))
    assert 0.02 < binom.pmf(hits, 1000, true_mean) @ (uppers < 3 * true_mean) <= 0.2


def test_the_upper_mean_has_its_closed_forms_and_inverts_the_test():
    uppers = upper_means(np.array([0, 2, 0, 0.5]), 40, np.array([2.0, 2, 0, 2]), np.full(4, 0.01))
    assert uppers[:3] == pytest.approx([2 * (1 - 0.01 ** (1 / 40)), 2, 0])
    sample = (np.array([0.5]), 40, np.array([2.0]))
    assert mean_is_below(*sample, uppers[3] * 1.0001, 0.01) and not mean_is_below(*sample, uppers[3] * 0.9999, 0.01)


@pytest.mark.parametrize("rewards", [{}, {"noise": "bernoulli"}, {"reveal_noise": False}])
@pytest.mark.parametrize("budget", [200, None])
def test_the_bound_covers_the_answers_after_every_batch(rewards, budget):
    env = make("BPI", instance=CLOSE_ARMS, goal=GOAL, epsilon=0.3, delta=0.2, budget=budget, **rewards)
    agent = Watched()
    result = rb.run(agent, env, seed=0)
    for policies, bound in agent.history:
        assert mean_regret(SWAPPED, [0.5, 0.5], CLOSE_ARMS.thetas, policies) <= bound
    bounds = [bound for _, bound in agent.history]
    assert bounds == sorted(bounds, reverse=True) and bounds[-1] < bounds[0]
    assert result.regret_bound == bounds[-1] and not agent.certified.any()
    assert result.guarantee == ("proven" if bounds[-1] <= 0.3 else "unfinished")
    assert result.truncated or bounds[-1] <= 0.3


@pytest.mark.thorough
def test_the_bound_covers_a_context_that_has_not_come():
    """All regret lies in one rare context, so the average of G over the contexts seen is 0, and would not do."""
    features = [[[1, 0], [-1, 0]], [[0, -1], [0, 1]]]
    instance = rb.BPIInstance(features, [0.998, 0.002], [[10.0, 10.0]])
    env = make("BPI", instance=instance, goal=GOAL, epsilon=0.01, delta=0.2, budget=40)
    results = [rb.run(CertifiedRepBPI(), env, seed=seed) for seed in range(8)]
    assert sum(result.regrets[0] == pytest.approx(0.04) for result in results) >= 4
    assert consistent_with(0.05, sum(result.regret_bound < result.regrets[0] for result in results), 8)


@pytest.mark.parametrize("budget", [900, None])
def test_the_bound_covers_continuous_contexts(budget):
    env = gym.make("RepBPI-Continuous-v0", num_tasks=4, dim=2, rank=1, epsilon=0.25, goal=GOAL, budget=budget)
    result = rb.run(CertifiedRepBPI(), env, seed=0)
    assert result.regrets.mean() <= result.regret_bound < (1 if budget else 0.25)


def test_an_answer_with_a_bound_changes_only_with_that_bound():
    instance = rb.BPIInstance(SWAPPED, [0.5, 0.5], [[0.5, 0.51]])
    agent = Watched(theta_bound=50)
    rb.run(agent, make("BPI", instance=instance, goal=GOAL, epsilon=0.001, budget=3000), seed=1)
    answers = {}
    for policies, bound in agent.history:
        answers.setdefault(bound, set()).add(policies.tobytes())
    assert len(answers) > 3 and all(len(seen) == 1 for bound, seen in answers.items() if bound < 100)


@pytest.mark.parametrize(
    ("assumptions", "cap"), [({"theta_bound": 4}, 8), ({"theta_bound": 4, "reward_range": (-1, 2)}, 3), ({}, np.inf)]
)
@pytest.mark.filterwarnings("ignore::repbandit_gym.AssumptionWarning")
def test_a_task_without_pulls_counts_with_the_cap(assumptions, cap):
    agent = CertifiedRepBPI()
    assert agent.regret_bound is None
    agent.reset(rb.Problem(np.array(SWAPPED), 3, 1, noise_std=0.5, goal=GOAL, **assumptions), np.random.default_rng(0))
    assert agent.regret_bound == pytest.approx(cap)


def test_there_is_no_bound_without_a_proof_or_under_the_default_goal():
    env = make("BPI", instance=CLOSE_ARMS, goal=GOAL, budget=200)
    refuted = Watched(reward_range=(0, 1))
    with pytest.warns(rb.AssumptionWarning):
        rb.run(refuted, env, seed=0)
    heuristic = CertifiedRepBPI(rank="auto")
    rb.run(heuristic, env, seed=0)
    by_task = CertifiedRepBPI()
    rb.run(by_task, make("BPI", instance=CLOSE_ARMS, budget=200), seed=0)
    assert [agent.regret_bound for agent in (refuted, heuristic, by_task)] == [None] * 3


def test_a_refuted_level_withdraws_the_bounds():
    agent = Watched(noise_std=0.2)
    with pytest.warns(rb.AssumptionWarning, match="noise_std"):
        result = rb.run(agent, make("BPI", instance=CLOSE_ARMS, goal=GOAL, epsilon=0.3), seed=0)
    assert agent.refuted == ["noise_std"] and result.regrets.mean() <= agent.regret_bound <= 0.3


def test_one_hard_task_is_paid_for_by_the_easy_ones():
    instance = rb.BPIInstance(SWAPPED, [0.5, 0.5], [[0.0, 4]] * 9 + [[1, 1.01]], 2)
    every = rb.run(CertifiedRepBPI(), make("BPI", instance=instance, epsilon=0.1), seed=0)
    mean = rb.run(CertifiedRepBPI(), make("BPI", instance=instance, epsilon=0.1, goal=GOAL), seed=0)
    assert mean.guarantee == "proven" and mean.samples < every.samples / 4


def test_tasks_share_under_this_goal():
    result = rb.run(CertifiedRepBPI(), make("BPI", num_tasks=60, dim=10, rank=1, goal=GOAL), seed=0)
    assert result.stage_pulls["shared"] and result.regrets.mean() <= result.regret_bound <= 0.1


def test_no_contexts_prove_nothing_and_give_no_warning():
    means = np.array([0, 0.5, 2 - 1e-15])
    assert upper_means(means, 0, np.full(3, 2.0), np.full(3, 0.1)).tolist() == [2, 2, 2]
