"""DouExpDes, C-DouExpDes and their baselines."""

import dataclasses

import numpy as np
import pytest
from support import assert_mean, consistent_with, make, play, rotation

import repbandit_gym as rb
from repbandit_agents import Constants
from repbandit_agents.common.estimators import normal_equations, top_directions
from repbandit_agents.common.uncertainty import fresh_states, most_uncertain
from repbandit_agents.paper import schedules
from repbandit_agents.paper.moments import cross_moment, second_moment
from repbandit_gym.interface.batches import RulePulls

pytestmark = pytest.mark.slow


def schedule(name, constants, setting):
    return rb.make_agent(name, constants=constants).schedule(make(setting).unwrapped.problem)


def test_reference_pulls():
    assert play("DouExpDes", num_tasks=230).samples / 230 == pytest.approx(9_600, rel=0.005)
    assert play("IndRAGE", num_tasks=230).samples / 230 == pytest.approx(19_700, rel=0.005)
    assert play("IndRAGE", {"constants": "tight"}, num_tasks=1, delta=1e-4).samples == 1_155
    assert play("DouExpDes", {"constants": "printed"}).samples == pytest.approx(1.95e8, rel=0.003)
    assert play("CDouExpDes").samples == pytest.approx(346_000, rel=0.001)
    assert play("IndRFLinUCB").samples == 1_381_600


def test_reference_schedules():
    assert schedule("DouExpDes", "printed", "BAI")["T_1"] == 43
    assert schedule("DouExpDes", "proof", "BAI")["pulls"] == pytest.approx(1.5e22, rel=0.02)
    assert schedule("CDouExpDes", "printed", "BPI")["N"] == 2_839_343
    assert schedule("CDouExpDes", "practical", "BPI")["N"] == 4_977


@pytest.mark.parametrize(("dim", "reference", "error"), [(5, 7_382, 205), (10, 9_261, 222)])
@pytest.mark.thorough
def test_tight_rage_on_soares_instance(dim, reference, error, monkeypatch):
    """The authors' Frank-Wolfe designs keep every arm in the support, so their floor is 20 n in every round."""
    monkeypatch.setattr(schedules, "rounding_floor", lambda *_: 20 * (dim + 1))
    env = make(instance="soare", dim=dim, num_tasks=1, delta=0.05)
    pulls = [rb.run(rb.make_agent("IndRAGE", constants="tight"), env, seed=seed).samples for seed in range(200)]
    assert abs(np.mean(pulls) - reference) < 3 * np.hypot(error, np.std(pulls) / np.sqrt(200))


@pytest.mark.parametrize("name", ["DouExpDes", "CDouExpDes", "IndRFLinUCB"])
def test_the_proof_preset_is_refused_unless_a_budget_ends_it(name):
    agent = rb.make_agent(name, constants="proof")
    env = make(agent.setting)
    with pytest.raises(rb.ScheduleError, match=r"schedule has \d.*e\+\d\d pulls.*practical"):
        rb.run(agent, env)
    assert env.unwrapped.pulls == 0 and agent.guarantee == "proven"
    assert rb.run(agent, make(agent.setting, budget=5000)).samples == 5000


def test_counts_past_int64_are_exact_but_not_stepped():
    params, huge = {"noise": "rademacher", "num_tasks": 4}, {"constants": {"c1": 1e24}}
    result = play("DouExpDes", huge, **params)
    assert result.correct and type(result.samples) is int and result.samples == sum(result.stage_pulls.values()) > 2**64
    with pytest.raises(rb.ScheduleError, match="pull-by-pull"):
        play("DouExpDes", huge, stepwise=True, **params)


@pytest.mark.parametrize("name", ["CDouExpDes", "IndRFLinUCB"])
def test_epsilon_zero_is_refused_with_contexts(name):
    with pytest.raises(rb.InputError, match="epsilon"):
        play(name, epsilon=0)


@pytest.mark.parametrize(
    "constants", ["practical", {"pooled": False}, {"rounding": "regret", "elimination_factor": 4}], ids=str
)
@pytest.mark.parametrize("name", ["DouExpDes", "CDouExpDes"])
def test_the_basis_and_the_trace(name, constants):
    agent = rb.make_agent(name, constants=constants)
    base, turn = rb.make_instance("paper", agent.setting), rotation(np.random.default_rng(0), 5)
    arrays = (base.features[0] @ turn,) if agent.setting == "BAI" else (base.features @ turn, base.context_probs)
    instance = type(base)(*arrays, base.thetas @ turn, 2)
    result = rb.run(agent, make(agent.setting, instance=instance), seed=0)
    assert result.correct and np.linalg.svd(agent.basis.T @ instance.basis)[1].min() > 0.995
    assert sum(sum(phase["pulls"].values()) for phase in agent.trace) == result.samples
    assert agent.trace[-1]["open_tasks"] == 0


def test_finished_tasks_are_skipped_in_elimination_but_not_in_feat_recover():
    agent = rb.make_agent("DouExpDes")
    rb.run(agent, make(instance=rb.BAIInstance(np.eye(2), [[1, 0], [0.7, 0.4]], 2)), seed=0)
    assert [phase["arms_left"].tolist() for phase in agent.trace] == [[1, 2], [1, 1]]
    features = sum(phase["pulls"]["features"] for phase in agent.trace)
    assert agent.counts[0].sum() == features / 2 + agent.trace[0]["pulls"]["elimination"] / 2


