"""Lemma 11 of docs/proofs/mean-regret.md, and the runs that use it."""

import itertools

import numpy as np
import pytest
from certified_parts import draws_outcome, items_outcome, on_draws, on_items
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from support import consistent_with, make, resumed

import repbandit_gym as rb
from repbandit_agents.certified.certificate.betting import Outcome
from repbandit_agents.certified.certificate.mean_regret import MeanRegretCertificate
from repbandit_agents.certified.certificate.rules import IllegalMove
from repbandit_agents.common.item_rewards import ItemRewards

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("bets_on_the_mean")]

RATES = np.geomspace(0.01, 1000, 400)


def certificate_for(num_tasks, num_arms, **params):
    problem = rb.Problem(np.eye(num_arms), num_tasks, 1, noise_std=1, theta_bound=9, goal="mean-regret", **params)
    certificate = MeanRegretCertificate(on_draws(problem))
    certificate.betting.end_common_stage()
    certificate.refer(np.zeros(num_tasks, dtype=int))
    return certificate


class Answers:
    """A proposer that pulls nothing, and gives these answers."""

    supports_unavailable = True
    needs_noise_std = False

    def __init__(self, answers):
        self.answers = answers

    def reset(self, problem, rng):
        pass

    def act(self, observation):
        return None

    def observe(self, observation, action, reward):
        pass

    def recommend(self):
        return self.answers


def prove(agent=None, seed=0, stepwise=False, **params):
    agent = agent or rb.make_agent("CertifiedRepBAI")
    return rb.run(agent, make(goal="mean-regret", **{"delta": 0.05, **params}), seed=seed, stepwise=stepwise)


def pools(sizes, seed=0):
    rng = np.random.default_rng(seed)
    return rb.BAIInstance.of_items([rng.random((size, 4)) < rng.uniform(0.3, 0.8, 4) for size in sizes])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_the_bound_covers_the_worst_case_of_a_linear_program(seed, num_tasks):
    rng = np.random.default_rng(seed)
    certificate = certificate_for(num_tasks, 3, reward_range=(0, 2), delta=0.1)
    log_e_values = rng.normal(0, 2, (num_tasks, 3)) * [0, 1, 1]
    stakes = rng.uniform(0, 12, (num_tasks, 3)) * [0, 1, 1]
    tasks = np.arange(num_tasks)
    certificate.add(Outcome(tasks, stakes, log_e_values))
    certificate.tighten(RATES)
    worst = 0.0
    for best_arms in itertools.product(range(3), repeat=num_tasks):
        room = -np.log(0.1 * 0.999 * 0.85) - log_e_values[tasks, best_arms].sum()
        limits = [(0, 2 if arm else 0) for arm in best_arms]
        found = linprog(-np.ones(num_tasks), [stakes[tasks, best_arms]], [room], bounds=limits)
        worst = max(worst, -found.fun / num_tasks if found.success else 0)
    assert certificate.bound >= worst - 1e-9
    if num_tasks == 1:
        assert certificate.bound == pytest.approx(worst, abs=1e-9)


def test_the_bound_fails_in_at_most_delta_of_the_runs_and_needs_its_threshold(monkeypatch):
    def misses():
        rng = np.random.default_rng(0)
        count = 0
        for _ in range(150):
            certificate = certificate_for(4, 2, delta=0.2)
            for _ in range(6):
                counts = np.full((4, 2), 8.0)
                certificate.betting.place(np.arange(4), "alone", counts, lambda variances, _: np.full((4, 2), 0.4))
                sums = rng.normal(counts * [0, 0.5], np.sqrt(counts))
                certificate.add(draws_outcome(certificate.betting, sums, 0 * sums))
                certificate.tighten(certificate.stakes[0, 1:])
            count += certificate.bound < 0.5
        return count

    assert 0 < misses() <= 0.2 * 150
    monkeypatch.setattr(MeanRegretCertificate, "threshold", 0.0)
    assert not consistent_with(0.2, misses(), 150)


