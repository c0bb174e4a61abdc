"""Designs over directions: minimise the largest variance y' A(weights)^-1 y.

With u = value * weights and the information h_y(u) = 1 / (y' A(u)^-1 y), which is concave, the problem is

    minimise sum(u)  subject to  h_y(u) >= 1 for all y,  u >= 0.

A primal-dual interior-point method solves it on working sets of arms and directions, which grow until
the certificate holds for all of them. For any matrix P and design w of value rho, Cauchy-Schwarz gives
(y'Py)^2 <= rho sum_x w_x (x'Py)^2. So any mixture mu of directions proves the lower bound
sum(mu_y (y'Py)^2) / max_x sum(mu_y (x'Py)^2). Every step works on a stack of problems that share their arms.
"""

from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .linalg import blocks, gram, inverse_root, quadratic, spanning_rows, whiten
from .result import PRUNE_LEVELS, Design, certified, check_tolerance
from .targets import Directions, Pairs, pick, top

_MAX_STEPS = 60
_MAX_ROUNDS = 60
_UNSEEN = 1e14  # The relative variance given to a direction that a pruned design cannot estimate.


def xy_optimal(arms: Any, directions: Any, *, tol: float = 0.01) -> Design:
    """The design that estimates the worst of `directions` best: the paper's G-optimal design.

    Args:
        arms: (n, d) arms that can be pulled.
        directions: (m, d) directions in the span of the arms.
        tol: The gap to prove.

    Returns:
        The design. Its Gram matrix may be singular, with every direction in its range.
    """
    tol = check_tolerance(tol)
    arms, directions = checks.array("arms", arms, "(n, d)"), checks.array("directions", directions, "(m, d)")
    if arms.shape[1] != directions.shape[1]:
        raise InputError(f"directions have dim={directions.shape[1]}; use the arms' dim={arms.shape[1]}")
    transform, back = whiten(arms)
    missed = np.linalg.norm(directions - directions @ transform @ back, axis=1)
    outside = missed > 1e-7 * np.linalg.norm(directions, axis=1) + 1e-13 * np.abs(arms).max()
    if outside.any():
        raise InputError(
            f"direction {outside.argmax()} is outside the span of the arms, so no design can estimate it; "
            "add an arm that covers it, or project it onto the span"
        )
    weights, values, gaps = solve(arms @ transform, Directions((directions @ transform)[None]), tol)
    return certified(weights[0], values[0], gaps[0], tol)


def pairs_optimal(arms: Any, among: Any = None, *, tol: float = 0.01) -> Design:
    """`xy_optimal` for the differences of all pairs of arms, which are never all built at once.

    Args:
        arms: (n, d) arms that can be pulled.
        among: Indices of the arms to compare, by default all.
        tol: The gap to prove.
    """
    tol = check_tolerance(tol)
    arms = checks.array("arms", arms, "(n, d)")
    active = np.full((1, len(arms)), among is None)
    for index in () if among is None else among:
        active[0, checks.whole("an entry of among", index, 0, len(arms) - 1)] = True
    if not active.any():
        raise InputError("among is empty; list the arms to compare")
    weights, values, gaps = solve_pairs(arms @ whiten(arms)[0], active, tol)
    return certified(weights[0], values[0], gaps[0], tol)


def solve_pairs(arms: Array, active: Array, tol: float = 0.01) -> tuple[Array, Array, Array]:
    """`solve` for the pairs within each row of the (T, n) mask `active`. Equal rows are solved once."""
    sizes = active.sum(axis=1)
    if len(arms) == arms.shape[1] and arms.any():  # Independent arms: equal weights on those compared.
        return active / sizes[:, None], np.where(sizes > 1, 2.0 * sizes, 0), np.zeros(len(active))
    packed = np.packbits(active, axis=1)
    _, firsts, copies = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], True, True)
    weights, values, gaps = np.empty((len(firsts), len(arms))), np.empty(len(firsts)), np.empty(len(firsts))
    order = np.argsort(sizes[firsts])
    for block in blocks(len(order), len(arms) * arms.shape[1], 2**18):
        sets = order[block]
        masks = active[firsts[sets]]
        members = np.argsort(~masks, axis=1, kind="stable")[:, : masks.sum(axis=1).max()]
        members = np.where(np.take_along_axis(masks, members, axis=1), members, members[:, :1])
        weights[sets], values[sets], gaps[sets] = solve(arms, Pairs(arms[members]), tol)
    return weights[copies], values[copies], gaps[copies]


