import math

import numpy as np
import pytest
from support import ROOT, rotation

import repbandit_gym as rb
from repbandit_gym.instances.base import Replicates
from repbandit_gym.instances.named import BUILDERS

NAMED = [(setting, name) for setting, builders in BUILDERS.items() for name in builders if len(setting) == 3]


@pytest.mark.parametrize("num_tasks", [1, 7])
@pytest.mark.parametrize(("setting", "name"), NAMED)
def test_named_instances(setting, name, num_tasks, tmp_path):
    instance = rb.make_instance(name, setting, num_tasks=num_tasks)
    assert instance.num_tasks == num_tasks
    assert instance.gaps.min() > 0 or name == "untidy"  # There, arms tie at the ceiling.
    assert np.allclose(instance.basis.T @ instance.basis, np.eye(instance.rank))
    assert (instance.rank_residual > 0) == (
        name in ("approximate-rank", "outliers", "subtle-outlier") and num_tasks > 2
    )
    rb.save_instance(instance, tmp_path / "saved.npz")
    loaded = rb.make_instance(tmp_path / "saved.npz")
    assert type(loaded) is type(instance) and loaded.rank == instance.rank
    assert np.array_equal(loaded.means, instance.means) and np.array_equal(loaded.context_probs, instance.context_probs)


def test_the_papers_instances():
    assert rb.make_instance(num_tasks=5).means.argmax(axis=1).tolist() == [0, 0, 0, 1, 1]
    assert rb.make_instance("paper", "BPI").means[0].argmax(axis=1).tolist() == [0, 4, 3, 2, 1]


def test_a_hundred_thousand_contexts_and_no_more():
    assert rb.make_instance("random", "BPI", num_contexts=100_000).num_contexts == 100_000
    with pytest.raises(rb.InputError, match="100,000"):
        rb.make_instance("random", "BPI", num_contexts=10**9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rb.BAIInstance(np.eye(2), [[1, np.nan]]), r"nan at index \(0, 1\)"),
        (lambda: rb.BAIInstance(np.eye(2), np.eye(3)), "dim=2"),
        (lambda: rb.BAIInstance([[1, 2], [3]], np.eye(2)), "different lengths"),
        (lambda: rb.BAIInstance(np.eye(2), np.eye(2), 3), "rank=3 exceeds"),
        (lambda: rb.BAIInstance(np.eye(2), np.eye(2), arm_names=["a", "a"]), "distinct"),
        (lambda: rb.BAIInstance(np.eye(2), np.broadcast_to(1.0, (10**9, 2))), "limit"),
        (lambda: rb.BPIInstance(np.ones((2, 2, 2)), [0.5, 0.6], np.eye(2)), "sum to 1"),
        (lambda: rb.BPIInstance(np.ones((2, 2, 2)), [1], np.eye(2)), "each context"),
    ],
)
def test_bad_arrays(build, message):
    with pytest.raises(rb.InputError, match=message):
        build()


def full_instance():
    replicates = Replicates([[2, 1], [1, 1]], [-0.5, 0.5, 0, 0, 0])
    names = {"task_names": ["Zürich", "=1"], "arm_names": ["a", "7"]}
    return rb.BAIInstance([[1], [2]], [[3], [4]], 1, noise_std=0.7, offsets=np.eye(2), replicates=replicates, **names)


def test_every_field_is_stored_and_format_1_still_opens(tmp_path):
    rb.save_instance(full_instance(), tmp_path / "new.npz")
    for path in (tmp_path / "new.npz", ROOT / "tests" / "formats" / "instance-v1.npz"):
        loaded = rb.load_instance(path)
        assert loaded.means.tolist() == [[4, 6], [4, 9]] and loaded.noise_std == 0.7
        assert (loaded.task_names, loaded.arm_names) == (("Zürich", "=1"), ("a", "7"))
        assert loaded.replicates.deviations.tolist() == [-0.5, 0.5, 0, 0, 0]


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"format_version": 99}, "upgrade"), ({"x": 1}, "no array"), ({"x": np.array([{}])}, "not a stored instance")],
)
def test_foreign_files_are_refused(tmp_path, fields, message):
    np.savez(tmp_path / "other.npz", **fields)
    with pytest.raises(rb.InputError, match=message):
        rb.load_instance(tmp_path / "other.npz")


