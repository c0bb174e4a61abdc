import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from support import Counting, make

import repbandit_gym as rb
from repbandit_gym.instances.base import Replicates
from repbandit_gym.running.labels import guarantee_on
from repbandit_gym.wrappers import FlatAction, StatisticsObservation


def test_a_proof_is_void_where_the_env_breaks_it():
    replayed = rb.BAIInstance(np.eye(2), [[1, 0]], replicates=Replicates([[2, 1]], [-1, 1, 0]))
    sharing, alone = (rb.make_agent("CertifiedRepBAI", share=share) for share in (True, False))
    for env, expected in [
        (make(), ["proven", "proven"]),
        (make(noise="uniform"), ["proof void", "proven"]),
        (make(instance="outliers"), ["proof void", "proven"]),
        (make(instance=replayed, noise="replay"), ["proof void", "proof void"]),
    ]:
        assert [guarantee_on(agent, env) for agent in (sharing, alone)] == expected


@pytest.mark.parametrize(
    ("rank", "params", "expected"),
    [
        (2, {"rank": 3}, "proof void"),
        (3, {"instance": "outliers"}, "proven"),
        (None, {"instance": "outliers"}, "proof void"),
        (5, {"noise": "uniform"}, "proven"),
    ],
)
def test_the_label_checks_the_rank_that_the_agent_trusts(rank, params, expected):
    assert rb.run(rb.make_agent("CertifiedRepBAI", rank=rank), make(**params), seed=0).guarantee == expected


def test_a_huge_theta_hides_no_false_rank():
    instance = rb.BAIInstance(np.eye(3), [[1e12, 0, 0], [0, 1, 0], [0, 0, 1]], 1)
    assert guarantee_on(rb.make_agent("CertifiedRepBAI"), make(instance=instance)) == "proof void"


def test_the_papers_theorems_need_their_diversity():
    agent = rb.make_agent("DouExpDes", constants="proof")
    envs = (make(), make(theta_bound=3), make(instance="weak-diversity"))
    assert [guarantee_on(agent, env) for env in envs] == ["proven", "proof void", "proof void"]


@pytest.mark.parametrize(
    ("wrap", "changed"),
    [
        (gym.wrappers.NormalizeReward, "rewards"),
        (lambda env: gym.wrappers.ClipReward(env, -2, 2), "rewards"),
        (lambda env: gym.wrappers.StickyAction(env, 0.3), "actions"),
        (Counting, None),
        (lambda env: gym.wrappers.TransformReward(env, np.float32), None),
        (lambda env: FlatAction(StatisticsObservation(env)), None),
    ],
)
def test_a_wrapper_that_changes_the_data_voids_the_proof(wrap, changed, recwarn):
    env = wrap(make(num_tasks=2, budget=400))
    assert rb.run(rb.make_agent("LinGapE"), env, seed=0).guarantee == ("proof void" if changed else "proven")
    assert [f"changes the {changed}" in str(warning.message) for warning in recwarn] == [True] * bool(changed)
    assert "step" not in vars(env.unwrapped)


@pytest.mark.parametrize("name", ["LinGapE", "IndRAGE", "PerTask"])
def test_a_noise_level_that_was_not_given_proves_nothing(name):
    agent = rb.make_agent(name)
    with pytest.warns(rb.AssumptionWarning, match="no `noise_std`"):
        problem = dataclasses.replace(rb.Problem(np.eye(2), 2, 1, theta_bound=1), delta=0.1)
        agent.reset(problem, np.random.default_rng(0))
    assert problem.noise_std == 1 and agent.guarantee == "proof void" and agent.act(0)
    assert rb.run(agent, make(num_tasks=1), seed=0).guarantee == "proven"


def test_a_table_without_a_noise_level_warns(tmp_path, recwarn):
    (tmp_path / "t.csv").write_text("task,a,b\nt,1,2\n")
    gym.make("RepBAI-v0", instance=tmp_path / "t.csv", noise_std=1)
    assert not recwarn
    with pytest.warns(rb.AssumptionWarning, match="set `noise_std`"):
        gym.make("RepBAI-v0", instance=tmp_path / "t.csv")