def solve(arms: Array, targets: Directions, tol: float = 0.01) -> tuple[Array, Array, Array]:
    """The (T, n) weights, (T,) values and (T,) proven gaps for T sets of directions.

    Args:
        arms: (n, r) whitened arms, as `linalg.whiten` gives.
        targets: The directions, in the same coordinates.
        tol: The gap to prove.
    """
    (count, size), designs = arms.shape, len(targets.vectors)
    weights, values, gaps = np.tile(np.eye(1, count), (designs, 1)), np.zeros(designs), np.zeros(designs)
    if size == 0:
        return weights, values, gaps
    pending = np.flatnonzero(targets.worst(np.eye(size), 1)[0] > 0)
    for block in blocks(len(pending), min(count, 16 * size) * 16 * size, 2**20):
        some = pending[block]
        weights[some], values[some], gaps[some] = _grow_working_sets(arms, targets[some], tol)
    return weights, values, gaps


def _grow_working_sets(arms: Array, targets: Directions, tol: float) -> tuple[Array, Array, Array]:
    (count, size), designs = arms.shape, len(targets.vectors)
    # Small steps keep a large stack cheap. For a few problems it is the number of rounds that costs.
    step = 2 * size if designs > 16 else max(16, 4 * size)
    directions = targets.first(np.eye(size), step)
    if count <= 2 * step:
        support = np.tile(np.arange(count), (designs, 1))
    else:
        support = np.tile(spanning_rows(arms), (designs, 1))
        support = _extend(support, quadratic(arms, directions.mT @ directions), step)

    weights, values, lower = np.zeros((designs, count)), np.full(designs, np.inf), np.zeros(designs)
    pending = np.arange(designs)
    for _ in range(_MAX_ROUNDS):
        working, directions = arms[support], _without_zeros(directions)
        amounts, mixture = _interior_point(working, directions, tol / 8)
        amounts /= amounts.sum(axis=1, keepdims=True)
        roots = inverse_root(gram(working, amounts), _UNSEEN)
        value, worst = targets[pending].worst(roots, step)
        solved = directions @ roots @ roots.mT
        gains = quadratic(arms, gram(solved, mixture))
        bound = np.vecdot(np.vecdot(solved, directions) ** 2, mixture) / gains.max(axis=1)
        lower[pending] = np.fmax(lower[pending], bound)
        better = value < values[pending]
        values[pending[better]], weights[pending[better]] = value[better], 0
        weights[pending[better, None], support[better]] = amounts[better]

        rest = values[pending] > lower[pending] * (1 + tol / 2)
        if not rest.any():
            break
        pending, support = pending[rest], _extend(support[rest], gains[rest], step)
        directions = np.concatenate([directions[rest], worst[rest]], axis=1)

    pending = np.arange(designs)
    for level in PRUNE_LEVELS:
        pruned = np.where(weights[pending] > level * weights[pending].max(axis=1, keepdims=True), weights[pending], 0)
        pruned /= pruned.sum(axis=1, keepdims=True)
        value = targets[pending].worst(inverse_root(gram(arms, pruned), _UNSEEN), 1)[0]
        good = value <= lower[pending] * (1 + tol)
        weights[pending[good]], values[pending[good]], pending = pruned[good], value[good], pending[~good]
        if not len(pending):
            break
    return weights, values, np.maximum(values / lower - 1, 0)


def _without_zeros(directions: Array) -> Array:
    """A zero direction would have infinite information, so the longest one stands in for it."""
    lengths = np.vecdot(directions, directions)
    longest = pick(directions, lengths.argmax(axis=1)[:, None])
    return np.where((lengths > 1e-14 * lengths.max(axis=1, keepdims=True))[..., None], directions, longest)