def test_a_graded_pool_keeps_its_account_and_answers_the_better_arm():
    pool = np.array([[0, 1], [1, 1], [0, 1], [1, 0.0]])
    problem = make(instance=rb.BAIInstance.of_items([pool]), goal="mean-regret", epsilon=0.1).unwrapped.problem
    certificate = MeanRegretCertificate(on_items(problem))
    certificate.refer(np.array([0]))
    certificate.betting.place(np.array([0]), np.array([[4, 4]]), np.array([[0, 0.1]]))
    arms, places = np.divmod(np.arange(8), 4)
    outcome = items_outcome(
        certificate.betting, ItemRewards(0 * arms, arms, places, pool.T.ravel() / problem.reward_unit)
    )
    certificate.add(outcome)
    gap = 0.25 / problem.reward_unit
    account = outcome.log_e_values[0, 1] + outcome.stakes[0, 1] * gap
    assert certificate.costs(certificate.gaps(), 2)[0].tolist() == pytest.approx([-np.inf, -account / 2])
    certificate.tighten(RATES)
    assert certificate.bound == 0 and certificate.answers.tolist() == [1]


def test_each_attempt_has_new_accounts_and_its_own_part_of_delta():
    certificate = certificate_for(2, 2, delta=0.1)
    alphas = []
    for _ in range(30):
        alphas.append(np.exp(-certificate.threshold))
        certificate.add(Outcome(np.arange(2), np.ones((2, 2)), np.ones((2, 2))))
        certificate.refer(np.array([1, 0]))
        assert not certificate.stakes.any() and not certificate.log_wealth.any()
    assert sum(alphas) == pytest.approx(0.1 * 0.999)


def challenged(stake):
    """One task with the means 0, 1 and 0.8, whose reference 0 is challenged by arm 2. The rewards have no noise."""
    means = np.array([[0, 1, 0.8]])
    counts = np.full((1, 3), 50.0)
    certificate = certificate_for(1, 3, delta=0.1)
    for leader, stakes in ((0, [[0, 3, 2]]), (2, [[stake, 7, 0]])):
        certificate.challenge(np.array([leader]))
        certificate.betting.place(np.array([0]), "alone", counts, lambda *_, stakes=stakes: np.array(stakes, float))
        certificate.add(draws_outcome(certificate.betting, counts * means, 0 * counts))
    return certificate


def test_a_challenge_enters_every_account_and_leaves_only_its_own_stake():
    certificate = challenged(stake=2)
    variance = 2 / 50
    won = 2 * 0.8 - 2**2 * variance / 2
    before = np.array([0, -3 * 1 - 3**2 * variance / 2, -2 * 0.8 - 2**2 * variance / 2])
    assert certificate.references.tolist() == [2] and certificate.stakes.tolist() == [[2, 2, 2]]
    assert certificate.log_wealth[0] == pytest.approx(before + won)


def test_a_challenger_may_not_outstake_a_rival_and_needs_a_stake():
    with pytest.raises(IllegalMove, match="the least of its task"):
        challenged(stake=2.5)
    unchanged = challenged(stake=0)
    assert unchanged.references.tolist() == unchanged.betting.wealth.leaders.tolist() == [0]
    assert unchanged.stakes.tolist() == [[0, 3, 2]]


@pytest.mark.parametrize("best", range(3))
def test_the_true_account_stays_fair_through_challenges_that_follow_the_luck(best):
    num_tasks = 40_000
    rng = np.random.default_rng(best)
    tasks = np.arange(num_tasks)
    means = np.roll([0.5, 0.3, 0], best)
    counts = np.full((num_tasks, 3), 2.0)
    certificate = certificate_for(num_tasks, 3)
    for is_a_challenge in (False, True, False, True):
        stakes = 0.4 * np.ones(counts.shape)
        if is_a_challenge:
            stakes = certificate.least_stakes()[:, None] * np.ones(counts.shape)
            certificate.challenge(np.where(tasks % 2, certificate.log_wealth.argmin(axis=1), certificate.references))
        certificate.betting.place(tasks, "alone", counts, lambda *_, stakes=stakes: stakes)
        certificate.add(draws_outcome(certificate.betting, rng.normal(counts * means, np.sqrt(counts)), 0 * counts))
    regrets = means.max() - means[certificate.references]
    wealth = np.exp(certificate.log_wealth[:, best] + certificate.stakes[:, best] * regrets)[1::2]
    assert len(set(certificate.references)) == 3
    assert 0.8 < wealth.mean() < 1 + 3 * wealth.std() / np.sqrt(len(wealth))


