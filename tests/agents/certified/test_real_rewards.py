"""Rewards in a range, an unknown level, and claims that the data refutes."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import consistent_with, make, play, real_table, table_features

import repbandit_gym as rb
from repbandit_agents.certified.certificate.bounded import Guesses, allowed_stakes, bounded_log_e_values, payoffs
from repbandit_agents.certified.certificate.noise import NoiseEvidence
from repbandit_agents.certified.certificate.streams import Stream
from repbandit_agents.common.geometry import geometry_of
from repbandit_gym.instances.base import Replicates

pytestmark = pytest.mark.slow

both = pytest.mark.parametrize("setting", ["BAI", "BPI"])


@given(st.floats(-1e6, 1e6), st.floats(1e-9, 1 - 1e-9))
def test_payoffs_are_positive_and_differ_by_the_rate(rate, mean):
    at_zero, at_one = payoffs(np.array(rate), np.array(mean))
    assert at_zero > 0 and at_one > 0 and at_one - at_zero == pytest.approx(rate, abs=1e-9)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("arms", [np.eye(2), np.array([[1.0, 0], [0, 1], [0.5, 0.5]])])
@given(seed=st.integers(0, 10**6), stake=st.floats(0.01, 30))
def test_the_mean_of_a_bounded_bet_is_at_most_that_of_the_true_lead(arms, binary, seed, stake):
    """Exactly, over all outcomes of two pulls of each arm, each reward taking one of two values."""
    rng, size = np.random.default_rng(seed), len(arms)
    means = arms @ rng.beta(0.5, 0.5, 2).clip(0.001, 0.999)
    lows, highs = means * rng.choice([0, 0.8], size), 1 - (1 - means) * rng.choice([0, 0.8], size)
    outcomes = (np.arange(4**size)[:, None] >> np.arange(2 * size) & 1).reshape(-1, 2, size)
    chances, count = (means - lows) / (highs - lows), len(outcomes)
    rewards, odds = np.where(outcomes, highs, lows), np.where(outcomes, chances, 1 - chances).prod(axis=(1, 2))
    guessed = means if seed % 2 else rng.uniform(0.01, 0.99, size)
    guesses = Guesses(
        *(np.tile(row, (count, 1)) for row in (guessed, rng.uniform(0.2, 5, size))), np.full(count, binary)
    )
    counts = np.full((count, size), 2.0)
    contrasts = geometry_of(arms).contrasts(counts, guesses.precisions, np.zeros(count, dtype=int))
    stakes = allowed_stakes(np.full(counts.shape, stake), contrasts, guesses)
    returns = bounded_log_e_values(stakes, contrasts, guesses, counts, rewards.sum(axis=1), 2 * rewards.var(axis=1))
    assert odds @ np.exp(returns[:, 1] - stakes[:, 1] * (means[0] - means[1])) <= 1 + 1e-9


def test_the_bounds_on_the_level_cover_at_all_times_and_close_in():
    rng, misses = np.random.default_rng(0), np.zeros(2)
    for _ in range(150):
        evidence, bounds = NoiseEvidence(), []
        for freedom in np.ceil(1.3 ** np.arange(40)):
            evidence.add(9 * rng.chisquare(freedom), freedom)
            bounds.append((evidence.lower(0.2), evidence.upper(0.2)))
        misses += [max(low for low, _ in bounds) > 3, min(high for _, high in bounds) < 3]
        assert bounds[-1] == pytest.approx((3, 3), rel=0.02)
    assert all(consistent_with(0.2, count, 150) for count in misses) and misses.sum() > 0


@pytest.mark.parametrize("rate", [0.002, 0.5])
def test_a_bounded_track_covers_and_follows_the_variance(rate):
    rng, count, pulls = np.random.default_rng(0), 20_000, 1000
    level = 0.2 * 21 * 2  # So that Lemma 7 has the level 0.2 at the first look.
    stream = Stream(table_features([[[0.0], [1.0]]]), np.eye(1), 1.0, np.zeros(count), level)
    ones = rng.binomial(pulls, rate, count).astype(float)
    stream.looks[:], stream.grams[:], stream.moments[:, 0] = 1, pulls, ones
    fit = stream.fit_bounded(np.arange(count), (ones * (1 - rate) ** 2 + (pulls - ones) * rate**2)[:, None, None], 1.0)
    widths = np.abs(fit.noise[:, 0, 0]) + np.abs(fit.bias[:, 0, 0])
    assert consistent_with(0.2, (rate - fit.thetas[:, 0] > widths).sum(), count)
    assert 2.5 < widths.mean() / np.sqrt(rate * (1 - rate) / pulls) < 6


def each(params=None, runs=3, **env):
    results = [play("CertifiedRepBAI", params, seed=seed, delta=0.05, **env) for seed in range(runs)]
    assert all(result.correct and result.guarantee == "proven" for result in results)
    return np.mean([result.samples / len(result.regrets) for result in results])


@pytest.mark.thorough
def test_pulls_on_real_tables():
    assert each(instance=real_table("mmlu_pro/means.csv"), noise="bernoulli", epsilon=0.02) <= 13_500
    assert each(instance="openclip", noise="bernoulli", epsilon=0.02) <= 150_000
    classifiers = {"instance": rb.make_instance("classifiers"), "epsilon": 0.02}
    assert each(reward_range=(0, 1), **classifiers) <= each(noise="bernoulli", **classifiers) / 3


@pytest.mark.thorough
def test_a_hidden_level_costs_little_and_still_shares():
    alone = each({"share": False})
    assert each({"share": False}, reveal_noise=False) <= 1.5 * alone
    assert each(reveal_noise=False, num_tasks=230) < alone


@both
def test_a_range_adapts_to_the_variance(setting):
    def pulls(level):
        params = {"noise": "rademacher", "noise_std": level, "reward_range": (-5, 6), "num_tasks": 10}
        result = play(f"CertifiedRep{setting}", instance="random", epsilon=0.1, **params)
        assert result.correct and result.guarantee == "proven"
        return result.samples

    assert pulls(0.1) < pulls(4) / 4


@both
@pytest.mark.parametrize("params", [{"reveal_noise": False}, {"noise": "uniform", "reward_range": np.array([-4, 4])}])
def test_the_units_change_no_decision(setting, params):
    def run(scale):
        base = rb.make_instance("random", setting, num_tasks=6)
        arrays = (base.features[0],) if setting == "BAI" else (base.features, base.context_probs)
        scaled = params | {key: scale * value for key, value in params.items() if key == "reward_range"}
        instance = type(base)(*arrays, scale * base.thetas, 2)
        return play(f"CertifiedRep{setting}", instance=instance, noise_std=scale, epsilon=0.4 * scale, **scaled).samples

    assert run(1) == run(2.0**20) == run(2.0**-20)


def misinformed(setting, env, seed=0, **claims):
    agent, core = rb.make_agent(f"CertifiedRep{setting}"), env.unwrapped
    core.reset(seed=seed)
    agent.reset(dataclasses.replace(core.problem, **claims), np.random.default_rng(seed))
    with pytest.warns(rb.AssumptionWarning) as caught:
        while batch := agent.next_batch():
            agent.observe_batch(core.pull_batch(batch))
    return agent, core.score(agent.recommend()), str(caught[0].message)


@pytest.mark.thorough
@both
@pytest.mark.parametrize("num_tasks", [1, 30])
def test_an_understated_level_is_named_and_not_relied_on(setting, num_tasks):
    for seed in range(10):
        agent, score, message = misinformed(setting, make(setting, num_tasks=num_tasks), seed, noise_std=0.1)
        assert agent.refuted == ["noise_std"] and "not noise_std=0.1" in message
        assert score.correct and agent.certified.all() and "refutes rank" not in agent.trace[0].get("fallback", "")


@both
def test_an_understated_norm_bound_is_named_and_not_relied_on(setting):
    agent, score, message = misinformed(setting, make(setting, noise_std=0.1, epsilon=0.01), theta_bound=0.1)
    assert agent.refuted == ["theta_bound"] and "above theta_bound=0.1" in message and score.correct


@both
def test_a_refuted_range_certifies_nothing(setting):
    agent, _, message = misinformed(setting, make(setting), reward_range=(0, 1))
    assert "outside reward_range" in message and not agent.certified.any() and agent.guarantee == "proof void"


def test_one_stray_reward_refutes_a_range_though_its_cell_would_hide_it():
    agent = rb.make_agent("CertifiedRepBAI")
    agent.reset(rb.Problem(np.eye(2), 1, 1, reward_range=(0, 1), budget=10**6), np.random.default_rng(0))
    with pytest.warns(rb.AssumptionWarning, match="outside reward_range"):
        for pull in range(400):
            agent.observe(0, agent.act(0), 1.001 if pull == 200 else 0.5 + 0.01 * (-1) ** (pull // 3))
    assert agent.refuted == ["reward_range"] and agent.guarantee == "proof void"


@pytest.mark.filterwarnings("error")
@both
@pytest.mark.parametrize("noise", ["gaussian", "uniform", "rademacher", "bernoulli"])
def test_true_claims_at_their_edge_are_not_refuted(setting, noise):
    for seed in range(5):
        assert play(f"CertifiedRep{setting}", {"share": False}, seed=seed, noise=noise, delta=0.2, num_tasks=8).samples


def test_labels():
    def labels(name="CertifiedRepBAI", **env):
        return [play(name, {"share": share}, num_tasks=4, **env).guarantee for share in (True, False)]

    assert (
        labels(noise_std=[1, 1, 1, 0.5])
        == labels("CertifiedRepBPI", noise_std=[1, 1, 1, 0.5])
        == ["proof void", "proven"]
    )
    assert labels(noise="uniform", reveal_noise=False) == ["proof void"] * 2
    assert labels(reveal_noise=False) == labels("CertifiedRepBPI", noise="bernoulli") == ["proven"] * 2
    replayed = rb.BAIInstance(np.eye(2), [[0.7, 0.1]], replicates=Replicates([[2, 1]], [-0.3, 0.3, 0]))
    for name in ("CertifiedRepBAI", "LinGapE", "IndRAGE"):
        assert play(name, instance=replayed, noise="replay", reward_range=(0, 1)).guarantee == "proven"


@pytest.mark.thorough
def test_a_level_that_one_group_refutes_is_withdrawn_from_all():
    available = np.random.default_rng(0).random((40, 6)) < 0.5
    available[:, :2] = True
    env = make(instance=rb.BAIInstance(np.eye(6), [[1.5, 0, 0, 0, 0, 0]] * 40, available=available), noise_std=4)
    for seed in range(3):
        agent, score, _ = misinformed("BAI", env, seed, noise_std=1)
        assert score.correct and not any(group.agent.claims.known_noise for group in agent.groups.members)


def test_rounding_wins_no_bet_at_huge_counts():
    instance = rb.BAIInstance(np.eye(2), [[0.3, 0.3 + 1e-10]] * 30)
    assert play("CertifiedRepBAI", instance=instance, noise="bernoulli").correct


def test_an_unseen_direction_needs_no_norm_bound_however_large_the_rewards():
    features = np.stack([np.zeros((2, 2)), np.eye(2)], axis=1)
    env = make("BPI", instance=rb.BPIInstance(features, [0.95, 0.05], [[1e16, 1e16]]), epsilon=1e14).unwrapped
    with pytest.warns(rb.AssumptionWarning):
        problem = rb.Problem(features, 1, 2, epsilon=1e14, noise_std=1)
    for seed in range(10):
        agent = rb.make_agent("CertifiedRepBPI")
        env.reset(seed=seed)
        agent.reset(problem, np.random.default_rng(seed))
        while batch := agent.next_batch():
            agent.observe_batch(env.pull_batch(batch))
        assert env.score(agent.recommend()).correct
