"""The goal of a mean regret, from the envs to the command line."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
from support import make

import repbandit_gym as rb
from repbandit_gym.cli import main
from repbandit_gym.conformance import check_agent

MEAN = "mean-regret"
# Arm 0 is best in both tasks. Arm 1 loses 0.9 - 0.7 in the first, which rounds to just above 0.2.
TABLE = rb.BAIInstance(np.eye(2), [[0.9, 0.7], [1.0, 0.0]], rank=2)


class Claims:
    """Pulls three times, answers [1, 0], and claims the bound that it is given."""

    guarantee = "proven"

    def __init__(self, bound=None):
        self.regret_bound = bound

    def reset(self, problem, rng):
        self.pulls = 0
        self.num_tasks = problem.num_tasks

    def act(self, observation):
        return (0, 0) if self.pulls < 3 else None

    def observe(self, observation, action, reward):
        self.pulls += 1

    def recommend(self):
        return [1] + [0] * (self.num_tasks - 1)


@pytest.mark.parametrize(
    ("own", "params", "guarantee", "bound"),
    [
        (0.15, {}, "proven", 0.15),
        (0.12, {"budget": 2}, "proven", 0.12),
        (0.16, {}, "unfinished", 0.16),
        (math.inf, {}, "unfinished", math.inf),
        (math.nan, {}, "unfinished", math.inf),
        (-1, {}, "unfinished", math.inf),
        (None, {}, "proven", 0.15),
        (None, {"budget": 2}, "unfinished", math.inf),
        (0.1, {"item_std": 1}, "proof void", None),
        (0.1, {"budget": 2, "goal": "best-arm"}, "unfinished", 0.1),
    ],
)
def test_what_a_bound_proves(own, params, guarantee, bound):
    result = rb.run(Claims(own), make(instance=TABLE, epsilon=0.15, **{"goal": MEAN} | params), seed=0)
    assert (result.guarantee, result.regret_bound) == (guarantee, bound)
    assert not result.certified.any()


@pytest.mark.parametrize(
    ("goal", "epsilon", "correct"), [(MEAN, 0.1, True), (MEAN, 0.0999, False), ("best-arm", 0.1, False)]
)
def test_a_run_and_its_checkpoints_are_scored_by_the_goal(goal, epsilon, correct):
    result = rb.run(Claims(), make(instance=TABLE, epsilon=epsilon, goal=goal), seed=0, checkpoints=[1])
    assert result.correct == result.checkpoints[1].correct == correct
    assert result.task_correct.tolist() == [False, True]
    assert result.goal == goal
    assert ("on average" in result.promise) == (goal == MEAN)


@pytest.mark.parametrize("env_id", rb.ENV_IDS)
def test_every_env_takes_the_goal(env_id):
    env = gym.make(env_id, goal=MEAN, num_tasks=3, budget=5)
    env.reset(seed=0)
    assert env.unwrapped.problem.goal == rb.MeanRegret()
    if gym.spec(env_id).vector_entry_point:
        assert gym.make_vec(env_id, 2, goal=MEAN).problem.goal == rb.MeanRegret()
    with pytest.raises(rb.InputError, match=MEAN):
        gym.make(env_id, goal="mean_regret")


def test_an_episode_succeeds_by_the_goal():
    env = gym.make("RepBAI-FixedBudget-v0", goal=MEAN, epsilon=0.4, budget=4)
    successes = []
    for seed in range(20):
        env.reset(seed=seed)
        info = [env.step((task, 0))[-1] for task in range(4)][-1]
        assert info["is_success"] == (info["simple_regret"] <= 0.4)
        successes.append(info["is_success"])
    assert any(successes) and not all(successes)


def test_fresh_contexts_are_sampled_until_the_mean_is_clear():
    def sample(rng, count):
        return rng.uniform(0, 1, (count, 2, 1))

    # Always the worse of two uniform actions loses 1/3, so the mean over the two tasks is 1/6.
    instance = rb.ContinuousInstance(sample, [[1.0], [1.0]], rank=1, feature_bound=1)
    for epsilon in (1 / 6 - 0.001, 1 / 6 + 0.001):
        env = gym.make("RepBPI-Continuous-v0", instance=instance, epsilon=epsilon, goal=MEAN)
        score = env.unwrapped.score([[-1.0], [1.0]])
        assert score.correct == (epsilon > 1 / 6)
        assert abs(score.regrets.mean() - epsilon) > 4 * score.standard_errors.mean()


def test_ties_at_epsilon_0_are_refused():
    with pytest.warns(rb.TieWarning):
        env = gym.make("RepBAI-v0", instance=rb.BAIInstance(np.eye(2), [[1, 1], [1, 0]], rank=2), goal=MEAN)
    with pytest.raises(rb.InputError, match="tied"):
        rb.run(Claims(), env)


@pytest.mark.parametrize("name", [name for name in rb.agent_names() if name not in ("SB3", "Exhaustive")])
def test_every_agent_runs_under_the_goal(name):
    agent = rb.make_agent(name)
    env = make("BPI" if agent.setting == "BPI" else "BAI", num_tasks=3, epsilon=0.3, budget=90, goal=MEAN)
    result = rb.run(agent, env, seed=0)
    assert result.correct == (result.regrets.mean() <= 0.3)
    assert not result.certified.any()
    assert (result.regret_bound is None) == (result.guarantee in ("heuristic", "proof void"))


@pytest.mark.parametrize(("own", "guarantee"), [(0.1, "proven"), (0.3, "unfinished")])
def test_per_task_judges_its_copies_by_their_bounds(own, guarantee):
    agent = rb.make_agent("PerTask", agent=Claims(own))
    assert rb.run(agent, make(instance=TABLE, epsilon=0.2, goal=MEAN), seed=0).guarantee == guarantee


def test_check_agent_checks_the_form_of_a_bound(capsys):
    name = f"{__file__}:Claims"
    assert main(["check-agent", name, "--goal", MEAN, "--param", "bound=inf"]) == 0
    assert "ok    the regret bound" in capsys.readouterr().out
    faulty = [finding.check for finding in check_agent(name, {"goal": MEAN}, bound=-1) if finding.fault]
    assert faulty == ["the regret bound"]


def test_the_commands_name_the_promise(capsys):
    def printed(*arguments):
        main([*arguments, "--num-tasks", "3", "--epsilon", "0.25", "--goal", MEAN])
        return " ".join(capsys.readouterr().out.split())

    promise = rb.MeanRegret().promise(0.25)
    assert f"with probability 1 - delta, {promise}" in printed("run", "--agent", "IndRAGE")
    cut_short = printed("run", "--agent", "IndRAGE", "--budget", "5")
    assert "not proven" in cut_short and "infinite" in cut_short and "wrong" not in cut_short
    facts = json.loads(printed("run", "--agent", "IndRAGE", "--budget", "5", "--json"))
    assert (facts["goal"], facts["guarantee"], facts["regret_bound"]) == (MEAN, "unfinished", None)
    assert "lower bound" not in printed("info")
    facts = json.loads(printed("info", "--json"))
    assert facts["lower_bound_full"] is facts["lower_bound_basis_known"] is None
