"""The two tracks on which a certified RepBPI task is explored: Lemma 4 of docs/certified.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri, rel_entr

from repbandit_gym.design.linalg import blocks, inverse_root
from repbandit_gym.interface.batches import RulePulls, Tally
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ...common.contexts import Features
from ...common.contextual import BPIAgent
from ...common.state import Stateful
from ...common.uncertainty import fresh_states, most_uncertain
from .levels import look_level
from .rules import stall_if_cut
from .subspace import UNBOUNDED, Subspace, cone_factors

_GROWTH = 1.2  # From one look's pulls to the next's. More looks mean less overshoot, but wider bounds.
_UNSEEN = 1e12  # The variance that forecasts give a direction that no pull has covered, relative to the best known.
_RATES = 8  # The rates, each twice the last, over which Lemma 7 takes a union.

Watch = Callable[["Track", Array, Tally, Array, Array], None]
"""Is given a batch's track, tasks, tally and normal equations."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimates for T tasks. The error of y'theta is at most |y' noise| + |y' bias|.

    Attributes:
        thetas: (T, d) estimates.
        noise: (T, d, k) roots of their covariances, times the confidence radius.
        bias: (T, d, d) their misfits, times the task's leak; or (T, d, 0).
        blind: (T, d, k) the directions that no pull has covered, padded with zeros; or None if there are none.
        theta_bound: What an uncovered part of y costs for each unit. If it is None, the features are a whitened
            table's, in which such a part is either rounding error or makes the error infinite.
    """

    thetas: Array
    noise: Array
    bias: Array
    blind: Array | None = None
    theta_bound: float | None = None

    def __getitem__(self, tasks: Array | slice) -> "Fit":
        blind = None if self.blind is None else self.blind[tasks]
        return Fit(self.thetas[tasks], self.noise[tasks], self.bias[tasks], blind, self.theta_bound)

    def comparisons(self, features: Array) -> tuple[Array, Array, Array]:
        """(T, S, A) gaps to the greedy action, noise widths and bias bounds. That action's gap is infinite."""
        contexts, actions, dim = features.shape
        flat = features.reshape(-1, dim)
        gaps = (self.thetas @ flat.T).reshape(-1, contexts, actions)
        greedy = (np.arange(len(gaps))[:, None], np.arange(contexts), gaps.argmax(axis=2))
        gaps = gaps[greedy][..., None] - gaps
        gaps[greedy] = np.inf
        widths = []
        for matrix in (self.noise, self.bias):
            images = (flat @ matrix).reshape(len(matrix), contexts, actions, matrix.shape[2])
            images = images - np.broadcast_to(images, (*gaps.shape, matrix.shape[2]))[greedy][:, :, None]
            widths.append(np.sqrt(np.einsum("...i,...i", images, images)))
        return gaps, widths[0], widths[1]

    def largest_bounds(self, longest: float, cap: float) -> Array:
        """(T,) numbers that `regret_bounds` passes in no context whose features have at most this norm."""
        widths = sum(np.linalg.norm(part, 2, axis=(1, 2)) for part in (self.noise, self.bias) if part.size)
        blind = False if self.blind is None else self.blind.any(axis=(1, 2))
        return np.where(blind, cap, np.minimum(2 * longest * widths, cap))

    def regret_bounds(self, features: Array, caps: Array) -> Array:
        """(T, S) bounds on the greedy policy's regret in each context, at most the (S,) `caps`."""
        bounds = np.empty((len(self.thetas), len(features)))
        for block in blocks(len(bounds), features.size):
            gaps, noise, bias = (fit := self[block]).comparisons(features)
            if fit.blind is not None:
                unseen = Fit(fit.thetas, fit.blind, fit.blind[..., :0]).comparisons(features)[1]
                rounding = 1e-9 * np.linalg.norm(features, axis=2).max(axis=1)[:, None]
                noise += (unseen > rounding) * UNBOUNDED**2 if self.theta_bound is None else unseen * self.theta_bound
            bounds[block] = np.clip((noise + bias - gaps).max(axis=2), 0, caps)
        return bounds


