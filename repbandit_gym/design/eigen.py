"""E-optimal design: minimise the largest eigenvalue of A(weights)^-1.

In whitened coordinates, with u = value * weights, it is the semidefinite program

    minimise sum(u)  subject to  sum(u_i Q_i) >= C,  u >= 0,

where C is the identity of the original coordinates. Any W >= 0 proves the lower bound
<W, C> / max_i <W, Q_i>. A primal-dual interior-point method (the HKM direction) solves it on a working
set of arms, which grows until the bound holds for all of them.

An item Q_i is a (d, d) matrix, or a vector x that stands for x x'.
"""

from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.threads import one_blas_thread
from .linalg import gram, inverse_root, quadratic, spanning_rows, whiten, whiten_matrix
from .result import PRUNE_LEVELS, Design, certified, check_tolerance, pruned

_MAX_STEPS = 80
_MAX_ROUNDS = 60
# A step aims to multiply the duality gap by the centring. A low one is quick, but may jam against the boundary.
_FIRST_CENTRING = 0.3
_LEAST_CENTRING = 0.1
# A step goes at most this part of the way to where a variable would stop being positive.
_TO_BOUNDARY = 0.9


def e_optimal(arms: Any, *, tol: float = 0.01) -> Design:
    """The design whose Gram matrix has the largest least eigenvalue, on the span of the arms.

    Args:
        arms: (n, d) vectors, or (n, d, d) positive semi-definite matrices.
        tol: The gap to prove.

    Returns:
        The design. Its value is the inverse of that eigenvalue, or 0 if all arms are zero.

    Example:
        >>> design = e_optimal([[2, 0], [0, 1]], tol=1e-6)
        >>> design.weights.round(2).tolist(), round(design.value, 2)
        ([0.2, 0.8], 1.25)
    """
    with one_blas_thread():  # On matrices this small, NumPy's and SciPy's pools only fight for the cores.
        return _solve(arms, check_tolerance(tol))


