"""The proofs of the goals "overall", "cheapest" and "versus", and both of our agents under those goals."""

import copy
import itertools

import numpy as np
import pytest
from certified_parts import items_outcome, on_draws
from support import consistent_with, make, play

import repbandit_gym as rb
from repbandit_agents.certified.certificate.assumptions import Assumptions
from repbandit_agents.certified.certificate.bets import Outcome
from repbandit_agents.certified.certificate.overall import OverallCertificate
from repbandit_agents.certified.certificate.sampled_items import SampledItemBetting
from repbandit_agents.common.data import CellData
from repbandit_agents.common.item_rewards import ItemRewards

RNG = np.random.default_rng(0)
POOLS = [
    1.0 * (RNG.random((size, 1)) + RNG.normal(0, 0.1, (size, 4)) < [0.2, 0.6, 0.7, 0.95]) for size in (90, 20, 200)
]
MEANS = np.array([pool.mean(axis=0) for pool in POOLS])
TABLE = rb.BAIInstance(np.eye(4), MEANS)
REWARDS = {
    "pool": {"instance": rb.BAIInstance.of_items(POOLS)},
    "pool without a range": {"instance": rb.BAIInstance.of_items([pool * 1.5 for pool in POOLS])},
    "endless items": {"instance": TABLE, "noise_std": 0.1, "item_std": 0.5},
    "coins": {"instance": TABLE, "noise": "bernoulli"},
    "hidden noise, missing cell": {
        "instance": rb.BAIInstance(np.eye(4), MEANS, available=np.arange(12).reshape(3, 4) != 4),
        "noise_std": 0.1,
        "reveal_noise": False,
    },
    "features": {"instance": "random", "num_tasks": 8, "num_arms": 4, "dim": 3, "noise_std": 0.1},
}
GOALS = {
    "overall": {},
    "cheapest": {"margin": 0.45, "prices": [1, 2, 5, 20]},
    "versus": {"baseline": 2, "margin": 0.25},
}


@pytest.mark.thorough
@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("rewards", REWARDS)
@pytest.mark.parametrize("name", ["CertifiedRepBAI", "BayesRepBAI"])
def test_the_answers_are_right(name, rewards, goal):
    result = play(name, **REWARDS[rewards], goal=goal, **GOALS[goal], epsilon=0.08, delta=0.02, shuffle_seed=1)
    assert result.correct and not result.truncated
    assert result.certified.all() == (name == "CertifiedRepBAI")


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("name", ["CertifiedRepBAI", "Exhaustive"])
def test_a_pool_ends_without_an_epsilon_even_on_a_tie(name, goal):
    pool = np.array([[1, 1, 1, 1]] * 5 + [[0, 0, 1, 1]] * 5 + [[0, 0, 0, 0]] * 10, dtype=float)
    terms = GOALS[goal] | ({} if goal == "overall" else {"margin": 0.25})
    for seed in range(5):
        result = play(name, seed=seed, instance=rb.BAIInstance.of_items([pool]), goal=goal, **terms)
        assert result.guarantee == "proven"
        assert result.recommendation[0].tolist() in {"overall": (2, 3), "cheapest": (0,), "versus": ([True] * 4,)}[goal]


class FixedDraws:
    def __init__(self, draws):
        self.draws = draws

    def multinomial(self, num_draws, chances):
        self.chances = chances
        return self.draws