def _extend(support: Array, gains: Array, step: int) -> Array:
    """Add to each row of `support` the `step` arms outside it with the largest gains."""
    step = min(step, gains.shape[1] - support.shape[1])
    if step == 0:
        return support
    np.put_along_axis(gains, support, -np.inf, axis=1)
    return np.concatenate([support, top(gains, step)], axis=1)


def _interior_point(arms: Array, directions: Array, tol: float) -> tuple[Array, Array]:
    """(T, n) amounts and a (T, m) mixture of directions, for (T, n, r) arms and (T, m, r) directions."""
    (designs, count, _), num_directions = arms.shape, directions.shape[1]
    variances = np.vecdot(directions @ np.linalg.inv(arms.mT @ arms), directions)
    directions = directions / np.sqrt(2 * variances.max(axis=1))[:, None, None]  # So that u = 1 is feasible.

    amounts, prices = np.ones((designs, count)), np.ones((designs, count))
    best_amounts, best_mixture = amounts.copy(), np.ones((designs, num_directions))
    pending, centring, diagonal = np.arange(designs), np.full((designs, 1), 0.3), np.arange(count)
    for iteration in range(_MAX_STEPS):
        try:
            solved = arms @ np.linalg.inv(gram(arms, amounts))
        except np.linalg.LinAlgError:
            break
        cross = directions @ solved.mT  # x'Py
        squares = cross**2
        information = 1 / (squares @ amounts[..., None])[..., 0]
        slopes = squares * information[..., None] ** 2
        if iteration == 0:
            slacks = information - 1
            duals = 1 / slacks
        mixture = duals * information**2
        gains = (duals[:, None] @ slopes)[:, 0]
        bound = duals.sum(axis=1) / gains.max(axis=1)
        gap = amounts.sum(axis=1) / information.min(axis=1) / bound - 1
        valid = np.isfinite(gap)
        best_amounts[pending[valid]] = amounts[valid]
        best_mixture[pending[valid]] = mixture[valid]
        rest = valid & (gap > tol)
        if not rest.any():
            break

        barrier = centring * (np.vecdot(amounts, prices) + np.vecdot(slacks, duals))[:, None]
        barrier /= count + num_directions
        residual = information - 1 - slacks
        hessian = 2 * (solved @ arms.mT) * gram(cross, mixture)
        hessian += gram(slopes, duals / slacks - 2 * duals / information)
        hessian[:, diagonal, diagonal] += prices / amounts
        pull = (barrier - duals * residual) / slacks
        try:
            step = np.linalg.solve(hessian, (barrier / amounts - 1)[..., None] + slopes.mT @ pull[..., None])
        except np.linalg.LinAlgError:  # Precision has run out; the gap will say how far it got.
            break
        slack_step, step = (slopes @ step)[..., 0] + residual, step[..., 0]
        price_step = (barrier - prices * step) / amounts - prices
        dual_step = (barrier - duals * slack_step) / slacks - duals
        forward = _step_length(amounts, step, slacks, slack_step)
        backward = _step_length(prices, price_step, duals, dual_step)
        amounts, slacks = (amounts + forward * step)[rest], (slacks + forward * slack_step)[rest]
        prices, duals = (prices + backward * price_step)[rest], (duals + backward * dual_step)[rest]
        centring = np.maximum(0.15, (1 - np.minimum(forward, backward)) ** 2)[rest]
        if not rest.all():
            pending, arms, directions = pending[rest], arms[rest], directions[rest]
    return best_amounts, best_mixture / best_mixture.sum(axis=1, keepdims=True)


def _step_length(first: Array, first_step: Array, second: Array, second_step: Array) -> Array:
    """(T, 1) steps, at most 1, that go nine tenths of the way to where an entry would reach zero."""
    fastest = np.maximum((-first_step / first).max(axis=1), (-second_step / second).max(axis=1))
    return 0.9 / np.maximum(fastest, 0.9)[:, None]
