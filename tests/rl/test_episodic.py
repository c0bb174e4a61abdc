import gymnasium as gym
import numpy as np
import pytest
from support import consistent_with, make

import repbandit_gym as rb
from repbandit_gym.rl.observer import CELL_FEATURES, Observer
from repbandit_gym.wrappers import ActionMask, FlatAction, StatisticsObservation

pytestmark = pytest.mark.slow

every_id = pytest.mark.parametrize("env_id", [env_id for env_id in rb.ENV_IDS if "-Fixed" in env_id])


def episode(env, seed):
    """Random pulls until the end: the rewards, and the last step."""
    env.reset(seed=seed)
    env.action_space.seed(seed)
    rewards = []
    while True:
        step = env.step(env.action_space.sample())
        rewards.append(step[1])
        assert step[0] in env.observation_space
        if step[2] or step[3]:
            return np.array(rewards), step


@every_id
def test_each_reset_draws_an_instance_unless_it_is_fixed(env_id):
    def thetas(env, seed):
        env.reset(seed=seed)
        return env.unwrapped.instance.thetas.tobytes()

    env, fixed = gym.make(env_id), gym.make(env_id, instance_seed=3)
    assert thetas(env, 0) == thetas(env, 0) != thetas(env, None)
    assert thetas(fixed, 0) == thetas(fixed, 1)


@every_id
@pytest.mark.parametrize("gamma", [1.0, 0.95])
def test_shaping_adds_the_same_to_every_return(env_id, gamma):
    plain, shaped = (gym.make(env_id, instance_seed=0, shaping=shaping, gamma=gamma) for shaping in (False, True))
    extras = [episode(shaped, seed)[0] - episode(plain, seed)[0] for seed in range(3)]
    totals = [extra @ gamma ** np.arange(len(extra)) for extra in extras]
    assert totals == pytest.approx([totals[0]] * 3) and np.count_nonzero(extras[0]) > len(extras[0]) / 2


@pytest.mark.parametrize("setting", ["BAI", "BPI"])
def test_the_fixed_budget_return_is_minus_the_regret(setting):
    env = gym.make(f"Rep{setting}-FixedBudget-v0", budget=10)
    rewards, (_, _, terminated, _, info) = episode(env, 0)
    regret = env.unwrapped.score(env.unwrapped.observer.recommend()).regrets.mean()
    assert terminated and len(rewards) == 10 and -rewards.sum() == regret == info["simple_regret"] > 0


@pytest.mark.thorough
def test_the_stopping_rule_keeps_delta():
    ends = [episode(gym.make("RepBAI-FixedConfidence-v0", delta=0.2), seed)[1] for seed in range(40)]
    assert sum(end[2] for end in ends) >= 38
    assert consistent_with(0.2, sum(end[2] and not end[4]["is_success"] for end in ends), 40)


def test_the_observer_is_ridge_regression():
    rng = np.random.default_rng(0)
    arms, pulled, rewards = rng.standard_normal((6, 3)), rng.integers(6, size=30), rng.standard_normal(30)
    problem = rb.Problem(arms, 1, 1, delta=0.1, epsilon=0.2, noise_std=0.5, theta_bound=2)
    observer = Observer(problem)
    for arm, reward in zip(pulled, rewards, strict=True):
        observer.update(0, 0, arm, reward)
    gram = arms[pulled].T @ arms[pulled] + np.eye(3) * 3 / 16
    means = arms @ np.linalg.solve(gram, rewards @ arms[pulled])
    cells = dict(zip(CELL_FEATURES, observer.vector(0)[:36].reshape(6, 6), strict=True))
    assert cells["estimate"] == pytest.approx(means / (2 * problem.feature_bound), abs=1e-6)
    leads = np.delete(arms[means.argmax()] - arms, means.argmax(), axis=0)
    radius = np.sqrt(2 * np.log(10) + np.linalg.slogdet(gram * 16 / 3)[1]) + np.sqrt(3)
    widths = 0.5 * radius * np.sqrt(np.diag(leads @ np.linalg.solve(gram, leads.T)))
    assert observer.progress[0] == pytest.approx(
        ((np.delete(means.max() - means, means.argmax()) + 0.2) / widths).min()
    )


