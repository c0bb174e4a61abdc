"""A proof with features says that it assumes linear means, and spends a few pulls on refuting that."""

import numpy as np
import pytest
from studies.helpers import feed, rows

import repbandit_gym as rb

pytestmark = pytest.mark.slow

SIZES = {"a": [1, 1], "b": [1, 2], "c": [1, 3], "d": [1, 4]}


def finished(path, means, seed, **options):
    rng = np.random.default_rng(seed)
    settings = {"reward_range": (0, 1), "epsilon": 0.05, "delta": 0.05, "seed": seed} | options
    rb.Study.create(path, ["x"], SIZES, features=SIZES, agent="CertifiedRepBAI", **settings)
    return feed(path, lambda pull: rng.random() < means["abcd".index(pull.arm)], reopen=False)


@pytest.mark.thorough
def test_a_best_arm_that_the_features_hide_mostly_voids_the_proof(tmp_path):
    statuses = [finished(tmp_path / str(seed), [0.3, 0.5, 0.9, 0.6], seed).status() for seed in range(10)]
    assert sum(status.guarantee == "proof void" and "refuted linear" in status.claim for status in statuses) >= 8


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(5))
def test_linear_means_pass_and_the_promise_names_them(path, seed):
    study = finished(path, [0.3, 0.45, 0.6, 0.75], seed)
    assert study.certified["x"] and "if the means are linear in the features" in study.status().promise
    assert study.status().counts.min() >= 4


def test_a_check_whose_pulls_are_lost_is_asked_for_again(path):
    settings = {"noise_std": 0.01, "epsilon": 0.05, "seed": 0}
    study = rb.Study.create(path, ["x"], SIZES, features=SIZES, agent="CertifiedRepBAI", **settings)
    means = {"a": 0.3, "b": 0.5, "c": 0.9, "d": 0.6}
    while not rows(path, "SELECT id FROM batches WHERE purpose = 'check'"):
        study.tell({pull: means[pull.arm] for pull in study.pending})
        study.ask(100)
    study.abandon([pull for pull in study.pending if pull.arm == "c"])
    study.tell({pull: means[pull.arm] for pull in study.pending})
    assert feed(path, lambda pull: means[pull.arm]).status().guarantee == "proof void"


def test_a_check_that_the_budget_has_prevented_is_named_and_made_later(path):
    means = {"a": 0.3, "b": 0.5, "c": 0.9, "d": 0.6}
    settings = {"noise_std": 0.01, "epsilon": 0.05, "seed": 0, "budget": 9}
    rb.Study.create(path, ["x"], SIZES, features=SIZES, agent="CertifiedRepBAI", **settings)
    study = feed(path, lambda pull: means[pull.arm])
    assert "Linearity has not been checked" in study.status().promise
    study.update(budget=1000)
    assert feed(path, lambda pull: means[pull.arm]).status().guarantee == "proof void"