def test_constants():
    assert Constants.preset("printed", c1=2) == dataclasses.replace(Constants.preset("printed"), c1=2)
    assert rb.make_agent("DouExpDes", constants={"preset": "proof", "zeta": 1}).guarantee == "heuristic"
    with pytest.raises(rb.InputError, match="IndRAGE and DouExpDes"):
        rb.make_agent("CDouExpDes", constants="tight")
    for bad, message in (("practicle", "practical"), ({"c4": 1}, "c4"), ({"zeta": 0}, "zeta")):
        with pytest.raises(rb.InputError, match=message):
            rb.make_agent("DouExpDes", constants=bad)


def test_feat_recovers_moment_is_unbiased():
    instance = rb.make_instance("random", num_tasks=6, dim=4, num_arms=6)
    env, counts = make(instance=instance).unwrapped, np.array([3, 1, 2, 5, 1, 2])
    env.reset(seed=0)
    tables = (env.pull_batch(rb.Pulls(np.tile(counts, (6, 1)))).table((6, 6)) for _ in range(3000))
    assert_mean(
        [second_moment(instance.arms, counts, sums) for sums in tables], instance.thetas.T @ instance.thetas / 6
    )


@pytest.mark.thorough
def test_c_feat_recovers_moment_is_unbiased():
    instance = rb.make_instance("skewed", "BPI", num_tasks=6, dim=4, num_contexts=5)
    env = make("BPI", instance=instance).unwrapped
    env.reset(seed=0)

    def half():
        return normal_equations(env.pull_batch(rb.Pulls(np.full((6, 5), 4))), instance.features, 6)

    assert_mean([cross_moment(half(), half()) for _ in range(2000)], instance.thetas.T @ instance.thetas / 6)


def test_a_negative_eigenvalue_is_taken_only_as_printed():
    assert abs(top_directions(np.diag([1.0, -2]), 1, signed=True)[0, 0]) == 1
    assert abs(top_directions(np.diag([1.0, -2]), 1, signed=False)[1, 0]) == 1


@pytest.mark.parametrize("size", [1, 2, 3, 5])
@pytest.mark.parametrize("with_ties", [False, True])
def test_the_compiled_rule_chooses_as_the_plain_loop(size, with_ties):
    rng = np.random.default_rng(size)
    features = np.eye(size)[rng.integers(size, size=(4, 5))] if with_ties else rng.standard_normal((4, 5, size))
    states, sigma = fresh_states(2, size, 2.0), 2 * np.eye(size)
    for context in rng.integers(4, size=2000):
        action = np.argmax([x @ np.linalg.solve(sigma, x) for x in features[context]])
        sigma += np.outer(features[context, action], features[context, action])
        assert most_uncertain(features, context, states, 1) == action


def test_a_batched_rule_makes_the_pulls_that_it_reports():
    env = make("BPI", instance="skewed", budget=250_000 + 100_000).unwrapped
    env.reset(seed=0)
    features, states = env.instance.features, fresh_states(3, 5, 1.0)
    tally = env.pull_batch(RulePulls(most_uncertain, features, states, 250_000))
    assert np.bincount(tally.rows, tally.counts).tolist() == [250_000, 100_000]
    assert np.allclose(np.linalg.inv(states[:, :5]), normal_equations(tally, features, 3)[0] + np.eye(5))


def test_with_rages_own_factor_on_both_sides_sharing_wins_from_enough_tasks():
    def each(name, tasks):
        result = play(name, {"constants": "tight"}, num_tasks=tasks)
        assert result.correct
        return result.samples / tasks

    assert [each("DouExpDes", tasks) for tasks in (230, 1000)] == pytest.approx([1115, 782], rel=0.005)
    assert [each("IndRAGE", tasks) for tasks in (230, 1000)] == pytest.approx([1290, 1419], rel=0.005)
    assert each("DouExpDes", 50) > each("IndRAGE", 50)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "constants"), [("DouExpDes", "practical"), ("DouExpDes", "tight"), ("CDouExpDes", "practical")]
)
def test_less_noise_takes_no_more_pulls_and_more_noise_makes_no_errors(name, constants):
    pulls = []
    for level in (0.1, 0.5, 1, 5, 10):
        results = [play(name, {"constants": constants}, seed=s, noise_std=level, num_tasks=20) for s in range(4)]
        assert consistent_with(0.005, sum(not result.correct for result in results), 4)
        pulls.append(np.mean([result.samples for result in results]))
    assert pulls == sorted(pulls) and pulls[-1] > 10 * pulls[2]


@pytest.mark.parametrize("name", ["DouExpDes", "IndRAGE"])
def test_elimination_stops_once_its_accuracy_is_epsilon(name):
    agent = rb.make_agent(name)
    rb.run(agent, make(instance=rb.BAIInstance(np.eye(2), np.ones((2, 2))), epsilon=0.25), seed=0)
    assert len(agent.trace) == 2


@pytest.mark.parametrize("name", ["CDouExpDes", "IndRFLinUCB"])
def test_only_the_proof_preset_splits_delta_over_the_tasks(name):
    def pulls(constants, **params):
        return rb.make_agent(name, constants=constants).schedule(make("BPI", **params).unwrapped.problem)["N"]

    assert pulls("proof", num_tasks=8, delta=0.08) == pulls("proof", num_tasks=1, delta=0.01)
    assert pulls("practical", num_tasks=8) == pulls("practical", num_tasks=1)
