import numpy as np
import pytest
from support import EXAMPLES, consistent_with, make, play

import repbandit_gym as rb
from repbandit_agents.baselines import stopping
from repbandit_agents.common.comparisons import WithLeaders
from repbandit_agents.common.geometry import Geometry, Independent, geometry_of

pytestmark = pytest.mark.slow

SOARE = {"instance": "soare", "dim": 2, "scale": 1}


@pytest.mark.thorough
def test_lin_game_matches_its_authors_figure():
    """100 tasks at delta = 1 - 1e-9 are 100 runs at delta = 0.01. The reference is loose: see docs/agents.md."""
    result = play("LinGame", {"threshold": "heuristic"}, num_tasks=100, delta=1 - 1e-9, **SOARE)
    assert result.samples / 100 == pytest.approx(7_135, rel=0.15)


@pytest.mark.parametrize(
    ("name", "share"),
    [("RoundRobin", 1 / 3), ("XYStatic", 0.5), ("XYOracle", 0.95), ("LinGapE", 0.95), ("LazyTrackAndStop", 0.95)],
)
def test_the_share_of_soares_informative_arm(name, share):
    agent = rb.make_agent(name, threshold="heuristic")
    rb.run(agent, make(num_tasks=10, **SOARE), seed=0)
    assert agent.counts[:, 1].sum() / agent.counts.sum() == pytest.approx(share, abs=0.03)
    assert agent.guarantee == "heuristic"


def test_lin_gap_e_pulls_as_the_plain_loop():
    env = make(instance="random", num_tasks=1, dim=3, num_arms=6, epsilon=0.3, delta=0.1, noise_std=3)
    agent, arms = rb.make_agent("LinGapE", threshold="heuristic", block=0), env.unwrapped.problem.arms
    env.reset(seed=0)
    agent.reset(env.unwrapped.problem, np.random.default_rng(0))
    gram, moment, time = np.zeros((3, 3)), np.zeros(3), 0
    while True:
        action = agent.act(0)
        if time >= 3:
            theta, threshold = np.linalg.solve(gram, moment), np.log((1 + np.log(time)) / 0.1)
            leads = arms[np.argmax(arms @ theta)] - arms
            bounds = [3 * np.sqrt(2 * threshold * y @ np.linalg.solve(gram, y)) - y @ theta for y in leads]
            assert (action is None) == (max(bounds) < 0.3)
            if action is None:
                break
            y = leads[np.argmax(bounds)]
            assert action[1] == np.argmin([y @ np.linalg.solve(gram + np.outer(x, x), y) for x in arms])
        reward = env.step(action)[1]
        agent.observe(0, action, reward)
        gram, moment, time = gram + np.outer(*[arms[action[1]]] * 2), moment + reward * arms[action[1]], time + 1
    assert time > 50


def test_both_geometries_agree():
    rng = np.random.default_rng(0)
    counts, leaders, table = rng.uniform(1, 9, (7, 4)), rng.integers(4, size=7), rng.random((7, 4))
    table[np.arange(7), leaders] = 0
    answers = []
    for geometry in (Independent(4), Geometry(rng.standard_normal((4, 4)))):
        inverse = geometry.invert(counts)
        variances, gains = geometry.variances(inverse, leaders), geometry.gains(inverse, leaders, table)
        answers.append([geometry.means(inverse, table), variances, gains])
    assert np.allclose(*answers)


@pytest.mark.parametrize("arms", [np.eye(2), np.array([[1.0, 0], [0, 1], [1, 1]])])
def test_the_proven_threshold_covers_at_all_times_where_a_fixed_one_fails(arms):
    rng, geometry, runs = np.random.default_rng(0), geometry_of(arms), 3000
    counts, sums = np.ones((runs, len(arms))), rng.standard_normal((runs, len(arms)))
    leaders, crossed, naive = np.zeros(runs, dtype=int), np.zeros(runs, dtype=bool), np.zeros(runs, dtype=bool)
    for _ in range(300):
        inverse = geometry.invert(counts)
        means = geometry.means(inverse, sums)
        statistic = (means[:, 0] - means[:, 1]) ** 2 / (2 * geometry.variances(inverse, leaders)[:, 1])
        if geometry.independent:
            thresholds = stopping.independent_threshold(counts, WithLeaders(leaders, len(arms)), 0.2)
        else:
            log_growths = -np.linalg.slogdet(inverse).logabsdet - stopping.first_log_determinant(geometry)
            thresholds = stopping.linear_threshold(log_growths, 2, 0.2)
        crossed |= statistic > thresholds[:, -1]
        naive |= statistic > np.log(1 / 0.2)
        chosen = np.arange(runs), np.abs(means).argmin(axis=1)
        counts[chosen] += 1
        sums[chosen] += rng.standard_normal(runs)
    assert consistent_with(0.2, crossed.sum(), runs) and not consistent_with(0.2, naive.sum(), runs)


def test_halving_schedules():
    instance = rb.BAIInstance(np.eye(8), [np.arange(8.0)])
    for name in ("SequentialHalving", "ODLinBAI"):
        agent = rb.make_agent(name)
        result = rb.run(agent, make(instance=instance, budget=240, noise_std=0.01), seed=0)
        assert agent.counts[0].tolist() == [10, 10, 10, 10, 30, 30, 70, 70] and result.recommendation == 7
        with pytest.raises(rb.InputError, match="at least 24"):
            rb.run(agent, make(instance=instance, budget=23))
        with pytest.raises(rb.InputError, match="set `budget`"):
            rb.run(agent, make(instance=instance))


