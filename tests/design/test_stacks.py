"""Long stacks of small arrays, against NumPy's plain way."""

import numpy as np
import pytest

from repbandit_agents.common.geometry import at
from repbandit_gym.design import stacks
from repbandit_gym.design.linalg import gram, quadratic


@pytest.mark.parametrize("num_tasks", [3, 600])
@pytest.mark.parametrize("size", [1, 2, 5, 9])
def test_every_order_of_memory_gives_the_plain_result(num_tasks, size):
    rng = np.random.default_rng(0)
    arms = rng.standard_normal((12, size))
    weights = rng.random((num_tasks, 12))
    chosen = rng.integers(12, size=num_tasks)
    plain_grams = np.einsum("tn,na,nb->tab", weights, arms, arms)
    for table in (weights, stacks.side_by_side(weights)):
        grams = gram(arms, table)
        assert np.allclose(grams, plain_grams)
        assert np.allclose(stacks.inverses(grams), np.linalg.inv(plain_grams))
        assert np.allclose(stacks.eigenvalues(grams), np.linalg.eigvalsh(plain_grams))
        assert np.allclose(stacks.products(grams, grams[:1]), plain_grams @ plain_grams[0])
        assert np.allclose(quadratic(arms, grams), np.einsum("na,tab,nb->tn", arms, plain_grams, arms))
        assert np.array_equal(at(table, chosen)[:, 0], weights[np.arange(num_tasks), chosen])
    assert np.array_equal(stacks.rows_of(arms, chosen), arms[chosen])
    assert np.array_equal(stacks.mask_of(chosen, 12), np.eye(12, dtype=bool)[chosen])
