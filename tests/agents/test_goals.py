"""The agents that declare the top m, thresholds or candidates."""

import math

import numpy as np
import pytest
from certified_parts import draws_outcome, items_outcome, on_draws, on_items
from support import consistent_with, make, resumed

import repbandit_gym as rb
from repbandit_agents.bayes.posterior.mixture import Mixture
from repbandit_agents.bayes.posterior.pairs import PairJudge
from repbandit_agents.certified.certificate.bounded import Guesses
from repbandit_agents.certified.certificate.projection import Projection
from repbandit_agents.certified.certificate.rules import IllegalMove
from repbandit_agents.common.comparisons import AllPairs
from repbandit_agents.common.item_rewards import ItemRewards
from repbandit_gym.conformance import check_agent
from repbandit_gym.interface.registry import agents_for

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
POOLS = rb.BAIInstance.of_items([RNG.random((size, 5)) < RNG.uniform(0.1, 0.9, 5) for size in (4, 50, 120)])
QUESTIONS = {
    "top": {"instance": "random", "num_arms": 6, "goal": "top:2"},
    "threshold": {"instance": "random", "num_arms": 6, "goal": "above:0.2"},
    "candidates": {"instance": "transductive", "dim": 4, "angle": 1.0},
}
SETTINGS = {
    "a hidden level": {"instance": "random", "num_tasks": 6, "noise_std": 0.2, "reveal_noise": False},
    "a range and missing cells": {"instance": "untidy", "num_tasks": 5, "reward_range": (0, 1)},
    "0/1 draws": {"instance": rb.BAIInstance(np.eye(4), RNG.random((3, 4))), "noise": "bernoulli"},
    "pools": {"instance": POOLS},
}


def solve(name, seed=0, options=None, **params):
    agent = rb.make_agent(name, **options or {})
    budget = 900 if agent.mode == "fixed-budget" else None
    return rb.run(agent, make(**{"epsilon": 0.15, "delta": 0.05, "budget": budget} | params), seed=seed)


@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, name) for kind in QUESTIONS for name in agents_for({kind}) if name not in ("SB3", "Exhaustive")],
)
def test_every_agent_meets_the_goals_that_it_declares(kind, name):
    result = solve(name, seed=1, num_tasks=3, noise_std=0.1, **QUESTIONS[kind])
    assert result.correct and result.guarantee in ("proven", "heuristic")
    assert result.recommendation.dtype == (np.int64 if kind == "candidates" else bool)


@pytest.mark.thorough
@pytest.mark.parametrize("goal", ["top:2", "above:0.45"])
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", ["CertifiedRepBAI", "BayesRepBAI"])
def test_the_main_agents_find_sets_on_any_rewards(name, setting, goal):
    result = solve(name, goal=goal, **SETTINGS[setting])
    assert result.correct and result.certified.all() == (name == "CertifiedRepBAI")


@pytest.mark.parametrize("name", ["CertifiedRepBAI", "BayesRepBAI", "LinGapE", "PerTask"])
def test_small_and_missing_choices(name):
    instance = rb.BAIInstance(np.eye(3), [[3, 0, 1], [0, 1, 3]], available=[[1, 0, 1], [1, 1, 1]])
    assert solve(name, instance=instance, goal="top:2").recommendation.tolist() == [[1, 0, 1], [0, 1, 1]]
    one_arm = rb.BAIInstance([[1]], [[2], [-2]])
    assert solve(name, instance=one_arm, goal="above:0").recommendation.tolist() == [[True], [False]]
    assert solve(name, instance=one_arm, goal="top:1").samples == 0


@pytest.mark.parametrize("name", ["CertifiedRepBAI", "BayesRepBAI", "Exhaustive"])
@pytest.mark.parametrize("goal", ["top:2", "above:0.7", "above:0.3"])
def test_an_exact_tie_in_a_pool_ends(name, goal):
    pool = np.arange(10)[:, None] < [7, 7, 7, 3]
    assert solve(name, instance=rb.BAIInstance.of_items([pool]), goal=goal, epsilon=0).correct


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["CertifiedRepBAI", "BayesRepBAI", "LinGapE", "RandomPulls"])
def test_the_threshold_scales_with_the_rewards(name):
    def run(scale):
        instance = rb.BAIInstance(np.eye(3), scale * np.array([[1, 0.2, 0.6], [0.3, 0.9, 0]]))
        result = solve(name, instance=instance, goal=rb.Above(scale / 2), noise_std=scale / 4, epsilon=scale / 8)
        return result.samples, result.recommendation.tolist()

    assert run(1) == run(1024) == run(1 / 1024)


def test_an_agent_that_does_not_declare_the_goal_is_refused_before_any_pull():
    env = make(goal="top:2")
    with pytest.raises(rb.InputError, match=r"DouExpDes does not list 'top'.*CertifiedRepBAI.*LinGapE"):
        rb.run(rb.make_agent("DouExpDes"), env)
    assert env.unwrapped.pulls == 0
    with pytest.raises(rb.InputError, match="'candidates'"):
        rb.run(rb.make_agent("PerTask", agent="SequentialHalving"), make(instance="transductive", budget=9999))
    with pytest.raises(rb.InputError, match="reward_range"):
        solve("CertifiedRepBAI", goal="above:0.5", item_std=1)