def test_a_pool_takes_no_challenger():
    problem = make(instance=pools([9]), goal="mean-regret", epsilon=0.1).unwrapped.problem
    certificate = MeanRegretCertificate(on_items(problem))
    certificate.refer(np.array([0]))
    certificate.challenge(np.array([1]))
    with pytest.raises(IllegalMove, match="no challenger"):
        certificate.add(Outcome(np.array([0]), np.ones((1, 4)), np.ones((1, 4))))


SETTINGS = {
    "features": {"instance": "random", "num_tasks": 12, "epsilon": 0.2},
    "one task": {"num_tasks": 1, "epsilon": 0.1},
    "a tie": {"instance": rb.BAIInstance(np.eye(2), np.ones((2, 2))), "epsilon": 0.1},
    "hidden level": {"num_tasks": 8, "epsilon": 0.2, "reveal_noise": False},
    "range and missing cells": {"instance": "untidy", "num_tasks": 10, "reward_range": (0, 1), "epsilon": 0.05},
    "pools": {"instance": pools([5, 40, 150, 90]), "epsilon": 0.05},
    "endless items": {"num_tasks": 6, "epsilon": 0.2, "item_std": 3, "reveal_noise": False},
}


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.thorough
def test_a_run_ends_with_a_bound_that_holds(setting):
    result = prove(**SETTINGS[setting])
    assert result.guarantee == "proven" and not result.certified.any()
    assert result.regrets.mean() <= result.regret_bound <= SETTINGS[setting]["epsilon"]


@pytest.mark.parametrize("setting", ["features", "range and missing cells", "pools"])
@pytest.mark.thorough
def test_a_budget_leaves_a_bound_that_falls_as_it_grows(setting):
    params = SETTINGS[setting] | {"epsilon": 0.0}
    small, large = (prove(**params, budget=budget) for budget in (300, 3000))
    assert small.guarantee == "unfinished"
    assert large.regret_bound < small.regret_bound < np.inf
    assert all(result.regrets.mean() <= result.regret_bound + 1e-12 for result in (small, large))


@pytest.mark.thorough
def test_sharing_makes_the_proof_cheaper():
    params = {"instance": "random", "num_tasks": 60, "epsilon": 0.1}
    every_task = rb.run(rb.make_agent("CertifiedRepBAI"), make(delta=0.05, **params), seed=0)
    assert prove(**params).samples < every_task.samples / 3


@pytest.mark.thorough
def test_thousands_of_tasks_cost_less_each_than_dozens():
    def pulls_a_task(num_tasks):
        instance = rb.BAIInstance(np.eye(3), np.random.default_rng(0).normal(0, 0.4, (num_tasks, 3)))
        return prove(rb.make_agent("CertifiedRepBAI", share=False), instance=instance, epsilon=0.1).samples / num_tasks

    assert pulls_a_task(3000) < 0.8 * pulls_a_task(30)


def test_the_oracle_bets_inside_its_subspace():
    params = {"instance": "random", "num_tasks": 20, "dim": 10, "rank": 2, "epsilon": 0.1}
    oracle, alone = rb.make_agent("OracleRepBAI"), rb.make_agent("CertifiedRepBAI", share=False)
    assert prove(oracle, **params).stage_pulls["proof"] < prove(alone, **params).stage_pulls["proof"] / 2


@pytest.mark.parametrize("setting", ["one task", "pools"])
def test_a_proposer_that_is_always_wrong_is_overruled(setting):
    worst_arms = make(**SETTINGS[setting]).unwrapped.instance.means.argmin(axis=1)
    result = prove(rb.make_agent("CertifiedRepBAI", proposer=Answers(worst_arms)), **SETTINGS[setting])
    assert result.guarantee == "proven" and result.correct