def test_learning_the_subspace_pays_at_a_fixed_budget():
    params = {"instance": "random", "num_tasks": 300, "dim": 20, "num_arms": 40, "budget": 300 * 400 + 7}
    shared, alone = (play(name, **params) for name in ("SubspaceODLinBAI", "ODLinBAI"))
    assert shared.samples == alone.samples == 300 * 400 + 7
    assert shared.regrets.mean() < alone.regrets.mean() / 2


def test_per_task_splits_delta_and_the_budget():
    seen = []

    class Recorder:
        def reset(self, problem, rng):
            seen.append((problem.num_tasks, problem.rank, problem.delta, problem.budget))

        def act(self, observation):
            return 0, 1

        def observe(self, observation, action, reward):
            assert action == (0, 1)

        def recommend(self):
            return [1]

    result = play("PerTask", {"agent": Recorder()}, num_tasks=2, delta=0.2, budget=7)
    assert seen == [(1, 5, 0.1, 4), (1, 5, 0.1, 3)]
    assert result.samples == 7 and result.recommendation.tolist() == [1, 1]
    plugin = f"{EXAMPLES}/plugin/successive_elimination.py:SuccessiveElimination"
    assert play("PerTask", {"agent": plugin}, num_tasks=3).correct
    assert play("PerTask", {"agent": "CertifiedRepBPI", "share": False}, num_tasks=3).correct


def test_variances_stay_positive_when_a_design_is_all_but_singular():
    geometry, counts = geometry_of(rb.make_instance("soare-multi").arms), np.eye(7) + 1e-10
    for leader in range(7):
        assert (geometry.variances(geometry.invert(counts), np.full(7, leader)) > 0).all()


@pytest.mark.thorough
def test_a_fixed_design_pays_no_factor_of_the_dimension():
    """Ten tasks at delta = 0.5 are ten runs at delta = 0.05."""
    assert play("XYStatic", instance="soare", dim=20, num_tasks=10, delta=0.5).samples / 10 <= 130_000


@pytest.mark.parametrize("name", ["RoundRobin", "XYStatic", "XYOracle"])
def test_the_fixed_design_rules_read_no_rewards(name):
    def counts(seed):
        agent = rb.make_agent(name)
        rb.run(agent, make(instance="random", num_tasks=1, noise_std=50, budget=700), seed=seed)
        return agent.counts

    assert np.array_equal(counts(0), counts(1)) and not rb.make_agent(name).reads_rewards


def test_a_fixed_design_stops_at_the_look_that_its_formula_gives():
    agent, gap = rb.make_agent("RoundRobin", block=0), 0.3
    agent.reset(rb.Problem(np.eye(3), 1, 3, delta=0.1, noise_std=1, theta_bound=1), np.random.default_rng(0))
    while (action := agent.act(0)) is not None:
        agent.observe(0, action, gap * (action[1] == 0))
    time, look = 3, 1
    while gap**2 / (2 / np.ceil(time / 3) + 2 / (time // 3)) <= np.log(2 * look * (look + 1) / 0.1):
        time, look = np.ceil(1.15 * time), look + 1
    assert agent.counts.sum() == time


@pytest.mark.parametrize("name", ["ODLinBAI", "SubspaceODLinBAI"])
def test_the_least_budget_still_covers_every_direction(name):
    """Keeping the heaviest arms of a design can lose a direction."""
    for seed in range(20):
        agent, arms = rb.make_agent(name), np.random.default_rng(seed).integers(-1, 2, (12, 4))
        env = make(instance=rb.BAIInstance(arms, [[1, 2, 3, 4]], 1), budget=8).unwrapped
        env.reset(seed=0)
        agent.reset(env.problem, np.random.default_rng(0))
        assert np.linalg.matrix_rank(arms[agent.next_batch().counts[0] > 0]) == 4


def test_top_two_follows_the_informative_arm_and_stops_by_the_shared_rule():
    agent = rb.make_agent("TopTwo", threshold="heuristic")
    assert rb.run(agent, make(num_tasks=10, **SOARE), seed=0).correct
    assert agent.counts[:, 1].sum() / agent.counts.sum() == pytest.approx(0.95, abs=0.03)


def test_lin_gap_e_in_a_learned_subspace_gains_and_is_misled_by_a_false_rank():
    shared, alone = (
        play(name, {"threshold": "heuristic"}, num_tasks=200, dim=20) for name in ("SubspaceLinGapE", "LinGapE")
    )
    assert shared.correct and shared.samples < alone.samples
    assert not play("SubspaceLinGapE", instance="subtle-outlier", num_tasks=200).correct


def test_pooled_answers_with_the_best_mean_over_tasks_that_is_available():
    available = [[1, 1, 1], [1, 1, 1], [1, 0, 1]]
    instance = rb.BAIInstance(np.eye(3), [[3, 2, 0], [0, 2, 0], [0, 0, 0.5]], available=available)
    result = play("Pooled", instance=instance, noise_std=0.1, budget=101)
    assert result.recommendation.tolist() == [1, 1, 0] and result.samples == 101
