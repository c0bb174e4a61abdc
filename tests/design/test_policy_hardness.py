import itertools

import numpy as np
import pytest
from scipy.optimize import linprog
from support import rotation, sphere

import repbandit_gym as rb
from repbandit_gym.design.policy_hardness import confusers, least_pulls


def test_the_prices_come_close_to_the_linear_program_and_never_pass_it():
    rng, probs, repeats = np.random.default_rng(0), np.array([0.7, 0.25, 0.05]), np.array([1, 2, 1])
    changes = rng.random((3, 6, 3, 2)) ** 4
    evidence = np.einsum("tu,tjc->tjuc", np.eye(3), changes.reshape(3, 6, 6)).reshape(18, 18)
    contexts = np.einsum("t,sr,a->stra", repeats, np.eye(3), np.ones(2)).reshape(3, 18)
    rows = np.block([[-evidence, np.zeros((18, 1))], [contexts, -probs[:, None]]])
    exact = linprog(np.eye(19)[-1], rows, [-1] * 18 + [0] * 3).fun
    assert 0.95 * exact <= least_pulls(list(changes), repeats, probs) <= exact * (1 + 1e-9)


def test_no_policy_is_near_best_for_both_a_task_and_its_confuser():
    rng, probs = np.random.default_rng(0), np.array([0.5, 0.3, 0.2])
    features = sphere(rng, 3, 3, 2)[..., :1]
    means, policies = features[..., 0] + rng.random((3, 3)), np.array(list(itertools.product(range(3), repeat=3)))

    def regrets(table):
        return (table.max(axis=1) - table[np.arange(3), policies]) @ probs

    found = confusers(features, probs, means, 0.1)
    assert len(found)
    for squares in found:
        moved = (means + sign * np.sqrt(squares) * np.sign(features[..., 0]) for sign in (1, -1))
        assert any(np.maximum(regrets(means), regrets(other)).min() > 0.1 for other in moved)


def test_with_one_context_it_is_the_bound_for_best_arms():
    arms, thetas = np.eye(2), [[1, 0], [0.3, 0.5]]
    expected = rb.lower_bound(rb.BAIInstance(arms, thetas), noise_std=2)
    bound = rb.lower_bound(rb.BPIInstance([arms], [1], thetas), noise_std=2)
    assert 0.97 * expected <= bound <= expected


def test_a_rare_context_must_be_waited_for():
    """Only the second context tells anything. Its gap of 1 must be reversed until its regrets cross above epsilon."""
    instance = rb.BPIInstance([np.zeros((2, 1)), [[1], [0]]], [0.9, 0.1], [[1.0]])
    closed_form = 2 * 0.9 * np.log(19) / (1 + 1 / 3) ** 2 / 0.1 - 1
    assert rb.lower_bound(instance, 0.05, 0.025) == pytest.approx(closed_form, rel=0.01)
    assert rb.lower_bound(instance, 0.05, 0.11) == 0


@pytest.mark.parametrize("setting", ["BAI", "BPI"])
def test_rounding_error_outside_the_subspace_is_no_direction(setting):
    rng = np.random.default_rng(0)
    table, thetas = rng.standard_normal((3, 4, 2))[..., [0, 0, 1]] * [1, 1, 1e4], np.array([[1.0, 0, 0], [0, 2, 0]])

    def bound(turn):
        if setting == "BAI":
            return rb.lower_bound(rb.BAIInstance(table[0] @ turn, thetas @ turn, 2), epsilon=0.1)
        return rb.lower_bound(rb.BPIInstance(table @ turn, np.full(3, 1 / 3), thetas @ turn, 2), epsilon=0.1)

    assert [bound(rotation(rng, 3)) for _ in range(5)] == pytest.approx([bound(np.eye(3))] * 5, rel=0.02)
