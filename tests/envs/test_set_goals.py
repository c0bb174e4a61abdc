"""The top m, thresholds and candidates, in everything but the agents."""

import itertools
import json
import math

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, make

import repbandit_gym as rb
from repbandit_gym.cli import main
from repbandit_gym.interface.goals import goal_of

MEANS = [[0.9, 0.2, 0.6, 0.5], [0.1, 0.8, 0.3, 0.75]]
TABLE = rb.BAIInstance(np.eye(4), MEANS)
seeded = settings(max_examples=40, deadline=None, derandomize=True)


@seeded
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_regrets_and_needed_pairs_are_those_of_the_definitions(seed, count):
    rng = np.random.default_rng(seed)
    available = np.append(np.ones(4, dtype=bool), rng.random(2) < 0.5)
    means = np.where(available, rng.integers(0, 5, 6) / 4, -np.inf)
    chosen = np.append(rng.permutation(4) < count, [False, False])
    left_out = available & ~chosen
    by_hand = {
        rb.Top(count): [low - high for high in means[chosen] for low in means[left_out]],
        rb.Above(0.4): [*(0.4 - means[chosen]), *(means[left_out] - 0.4)],
    }
    for goal, shortfalls in by_hand.items():
        assert goal.regrets(means, chosen) == pytest.approx(max([0, *shortfalls]))
        highs, lows = (side[goal.needed(chosen, available)] for side in goal.pairs(6))
        with_bar = np.append(means, goal.bar)
        assert sorted(with_bar[lows] - with_bar[highs]) == pytest.approx(sorted(shortfalls))
        assert goal.regrets(means, goal.answers(means, available)) == 0


@seeded
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_every_wrong_top_needs_one_of_the_pairs_in_the_union(seed, count):
    means = np.random.default_rng(seed).integers(0, 4, 5).astype(float)
    goal = rb.Top(count)
    highs, lows = goal.pairs(5)
    right = goal.answers(means)
    at_risk = ~right[highs] & right[lows]
    assert at_risk.sum() == goal.num_risks(5)
    for arms in itertools.combinations(range(5), count):
        chosen = np.isin(range(5), arms)
        is_false = means[lows] - means[highs] > 1
        assert (goal.needed(chosen, np.ones(5, dtype=bool)) & at_risk & is_false).any() == (
            goal.regrets(means, chosen) > 1
        )


def test_both_kinds_of_env_score_masks():
    single = make(instance=TABLE, goal="top:2", epsilon=0.15).unwrapped
    vector = gym.make_vec("RepBAI-v0", 2, instance=TABLE, goal=rb.Top(2), epsilon=0.15)
    for env in (single, vector):
        score = env.score([[1, 0, 0, 1], [0, 1, 1, 0]])
        assert score.regrets == pytest.approx([0.1, 0.45]) and score.task_correct.tolist() == [True, False]


@pytest.mark.parametrize(
    ("answer", "message"),
    [([0, 1], "shape"), ([[1, 1, 1, 0], [0, 1, 0, 1]], "chooses 3 arms"), ([[2, 0, 0, 0], [0, 1, 0, 1]], "no mask")],
)
def test_a_bad_mask_is_refused(answer, message):
    with pytest.raises(rb.InputError, match=message):
        make(instance=TABLE, goal="top:2").unwrapped.score(answer)


def test_an_unavailable_arm_cannot_be_chosen_and_does_not_count():
    instance = rb.BAIInstance(np.eye(3), [[1, 9, 0]], available=[[True, False, True]])
    core = make(instance=instance, goal="above:0.5").unwrapped
    assert core.score([[1, 0, 0]]).correct
    with pytest.raises(rb.InputError, match="unavailable"):
        core.score([[1, 1, 0]])
    with pytest.raises(rb.InputError, match="more than the 2 arms"):
        make(instance=instance, goal="top:3")


def test_a_threshold_is_in_the_users_sign():
    costs = rb.BAIInstance(np.eye(4), -np.array(MEANS), minimize=True)
    assert make(instance=costs, goal="below:0.55").unwrapped.score(np.array(MEANS) < 0.55).correct
    with pytest.raises(rb.InputError, match=r"write below:0\.55"):
        make(instance=costs, goal="above:0.55")
    with pytest.raises(rb.InputError, match="set `minimize`"):
        make(instance=TABLE, goal="below:0.55")


@pytest.mark.parametrize("goal", [rb.Top(3), rb.Above(0.1 + 0.2), rb.Above(-5), rb.Below(1e22), rb.Below(0)])
def test_a_goal_survives_its_name(goal):
    assert goal_of(goal.name) == goal != rb.Above(7)


@pytest.mark.parametrize("goal", ["top", "top:0", "top:1.5", "top:3 arms", "above:nan", "above:", "over:1", 3])
def test_a_bad_spelling_is_refused(goal):
    with pytest.raises(rb.InputError):
        make(goal=goal)


