import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_mean, make, play, sphere

import repbandit_gym as rb
from repbandit_agents.common.uncertainty import fresh_states, most_uncertain
from repbandit_gym.bench import bench, read_results
from repbandit_gym.cli import main
from repbandit_gym.interface.batches import RulePulls
from repbandit_gym.interface.streams import Stream

pytestmark = pytest.mark.slow

FAMILY = "BPI-Continuous"


def on_circle(rng, count):
    """Two actions: a random unit vector, and its opposite."""
    return sphere(rng, count, 1, 2) * [[1], [-1]]


def circle(thetas=((1, 0),), sampler=on_circle, **params):
    return make(FAMILY, instance=rb.ContinuousInstance(sampler, thetas, feature_bound=1), **params).unwrapped


def test_a_score_agrees_with_its_closed_form_within_the_stated_error():
    angles = np.array([0, 0.3, 0.575, 1, np.pi])
    score = circle([[1, 0]] * 5).score(np.column_stack([np.cos(angles), np.sin(angles)]))
    regrets = 2 / np.pi * (1 - np.cos(angles))
    assert (np.abs(score.regrets - regrets) <= 4.5 * score.standard_errors).all()
    assert score.standard_errors.max() <= 0.001 and score.task_correct.tolist() == [True, True, False, False, False]
    with pytest.raises(rb.InputError, match=r"weights of shape \(1, 2\)"):
        circle().score([[0, 1, 0]])


def test_logged_contexts_are_scored_exactly_also_when_shuffled_or_stored(tmp_path):
    table, weights = rb.make_instance("skewed", "BPI"), np.random.default_rng(0).standard_normal((50, 5))
    finite = make("BPI", instance=table, shuffle_seed=1).unwrapped
    rb.save_instance(rb.make_instance(table, FAMILY), tmp_path / "logged.npz")
    score = make(FAMILY, instance=tmp_path / "logged.npz", shuffle_seed=1).unwrapped.score(weights)
    assert np.allclose(score.regrets, finite.score(finite.problem.greedy(weights)).regrets)
    assert not score.standard_errors.any()
    with pytest.raises(rb.InputError, match="sampler cannot be stored"):
        rb.save_instance(circle().instance, tmp_path / "sampler.npz")
    with pytest.raises(rb.InputError, match="use it with RepBPI-Continuous-v0"):
        make("BPI", instance=tmp_path / "logged.npz")


@pytest.mark.parametrize(
    ("fault", "message"), [(np.nan, "NaN and inf"), (np.inf, "NaN and inf"), (1.01, "past feature_bound=1")]
)
def test_bad_features_are_refused_whenever_they_come(fault, message):
    factor = [1]
    env = circle(sampler=lambda rng, count: on_circle(rng, count) * factor[0])
    env.reset(seed=0)
    factor[0] = fault
    for pull in (lambda: env.step((0, 0)), lambda: env.pull_batch(rb.Pulls([[5, 5]]))):
        with pytest.raises(rb.InputError, match=message):
            pull()
    assert env.pulls == 0
    with pytest.raises(rb.InputError, match=message):
        circle(sampler=lambda rng, count: on_circle(rng, count) * fault)


