import numpy as np
import pytest
from support import consistent_with, make, play, real_table

import repbandit_gym as rb

pytestmark = pytest.mark.slow


def pulls(params=None, runs=3, **env):
    results = [play("BayesRepBAI", params, seed=seed, instance_seed=seed, **env) for seed in range(runs)]
    assert all(result.correct for result in results)
    return np.mean([result.samples / len(result.regrets) for result in results])


@pytest.mark.thorough
def test_sharing_pays_with_no_rank_and_no_norm_bound():
    assert pulls(num_tasks=230) <= 100 < pulls({"share": False}, 1, num_tasks=230)
    random = {"instance": "random", "num_tasks": 100, "epsilon": 0.1, "runs": 1}
    told_nothing = rb.make_instance(rb.make_instance("random", num_tasks=100), rank=5)
    assert (
        pulls(**random)
        == pulls(instance=told_nothing, epsilon=0.1, theta_bound=50, runs=1)
        < pulls({"share": False}, **random) / 2
    )


@pytest.mark.thorough
def test_it_beats_the_one_best_model_and_working_alone_on_real_results():
    env = {"instance": rb.make_instance(real_table("mmlu_pro/means.csv")), "noise": "bernoulli", "budget": 91 * 112}
    shared, alone, pooled = (
        np.mean([play(name, params, seed=seed, **env).regrets.mean() for seed in range(3)])
        for name, params in (("BayesRepBAI", {}), ("BayesRepBAI", {"share": False}), ("Pooled", {}))
    )
    assert shared <= 0.012 and shared < pooled == pytest.approx(0.021, abs=0.001) and shared < alone


@pytest.mark.parametrize(("budget", "rounds"), [(1, None), (37, None), (1000, 1), (1003, 3), (10**20, 2)])
@pytest.mark.parametrize("env", [{"reveal_noise": False}, {"noise": "bernoulli"}, {"instance": "random"}], ids=str)
def test_it_spends_any_budget_exactly_in_its_rounds(env, budget, rounds):
    agent = rb.make_agent("BayesRepBAI", rounds=rounds)
    result = rb.run(agent, make(num_tasks=20, budget=budget, **env), seed=0)
    assert result.samples == budget and not result.truncated and len(agent.trace) == min(rounds or 16, budget)
    assert np.isfinite([agent.means, agent.deviations]).all() and result.guarantee == "heuristic"


@pytest.mark.parametrize("rounds", [None, 20])
def test_the_mode_makes_a_budget_a_cap(rounds):
    result = play("BayesRepBAI", {"mode": "fixed-confidence", "rounds": rounds}, num_tasks=10, budget=10**4)
    assert result.correct and result.samples < 5000 and not result.truncated
    for params in ({"rounds": 2}, {"mode": "fixed-budget"}):
        with pytest.raises(rb.InputError, match="set `budget`"):
            play("BayesRepBAI", params)


def test_what_it_exposes_is_true_to_the_instance():
    agent, env = rb.make_agent("BayesRepBAI"), make(instance="random", num_tasks=150, dim=6, noise_std=3, budget=60_000)
    result, truth = rb.run(agent, env, seed=0), env.unwrapped.instance
    assert 0.7 < np.sqrt((((agent.means - truth.means) / agent.deviations) ** 2).mean()) < 1.2
    assert agent.confidences.mean() == pytest.approx(result.task_correct.mean(), abs=0.11)
    assert agent.basis.shape == (6, 2) and np.linalg.svd(agent.basis.T @ truth.basis)[1].min() > 0.95


def test_asking_for_an_answer_changes_no_pull():
    def run(asks):
        agent, env = rb.make_agent("BayesRepBAI"), make(num_tasks=8).unwrapped
        env.reset(seed=0)
        agent.reset(env.problem, np.random.default_rng(0))
        while batch := agent.next_batch():
            assert not asks or agent.recommend().shape == agent.confidences.shape
            agent.observe_batch(env.pull_batch(batch))
        return agent.counts

    assert np.array_equal(run(True), run(False))


@pytest.mark.thorough
@pytest.mark.parametrize("params", [{"reveal_noise": False}, {"noise": "uniform", "reward_range": (-2, 3)}], ids=str)
def test_rescaling_changes_no_decision(params):
    def run(scale):
        instance = rb.BAIInstance(np.eye(5), scale * rb.make_instance(num_tasks=12).thetas)
        ends = {"reward_range": scale * np.array(params["reward_range"])} if "reward_range" in params else {}
        result = play("BayesRepBAI", instance=instance, noise_std=scale, theta_bound=1e9, **params | ends)
        assert result.correct
        return result.samples

    assert run(1) == run(1e-6) == run(755)


@pytest.mark.thorough
def test_its_errors_are_consistent_with_delta_where_the_rank_is_false():
    env = {"instance": "approximate-rank", "num_tasks": 20, "epsilon": 0.1, "delta": 0.1}
    assert consistent_with(
        0.1, sum(not play("BayesRepBAI", seed=s, instance_seed=s, **env).correct for s in range(25)), 25
    )


@pytest.mark.thorough
def test_a_subtle_outlier_misleads_it_and_not_the_same_rule_alone():
    env = {"instance": "subtle-outlier", "delta": 0.1}
    shared, alone = (
        [play("BayesRepBAI", {"share": s}, seed=seed, **env).correct for seed in range(6)] for s in (True, False)
    )
    assert sum(shared) < 5 <= sum(alone)


@pytest.mark.thorough
def test_a_single_task_is_not_stopped_by_a_lucky_look():
    env = make(instance=rb.BAIInstance(np.eye(3), [[0, 0.15, 0]]), epsilon=0.1, delta=0.1)
    assert sum(not rb.run(rb.make_agent("BayesRepBAI"), env, seed=seed).correct for seed in range(100)) <= 10


@pytest.mark.parametrize("num_tasks", [1, 16])
def test_it_stops_at_the_first_look_whose_risk_is_within_its_part_of_delta(num_tasks):
    agent = rb.make_agent("BayesRepBAI")
    rb.run(agent, make(num_tasks=num_tasks, delta=0.08), seed=0)
    allowed = {1: 0.08 / 16, 16: 0.08 / 2}[num_tasks]
    *earlier, last = (phase["risk"] for phase in agent.trace)
    assert min(earlier) > allowed >= last == pytest.approx((1 - agent.confidences).sum())