@pytest.mark.thorough
@pytest.mark.parametrize("env_params", [{"goal": "top:1"}, {"goal": "above:0.5"}])
def test_check_agent_takes_the_goal(env_params):
    assert not any(finding.fault for finding in check_agent("CertifiedRepBAI", env_params))
    assert all("goals" in finding.fault for finding in check_agent("IndRAGE", env_params))


@pytest.mark.thorough
@pytest.mark.parametrize("kind", QUESTIONS)
def test_sharing_makes_a_proof_cheaper(kind):
    thetas = np.tile(np.append([1, 0.5], np.zeros(10)), (150, 1))
    instance = rb.BAIInstance(np.eye(12), thetas, 1, candidates=np.eye(12)[:8] if kind == "candidates" else None)
    params = {"instance": instance, "goal": QUESTIONS[kind].get("goal", "best-arm")}
    shared, alone = (solve("CertifiedRepBAI", options={"share": share}, **params) for share in (True, False))
    assert shared.correct and shared.stage_pulls["shared"] and shared.samples < 0.8 * alone.samples


@pytest.mark.parametrize(("goal", "union"), [("top:2", 2 * 3), ("above:0.5", 5)])
def test_the_target_has_a_union_over_the_pairs_at_risk(goal, union):
    problem = make(num_tasks=3, goal=goal, delta=0.1, budget=9).unwrapped.problem
    betting = on_draws(problem, None)
    assert betting.wealth.target == pytest.approx(math.log(3 * union / (0.999 * 0.1)))
    with pytest.raises(IllegalMove):
        betting.lead(np.array([0]), np.ones((1, 6 if union == 5 else 5), dtype=bool))


def assert_fair(outcome, true_leads):
    """Each factor over exp(stake * true lead) has a mean of 1, or only a little less."""
    ratios = np.exp(outcome.log_e_values - outcome.stakes * true_leads)
    errors = ratios.std(axis=0) / np.sqrt(len(ratios))
    assert (ratios.mean(axis=0) < 1 + 4 * errors).all() and (ratios.mean(axis=0) > 0.9).all() and errors.min() > 0


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("arms", [np.eye(3), np.array([[1, 0], [0, 1], [0.5, 0.6]])])
@pytest.mark.parametrize("goal", ["top:1", "above:2.4"])
@pytest.mark.parametrize("with_candidates", [False, True])
def test_every_pairs_bet_is_fair(with_candidates, goal, arms, bounded):
    num_tasks, rng = 20_000, np.random.default_rng(0)
    theta = np.array([2.2, 2.7, 2.5])[: arms.shape[1]]
    candidates = np.array([[1, -0.3, 0.2], [0.1, 0.8, 0]])[:, : arms.shape[1]] if with_candidates else None
    told = {"reward_range": (2, 3)} if bounded else {"noise_std": 0.5}
    problem = rb.Problem(arms, num_tasks, 1, theta_bound=9, goal=goal, candidates=candidates, **told)
    betting = on_draws(problem, None)
    betting.end_common_stage()
    tasks, counts, means = np.arange(num_tasks), np.full((num_tasks, 3), 6.0), arms @ theta
    stakes = np.full(betting.wealth.beaten.shape, 0.6)
    if bounded:
        guesses = Guesses(np.full(counts.shape, 0.5), np.ones(counts.shape), tasks % 2 == 0)
        betting.place_bounded(tasks, counts, guesses, lambda _: stakes)
        wins = rng.binomial(6, means - 2, counts.shape)
        outcome = draws_outcome(betting, (12 + wins) / 0.5, wins * (6 - wins) / 6 / 0.25)
    else:
        betting.place(tasks, "alone", counts, lambda *_: stakes)
        outcome = draws_outcome(betting, rng.normal(counts * means, 0.5 * np.sqrt(counts)) / 0.5, 0 * counts)
    values = np.append(problem.options @ theta, problem.goal.bar)
    highs, lows = problem.goal.pairs(len(problem.options))
    assert_fair(outcome, (values[highs] - values[lows]) / 0.5)


@pytest.mark.parametrize("goal", ["top:1", "above:2.4"])
def test_every_pairs_bet_on_a_pool_is_fair(goal):
    num_tasks, rng = 6000, np.random.default_rng(0)
    pool = 2.0 + (rng.random((9, 2)) < [0.3, 0.7])
    problem = rb.Problem(np.eye(2), num_tasks, 1, reward_range=(2, 3), num_items=9, goal=goal)
    betting = on_items(problem)
    orders = rng.random((num_tasks, 9)).argsort(axis=1)
    rows, arms, places = np.indices((num_tasks, 2, 3)).reshape(3, -1)
    for start, stake in ((0, 0), (3, 0.08)):
        stakes = np.full(betting.wealth.beaten.shape, stake)
        betting.place(np.arange(num_tasks), np.full((num_tasks, 2), 3), stakes)
        outcome = items_outcome(
            betting, ItemRewards(rows, arms, start + places, pool[orders[rows, start + places], arms] / 0.5)
        )
    values = np.append(pool.mean(axis=0), problem.goal.bar)
    highs, lows = problem.goal.pairs(2)
    assert_fair(outcome, (values[highs] - values[lows]) / 0.5)


