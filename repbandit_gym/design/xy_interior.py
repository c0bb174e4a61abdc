"""The primal-dual interior-point method behind `xy.solve`, for a stack of T small problems.

With amounts u of the n arms, and the information h_y(u) = 1 / (y' A(u)^-1 y) about each of the m directions:

    minimise sum(u)  subject to  h_y(u) - 1 = slack_y,  slack >= 0,  u >= 0.

Each amount has a price, which is the multiplier of u >= 0, and each direction has a dual, which is the multiplier of
its constraint. Newton steps move every product amount * price and slack * dual towards a barrier that falls to 0.
"""

from typing import NamedTuple

import numpy as np

from ..util.checks import Array
from .linalg import gram

_MAX_STEPS = 60
# A step aims to multiply the mean product by the centring. A low one is quick, but may jam against the boundary.
_FIRST_CENTRING = 0.3
_LEAST_CENTRING = 0.15
# A step goes at most this part of the way to where a variable would reach zero.
_TO_BOUNDARY = 0.9


class _Point(NamedTuple):
    """The variables: (T, n) amounts and prices, and (T, m) slacks and duals. A step has these fields too."""

    amounts: Array
    prices: Array
    slacks: Array
    duals: Array


class _Information(NamedTuple):
    """The information at some amounts, and its derivatives. P is A(u)^-1.

    Attributes:
        values: (T, m) h_y.
        slopes: (T, m, n) the derivative of h_y by the amount of the arm x, which is (h_y x'Py)^2.
        covariances: (T, m, n) x'Py.
        solved_arms: (T, n, r) Px.
    """

    values: Array
    slopes: Array
    covariances: Array
    solved_arms: Array


def interior_point(arms: Array, directions: Array, tol: float) -> tuple[Array, Array]:
    """Solve each problem until its gap is below `tol`, or its precision has run out.

    Args:
        arms: (T, n, r) arms that span R^r.
        directions: (T, m, r) directions, none of them zero.
        tol: The gap to reach.

    Returns:
        (T, n) amounts, in proportion to the design's weights; and the (T, m) mixture of directions that proves a bound.
    """
    num_designs, num_arms, _ = arms.shape
    variances = np.vecdot(directions @ np.linalg.inv(arms.mT @ arms), directions)
    directions = directions / np.sqrt(2 * variances.max(axis=1))[:, None, None]  # So that u = 1 is feasible.

    last_amounts = np.ones((num_designs, num_arms))
    last_mixture = np.ones(directions.shape[:2])
    pending = np.arange(num_designs)
    centring = np.full((num_designs, 1), _FIRST_CENTRING)
    try:
        information = _information(arms, directions, last_amounts)
        slacks = information.values - 1
        point = _Point(np.ones_like(last_amounts), np.ones_like(last_amounts), slacks, 1 / slacks)
        for _ in range(_MAX_STEPS):
            mixture = point.duals * information.values**2
            gaps = _gaps(point, information)
            is_valid = np.isfinite(gaps)
            last_amounts[pending[is_valid]] = point.amounts[is_valid]
            last_mixture[pending[is_valid]] = mixture[is_valid]
            goes_on = is_valid & (gaps > tol)
            if not goes_on.any():
                break
            step = _newton_step(arms, point, information, mixture, centring)
            point, centring = _advance(point, step)
            if not goes_on.all():
                point = _Point(*(variables[goes_on] for variables in point))
                centring = centring[goes_on]
                pending = pending[goes_on]
                arms = arms[goes_on]
                directions = directions[goes_on]
            information = _information(arms, directions, point.amounts)
    except np.linalg.LinAlgError:
        pass  # Precision has run out. The caller's gap will say how far the method got.
    return last_amounts, last_mixture / last_mixture.sum(axis=1, keepdims=True)


def _information(arms: Array, directions: Array, amounts: Array) -> _Information:
    solved_arms = arms @ np.linalg.inv(gram(arms, amounts))
    covariances = directions @ solved_arms.mT
    squares = covariances**2
    values = 1 / (squares @ amounts[..., None])[..., 0]  # y'Py = sum_x u_x (x'Py)^2
    slopes = squares * values[..., None] ** 2
    return _Information(values, slopes, covariances, solved_arms)


def _gaps(point: _Point, information: _Information) -> Array:
    """(T,) the objective of the amounts, scaled to be just feasible, over the duals' lower bound, less 1."""
    gains = (point.duals[:, None] @ information.slopes)[:, 0]
    lower_bounds = point.duals.sum(axis=1) / gains.max(axis=1)
    return point.amounts.sum(axis=1) / information.values.min(axis=1) / lower_bounds - 1


def _newton_step(arms: Array, point: _Point, information: _Information, mixture: Array, centring: Array) -> _Point:
    """The step that solves the linearised conditions of optimality, with every product equal to the barrier."""
    amounts, prices, slacks, duals = point
    slopes = information.slopes
    barrier = centring * (np.vecdot(amounts, prices) + np.vecdot(slacks, duals))[:, None]
    barrier /= amounts.shape[1] + slacks.shape[1]
    residuals = information.values - 1 - slacks

    # Eliminating the other three steps leaves one (n, n) system for the step of the amounts.
    hessian = 2 * (information.solved_arms @ arms.mT) * gram(information.covariances, mixture)
    hessian += gram(slopes, duals / slacks - 2 * duals / information.values)
    diagonal = np.arange(amounts.shape[1])
    hessian[:, diagonal, diagonal] += prices / amounts
    target_duals = (barrier - duals * residuals) / slacks
    right_side = (barrier / amounts - 1)[..., None] + slopes.mT @ target_duals[..., None]
    solution = np.linalg.solve(hessian, right_side)

    amount_step = solution[..., 0]
    slack_step = (slopes @ solution)[..., 0] + residuals
    price_step = (barrier - prices * amount_step) / amounts - prices
    dual_step = (barrier - duals * slack_step) / slacks - duals
    return _Point(amount_step, price_step, slack_step, dual_step)


def _advance(point: _Point, step: _Point) -> tuple[_Point, Array]:
    """The point after as much of the step as keeps it positive, and the (T, 1) centring of the next step."""
    primal_length = _step_length(point.amounts, step.amounts, point.slacks, step.slacks)
    dual_length = _step_length(point.prices, step.prices, point.duals, step.duals)
    moved = _Point(
        amounts=point.amounts + primal_length * step.amounts,
        prices=point.prices + dual_length * step.prices,
        slacks=point.slacks + primal_length * step.slacks,
        duals=point.duals + dual_length * step.duals,
    )
    # A short step means that the point is near the boundary, so the next one centres more.
    centring = np.maximum(_LEAST_CENTRING, (1 - np.minimum(primal_length, dual_length)) ** 2)
    return moved, centring


def _step_length(first: Array, first_step: Array, second: Array, second_step: Array) -> Array:
    """(T, 1) step lengths, at most 1, that keep both kinds of variables positive."""
    fastest_fall = np.maximum((-first_step / first).max(axis=1), (-second_step / second).max(axis=1))
    return _TO_BOUNDARY / np.maximum(fastest_fall, _TO_BOUNDARY)[:, None]