@pytest.mark.parametrize(
    ("goal", "tied"), [("top:1", False), ("top:2", True), ("above:0.5", True), ("above:1.5", False)]
)
def test_a_tie_matters_only_at_the_edge_of_the_answer(goal, tied):
    instance = rb.BAIInstance(np.eye(3), [[2, 0.5, 0.5]])
    assert bool(make(instance=instance, goal=goal, budget=9).unwrapped.describe_ties()) == tied
    assert (rb.lower_bound(instance, goal=goal, basis_known=False) == math.inf) == tied
    # Whoever knows this line as the subspace knows that the last two arms are equal. A tie with the threshold remains.
    assert (rb.lower_bound(instance, goal=goal) == math.inf) == (goal == "above:0.5")


def test_candidates_are_scored_shuffled_and_stored(tmp_path):
    instance = rb.load_instance(ROOT / "tests" / "formats" / "instance-v4.npz")
    rb.save_instance(instance, tmp_path / "again.npz")
    for seed in range(4):
        core = make(instance=tmp_path / "again.npz", rank=2, shuffle_seed=seed).unwrapped
        names = core.instance.options.arm_names
        answers = [names.index({"0": "both", "1": "less"}[task]) for task in core.instance.task_names]
        assert sorted(core.score(answers).regrets) == pytest.approx([0.5, 4])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"candidates": [[0, 0, 1]]}, "outside the span"),
        ({"candidates": [[1, 0]]}, "dim=2"),
        ({"available": [[True, False]]}, "every arm"),
    ],
)
def test_candidates_that_pulls_cannot_show_are_refused(changes, message):
    with pytest.raises(rb.InputError, match=message):
        rb.BAIInstance(np.eye(3)[:2], [[1, 0, 0]], **{"candidates": [[1, 1, 0]]} | changes)


def test_the_bound_for_a_threshold_is_a_sum_over_the_arms_beyond_epsilon():
    gaps = np.abs(np.array(MEANS) - 0.55)
    expected = 2 * 0.8 * math.log(9) * ((gaps > 0.1) / (gaps + 0.1) ** 2).sum()
    assert rb.lower_bound(TABLE, 0.1, 0.1, goal="above:0.55", basis_known=False) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("with_candidates", [False, True])
def test_the_bound_for_a_top_is_that_of_a_convex_program(with_candidates):
    rng = np.random.default_rng(0)
    arms, candidates, theta = rng.normal(size=(5, 3)), rng.normal(size=(4, 3)), rng.normal(size=3)
    options = candidates if with_candidates else arms
    best_first = options[np.argsort(-options @ theta)]
    weights = cp.Variable(5, nonneg=True)
    leads = [high - low for high in best_first[:2] for low in best_first[2:]]
    costs = [cp.matrix_frac(lead / (lead @ theta), arms.T @ cp.diag(weights) @ arms) for lead in leads]
    hardness = cp.Problem(cp.Minimize(cp.maximum(*costs)), [cp.sum(weights) == 1]).solve(cp.CLARABEL)
    instance = rb.BAIInstance(arms, [theta], candidates=candidates if with_candidates else None)
    bound = rb.lower_bound(instance, 0.1, goal="top:2", basis_known=False)
    assert bound == pytest.approx(2 * 0.8 * math.log(9) * hardness, rel=2e-3)


@pytest.mark.parametrize("params", [{"goal": "top:2"}, {"goal": "above:0.1"}, {"instance": "transductive", "dim": 4}])
@pytest.mark.parametrize("env_id", ["RepBAI-FixedBudget-v0", "RepBAI-FixedConfidence-v0"])
def test_an_episode_for_rl_ends_with_the_goals_score(env_id, params):
    env = gym.make(env_id, **params, noise_std=1e-4, budget=400, epsilon=0.01)
    observation, _ = env.reset(seed=0)
    for action in itertools.cycle(np.ndindex(*env.action_space.nvec)):
        assert observation in env.observation_space
        observation, _, terminated, truncated, info = env.step(action)
        if terminated or truncated:
            break
    assert terminated and info["is_success"]
    assert env.unwrapped.observer.recommend().ndim == 1 + ("goal" in params)


def test_the_command_line_names_each_tasks_set(capsys):
    run = ["run", "--agent", "CertifiedRepBAI", "--num-tasks", "2", "--goal"]
    assert main([*run, "above:0.5", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["answer"] == {"0": ["0"], "1": ["1"]}
    assert main([*run, "above:2"]) == 0
    assert "(none)" in capsys.readouterr().out
    assert main(["info", "--goal", "above:0.4", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["gaps"]["min"] == pytest.approx(0.4)


def test_equal_options_are_no_tie_for_the_lower_bound():
    assert rb.lower_bound(rb.BAIInstance([[1, 0], [1, 0], [0, 1]], [[2, 0.2]]), goal="top:1") < math.inf