def test_a_pairs_exposure_is_the_bias_of_least_squares_inside_the_subspace():
    rng = np.random.default_rng(0)
    arms, candidates, counts = rng.normal(size=(7, 4)), rng.normal(size=(3, 4)), rng.integers(1, 9, (1, 7)) * 1.0
    basis = np.linalg.qr(rng.normal(size=(4, 2))).Q
    problem = rb.Problem(arms, 1, 2, noise_std=1, theta_bound=1, goal="above:0", candidates=candidates)
    projection = Projection(arms, basis, np.ones(2))
    exposures = projection.exposures(counts, projection.geometry.invert(counts), AllPairs(problem))
    inside = arms @ basis
    estimator = basis @ np.linalg.solve(inside.T * counts @ inside, inside.T * counts @ arms)  # From theta to its mean.
    assert exposures[0] == pytest.approx(np.tile(np.linalg.norm(candidates @ estimator - candidates, axis=1), 2))


@pytest.mark.parametrize("name", ["CertifiedRepBAI", "LinGapE", "RoundRobin"])
@pytest.mark.parametrize(("goal", "means"), [("top:2", [0.51, 0.51, 0, 0]), ("above:0", [0.51, -0.51, 0.51, -0.51])])
def test_delta_is_kept_at_the_boundary(name, goal, means):
    params = {"instance": rb.BAIInstance(np.eye(4), [means]), "goal": goal, "epsilon": 0.5, "delta": 0.2}
    assert consistent_with(0.2, sum(not solve(name, seed, noise_std=0.4, **params).correct for seed in range(25)), 25)


@pytest.mark.parametrize("params", [QUESTIONS["top"] | {"num_tasks": 8}, {"instance": POOLS, "goal": "above:0.45"}])
def test_a_stored_state_goes_on(params):
    core = make(epsilon=0.3, **params).unwrapped
    core.reset(seed=0)
    agent = rb.make_agent("CertifiedRepBAI")
    agent.reset(core.problem, np.random.default_rng(0))
    while (batch := agent.next_batch()) is not None:
        certified = agent.certified
        agent = resumed(agent, core)
        assert np.array_equal(agent.next_batch().counts, batch.counts) and np.array_equal(agent.certified, certified)
        agent.observe_batch(core.pull_batch(agent.next_batch()))
    assert agent.certified.all() and core.score(agent.recommend()).correct


def test_the_posterior_risk_of_a_threshold_is_that_of_independent_normal_tails():
    mixture = Mixture(
        None, np.ones((1, 1)), np.array([[[1.0, -1, 9]]]), np.full((1, 1, 3), 0.25), np.zeros((1, 1, 3, 1))
    )
    available = np.array([[True, True, False]])
    verdict = PairJudge(rb.Above(2.5), None).verdict(
        np.arange(1), mixture, np.array([[2]]), available, np.array([[0.5]]), np.zeros(1)
    )
    right = (1 + math.erf(2 / math.sqrt(2))) / 2 * (1 + math.erf(4 / math.sqrt(2))) / 2
    assert verdict.leaders.tolist() == [[True, False, False]] and verdict.risks.sum() == pytest.approx(1 - right)


@pytest.mark.parametrize(("name", "theirs"), [("Peace", 0.085), ("P1RAGE", 0.053)])
def test_the_error_rates_of_bobw_linear_on_soares_instance(name, theirs):
    env = make(instance="soare", dim=10, num_tasks=1000, budget=1010 * 1000)
    ours = 1 - rb.run(rb.make_agent(name), env, seed=0).task_correct.mean()
    assert ours == pytest.approx(theirs, abs=3.5 * math.sqrt(theirs * (1 - theirs) / 1000))


def test_lin_game_is_cheaper_without_optimism():
    env = make(instance="soare", dim=2, angle=0.3, scale=1, num_tasks=60, delta=0.6)
    options = {"threshold": "heuristic", "block": 0.01}
    greedy, hopeful = (rb.run(rb.make_agent("LinGame", optimism=o, **options), env, seed=0) for o in (False, True))
    assert greedy.samples < hopeful.samples


@pytest.mark.parametrize("name", ["Uniform", "RandomPulls"])
def test_no_ridge_carries_a_far_mean_across_the_threshold(name):
    instance = rb.BAIInstance(np.eye(3), [[1001, 999, 1002]])
    assert solve(name, instance=instance, goal="above:1000", reveal_noise=False).correct
