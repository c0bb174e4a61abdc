"""Continuous contexts in which the wrong sign costs just over an epsilon of 0.1."""

import numpy as np

import repbandit_gym as rb


def sample(rng, count):
    contexts = rng.uniform(-0.3, 0.3, (count, 1, 3))
    contexts[..., 0] = rng.uniform(0.8, 1.2, (count, 1))
    return contexts * [[0.5], [-0.5]]


def hard(num_tasks):
    """Most tasks are strong enough to show the subspace. Every third has a gap of 0.102 on average."""
    return rb.ContinuousInstance(
        sample, np.outer(np.resize([0.102, 2, -2], num_tasks), [1, 0, 0]), 1, feature_bound=0.64
    )