def test_a_sampled_batch_has_the_mean_that_lemma_18_gives():
    """It sums over every order of two small pools, and every sequence of three draws. One item has been met before."""
    pools = [np.array([[1, 0], [0, 1], [1, 1.0]]), np.array([[0, 1], [1, 0.5]])]
    shares = np.array([0.3, 0.7])
    problem = rb.Problem(np.eye(2), 2, 2, num_items=[3, 2], reward_range=(0, 1), goal=rb.Overall(shares))
    unit = problem.reward_unit
    rate = 0.8 * unit

    def settle(betting, orders):
        entries = [
            (row, arm, place, pools[task][orders[task][place], arm] / unit)
            for row, task in enumerate(betting.bet.tasks)
            for arm in range(2)
            for place in int(betting.counts[task, arm]) + np.arange(int(betting.pulls[row, arm]))
        ]
        return items_outcome(betting, ItemRewards(*map(np.array, zip(*entries, strict=True))))

    mean = 0
    for rest, other in itertools.product(itertools.permutations([1, 2]), itertools.permutations([0, 1])):
        orders = [(0, *rest), other]
        start = SampledItemBetting(Assumptions(problem), CellData(problem, True), shares)
        start.place_without_stakes(np.array([0]), np.array([[1.0, 0]]))  # The rival has yet to catch up.
        settle(start, orders)
        for tasks in itertools.product(range(2), repeat=3):
            betting = copy.deepcopy(start)
            draws = FixedDraws(np.bincount(tasks, minlength=2))
            betting.place_sample(np.ones(2, dtype=bool), np.array([0, rate]), 3, draws)
            mean += draws.chances[list(tasks)].prod() / 4 * np.exp(settle(betting, orders).log_e_values[:, 1].sum())
    lead = shares @ [(pool[:, 0] - pool[:, 1]).mean() for pool in pools]
    assert mean == pytest.approx((1 + rate * lead / unit) ** 3)


def test_stakes_that_do_not_follow_the_weights_win_nothing():
    problem = rb.Problem(np.eye(3), 2, 3, noise_std=1, theta_bound=1, goal=rb.Overall([1, 3]))
    certificate = OverallCertificate(on_draws(problem), np.array([0.25, 0.75]))
    stakes = np.array([[0, 1, 2], [0, 3, 2.0]])
    certificate.add(Outcome(np.arange(2), stakes, np.full((2, 3), 50.0)))
    assert certificate.rivals().tolist() == [False, False, True]


def test_any_one_arm_may_rule_out_a_cheaper_one():
    goal = rb.Cheapest(0.1, [1, 2, 3])
    pairs = list(zip(*goal.pairs(3), goal.is_strict(3), strict=True))
    needed = goal.needed(np.array([[False, True, False]]), np.ones((1, 3), dtype=bool))

    def open_pairs(proven, witness):
        is_open = goal.still_open(needed, np.array([[pair in proven for pair in pairs]]), np.full((1, 3), witness))
        return {pair for pair, own in zip(pairs, is_open[0], strict=True) if own}

    within = {(1, 0, False), (1, 2, False)}
    assert open_pairs(set(), 2) == within | {(2, 0, True)}
    assert open_pairs(within, 0) == {(1, 0, True)}  # An arm is no witness against itself.
    assert open_pairs(within | {(1, 0, True)}, 2) == set()


@pytest.mark.slow
@pytest.mark.parametrize("goal", GOALS)
def test_the_error_rate_at_the_boundary_is_within_delta(goal):
    from benchmarks.boundaries import BOUNDARIES

    results = [play("CertifiedRepBAI", seed=seed, **BOUNDARIES[goal]["pool"], delta=0.3) for seed in range(40)]
    assert all(result.guarantee == "proven" for result in results)
    assert consistent_with(0.3, sum(not result.correct for result in results), len(results))


@pytest.mark.parametrize(("name", "limit"), [("CertifiedRepBAI", {}), ("BayesRepBAI", {"max_spend": 20_000})])
def test_a_dear_arm_is_pulled_less(name, limit):
    agent = rb.make_agent(name)
    table = rb.BAIInstance(np.eye(2), [[0, 0.1]] * 4)
    rb.run(agent, make(instance=table, prices=[1, 25], epsilon=0.1, **limit), seed=0)
    cheap, dear = agent.counts.sum(axis=0)
    assert 3 < cheap / dear < 8  # Neyman's allocation has the root of 25.