def _solve(arms: Any, tol: float) -> Design:
    items, back = whiten_items(arms)
    num_arms = len(items)
    dim = len(back)
    if dim == 0:
        return Design(np.eye(1, num_arms)[0], 0.0, 0.0)
    # A = back' A_white back, so A >= I on the span means A_white >= (back back')^-1. That is C, here scaled to norm 1.
    target_root = np.linalg.inv(np.linalg.qr(back.T, mode="r"))
    scale = np.linalg.norm(target_root, 2)
    target_root = target_root / scale
    target = target_root @ target_root.T

    working_set = _first_working_set(items, dim)
    for _ in range(_MAX_ROUNDS):
        amounts, dual = _interior_point(items[working_set], target, tol / 4)
        gains = _inner(items, dual)
        lower_bound = np.sum(dual * target) / gains.max()
        weights = np.zeros(num_arms)
        weights[working_set] = amounts / amounts.sum()
        value = _value(items, weights, target_root)
        most_useful = np.argsort(-gains)[: max(16, dim**2 // 2)]
        # The other half of the tolerance is left for pruning.
        if value <= lower_bound * (1 + tol / 2) or np.isin(most_useful, working_set).all():
            break
        working_set = np.union1d(working_set, most_useful)

    for level in PRUNE_LEVELS:
        pruned_weights = pruned(weights, level)
        pruned_value = _value(items, pruned_weights, target_root)
        if pruned_value <= lower_bound * (1 + tol):
            weights = pruned_weights
            value = pruned_value
            break
    return certified(weights, value * scale**2, max(value / lower_bound - 1, 0), tol)


def _first_working_set(items: Array, dim: int) -> Array:
    """The indices of the items to start from: all of a few, or else a basis and dim^2 that are evenly spread."""
    # A support can hold dim (dim + 1) / 2 arms, so a smaller working set would only add rounds.
    if items.ndim == 3 or len(items) <= max(64, 2 * dim**2):
        return np.arange(len(items))
    return np.union1d(spanning_rows(items), np.linspace(0, len(items) - 1, dim**2, dtype=int))


def whiten_items(arms: Any) -> tuple[Array, Array]:
    """Check the arms, and give them as (n, r) or (n, r, r) whitened items, with the (r, d) map back."""
    items = checks.array("arms", arms, "(n, d)", "(n, d, d)")
    if items.ndim == 2:
        transform, back = whiten(items)
        return items @ transform, back
    rounding = 1e-9 * np.abs(items).max()
    symmetric = items.shape[1] == items.shape[2] and np.abs(items - items.mT).max() <= rounding
    if not symmetric or np.linalg.eigvalsh(items).min() < -rounding:
        raise InputError(f"arms of shape {items.shape} must be symmetric positive semi-definite matrices")
    transform, back = whiten_matrix(items.sum(axis=0))
    return transform.T @ items @ transform, back


def combine(items: Array, weights: Array) -> Array:
    """sum(weights_i Q_i), where a vector x stands for x x'."""
    return gram(items, weights) if items.ndim == 2 else np.tensordot(weights, items, 1)


def _inner(items: Array, matrix: Array) -> Array:
    """(n,) <matrix, Q_i>."""
    return quadratic(items, matrix) if items.ndim == 2 else np.tensordot(items, matrix, 2)


def _value(items: Array, weights: Array, target_root: Array) -> float:
    """The objective, which is the least t with t A(weights) >= C; or infinity for a singular design."""
    root = inverse_root(combine(items, weights))
    is_singular = not root.any(axis=0).all()
    if is_singular:
        return np.inf
    return float(np.linalg.norm(target_root.T @ root, 2) ** 2)


def _interior_point(items: Array, target: Array, tol: float) -> tuple[Array, Array]:
    """Strictly feasible (n,) amounts u and (r, r) dual W with a relative gap below `tol`, or the last such pair."""
    num_arms = len(items)
    dim = len(target)
    # Both start feasible by a factor of 2.
    amounts = np.full(num_arms, 2 / np.linalg.eigvalsh(combine(items, np.ones(num_arms)))[0])
    dual = np.eye(dim) / (2 * _inner(items, np.eye(dim)).max())
    centring = _FIRST_CENTRING
    for _ in range(_MAX_STEPS):
        dual_objective = np.sum(dual * target)
        duality_gap = amounts.sum() - dual_objective
        if duality_gap <= tol * dual_objective:
            break
        surplus = combine(items, amounts) - target  # The slack of the primal constraint.
        prices = 1 - _inner(items, dual)  # The slacks of the dual constraints.
        barrier = centring * duality_gap / (num_arms + dim)
        try:
            inverse_surplus = np.linalg.inv(surplus)
            amount_step = _newton_step(items, amounts, prices, dual, inverse_surplus, barrier)
            surplus_step = combine(items, amount_step)
            # The HKM direction: linearise W surplus = barrier I, and keep the symmetric part of the step.
            dual_step = barrier * inverse_surplus - dual - dual @ surplus_step @ inverse_surplus
            dual_step = (dual_step + dual_step.T) / 2
            primal_length = _step_length(amounts, amount_step, surplus, surplus_step)
            dual_length = _step_length(prices, -_inner(items, dual_step), dual, dual_step)
        except np.linalg.LinAlgError:  # Precision has run out. The caller's gap will say how far the method got.
            break
        amounts = amounts + primal_length * amount_step
        dual = dual + dual_length * dual_step
        # A short step means that the point is near the boundary, so the next one centres more.
        centring = max(_LEAST_CENTRING, (1 - min(primal_length, dual_length)) ** 2)
    return amounts, dual


def _newton_step(
    items: Array, amounts: Array, prices: Array, dual: Array, inverse_surplus: Array, barrier: float
) -> Array:
    """The (n,) step of the amounts, from the system that is left when the other steps are eliminated."""
    from scipy.linalg import cho_factor, cho_solve

    num_arms = len(items)
    # The entry (i, j) is trace(Q_i W Q_j surplus^-1).
    if items.ndim == 2:
        hessian = (items @ dual @ items.T) * (items @ inverse_surplus @ items.T)
    else:
        hessian = (items @ dual).reshape(num_arms, -1) @ (inverse_surplus @ items).reshape(num_arms, -1).T
    hessian.flat[:: num_arms + 1] += prices / amounts  # The diagonal.
    factor = cho_factor(hessian.T, overwrite_a=True, check_finite=False)
    right_side = barrier * (1 / amounts + _inner(items, inverse_surplus)) - 1
    return cho_solve(factor, right_side, check_finite=False)


def _step_length(vector: Array, vector_step: Array, matrix: Array, matrix_step: Array) -> float:
    """The step length, at most 1, that keeps the vector positive and the matrix positive definite."""
    root = np.linalg.inv(np.linalg.cholesky(matrix))
    vector_fall = (-vector_step / vector).max()
    matrix_fall = -np.linalg.eigvalsh(root @ matrix_step @ root.T)[0]
    return _TO_BOUNDARY / max(vector_fall, matrix_fall, _TO_BOUNDARY)
