import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import make, rotation

import repbandit_gym as rb
from repbandit_gym.instances.base import Replicates


@pytest.mark.parametrize("means", [[[1, 0.9, -1e9], [1, 0.9, 0]], [[1, 0.9, -1e30]] * 2, [[1e9 + 0.1, 1e9, 0]] * 2])
def test_a_huge_mean_widens_no_other_comparison(means):
    env = make(instance=rb.BAIInstance(np.eye(3), means)).unwrapped
    assert env.score([1, 1]).task_correct.tolist() == [False, False] and not env.describe_ties()
    assert not rb.diagnose(env.instance)["tied_tasks"]


@given(st.integers(0, 1000), st.sampled_from([1e-9, 1, 1e9]))
def test_rounding_error_breaks_no_tie(seed, scale):
    turn = rotation(np.random.default_rng(seed), 6)
    env = make(instance=rb.BAIInstance(turn, scale * np.array([[1, 1, 0.5, 0, 0, 0]]) @ turn)).unwrapped
    assert env.score([0]).correct and env.score([1]).correct and env.describe_ties()
    assert make(instance=env.instance, epsilon=scale / 2).unwrapped.score([2]).correct


@given(st.integers(0, 1000))
def test_shuffling_moves_everything_with_its_names(seed):
    rng, names = np.random.default_rng(0), {"task_names": "abcd", "arm_names": "xyz"}
    counts = rng.integers(1, 4, (4, 3))
    replicates = Replicates(counts, rng.standard_normal(counts.sum()))
    plain = rb.BAIInstance(
        rng.random((3, 2)), rng.random((4, 2)), offsets=rng.random((4, 3)), replicates=replicates, **names
    )

    def cells(instance):
        own = np.split(instance.replicates.deviations, instance.replicates.starts.ravel()[1:])
        keys = [task + arm for task in instance.task_names for arm in instance.arm_names]
        return {key: (round(mean, 12), *rest) for key, mean, rest in zip(keys, instance.means.flat, own, strict=True)}

    assert cells(make(instance=plain, shuffle_seed=seed).unwrapped.instance) == cells(plain)


@pytest.mark.parametrize("setting", ["BAI", "BPI"])
def test_shuffling_moves_the_answers_and_keeps_one_hot_arms(setting):
    instances = [make(setting, shuffle_seed=seed).unwrapped.instance for seed in range(40)]
    assert {int(instance.mean_table()[0, 0].argmax()) for instance in instances} == set(range(5))
    assert all(np.array_equal(instance.features[0], np.eye(5)) and not instance.rank_residual for instance in instances)
