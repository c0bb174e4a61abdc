"""CertifiedRepBAI and BayesRepBAI on items."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from support import consistent_with, make, play, resumed

import repbandit_gym as rb
from repbandit_agents.bayes.rewards.item_effects import ItemLog
from repbandit_agents.bayes.slots import Slots
from repbandit_agents.common.item_rewards import ItemRewards

pytestmark = pytest.mark.slow

BOTH = pytest.mark.parametrize("name", ["CertifiedRepBAI", "BayesRepBAI"])


def questions(sizes, num_arms=6, seed=0, skills=None):
    """Pools of 0/1 grades, in which the arms differ in skill and the items in difficulty."""
    rng = np.random.default_rng(seed)
    skills = rng.normal(0, 1, num_arms) if skills is None else np.array(skills)
    return [1.0 * (rng.random((size, num_arms)) < expit(skills + rng.normal(0, 1.5, (size, 1)))) for size in sizes]


def run(name, pools, seed=0, available=None, **params):
    agent = rb.make_agent(name)
    env = make(instance=rb.BAIInstance.of_items(pools, available), **params)
    result = rb.run(agent, env, seed=seed)
    return agent, result, agent.counts if name == "BayesRepBAI" else agent.data.counts


@pytest.mark.thorough
@BOTH
@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(1, 12), min_size=1, max_size=4),
    st.integers(0, 10**6),
    st.sampled_from([None, 5, 40, 1000]),
    st.sampled_from(["grades", "scores", "scores in a range"]),
)
def test_no_item_is_graded_twice_and_ties_end(name, sizes, seed, budget, kind):
    rng = np.random.default_rng(seed)
    pools = questions(sizes, 4, seed) if kind == "grades" else [rng.random((size, 4)) for size in sizes]
    for pool in pools:
        pool[:, 3] = pool[::-1, 0]  # A tie.
    available = rng.random((len(sizes), 4)) < [1, 0.7, 0.7, 1]
    ends = {"reward_range": (0, 1)} if kind == "scores in a range" else {}
    _, result, counts = run(name, pools, seed, available, epsilon=0, budget=budget, **ends)
    everything = np.array(sizes)[:, None] * available
    assert (counts <= everything).all()
    assert result.samples <= everything.sum()
    if name == "BayesRepBAI" and budget:
        assert result.samples == min(budget, everything.sum())
    if budget == 1000:
        assert result.correct


@BOTH
def test_a_clear_winner_costs_a_fraction_of_grading_everything(name):
    _, result, _ = run(name, questions([200] * 10, skills=[-1, -0.5, 0, 0, 2, 0.5]), epsilon=0.02, delta=0.05)
    assert result.correct and result.samples < 0.4 * 12_000
    assert result.guarantee == ("proven" if name == "CertifiedRepBAI" else "heuristic")


def test_an_exhausted_cell_is_exact():
    pools = questions([3, 20, 7])
    agent, _, _ = run("BayesRepBAI", pools, budget=1000)
    assert np.allclose(agent.means, [pool.mean(axis=0) for pool in pools], atol=1e-12)
    assert np.allclose(agent.deviations, 0, atol=1e-9)
    assert (agent.confidences == 1).all()


def test_one_failure_on_an_easy_item_does_not_bury_an_arm():
    agent, _, _ = run("BayesRepBAI", questions([300] * 30, 16), budget=30 * 200)
    assert agent.means.min() > -0.1


def test_the_items_effects_are_learned():
    rng = np.random.default_rng(0)
    effects = rng.normal(0, 3, 400)
    arms, places = np.nonzero(np.arange(400) < np.array([[400], [400], [400], [50]]))
    log = ItemLog()
    log.add(np.array([0]), ItemRewards(0 * arms, arms, places, arms + effects[places] + rng.normal(size=len(arms))))
    fit = log.fit((1, 4), Slots(np.ones((1, 4), dtype=bool), packs=True))
    assert fit.noise_share == pytest.approx(0.1, abs=0.02)
    assert fit.means[0] - fit.means[0, 0] == pytest.approx([0, 1, 2, 3], abs=0.35)


@pytest.mark.thorough
@BOTH
@pytest.mark.parametrize("reveal_noise", [True, False])
def test_large_item_effects_cost_little(name, reveal_noise):
    params = {"num_tasks": 20, "epsilon": 0.1, "delta": 0.05, "reveal_noise": reveal_noise}
    calm, wild = (play(name, item_std=item_std, **params) for item_std in (0, 3))
    assert calm.correct and wild.correct
    assert wild.samples < 1.6 * calm.samples


@pytest.mark.thorough
def test_the_error_rate_is_within_delta_where_arms_disagree_on_every_item():
    pool = np.array([[1.0, 0]] * 49 + [[0, 1.0]] * 51)
    env = make(instance=rb.BAIInstance.of_items([pool]), epsilon=0.019, delta=0.3)
    wrong = sum(not rb.run(rb.make_agent("CertifiedRepBAI"), env, seed=seed).correct for seed in range(40))
    assert consistent_with(0.3, wrong, 40)


def test_results_without_noise_are_not_taken_for_gaussian():
    with pytest.warns(rb.AssumptionWarning, match="reward_range"):
        result = play("CertifiedRepBAI", num_tasks=3, noise_std=0, item_std=1, reveal_noise=False, epsilon=0.1)
    assert result.correct and result.guarantee == "proof void"


@pytest.mark.thorough
def test_bayes_is_not_sure_after_a_few_items():
    env = make(instance=rb.BAIInstance.of_items([[[1, 0]] * 2 + [[0, 1]] * 3]), epsilon=0.19, delta=0.2)
    wrong = sum(not rb.run(rb.make_agent("BayesRepBAI"), env, seed=seed).correct for seed in range(30))
    assert wrong <= 0.2 * 30


def test_a_budget_that_cuts_a_batch_leaves_the_proof_unfinished():
    agent, result, _ = run("CertifiedRepBAI", questions([200] * 4), epsilon=0.02, budget=100)
    assert result.guarantee == "unfinished" and not agent.certified.any()


def test_the_guess_after_a_cut_batch_uses_that_batch():
    pools = np.random.default_rng(0).normal([[[0, 3, 1]], [[0, 1, 3]]], 0.5, (2, 50, 3))
    agent, _, _ = run("CertifiedRepBAI", list(pools), budget=77)
    assert agent.recommend().tolist() == [1, 2]


@pytest.mark.thorough
@BOTH
@pytest.mark.parametrize("supply", ["pools", "endless"])
def test_a_stored_state_goes_on(name, supply):
    params = {"instance": rb.BAIInstance.of_items(questions([30, 60, 5]))}
    if supply == "endless":
        params = {"num_tasks": 3, "item_std": 2, "reveal_noise": False}
    core = make(epsilon=0.02, **params).unwrapped
    core.reset(seed=0)
    agent = rb.make_agent(name)
    agent.reset(core.problem, np.random.default_rng(0))
    pulls = 0
    while (batch := agent.next_batch()) is not None:
        agent = resumed(agent, core)
        assert np.array_equal(agent.next_batch().counts, batch.counts) and agent.next_batch().by_item
        tally = core.pull_batch(agent.next_batch())
        agent.observe_batch(tally)
        pulls += tally.total
    assert core.problem.goal.regrets(core.instance.means, agent.recommend()).max() <= 0.02
    if name == "CertifiedRepBAI":
        assert pulls == rb.run(rb.make_agent(name), make(epsilon=0.02, **params), seed=0).samples
