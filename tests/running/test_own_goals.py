"""A user's own goal is scored as the user says, and no agent proves another in its place."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from running.own_goals import BeatsTheControl, Reworded, RootMeanSquare
from support import consistent_with

import repbandit_gym as rb
from repbandit_agents import Uniform
from repbandit_gym.bench import bench, read_results, report
from repbandit_gym.cli import main

pytestmark = pytest.mark.slow

FILE = Path(__file__).with_name("own_goals.py")
MEANS = [[0.5, 0.601, 0.399], [0.5, 0.399, 0.9]]  # Three arms are just over epsilon from the control.


def env_with(goal, **options):
    return gym.make("RepBAI-v0", instance=rb.BAIInstance(np.eye(3), MEANS), epsilon=0.1, goal=goal, **options)


def test_the_regret_of_a_pair_goal_is_its_worst_needed_pair():
    score = env_with(BeatsTheControl()).unwrapped.score([[False, False, False], [False, False, True]])
    assert score.regrets == pytest.approx([0.101, 0]) and score.task_correct.tolist() == [False, True]


@pytest.mark.parametrize(
    "rewards",
    [{"noise_std": 0.5}, {"noise": "bernoulli"}, {"noise_std": 0.5, "item_std": 1, "reveal_noise": False}],
    ids=["gaussian", "range", "items"],
)
@pytest.mark.thorough
def test_the_certified_agent_proves_a_pair_goal_within_delta(rewards):
    env = env_with(BeatsTheControl(), delta=0.2, **rewards)
    results = [rb.run(rb.make_agent("CertifiedRepBAI"), env, seed=seed) for seed in range(25)]
    assert {result.guarantee for result in results} == {"proven"}
    assert consistent_with(0.2, sum(not result.correct for result in results), 25)


def test_a_pair_goal_is_proven_under_a_learned_subspace():
    env = gym.make("RepBAI-v0", num_tasks=200, epsilon=0.5, goal=BeatsTheControl)
    for name in ("CertifiedRepBAI", "OracleRepBAI"):
        result = rb.run(rb.make_agent(name), env, seed=0)
        assert result.correct and result.guarantee == "proven"


def test_an_agent_refuses_a_goal_that_it_has_not_declared():
    for name, goal in [("CertifiedRepBAI", RootMeanSquare()), ("LinGapE", BeatsTheControl())]:
        with pytest.raises(rb.InputError, match="does not list"):
            rb.run(rb.make_agent(name), env_with(goal))


def test_an_agent_may_declare_a_goal_by_its_name():
    class Mine(Uniform):
        goals = ("rms-regret",)

    assert rb.run(Mine(), env_with(RootMeanSquare(), budget=60, noise_std=0.001), seed=0).correct


def test_an_agent_that_declares_nothing_runs_on_a_subclass_without_a_proof():
    env = gym.make("RepBPI-v0", num_tasks=2, epsilon=0.5, goal=RootMeanSquare())
    assert rb.run(rb.make_agent("CertifiedRepBPI"), env, seed=0).guarantee == "proof void"


def test_a_subclass_that_changes_only_words_is_the_same_goal():
    result = rb.run(rb.make_agent("CertifiedRepBAI"), env_with(Reworded()), seed=0)
    assert (result.guarantee, result.promise) == ("proven", "little is lost: 0.1")


def test_what_cannot_take_a_goal_says_so(tmp_path):
    with pytest.raises(rb.InputError, match="stores its goal by name"):
        rb.Study.create(tmp_path / "study", ["x"], ["a", "b"], epsilon=0.1, goal=RootMeanSquare())
    with pytest.raises(rb.InputError, match="only for the built-in goals"):
        rb.lower_bound(rb.make_instance(), 0.1, goal=BeatsTheControl())
    with pytest.raises(rb.InputError, match="by their numbers"):
        gym.make("RepBAI-v0", instance="untidy", epsilon=0.1, goal=BeatsTheControl())
    with pytest.raises(rb.InputError, match="lacks name"):
        env_with(type("Bare", (), {"regrets": None})())


@pytest.mark.thorough
def test_a_goal_in_a_file_works_in_a_benchmark_and_on_the_command_line(tmp_path, capsys):
    goal = f"{FILE}:BeatsTheControl"
    env = {"id": "RepBAI-v0", "instance": "random", "num_tasks": 2, "epsilon": 0.5, "goal": goal}
    bench({"runs": 2, "env": env, "agents": [{"name": "CertifiedRepBAI"}]}, tmp_path, jobs=1)
    assert {(run["goal"], run["guarantee"]) for run in read_results(tmp_path)} == {("beats-control", "proven")}
    assert "beats-control" in report(tmp_path)
    for command in (["info"], ["run", "--agent", "Uniform", "--budget", "500"]):
        assert main([*command, "--goal", goal, "--epsilon", "0.5"]) == 0 and "beats-control" in capsys.readouterr().out