def test_bad_instances():
    for contexts, bound, message in [
        (on_circle, None, "needs a `feature_bound`"),
        (lambda rng, count: np.ones((3, 2, 2)), 2, "return real numbers of shape"),
        (lambda count: None, 1, r"sample\(rng, count\)"),
        (np.ones((3, 2, 2)), 1, "past feature_bound"),
        (np.ones((3, 2)), None, r"\(N, A, d\)"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            rb.ContinuousInstance(contexts, [[1, 0]], feature_bound=bound)
    with pytest.raises(rb.InputError, match="set `epsilon`"):
        play("CertifiedRepBPI", setting=FAMILY, epsilon=0)
    with pytest.raises(rb.InputError, match="features_of"):
        circle().problem.features[circle().reset()[0]]


def test_rewards_that_leave_their_range_are_refused():
    top = [1]
    env = circle([[2, 0]], lambda rng, count: np.abs(on_circle(rng, count)) / 2 * top[0], noise="bernoulli")
    env.reset(seed=0)
    assert env.step((0, 0))[1] in (0, 1)
    top[0] = 2
    with pytest.raises(rb.InputError, match="outside"):
        env.pull_batch(rb.Pulls([[50, 50]]))


def test_a_reward_is_that_of_the_context_that_was_shown():
    env = make(FAMILY, instance="patients", noise_std=0, shuffle_seed=2).unwrapped
    context, _ = env.reset(seed=0)
    for step in range(100):
        mean, context[:] = context[step % 3] @ env.instance.thetas[7], 0
        context, reward, *_ = env.step((7, step % 3))
        assert reward == pytest.approx(mean) and np.count_nonzero(context) == 12 and context in env.observation_space


@given(st.integers(0, 999), st.integers(1, 60))
def test_a_stream_keeps_the_sums_of_products(seed, count):
    rng, stream = np.random.default_rng(seed), Stream(3, 2, 4)
    rows, actions = rng.integers(3, size=count), rng.integers(2, size=count)
    contexts, rewards = rng.standard_normal((count, 2, 4)), rng.standard_normal(count)
    for part in np.array_split(np.arange(count), min(count, 3)):
        stream.add(rows[part], contexts[part], actions[part], rewards[part])
    tally, lines = stream.tally(), np.column_stack([contexts[np.arange(count), actions], rewards])
    assert np.array_equal(tally.seen, contexts) and tally.total == count
    for row, factor in enumerate(tally.factors):
        assert np.allclose(factor.T @ factor, lines[rows == row].T @ lines[rows == row])
        assert tally.squares[tally.rows == row].sum() == pytest.approx((rewards[rows == row] ** 2).sum())


@pytest.mark.thorough
def test_a_batch_has_flat_memory_and_the_right_moments():
    env, peaks = make(FAMILY, num_tasks=2).unwrapped, []
    for count in (20_000, 100_000):
        env.reset(seed=0)
        tracemalloc.start()
        tally = env.pull_batch(rb.Pulls(np.full((2, 5), count)))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    lines = tally.factors[1]
    theta, (residual,), *_ = np.linalg.lstsq(lines[:, :5], lines[:, 5])
    assert peaks[1] < 1.05 * peaks[0] and np.allclose(theta, env.instance.thetas[1], atol=4.5 * np.sqrt(1 / count))
    assert residual / (5 * count) == pytest.approx(1, abs=0.01)
    with pytest.raises(rb.ScheduleError):
        env.pull_batch(rb.Pulls(np.full((2, 5), 10**20)))


def test_a_rule_meets_each_context_in_its_turn():
    env = make(FAMILY, num_tasks=2, budget=70).unwrapped
    first, _ = env.reset(seed=0)
    tally = env.pull_batch(RulePulls(most_uncertain, np.eye(5), fresh_states(2, 5, 1.0), 50))
    assert np.array_equal(tally.seen[0], first) and tally.total == 70
    for factor, contexts in zip(tally.factors, np.split(tally.seen, [50]), strict=True):
        gram = np.eye(5)
        for context in contexts:
            pulled = context[np.round(np.vecdot(context @ np.linalg.inv(gram), context), 9).argmax()]
            gram += np.outer(pulled, pulled)
        assert np.allclose(factor[:, :5].T @ factor[:, :5], gram - np.eye(5))


@pytest.mark.parametrize("name", ["CDouExpDes", "IndRFLinUCB", "UniformBPI", "BayesRepBPI", "CertifiedRepBPI"])
@pytest.mark.thorough
def test_a_sampler_over_a_table_gives_the_results_of_the_table(name):
    """The table is so large that no bound gains from its size."""
    table = rb.make_instance("random", "BPI", num_tasks=4, dim=3, rank=1, num_arms=3, num_contexts=300)
    params = {"instance": table, "epsilon": 0.3, "delta": 0.1, "budget": 200 if name == "UniformBPI" else None}
    finite, fresh = (
        np.array(
            [(r.samples, r.regrets.mean()) for r in (play(name, seed=s, setting=own, **params) for s in range(12))]
        )
        for own in ("BPI", FAMILY)
    )
    assert_mean(fresh - finite, 0)


@pytest.mark.parametrize("name", ["CDouExpDes", "IndRFLinUCB", "BayesRepBPI", "CertifiedRepBPI", "PerTask"])
@pytest.mark.thorough
def test_agents_run_pull_by_pull_and_pass_their_check(name):
    flags = ["--param", "agent=CertifiedRepBPI"] * (name == "PerTask")
    assert main(["check-agent", name, "--env", f"Rep{FAMILY}-v0", "--env-param", "epsilon=0.6", *flags]) == 0


@pytest.mark.thorough
def test_commands_and_benchmarks(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "import repbandit_gym as rb\n"
        "def build(rng, size=2):\n"
        "    sample = lambda rng, count: rng.uniform(-1, 1, (count, 3, size))\n"
        "    return rb.ContinuousInstance(sample, rng.normal(size=(4, size)), feature_bound=size)\n"
    )
    flags = ["--env", f"Rep{FAMILY}-v0", "--instance", f"{tmp_path}/mine.py:build", "--env-param", "size=3"]
    assert main(["info", *flags]) == main(["run", *flags, "--agent", "RandomPulls", "--budget", "300"]) == 0
    assert "with standard errors up to" in capsys.readouterr().out
    envs = [{"id": flags[1], "label": name, "instance": name} for name in (flags[3], "anisotropic")]
    bench({"runs": 2, "envs": envs, "agents": [{"name": "CertifiedRepBPI"}]}, tmp_path / "out", jobs=1)
    assert [(r["correct"], r["guarantee"]) for r in read_results(tmp_path / "out")] == [(True, "proven")] * 4


def test_a_huge_column_hides_no_other_from_the_certificate():
    def sample(rng, count):
        return np.stack([np.full((count, 2), 1.7e9), rng.choice([-0.4, 0.4], (count, 1)) * [1, -1]], axis=2)

    instance = rb.ContinuousInstance(sample, [[0.5 / 1.7e9, 1]], feature_bound=1.71e9)
    with pytest.warns(rb.AssumptionWarning, match="scale the columns"):
        env = gym.make(f"Rep{FAMILY}-v0", instance=instance, noise="bernoulli", budget=5000)
    assert rb.run(agent := rb.make_agent("CertifiedRepBPI"), env, seed=0).truncated and not agent.certified.any()


def test_an_agent_driven_by_hand_refuses_a_context_past_the_limit():
    agent = rb.make_agent("CertifiedRepBPI")
    agent.reset(circle().problem, np.random.default_rng(0))
    with pytest.raises(rb.InputError, match="feature_limit=1"):
        agent.act(2 * np.eye(2))