class Track(Stateful):
    """Exploration by uncertainty within the span of `basis`, on a schedule that depends on no reward.

    Args:
        features: The features, in d coordinates.
        basis: (d, k) orthonormal; the identity for the full dimension.
        norm_bound: A bound on the norm of every theta, in these coordinates.
        leaks: (M,) bounds on the norm of each theta outside `basis`.
        level: The probability, for one task, that any of this track's bounds fails.
        subspace: Where `basis` comes from, if the track is to measure each task's leak as well.
    """

    STATE = (
        "features",
        "basis",
        "norm_bound",
        "leaks",
        "tangent",
        "scales",
        "inside",
        "size",
        "states",
        "grams",
        "moments",
        "looks",
    )

    def __init__(
        self,
        features: Features,
        basis: Array,
        norm_bound: float,
        leaks: Array,
        level: float,
        subspace: Subspace | None = None,
    ) -> None:
        self.features, self.basis, self.leaks, self.level = features, basis, leaks, level
        self.norm_bound = norm_bound
        self.tangent = subspace.tangent if subspace else UNBOUNDED
        self.scales: Array = subspace.scales if subspace else np.zeros(0)
        (dim, self.size), tasks = basis.shape, len(leaks)
        inside = features @ basis
        self.inside = inside.transform / (inside.longest or 1.0)
        self.states = fresh_states(tasks, self.size, 1.0)
        self.grams, self.moments = np.zeros((tasks, dim, dim)), np.zeros((tasks, dim))
        self.looks = np.zeros(tasks, dtype=np.int64)

    def pulls_at(self, look: int) -> int:
        """A task's pulls on this track by that look."""
        return math.ceil(5 * self.size * _GROWTH ** (look - 1)) if look else 0

    def radius(self, looks: Array) -> Array:
        """The confidence radius at these looks: for the whole estimate, or for each comparison if less."""
        levels, problem = look_level(self.level, looks), self.features.problem
        whole = np.sqrt(chdtri(self.size, levels))
        if problem.continuous:
            return whole
        return np.minimum(whole, -ndtri(levels / (self._comparisons + (len(self.scales) > 0))))  # One is for |G x|.

    @property
    def _comparisons(self) -> int:
        return self.features.problem.num_contexts * max(self.features.problem.num_arms - 1, 1)

    def advance(self, agent: BPIAgent, tasks: Array, stage: str, watch: Watch) -> Plan:
        """Pull each of `tasks` up to its next look. `watch` sees each batch before it is added."""
        looks = self.looks[tasks]
        for look in np.unique(looks).tolist():
            group, count = tasks[looks == look], self.pulls_at(look + 1) - self.pulls_at(look)
            for block in agent.row_blocks(len(group)):
                some, states = group[block], self.states[group[block]]
                batch = RulePulls(most_uncertain, self.inside, states, count, some, stage)
                tally = yield batch
                grams, moments = self.features.normal_equations(tally, len(some))
                watch(self, some, tally, grams, moments / agent.unit)
                yield from stall_if_cut(batch, tally)
                self.states[some] = states
                self.grams[some] += grams
                self.moments[some] += moments / agent.unit
        self.looks[tasks] += 1

    def fit(self, tasks: Array, noise_level: Array | float = 1.0) -> Fit:
        """Least squares within the span of `basis`, on this track's data, under Gaussian noise up to this level."""
        noise, solve, misfits = self.errors(self.grams[tasks], noise_level)
        noise *= self.radius(self.looks[tasks])[:, None, None]
        thetas, leaks = (solve @ self.moments[tasks, :, None])[..., 0], self.leaks[tasks]
        if len(self.scales):
            scaled = (self.basis * self.scales).T
            lengths = np.linalg.norm(thetas @ scaled.T, axis=1) + np.linalg.norm(scaled @ noise, 2, axis=(1, 2))
            leaks = np.minimum(leaks, cone_factors(self.tangent, scaled @ misfits) * lengths)
        return Fit(thetas, noise, misfits * leaks[:, None, None], *self._blind(tasks))

    def fit_bounded(self, tasks: Array, surprises: Array, span: float) -> Fit:
        """The same in the full dimension, for rewards in a range of this span, by Lemma 7.

        `surprises` are the (T, d, d) Gram matrices weighted by each reward's squared distance from its prediction.
        """
        dim, (roots, solve, _) = self.size, self.errors(self.grams[tasks], span)
        levels = look_level(self.level, self.looks[tasks])[:, None, None]
        thetas = (solve @ self.moments[tasks, :, None])[..., 0]
        if self.features.problem.continuous:  # Lemma 8.
            radii = np.sqrt(dim + 2 * np.sqrt(-dim * np.log(levels)) - 2 * np.log(levels))
            return Fit(thetas, radii * roots / 2, roots[..., :0], *self._blind(tasks))
        logarithms = np.log(_RATES * self._comparisons / levels)
        values, vectors = np.linalg.eigh(solve @ surprises @ solve + span**2 * solve / 4 ** (_RATES - 1))
        noise = 1.5 * np.sqrt(logarithms) * vectors * np.sqrt(np.maximum(values, 0))[:, None]
        flat, leverages = self.features.table.reshape(-1, dim), np.empty((len(tasks), 1, 1))
        for block in blocks(len(tasks), flat.size):
            leverages[block, 0, 0] = np.vecdot(flat @ solve[block], flat).max(axis=1)
        bias = logarithms * np.sqrt(np.where(leverages > 0, np.minimum(leverages, 1), 1)) * roots
        return Fit(thetas, noise, bias, *self._blind(tasks))

    def _blind(self, tasks: Array) -> tuple[Array | None, float | None]:
        values, vectors = np.linalg.eigh(self.basis.T @ self.grams[tasks] @ self.basis)
        unseen = values <= 1e-13 * np.maximum(values[:, -1:], 1e-100)
        blind = self.basis @ (vectors * unseen[:, None]) if unseen.any() else None
        return blind, self.norm_bound if self.features.problem.continuous else None

    def errors(self, grams: Array, noise_level: Array | float = 1.0) -> tuple[Array, Array, Array]:
        """For these Gram matrices: roots of the covariances, maps from moments to estimates, and biases a unit leak."""
        basis, dim = self.basis, len(self.basis)
        inner = basis.T @ grams @ basis
        roots = basis @ inverse_root(inner)
        solve = roots @ roots.mT
        misfits = solve @ grams - np.eye(dim)
        return noise_level * basis @ inverse_root(inner, _UNSEEN), solve, misfits[..., : dim if self.size < dim else 0]


