"""Designs over directions: minimise the largest variance y' A(weights)^-1 y.

With u = value * weights and the information h_y(u) = 1 / (y' A(u)^-1 y), which is concave, the problem is

    minimise sum(u)  subject to  h_y(u) >= 1 for all y,  u >= 0.

A primal-dual interior-point method, in `xy_interior`, solves it on working sets of arms and directions, which
grow until the certificate holds for all of them. For any matrix P and design w of value rho, Cauchy-Schwarz
gives (y'Py)^2 <= rho sum_x w_x (x'Py)^2. So any mixture mu of directions proves the lower bound
sum(mu_y (y'Py)^2) / max_x sum(mu_y (x'Py)^2). Every step works on a stack of problems that share their arms.
"""

from typing import Any

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .linalg import blocks, gram, inverse_root, quadratic, spanning_rows, whiten
from .result import PRUNE_LEVELS, Design, Designs, certified, check_tolerance, pruned
from .targets import Directions, Pairs, pick, top
from .xy_interior import interior_point

_MAX_ROUNDS = 60
_UNSEEN_VARIANCE = 1e14  # The relative variance given to a direction that a pruned design cannot estimate.
# Past this many designs, the size of the working sets costs more than the number of rounds, so they grow slowly.
_LARGE_STACK = 16


