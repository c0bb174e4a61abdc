import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from support import Counting, make, play

import repbandit_gym as rb
from repbandit_gym.envs.core import RepBAIEnv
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
    assert rb.run(rb.make_agent("LinGapE"), env, seed=0).guarantee == ("proof void" if changed else "unfinished")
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


class Drifting(gym.Wrapper):
    """Sets the env's context itself, so that contexts no longer follow their distribution."""

    def step(self, action):
        _, *rest = self.env.step(action)
        self.unwrapped._context = 0
        return 0, *rest


class Replaying(gym.Wrapper):
    """Seeds the env again after each pull, so that the noise repeats."""

    def step(self, action):
        _, *rest = self.env.step(action)
        self.steps = getattr(self, "steps", 0) + 1
        return self.env.reset(seed=0)[0], rest[0], False, self.steps == 50, {}


@pytest.mark.parametrize(
    ("wrap", "changed"),
    [
        (lambda env: gym.wrappers.TransformObservation(env, lambda context: (context + 1) % 5, None), "contexts"),
        (lambda env: gym.wrappers.DelayObservation(env, 1), "contexts"),
        (Drifting, "contexts"),
        (Replaying, "episode"),
    ],
)
def test_a_wrapper_that_changes_the_context_voids_the_proof(wrap, changed):
    env = wrap(make("BPI", num_tasks=2, budget=3000))
    with pytest.warns(rb.AssumptionWarning, match=f"changes the {changed}"):
        result = rb.run(rb.make_agent("CertifiedRepBPI"), env, seed=0)
    assert result.guarantee == "proof void" and not result.certified.any()


def test_rounding_that_matters_beside_the_noise_voids_the_proof():
    env = make(instance=rb.BAIInstance(np.eye(2), [[1e6, 1e6 + 0.02]]), noise_std=0.01, budget=500)
    with pytest.warns(rb.AssumptionWarning, match="changes the rewards"):
        result = rb.run(rb.make_agent("LinGapE"), gym.wrappers.TransformReward(env, np.float32), seed=0)
    assert result.guarantee == "proof void"


@pytest.mark.parametrize("stepwise", [False, True])
@pytest.mark.parametrize("name", ["CertifiedRepBAI", "CertifiedRepBPI", "LinGapE", "IndRAGE", "PerTask"])
def test_a_run_that_its_budget_cuts_short_is_unfinished(name, stepwise):
    cut = play(name, num_tasks=2, budget=30, stepwise=stepwise)
    assert cut.guarantee == "unfinished" and not cut.certified.any()
    whole = play(name, num_tasks=2, budget=10**5, noise_std=0.2, stepwise=stepwise)
    assert whole.guarantee == "proven" and whole.certified.all()


def test_the_tasks_that_were_certified_before_the_cut_stay_so():
    result = play("CertifiedRepBAI", instance=rb.BAIInstance(np.eye(2), [[5, 0], [0.01, 0]]), budget=300)
    assert result.guarantee == "unfinished" and result.certified.tolist() == [True, False]


def test_a_run_that_a_wrapper_ends_is_unfinished():
    class Ending(gym.Wrapper):
        def step(self, action):
            observation, reward, *_ = self.env.step(action)
            return observation, reward, self.unwrapped.pulls == 20, False, {}

    assert rb.run(rb.make_agent("LinGapE"), Ending(make(num_tasks=2)), seed=0).guarantee == "unfinished"


def test_a_copy_that_has_spent_its_part_of_the_budget_has_proven_nothing():
    template = rb.make_agent("LinGapE")
    template.mode = "any"
    env = make(instance=rb.BAIInstance(np.eye(2), [[5, 0], [0.01, 0]]), budget=200)
    result = rb.run(rb.make_agent("PerTask", agent=template), env, seed=0)
    assert result.guarantee == "unfinished" and result.certified.tolist() == [True, False]


@pytest.mark.parametrize("name", ["LinGapE", "IndRAGE", "PerTask"])
def test_a_reward_outside_the_range_voids_any_proof(name):
    agent = rb.make_agent(name)
    agent.reset(rb.Problem(np.eye(2), 1, 1, reward_range=(0, 1)), np.random.default_rng(0))
    rewards = iter([7.0])
    with pytest.warns(rb.AssumptionWarning, match="outside reward_range"):
        while action := agent.act(0):
            agent.observe(0, action, next(rewards, action[1]))
    assert agent.guarantee == "proof void"


@pytest.mark.filterwarnings("ignore::repbandit_gym.AssumptionWarning")
@pytest.mark.parametrize(("sign", "label"), [(1, "proven"), (-1, "proof void")])
def test_a_subclass_that_changes_the_rewards_voids_the_proof(sign, label):
    class Signed(RepBAIEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, sign * reward, *rest

    env = Signed(rb.BAIInstance(np.eye(2), [[2, 0]]))
    assert rb.run(rb.make_agent("CertifiedRepBAI"), env, seed=0).guarantee == label