def test_a_named_proposers_answers_are_kept_and_the_default_ones_are_mended(monkeypatch):
    instance = rb.BAIInstance(np.eye(2), [[0, 1.5]] + [[1, 0]] * 29)
    params = {"instance": instance, "epsilon": 0.15}
    agent = rb.make_agent("CertifiedRepBAI", proposer=Answers(np.zeros(30, dtype=int)))
    kept = prove(agent, **params)
    assert kept.guarantee == "proven" and agent.trace[-1]["attempt"] == 1 and not kept.recommendation.any()
    monkeypatch.setattr("repbandit_agents.certified.bai.BayesRepBAI", lambda *_, **__: agent.proposer)
    by_default = rb.make_agent("CertifiedRepBAI")
    mended = prove(by_default, **params)
    assert by_default.trace[-1]["attempt"] == 1 and mended.regrets.max() == 0


@pytest.mark.parametrize(("name", "pulls"), [("SequentialHalving", 600), ("RandomPulls", 300), ("IndRAGE", 500)])
def test_any_agent_can_propose_and_its_pulls_count(name, pulls):
    result = prove(rb.make_agent("CertifiedRepBAI", proposer=name, proposer_pulls=pulls), num_tasks=5, epsilon=0.2)
    assert result.guarantee == "proven" and result.correct
    assert result.stage_pulls["proposal"] > 0.9 * pulls and sum(result.stage_pulls.values()) == result.samples


def test_a_proposer_needs_its_goal_and_any_budget_that_it_spends():
    with pytest.raises(rb.InputError, match="proposer_pulls"):
        prove(rb.make_agent("CertifiedRepBAI", proposer="Uniform"), epsilon=0.1)
    with pytest.raises(rb.InputError, match="mean-regret"):
        rb.run(rb.make_agent("CertifiedRepBAI", proposer="LinGapE"), make())


def test_a_proposer_may_grade_everything():
    result = prove(rb.make_agent("CertifiedRepBAI", proposer="Exhaustive"), instance=pools([6, 6, 6]), epsilon=0.01)
    assert (result.samples, result.regret_bound) == (72, 0)


def test_a_pool_without_a_range_is_graded_whole():
    instance = rb.BAIInstance.of_items(list(np.random.default_rng(0).normal(size=(3, 7, 4))))
    result = prove(instance=instance, epsilon=0.1)
    assert (result.samples, result.regret_bound, result.regrets.max()) == (84, 0, 0)


def test_a_false_noise_level_withdraws_the_bound_and_starts_again():
    core = make(goal="mean-regret", num_tasks=6, epsilon=0.5, noise_std=3).unwrapped
    core.reset(seed=0)
    agent = rb.make_agent("CertifiedRepBAI")
    problem = rb.Problem(core.problem.arms, 6, 2, epsilon=0.5, noise_std=1, theta_bound=1, goal="mean-regret")
    agent.reset(problem, np.random.default_rng(0))
    with pytest.warns(rb.AssumptionWarning, match="starts again"):
        while (batch := agent.next_batch()) is not None:
            agent.observe_batch(core.pull_batch(batch))
    assert agent.refuted == ["noise_std"] and core.score(agent.recommend()).correct


@pytest.mark.thorough
@pytest.mark.parametrize("setting", ["one task", "pools"])
def test_a_stored_state_keeps_its_bound_and_goes_on(setting):
    core = make(goal="mean-regret", **SETTINGS[setting]).unwrapped
    core.reset(seed=0)
    agent = rb.make_agent("CertifiedRepBAI")
    agent.reset(core.problem, np.random.default_rng(0))
    while (batch := agent.next_batch()) is not None:
        bound = agent.regret_bound
        agent = resumed(agent, core)
        assert np.array_equal(agent.next_batch().counts, batch.counts) and agent.regret_bound == bound
        agent.observe_batch(core.pull_batch(agent.next_batch()))
    assert core.score(agent.recommend()).regrets.mean() <= agent.regret_bound <= core.problem.epsilon


def test_bayes_stops_sooner_for_the_mean():
    params = {"instance": "random", "num_tasks": 40, "epsilon": 0.1}
    for_the_mean = prove(rb.make_agent("BayesRepBAI"), **params)
    every_task = rb.run(rb.make_agent("BayesRepBAI"), make(delta=0.05, **params), seed=0)
    assert for_the_mean.correct and for_the_mean.regret_bound is None
    assert for_the_mean.samples < every_task.samples / 2