def kl(p, q):
    return p * math.log(p / q) + (1 - p) * math.log((1 - p) / (1 - q))


def test_reference_hardness_and_lower_bounds():
    facts, unit = rb.diagnose(rb.make_instance(num_tasks=10)), 10 * 2 * kl(0.005, 0.995)
    assert facts["lower_bound_full"] / unit == pytest.approx(9, rel=2e-4)
    assert facts["lower_bound_basis_known"] / unit == pytest.approx(4, rel=2e-4)
    assert round(facts["lower_bound_basis_known"] / 10, 1) == 41.9
    assert [facts[key] for key in ("rho_e", "omega", "nu", "diversity")] == pytest.approx([5, 0.5, 0.2, 0.5], rel=1e-3)
    assert all(facts["assumptions"].values())
    soare = rb.make_instance("soare", num_tasks=1, dim=2, scale=1)
    assert rb.lower_bound(soare, 0.01, basis_known=False) / kl(0.01, 0.99) == pytest.approx(880.6, abs=0.1)


def test_lower_bound_with_slack_and_noise():
    two_arms = rb.BAIInstance(np.eye(2), [[1, 0]])
    bound = rb.lower_bound(two_arms, 0.1, 0.5, 3, basis_known=False)
    assert bound == pytest.approx(9 * 8 / 1.5**2 * kl(0.9, 0.1), rel=2e-4)
    assert rb.lower_bound(two_arms, 0.1, 2, basis_known=False) == pytest.approx(8 / 9 * kl(0.45, 0.1), rel=2e-4)
    tied = rb.BAIInstance(np.eye(2), [[1, 1]])
    assert rb.lower_bound(tied, basis_known=False) == math.inf
    assert rb.lower_bound(tied) == 0  # B itself shows that the two arms are one.


@pytest.mark.parametrize(
    ("name", "broken"),
    [("weak-diversity", "diverse tasks"), ("approximate-rank", "low rank"), ("outliers", "low rank")],
)
def test_broken_assumptions_are_named(name, broken):
    assert not rb.diagnose(rb.make_instance(name))["assumptions"][broken]


def test_spare_dimensions_and_repeated_arms_leave_the_bound_alone():
    rng = np.random.default_rng(0)
    arms, thetas, plane = rng.standard_normal((6, 2)), rng.standard_normal((5, 2)), rotation(rng, 4)[:2]
    embedded = rb.BAIInstance(arms @ plane, thetas @ plane)
    assert rb.lower_bound(embedded) == pytest.approx(rb.lower_bound(rb.BAIInstance(arms, thetas)), rel=1e-3)
    assert 0 < rb.lower_bound(rb.BAIInstance([[1, 0], [1, 0], [0, 1]], [[1, 0]])) < 41.9


def test_logged_contexts_of_format_2_still_open():
    loaded = rb.load_instance(ROOT / "tests" / "formats" / "instance-v2-logged.npz")
    assert loaded.continuous and loaded.feature_bound == 3 and loaded.logged_probs.tolist() == [0.25, 0.75]
    assert loaded.logged[1].tolist() == [[2, 0], [0, 2]] and loaded.thetas.tolist() == [[1, 0.5]]


def test_format_2_still_opens():
    loaded = rb.load_instance(ROOT / "tests" / "formats" / "instance-v2.npz")
    assert loaded.in_own_units(loaded.means).tolist() == [[0.25, 0.5], [0.75, np.inf]] and loaded.rates