def xy_optimal(arms: Any, directions: Any, *, tol: float = 0.01) -> Design:
    """The design that estimates the worst of `directions` best: the paper's G-optimal design.

    Args:
        arms: (n, d) arms that can be pulled.
        directions: (m, d) directions in the span of the arms.
        tol: The gap to prove.

    Returns:
        The design. Its Gram matrix may be singular, with every direction in its range.

    Example:
        >>> design = xy_optimal(arms=[[1, 0], [0, 1]], directions=[[3, -1]], tol=1e-6)
        >>> design.weights.round(2).tolist(), round(design.value, 2)
        ([0.75, 0.25], 16.0)
    """
    tol = check_tolerance(tol)
    arms = checks.array("arms", arms, "(n, d)")
    directions = checks.array("directions", directions, "(m, d)")
    if arms.shape[1] != directions.shape[1]:
        raise InputError(f"directions have dim={directions.shape[1]}; use the arms' dim={arms.shape[1]}")
    transform, back = whiten(arms)
    distances_from_span = np.linalg.norm(directions - directions @ transform @ back, axis=1)
    rounding = 1e-7 * np.linalg.norm(directions, axis=1) + 1e-13 * np.abs(arms).max()
    outside = distances_from_span > rounding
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

    Returns:
        The design. Its value is the largest variance of a difference.

    Example:
        >>> pairs_optimal([[1, 0, 0], [0, 1, 0], [0, 0, 1]], among=[0, 2]).weights.tolist()
        [0.5, 0.0, 0.5]
    """
    tol = check_tolerance(tol)
    arms = checks.array("arms", arms, "(n, d)")
    active = np.full((1, len(arms)), among is None)
    if among is not None:
        for index in among:
            active[0, checks.whole("an entry of among", index, 0, len(arms) - 1)] = True
    if not active.any():
        raise InputError("among is empty; list the arms to compare")
    weights, values, gaps = solve_pairs(arms @ whiten(arms).transform, active, tol)
    return certified(weights[0], values[0], gaps[0], tol)


def solve_pairs(arms: Array, active: Array, tol: float = 0.01, points: Array | None = None) -> Designs:
    """`solve` for the differences within each of T sets of arms. Equal sets are solved once.

    Args:
        arms: (n, r) whitened arms.
        active: (T, n) the mask of each set.
        tol: The gap to prove.
        points: (N, r) what the (T, N) masks choose among, if not the arms.
    """
    num_arms, dim = arms.shape
    set_sizes = active.sum(axis=1)
    if points is None and num_arms == dim and arms.any():
        # For s independent arms, equal weights are optimal, and give each difference the variance 2 s.
        values = np.where(set_sizes > 1, 2.0 * set_sizes, 0)
        return Designs(active / set_sizes[:, None], values, np.zeros(len(active)))
    packed = np.packbits(active, axis=1)
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]  # Each mask as one value, which is far quicker to sort.
    _, firsts, copies = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.empty((len(firsts), num_arms))
    values = np.empty(len(firsts))
    gaps = np.empty(len(firsts))
    by_size = np.argsort(set_sizes[firsts])  # Sets of like size go together, and so need little padding.
    for block in blocks(len(by_size), num_arms * dim, 2**18):
        sets = by_size[block]
        members = _padded_members(active[firsts[sets]])
        weights[sets], values[sets], gaps[sets] = solve(arms, Pairs((arms if points is None else points)[members]), tol)
    return Designs(weights[copies], values[copies], gaps[copies])


def _padded_members(masks: Array) -> Array:
    """The (T, s) indices of the arms in (T, n) masks. A smaller set repeats its first arm, which adds no pair."""
    largest = masks.sum(axis=1).max()
    members = np.argsort(~masks, axis=1, kind="stable")[:, :largest]
    return np.where(np.take_along_axis(masks, members, axis=1), members, members[:, :1])


def solve(arms: Array, targets: Directions, tol: float = 0.01) -> Designs:
    """The optimal design for each of T sets of directions.

    Args:
        arms: (n, r) whitened arms, as `linalg.whiten` gives.
        targets: The directions, in the same coordinates.
        tol: The gap to prove.
    """
    num_arms, dim = arms.shape
    num_designs = len(targets.vectors)
    # With nothing to estimate, any design has the value 0. The first arm then gets all the weight.
    weights = np.tile(np.eye(1, num_arms), (num_designs, 1))
    values = np.zeros(num_designs)
    gaps = np.zeros(num_designs)
    if dim == 0:
        return Designs(weights, values, gaps)
    nontrivial = np.flatnonzero(targets.worst(np.eye(dim), 1).variances > 0)
    working_size = 16 * dim  # About the most arms, and directions, that a working set comes to hold.
    for block in blocks(len(nontrivial), min(num_arms, working_size) * working_size):
        chosen = nontrivial[block]
        weights[chosen], values[chosen], gaps[chosen] = _grow_working_sets(arms, targets[chosen], tol)
    return Designs(weights, values, gaps)


def _grow_working_sets(arms: Array, targets: Directions, tol: float) -> Designs:
    """Solve on a few arms and directions, add the most useful arms and the worst directions, and repeat."""
    num_arms, dim = arms.shape
    num_designs = len(targets.vectors)
    growth = 2 * dim if num_designs > _LARGE_STACK else max(16, 4 * dim)  # How many of each a round adds.
    directions = targets.first(np.eye(dim), growth)
    support = _first_support(arms, directions, growth)

    weights = np.zeros((num_designs, num_arms))
    values = np.full(num_designs, np.inf)
    lower_bounds = np.zeros(num_designs)
    pending = np.arange(num_designs)
    for _ in range(_MAX_ROUNDS):
        working_arms = arms[support]
        directions = _without_zeros(directions)
        amounts, mixture = interior_point(working_arms, directions, tol / 8)
        amounts /= amounts.sum(axis=1, keepdims=True)

        # Judge the solution against all directions, and its lower bound against all arms.
        roots = inverse_root(gram(working_arms, amounts), _UNSEEN_VARIANCE)
        worst = targets[pending].worst(roots, growth)
        solved = directions @ roots @ roots.mT  # Py
        gains = quadratic(arms, gram(solved, mixture))  # sum(mu_y (x'Py)^2) for each arm x
        bounds = np.vecdot(np.vecdot(solved, directions) ** 2, mixture) / gains.max(axis=1)
        lower_bounds[pending] = np.fmax(lower_bounds[pending], bounds)

        is_better = worst.variances < values[pending]
        improved = pending[is_better]
        values[improved] = worst.variances[is_better]
        weights[improved] = 0
        weights[improved[:, None], support[is_better]] = amounts[is_better]

        # The other half of the tolerance is left for pruning.
        goes_on = values[pending] > lower_bounds[pending] * (1 + tol / 2)
        if not goes_on.any():
            break
        pending = pending[goes_on]
        support = _extend(support[goes_on], gains[goes_on], growth)
        directions = np.concatenate([directions[goes_on], worst.directions[goes_on]], axis=1)

    _prune(arms, targets, weights, values, lower_bounds * (1 + tol))
    return Designs(weights, values, np.maximum(values / lower_bounds - 1, 0))


def _first_support(arms: Array, directions: Array, growth: int) -> Array:
    """(T, s) indices of the arms to start from: all of a few, or else a basis and the arms most along `directions`."""
    num_designs = len(directions)
    if len(arms) <= 2 * growth:
        return np.tile(np.arange(len(arms)), (num_designs, 1))
    basis = np.tile(spanning_rows(arms), (num_designs, 1))
    return _extend(basis, quadratic(arms, directions.mT @ directions), growth)


def _prune(arms: Array, targets: Directions, weights: Array, values: Array, allowed_values: Array) -> None:
    """Set small (T, n) weights to zero, and update the (T,) values, where these stay within `allowed_values`."""
    pending = np.arange(len(weights))
    for level in PRUNE_LEVELS:
        new_weights = pruned(weights[pending], level)
        roots = inverse_root(gram(arms, new_weights), _UNSEEN_VARIANCE)
        new_values = targets[pending].worst(roots, 1).variances
        accepted = new_values <= allowed_values[pending]
        weights[pending[accepted]] = new_weights[accepted]
        values[pending[accepted]] = new_values[accepted]
        pending = pending[~accepted]
        if not len(pending):
            break


def _without_zeros(directions: Array) -> Array:
    """A zero direction would have infinite information, so the longest one stands in for it."""
    squared_lengths = np.vecdot(directions, directions)
    longest = pick(directions, squared_lengths.argmax(axis=1)[:, None])
    is_nonzero = squared_lengths > 1e-14 * squared_lengths.max(axis=1, keepdims=True)
    return np.where(is_nonzero[..., None], directions, longest)


def _extend(support: Array, gains: Array, count: int) -> Array:
    """Add to the (T, s) `support` the `count` other arms with the largest (T, n) gains, which are overwritten."""
    count = min(count, gains.shape[1] - support.shape[1])
    if count == 0:
        return support
    np.put_along_axis(gains, support, -np.inf, axis=1)
    return np.concatenate([support, top(gains, count)], axis=1)
