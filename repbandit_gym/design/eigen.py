"""E-optimal design: minimise the largest eigenvalue of A(weights)^-1.

In whitened coordinates, with u = value * weights, it is the semidefinite program

    minimise sum(u)  subject to  sum(u_i Q_i) >= C,  u >= 0,

where C is the identity of the original coordinates. Any W >= 0 proves the lower bound
<W, C> / max_i <W, Q_i>. A primal-dual interior-point method (the HKM direction) solves it on a working
set of arms, which grows until the bound holds for all of them.
"""

import functools
from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .linalg import gram, inverse_root, quadratic, spanning_rows, whiten, whiten_matrix
from .result import PRUNE_LEVELS, Design, certified, check_tolerance

_MAX_STEPS = 80
_MAX_ROUNDS = 60


def e_optimal(arms: Any, *, tol: float = 0.01) -> Design:
    """The design whose Gram matrix has the largest least eigenvalue, on the span of the arms.

    Args:
        arms: (n, d) vectors, or (n, d, d) positive semi-definite matrices.
        tol: The gap to prove.

    Returns:
        The design. Its value is the inverse of that eigenvalue, or 0 if all arms are zero.
    """
    with _blas().limit(limits=1, user_api="blas"):
        return _solve(arms, check_tolerance(tol))


@functools.cache
def _blas() -> Any:
    """NumPy and SciPy each bring a pool of threads. On matrices this small the two only fight for the cores."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _solve(arms: Any, tol: float) -> Design:
    items, back = whiten_items(arms)
    count, size = len(items), len(back)
    if size == 0:
        return Design(np.eye(1, count)[0], 0.0, 0.0)
    # A = back' A_white back, so A >= I on the span means A_white >= (back back')^-1.
    root = np.linalg.inv(np.linalg.qr(back.T, mode="r"))
    scale = np.linalg.norm(root, 2)
    root = root / scale

    # A support can hold size (size + 1) / 2 arms, so a smaller working set would only add rounds.
    active = np.arange(count)
    if items.ndim == 2 and count > max(64, 2 * size**2):
        active = np.union1d(spanning_rows(items), np.linspace(0, count - 1, size**2, dtype=int))
    for _ in range(_MAX_ROUNDS):
        amounts, dual = _interior_point(items[active], root @ root.T, tol / 4)
        gains = _inner(items, dual)
        lower = np.sum(dual * (root @ root.T)) / gains.max()
        weights = np.zeros(count)
        weights[active] = amounts / amounts.sum()
        value = _value(items, weights, root)
        best = np.argsort(-gains)[: max(16, size**2 // 2)]
        if value <= lower * (1 + tol / 2) or np.isin(best, active).all():
            break
        active = np.union1d(active, best)

    for level in PRUNE_LEVELS:
        pruned = np.where(weights > level * weights.max(), weights, 0)
        pruned /= pruned.sum()
        if (pruned_value := _value(items, pruned, root)) <= lower * (1 + tol):
            weights, value = pruned, pruned_value
            break
    return certified(weights, value * scale**2, max(value / lower - 1, 0), tol)


def whiten_items(arms: Any) -> tuple[Array, Array]:
    """Checked vectors or matrices in whitened coordinates, and the map back that `whiten` describes."""
    items = checks.array("arms", arms, "(n, d)", "(n, d, d)")
    if items.ndim == 2:
        transform, back = whiten(items)
        return items @ transform, back
    slack = 1e-9 * np.abs(items).max()
    symmetric = items.shape[1] == items.shape[2] and np.abs(items - items.mT).max() <= slack
    if not symmetric or np.linalg.eigvalsh(items).min() < -slack:
        raise InputError(f"arms of shape {items.shape} must be symmetric positive semi-definite matrices")
    transform, back = whiten_matrix(items.sum(axis=0))
    return transform.T @ items @ transform, back


def combine(items: Array, weights: Array) -> Array:
    """sum(weights_i Q_i), where a vector x stands for x x'."""
    return gram(items, weights) if items.ndim == 2 else np.tensordot(weights, items, 1)


def _inner(items: Array, matrix: Array) -> Array:
    return quadratic(items, matrix) if items.ndim == 2 else np.tensordot(items, matrix, 2)


def _value(items: Array, weights: Array, root: Array) -> float:
    """The objective, or infinity for a singular design."""
    inverse = inverse_root(combine(items, weights))
    return float(np.linalg.norm(root.T @ inverse, 2) ** 2) if inverse.any(axis=0).all() else np.inf


def _interior_point(items: Array, target: Array, tol: float) -> tuple[Array, Array]:
    """Strictly feasible u and W whose objectives are within a factor 1 + tol, or the last such pair."""
    from scipy.linalg import cho_factor, cho_solve

    count, size = len(items), len(target)
    amounts = np.full(count, 2 / np.linalg.eigvalsh(combine(items, np.ones(count)))[0])
    dual = np.eye(size) / (2 * _inner(items, np.eye(size)).max())
    centring = 0.3
    for _ in range(_MAX_STEPS):
        surplus, prices = combine(items, amounts) - target, 1 - _inner(items, dual)
        duality_gap = amounts.sum() - np.sum(dual * target)
        if duality_gap <= tol * np.sum(dual * target):
            break
        try:
            inverse = np.linalg.inv(surplus)
            if items.ndim == 2:
                hessian = (items @ dual @ items.T) * (items @ inverse @ items.T)
            else:
                hessian = (items @ dual).reshape(count, -1) @ (inverse @ items).reshape(count, -1).T
            hessian.flat[:: count + 1] += prices / amounts
            barrier = centring * duality_gap / (count + size)
            factor = cho_factor(hessian.T, overwrite_a=True, check_finite=False)
            step = cho_solve(factor, barrier * (1 / amounts + _inner(items, inverse)) - 1, check_finite=False)
            surplus_step = combine(items, step)
            dual_step = barrier * inverse - dual - dual @ surplus_step @ inverse
            dual_step = (dual_step + dual_step.T) / 2
            forward = _step_length(amounts, step, surplus, surplus_step)
            backward = _step_length(prices, -_inner(items, dual_step), dual, dual_step)
        except np.linalg.LinAlgError:  # Precision has run out; the gap will say how far it got.
            break
        amounts, dual = amounts + forward * step, dual + backward * dual_step
        centring = max(0.1, (1 - min(forward, backward)) ** 2)
    return amounts, dual


def _step_length(vector: Array, vector_step: Array, matrix: Array, matrix_step: Array) -> float:
    """The step, at most 1, that goes nine tenths of the way to where either stops being positive."""
    root = np.linalg.inv(np.linalg.cholesky(matrix))
    fastest = max((-vector_step / vector).max(), -np.linalg.eigvalsh(root @ matrix_step @ root.T)[0])
    return 0.9 / max(fastest, 0.9)