@pytest.mark.parametrize("goal", ["best-arm", "top:2", "above:0"])
def test_the_observation_does_not_depend_on_when_it_was_last_asked_for(goal):
    rng = np.random.default_rng(0)
    available = np.ones((5, 6), dtype=bool)
    available[3, 4] = False
    problem = rb.Problem(rng.standard_normal((6, 3)), 5, 2, noise_std=1, theta_bound=2, available=available, goal=goal)
    watched, unwatched = Observer(problem), Observer(problem)
    for _ in range(40):
        pull = (rng.integers(5), rng.integers(4), rng.standard_normal())
        watched.update(0, *pull), unwatched.update(0, *pull)
        if rng.random() < 0.7:
            watched.vector(0), watched.vector(0)
    assert watched.vector(0) == pytest.approx(unwatched.vector(0), abs=1e-6)


@pytest.mark.parametrize("flat_first", [False, True])
def test_wrappers_compose_and_masks_rule_out_certified_tasks(flat_first):
    base = make(num_tasks=2, dim=2, rank=1)
    env = StatisticsObservation(FlatAction(base)) if flat_first else FlatAction(StatisticsObservation(base))
    env = ActionMask(env)
    env.reset(seed=0)
    for step in range(600):
        env.step(2 + step % 2)
    assert env.action_masks().tolist() == [True, True, False, False]
    assert gym.make(env.spec).observation_space == env.observation_space
    for bad in (4, -1, 0.5):
        with pytest.raises(rb.InputError, match="action"):
            env.step(bad)


def test_misplaced_wrappers_name_the_cure():
    with pytest.raises(rb.InputError, match="StatisticsObservation"):
        ActionMask(FlatAction(make()))
    with pytest.raises(rb.InputError, match="FlatAction"):
        ActionMask(StatisticsObservation(make()))


def test_ordinary_agents_get_the_samples_through_any_of_these():
    plain = rb.run(rb.make_agent("LinGapE"), make(num_tasks=2), seed=0, stepwise=True)
    wrapped = rb.run(rb.make_agent("LinGapE"), FlatAction(StatisticsObservation(make(num_tasks=2))), seed=0)
    assert wrapped.samples == plain.samples
    result = rb.run(rb.make_agent("Uniform"), gym.make("RepBAI-FixedBudget-v0", noise_std=1e-4), seed=0)
    assert result.correct and result.samples == 96


def test_a_loose_norm_bound_certifies_nothing_early():
    observer = Observer(rb.Problem(np.eye(2), 1, 1, theta_bound=1e9))
    observer.update(0, 0, 0, 1.0), observer.update(0, 0, 1, 0.0)
    assert observer.progress[0] < 0.2


@every_id
def test_a_time_limit_becomes_the_budget_so_the_answer_is_scored(env_id):
    made = gym.make(env_id, max_episode_steps=5)
    for env in (
        made,
        gym.make(made.spec),
        gym.make_vec(env_id, vectorization_mode="sync", max_episode_steps=5).envs[0],
    ):
        env.reset(seed=0)
        *_, (_, reward, _, truncated, info) = [env.step((0, 0)) for _ in range(5)]
        assert truncated and reward == (-1 if "Confidence" in env_id else -info["simple_regret"]) < 0


def test_a_time_limit_around_the_env_warns():
    env = gym.wrappers.TimeLimit(gym.make("RepBAI-FixedBudget-v0"), 2)
    with pytest.warns(UserWarning, match=r"cut at 2 pulls.*set `budget`"):
        for _ in range(4):
            env.reset(), env.step((0, 0)), env.step((0, 0))
