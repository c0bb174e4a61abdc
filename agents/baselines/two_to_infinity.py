"""RS-BPI (Jedra, Réveillard, Stojanovic and Proutiere, ICML 2024), with the tasks as its contexts.

It follows the authors' code, in which both of its steps use all rewards.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from ..common.groups import task_budgets
from .fixed_budget import share_equally
from .item_agent import ItemAgent


class TwoToInfinity(ItemAgent):
    """Pull all cells equally, recover the singular subspaces of the table of means, and fit the table again in them.

    Heuristic: it promises no delta, and trusts the stated rank. It ignores the arms' features.

    Given the same rewards and subspaces, its fit equals that of the authors' code. Their bounds are not claimed, since
    it departs from that code:

    - It spreads a task's pulls evenly, where they draw each cell at random, and stops at the end of a pool.
    - Its subspaces come from the cells' means, and not from their sums over their expected pulls. A cell without pulls
      counts as 0, so give it a pull a cell. An unavailable cell counts as its task's mean.

    Args:
        ridge: The penalty on the fitted table's squared norm, in pulls of a cell. The default is the authors'.
    """

    mode = "fixed-budget"

    def __init__(self, ridge: float = 1e-5) -> None:
        self.ridge = checks.real("ridge", ridge, 0, strict=True)

    def plan(self) -> Plan:
        """Make all pulls in one batch. Each task's remainder goes to a random choice of its arms."""
        random_order = self.priorities.argsort(axis=1)
        available_in_order = np.take_along_axis(self.problem.available, random_order, axis=1)
        counts_in_order = share_equally(task_budgets(self.problem), available_in_order)
        counts = np.take_along_axis(counts_in_order, random_order.argsort(axis=1), axis=1)
        yield from self.pull(np.minimum(counts, self.pool_sizes()[:, None]), None, "pulls")
        self.end_phase()

    def estimate_means(self, counts: Array, sums: Array) -> Array:
        """Fit the (M, n) means near the top k singular subspaces of the cells' own means."""
        available = self.problem.available
        # A cell without pulls counts as 0, as in the authors' estimate by inverse propensities.
        cell_means = sums / np.maximum(counts, 1)
        task_means = cell_means.sum(axis=1, keepdims=True) / available.sum(axis=1, keepdims=True)
        left, _, right = np.linalg.svd(np.where(available, cell_means, task_means), full_matrices=False)
        rank = self.problem.rank
        return fit_in_tangent_space(counts, sums, left[:, :rank], right[:rank].T, self.ridge)


def fit_in_tangent_space(counts: Array, sums: Array, left: Array, right: Array, ridge: float) -> Array:
    """Fit a table of the form U A' + B V' by ridge regression. Such tables have k (M + n) - k^2 dimensions.

    Args:
        counts: (M, n) the pulls of each cell.
        sums: (M, n) the sums of their rewards.
        left: (M, k) the orthonormal columns U.
        right: (n, k) the orthonormal columns V.
        ridge: The penalty on the table's squared Frobenius norm.

    Returns:
        (M, n) the fitted means.
    """

    def project(table: Array) -> Array:
        """P(X) = U U' X + (X - U U' X) V V'."""
        along_left = left @ (left.T @ table)
        return along_left + (table - along_left) @ right @ right.T

    def apply_gram(cells: Array) -> Array:
        """The left side of the normal equations, P(counts P(X)) + ridge X = P(sums), for a flattened X."""
        table = cells.reshape(counts.shape)
        return (project(counts * project(table)) + ridge * table).ravel()

    # Conjugate gradients never form the Gram matrix, whose side grows with the number of tasks.
    gram = LinearOperator((counts.size, counts.size), matvec=apply_gram, dtype=float)
    fitted, _ = cg(gram, project(sums).ravel(), rtol=1e-10)
    return fitted.reshape(counts.shape)