def mean_is_below(bounds: Array, counts: Array, tops: Array, epsilon: float, levels: Array) -> Array:
    """(T,) whether fresh contexts prove, by Chernoff's bound, that bounds from 0 to `tops` average at most epsilon.

    The (T, C) `bounds` are those in the contexts that came, each as often as `counts` says.
    """
    means, limits = bounds @ counts / counts.sum() / tops, epsilon / tops
    divergences = rel_entr(means, limits) + rel_entr(1 - means, 1 - limits)
    return (means < limits) & (counts.sum() * divergences >= -np.log(levels))


def equalise(grams: Array, moments: Array, rng: np.random.Generator) -> tuple[Array, Array, Array] | None:
    """Turn estimates with different Gram matrices into rows that all have the identity as covariance.

    The common Gram matrix A is the multiple of the mean one that keeps the most information, given that
    tasks with less than A are left out. The others' estimates get independent noise up to the covariance A^-1.

    Returns:
        The (M,) mask of tasks kept, their rows A^1/2 theta + noise, and the root R with R R' = A^-1.
        None if the data does not cover every direction.
    """
    root = inverse_root(grams.mean(axis=0))
    values, vectors = np.linalg.eigh(root.T @ grams @ root)
    least = np.sort(values[:, 0])[::-1]
    scale = least[np.argmax(least * np.arange(1, len(least) + 1))]
    if scale < 1e-6:
        return None
    kept = values[:, 0] >= scale
    values, vectors, root = values[kept] / scale, vectors[kept], root / np.sqrt(scale)
    coordinates = ((moments[kept] @ root)[:, None] @ vectors)[:, 0] / values
    coordinates += np.sqrt(np.maximum(1 - 1 / values, 0)) * rng.standard_normal(values.shape)
    return kept, (vectors @ coordinates[..., None])[..., 0], root
