"""BayesRepBAI where the arms are many, or have few results each."""

import numpy as np
import pytest
from support import make

import repbandit_gym as rb
from repbandit_gym.util.totals import Totals

pytestmark = pytest.mark.slow


@pytest.mark.thorough
def test_it_keeps_up_with_successive_rejects_on_hundreds_of_arms():
    def regret(name):
        rng = np.random.default_rng(0)
        tables = [rb.BAIInstance(np.eye(200), rng.normal(0, 0.15, (4, 200))) for _ in range(6)]
        return np.mean(
            [rb.run(rb.make_agent(name), make(instance=table, budget=40_000), seed=0).regrets for table in tables]
        )

    assert regret("BayesRepBAI") < 1.25 * regret("SuccessiveRejects") + 0.001


def test_what_an_arm_has_in_all_tasks_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    means = rng.normal(0, 30, (100, 1)) + rng.normal(0, 3, 10) + rng.normal(0, 2, (100, 10))
    plots = rng.normal(means, 0.7)
    agent = rb.make_agent("BayesRepBAI")
    agent.take_earlier(Totals.of_single_rewards(np.ones(means.shape), plots, np.zeros(means.shape)))
    agent.reset(rb.Problem(np.eye(10), 100, 10, noise_std=None, budget=1000), rng)
    gaps = means.max(axis=1, keepdims=True) - means
    assert gaps[range(100), agent.recommend()].mean() < 3.5 * gaps[range(100), plots.argmax(axis=1)].mean()


@pytest.mark.thorough
def test_sharing_among_few_tasks_takes_no_more_pulls_than_working_alone():
    def pulls(share):
        rng = np.random.default_rng(0)
        tables = [rb.BAIInstance(np.eye(60), rng.normal(0, 0.4, 60) + rng.normal(0, 0.2, (4, 60))) for _ in range(8)]
        envs = [make(instance=table, epsilon=0.2, delta=0.05) for table in tables]
        return sum(rb.run(rb.make_agent("BayesRepBAI", share=share), env, seed=0).samples for env in envs)

    assert pulls(share=True) < pulls(share=False)
