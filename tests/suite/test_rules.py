"""The suite is frozen, and its rules agree with closed forms."""

import hashlib
import re

import numpy as np
import pytest
from scipy import stats
from support import ROOT, consistent_with

import repbandit_gym as rb
from repbandit_gym.suite import rules
from repbandit_gym.suite.entrant import entrant_of
from repbandit_gym.suite.rules import Runs
from repbandit_gym.suite.scenario_env import is_drawn_anew
from repbandit_gym.suite.scoring import suite_experiment
from repbandit_gym.suite.tracks import FOLDER, tracks

CONFIDENCE = tracks()["confidence"]
SYNTHETIC = [one for track in tracks().values() for one in track.scenarios.values() if is_drawn_anew(one)]


def fingerprint(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def jobs_of(track, seeds="scoring"):
    return list(suite_experiment(entrant_of("RandomPulls", None, None), track, seeds).jobs())


def runs_at(track, ratios):
    """Runs whose pulls give these ratios in the track's scenarios. None is a crash."""
    return [
        Runs(scenario, fault="crash")
        if ratio is None
        else Runs(scenario, dict.fromkeys(range(3), scenario.yardstick["pulls"] / ratio))
        for scenario, ratio in zip(track.scenarios.values(), ratios, strict=False)
    ]


def test_v1_is_pinned():
    """A change here is suite v2. Never renew these fingerprints."""
    files = [(FOLDER / name).read_text(encoding="utf-8") for name in ("tracks.toml", "reference.json")]
    seeds = [(job.seed, job.instance_seed, job.shuffle_seed) for track in tracks().values() for job in jobs_of(track)]
    assert (fingerprint(files), fingerprint(seeds)) == ("2e11f8bd05360ac3", "533a699539e18493")
    assert (rules.most_errors(10, 0.05), rules.most_errors(220, 0.1)) == (3, 34)


@pytest.mark.filterwarnings("ignore::repbandit_gym.AssumptionWarning")
def test_the_instances_of_v1_are_pinned():
    facts = []
    for scenario in SYNTHETIC:
        env = rb.suite_env(scenario.track, scenario.name, instance_seed=1).unwrapped
        means = env.instance.thetas if env.problem.continuous else env.instance.mean_table()
        facts.append(np.abs(means).sum() + np.abs(env.instance.thetas).sum() + env.problem.epsilon + env.problem.rank)
        assert env.problem.num_tasks == scenario.yardstick["num_tasks"]
    assert np.log(facts).sum() == pytest.approx(215.8415336, abs=1e-6)


def test_every_track_has_8_to_15_tagged_scenarios_and_fits_the_time_of_a_slow_agent():
    for track in tracks().values():
        scenarios = track.scenarios.values()
        assert 8 <= len(scenarios) <= 15 and all(scenario.tags for scenario in scenarios)
        pulls = sum(one.runs * (one.budget or one.yardstick["pulls"]) for one in scenarios)
        assert pulls < 13e6 or track.name.startswith("real")


def test_the_manual_names_the_baselines_of_each_track():
    page = (ROOT / "docs" / "suite.md").read_text(encoding="utf-8")
    named = dict(re.findall(r"^\| `([a-z][a-z-]*)` \|.*\|.*\| (.*) \|$", page, re.MULTILINE))
    assert named == {track.name: "; ".join(track.baselines) for track in tracks().values()}


def test_no_seed_is_used_twice():
    jobs = [job for track in tracks().values() for seeds in ("scoring", "tuning") for job in jobs_of(track, seeds)]
    assert len({seed for job in jobs for seed in (job.seed, job.instance_seed, job.shuffle_seed)}) == 3 * len(jobs)


def test_features_are_rotated_and_the_means_stay():
    plain = rb.make_instance("paper", num_tasks=200)
    first, second = (rb.suite_env("confidence", "paper", instance_seed=seed).unwrapped.instance for seed in (1, 2))
    np.testing.assert_allclose(first.means, plain.means, atol=1e-12)
    assert not np.allclose(first.arms, second.arms) and np.abs(first.arms).max() < 1


def test_either_of_two_close_arms_is_the_best_of_soare():
    instances = [rb.suite_env("confidence", "soare", instance_seed=seed).unwrapped.instance for seed in range(20)]
    assert {int(instance.means.argmax()) for instance in instances} == {0, 5}
    assert [instance.gaps[0] for instance in instances] == pytest.approx([2 * (1 - np.cos(0.1))] * 20)


def test_a_boundary_has_a_gap_just_above_an_epsilon_that_other_scenarios_have_too():
    for scenario in (one for one in SYNTHETIC if "boundary" in one.tags):
        env = rb.suite_env(scenario.track, scenario.name).unwrapped
        others = [one for one in tracks()[scenario.track].scenarios.values() if "boundary" not in one.tags]
        assert env.instance.gaps / env.problem.epsilon == pytest.approx(1.02)
        assert env.problem.epsilon in [one.env.get("epsilon") for one in others]


def test_a_score_is_a_clipped_geometric_mean():
    assert rules.score_of(CONFIDENCE, runs_at(CONFIDENCE, [2, 8])) == pytest.approx(4)
    assert rules.score_of(CONFIDENCE, runs_at(CONFIDENCE, [10**4, 1])) == pytest.approx(10)
    assert rules.score_of(CONFIDENCE, runs_at(CONFIDENCE, [10**-4, 1])) == pytest.approx(0.1)


def test_one_failed_scenario_outweighs_all_gains_except_where_the_track_forgives():
    assert rules.score_of(CONFIDENCE, runs_at(CONFIDENCE, [None, *[100] * 11])) == pytest.approx(0.01 ** (1 / 12))
    forgiving = tracks()["misspecified"]
    assert rules.score_of(forgiving, runs_at(forgiving, [None, 100, 8])) == pytest.approx(2)


def test_a_regret_is_read_off_the_curve_of_the_reference():
    scenario = tracks()["budget"].scenarios["paper"]
    budgets, regrets = scenario.yardstick["budgets"], scenario.yardstick["regrets"]
    between = (regrets[9] + regrets[10]) / 2
    expected = [budgets[9], (budgets[9] * budgets[10]) ** 0.5, budgets[regrets.index(0)], scenario.budget / 100]
    assert scenario.budget * rules.ratio_of(scenario, [regrets[9], between, 0, 1]) == pytest.approx(expected)


def test_the_boundary_passes_delta_and_catches_twice_that():
    allowed = rules.most_errors(220, 0.1)
    assert stats.binom.sf(allowed, 220, 0.1) < 0.005 < stats.binom.sf(allowed - 1, 220, 0.1)
    assert min(stats.binom.sf(allowed, 220, 0.2), stats.binom.sf(rules.most_errors(440, 0.05), 440, 0.1)) > 0.9


@pytest.mark.thorough
def test_the_interval_covers_the_true_score():
    rng = np.random.default_rng(0)
    misses = 0
    for _ in range(200):
        scenarios = list(CONFIDENCE.scenarios.values())[:8]
        all_runs = [Runs(one, dict(enumerate(one.yardstick["pulls"] * rng.gamma(8, 1 / 24, 10)))) for one in scenarios]
        low, high = rules.interval_of(CONFIDENCE, all_runs)
        misses += not low < 3 < high
    assert consistent_with(0.05, misses, 200) and misses > 2
