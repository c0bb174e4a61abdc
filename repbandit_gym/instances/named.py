"""The named instances. A builder's keyword arguments are its parameters; random ones take `rng` first.

`repbandit list` shows the first line of each builder's docstring. e_i is the i-th unit vector, and k is the rank.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .arms import BAIInstance
from .base import Instance
from .contextual import BPIInstance
from .continuous import FAMILY, ContinuousInstance
from .limits import check_sizes
from .untidy import untidy


def _check_shape(num_tasks: int, dim: int, rank: int, num_arms: int, num_contexts: int = 1) -> None:
    check_sizes(num_tasks, num_contexts, num_arms, dim)
    checks.rank_within(rank, dim)


def _require_spare_direction(rank: int, dim: int) -> None:
    if rank >= dim:
        raise InputError(f"this instance needs a direction outside the subspace; use a dim above rank={rank}")


def _grouped_thetas(num_tasks: int, dim: int, rank: int) -> Array:
    """(M, d) thetas: e_1 to e_k, in consecutive groups whose sizes differ by at most one."""
    num_groups = min(rank, num_tasks)
    group_of_task = np.arange(num_tasks) * num_groups // num_tasks
    return np.eye(dim)[group_of_task]


def _normalised(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _unit_vectors(rng: Generator, *shape: int) -> Array:
    """An array of this shape whose last axis holds vectors that are uniform on the sphere."""
    return _normalised(rng.standard_normal(shape))


def _orthonormal_rows(rng: Generator, dim: int, count: int) -> Array:
    """(count, d) random orthonormal rows."""
    return np.linalg.qr(rng.standard_normal((dim, count))).Q.T


def _low_rank_thetas(rng: Generator, num_tasks: int, dim: int, rank: int) -> Array:
    """(M, d) thetas that are uniform on the sphere of a random subspace."""
    basis = _orthonormal_rows(rng, dim, rank)
    return _unit_vectors(rng, num_tasks, rank) @ basis


def paper(*, num_tasks: int = 50, dim: int = 5, rank: int = 2) -> BAIInstance:
    """Du, Huang and Sun's: the arms are e_1..e_d, and the tasks' thetas are e_1..e_k in equal groups."""
    _check_shape(num_tasks, dim, rank, dim)
    return BAIInstance(np.eye(dim), _grouped_thetas(num_tasks, dim, rank), rank)


def random(rng: Generator, *, num_tasks: int = 50, dim: int = 5, rank: int = 2, num_arms: int = 10) -> BAIInstance:
    """Arms uniform on the sphere; thetas uniform on the sphere of a random subspace."""
    _check_shape(num_tasks, dim, rank, num_arms)
    arms = _unit_vectors(rng, num_arms, dim)
    thetas = _low_rank_thetas(rng, num_tasks, dim, rank)
    return BAIInstance(arms, thetas, rank)


def soare(*, num_tasks: int = 50, dim: int = 5, angle: float = 0.1, scale: float = 2.0) -> BAIInstance:
    """Soare's: e_1..e_d and an arm at `angle` to e_1; every theta is `scale` e_1."""
    return soare_multi(num_tasks=num_tasks, dim=dim, rank=1, angle=angle, scale=scale)


def soare_multi(
    *, num_tasks: int = 50, dim: int = 5, rank: int = 2, angle: float = 0.1, scale: float = 2.0
) -> BAIInstance:
    """Soare's for k groups: each theta `scale` e_i has its own rival, tilted by `angle` towards e_(k+1)."""
    _check_shape(num_tasks, dim, rank, dim + rank)
    _require_spare_direction(rank, dim)
    angle = checks.real("angle", angle, 0, np.pi)
    basis = np.eye(dim)
    rivals = np.cos(angle) * basis[:rank] + np.sin(angle) * basis[rank]
    thetas = checks.real("scale", scale, strict=True) * _grouped_thetas(num_tasks, dim, rank)
    return BAIInstance(np.vstack([basis, rivals]), thetas, rank)


def plane(rng: Generator, *, num_tasks: int = 50, num_arms: int = 100, spread: float = 0.09) -> BAIInstance:
    """Many arms in the plane: e_1, one at 3 pi / 4, the rest at pi / 4 + N(0, spread^2); theta = e_1."""
    _check_shape(num_tasks, dim=2, rank=1, num_arms=checks.whole("num_arms", num_arms, 2))
    crowd = rng.normal(np.pi / 4, checks.real("spread", spread), num_arms - 2)
    angles = np.concatenate([[0, 3 * np.pi / 4], crowd])
    arms = np.column_stack([np.cos(angles), np.sin(angles)])
    return BAIInstance(arms, _grouped_thetas(num_tasks, dim=2, rank=1), rank=1)


def ill_conditioned(
    rng: Generator, *, num_tasks: int = 50, dim: int = 5, rank: int = 2, condition: float = 10.0
) -> BAIInstance:
    """Orthogonal arms whose lengths fall from 1 to 1 / `condition`, so equal pulls are far from E-optimal."""
    _check_shape(num_tasks, dim, rank, dim)
    lengths = np.geomspace(1, 1 / checks.real("condition", condition, 1, 1e6), dim)
    rotation = _orthonormal_rows(rng, dim, dim)
    return BAIInstance(lengths[:, None] * rotation, _grouped_thetas(num_tasks, dim, rank) @ rotation, rank)


def weak_diversity(
    rng: Generator, *, num_tasks: int = 50, dim: int = 5, rank: int = 2, num_arms: int = 10, weakness: float = 0.1
) -> BAIInstance:
    """As `random`, but the tasks' k-th direction is scaled by `weakness`."""
    _check_shape(num_tasks, dim, rank, num_arms)
    arms = _unit_vectors(rng, num_arms, dim)
    basis = _orthonormal_rows(rng, dim, rank)
    weights = _unit_vectors(rng, num_tasks, rank)
    weights[:, -1] *= checks.real("weakness", weakness, 0, 1, strict=True)
    return BAIInstance(arms, weights @ basis, rank)


def approximate_rank(
    rng: Generator, *, num_tasks: int = 50, dim: int = 5, rank: int = 2, num_arms: int = 10, residual: float = 0.2
) -> BAIInstance:
    """As `random`, but every theta is moved by `residual` in a random direction: the stated rank is false."""
    exact = random(rng, num_tasks=num_tasks, dim=dim, rank=rank, num_arms=num_arms)
    shifts = checks.real("residual", residual) * _unit_vectors(rng, num_tasks, dim)
    return BAIInstance(exact.arms, exact.thetas + shifts, rank)


def outliers(*, num_tasks: int = 50, dim: int = 5, rank: int = 2, num_outliers: int = 1) -> BAIInstance:
    """The paper's, but the last `num_outliers` tasks have theta = e_d: the stated rank is false."""
    thetas = paper(num_tasks=num_tasks, dim=dim, rank=rank).thetas.copy()
    _require_spare_direction(rank, dim)
    num_outliers = checks.whole("num_outliers", num_outliers, 0, num_tasks)
    thetas[num_tasks - num_outliers :] = np.eye(dim)[-1]
    return BAIInstance(np.eye(dim), thetas, rank)


def subtle_outlier(*, num_tasks: int = 50, dim: int = 5, rank: int = 2, excess: float = 0.2) -> BAIInstance:
    """The paper's, but the last task also has 1 + `excess` on e_d. Inside the subspace it looks like any other."""
    thetas = paper(num_tasks=num_tasks, dim=dim, rank=rank).thetas.copy()
    _require_spare_direction(rank, dim)
    thetas[-1, -1] = 1 + checks.real("excess", excess, strict=True)
    return BAIInstance(np.eye(dim), thetas, rank)


def transductive(*, num_tasks: int = 50, dim: int = 10, rank: int = 2, angle: float = 0.1) -> BAIInstance:
    """Fiez and others': pull e_1..e_d, and choose among e_i and e_i tilted towards e_(i+d/2), for i up to d/2."""
    half = checks.whole("dim", dim, 2) // 2
    _check_shape(num_tasks, dim, rank, dim)
    if rank > half:
        raise InputError(f"this instance tilts each of rank={rank} directions; use a dim of at least {2 * rank}")
    angle = checks.real("angle", angle, 0, np.pi)
    basis = np.eye(dim)
    tilted = np.cos(angle) * basis[:half] + np.sin(angle) * basis[half : 2 * half]
    return BAIInstance(basis, _grouped_thetas(num_tasks, dim, rank), rank, candidates=np.vstack([basis[:half], tilted]))


def paper_contexts(*, num_tasks: int = 50, dim: int = 5, rank: int = 2, num_contexts: int = 5) -> BPIInstance:
    """Du, Huang and Sun's: equally likely contexts, in which action a has the features e_(a + s mod d)."""
    _check_shape(num_tasks, dim, rank, dim, num_contexts)
    coordinates = np.add.outer(np.arange(num_contexts), np.arange(dim)) % dim  # (S, A)
    features = np.eye(dim)[coordinates]
    return BPIInstance(features, np.full(num_contexts, 1 / num_contexts), _grouped_thetas(num_tasks, dim, rank), rank)


def skewed_contexts(
    rng: Generator,
    *,
    num_tasks: int = 50,
    dim: int = 5,
    rank: int = 2,
    num_arms: int = 5,
    num_contexts: int = 20,
    skew: float = 1.5,
) -> BPIInstance:
    """As `random`, but context s has a probability proportional to s^-skew."""
    _check_shape(num_tasks, dim, rank, num_arms, num_contexts)
    weights = np.arange(1.0, num_contexts + 1) ** -checks.real("skew", skew)
    features = _unit_vectors(rng, num_contexts, num_arms, dim)
    return BPIInstance(features, weights / weights.sum(), _low_rank_thetas(rng, num_tasks, dim, rank), rank)


def random_contexts(
    rng: Generator, *, num_tasks: int = 50, dim: int = 5, rank: int = 2, num_arms: int = 5, num_contexts: int = 20
) -> BPIInstance:
    """Features uniform on the sphere, in up to 100,000 equally likely contexts; thetas of a random subspace."""
    return skewed_contexts(
        rng, num_tasks=num_tasks, dim=dim, rank=rank, num_arms=num_arms, num_contexts=num_contexts, skew=0
    )


def rare_contexts(
    rng: Generator,
    *,
    num_tasks: int = 50,
    dim: int = 5,
    rank: int = 2,
    num_arms: int = 5,
    num_contexts: int = 20,
    rarity: float = 0.02,
) -> BPIInstance:
    """As `random`, but only the last context, of probability `rarity`, shows the last coordinate."""
    checks.whole("dim", dim, 2)
    checks.whole("num_contexts", num_contexts, 2)
    _check_shape(num_tasks, dim, rank, num_arms, num_contexts)
    rarity = checks.real("rarity", rarity, 0, 1, strict=True)
    features = _unit_vectors(rng, num_contexts, num_arms, dim)
    features[:-1, :, -1] = 0
    probs = np.append(np.full(num_contexts - 1, (1 - rarity) / (num_contexts - 1)), rarity)
    return BPIInstance(_normalised(features), probs, _low_rank_thetas(rng, num_tasks, dim, rank), rank)


def _sample_on_sphere(num_arms: int, dim: int, rng: Generator, count: int) -> Array:
    features = rng.standard_normal((count, num_arms, dim))
    features /= np.sqrt(np.einsum("sad,sad->sa", features, features))[..., None]
    return features


def sphere(
    rng: Generator, *, num_tasks: int = 50, dim: int = 5, rank: int = 2, num_arms: int = 5
) -> ContinuousInstance:
    """Every action's features are uniform on the sphere; thetas of a random subspace."""
    _check_shape(num_tasks, dim, rank, num_arms)
    sampler = functools.partial(_sample_on_sphere, num_arms, dim)
    return ContinuousInstance(sampler, _low_rank_thetas(rng, num_tasks, dim, rank), rank, feature_bound=1)


def _sample_with_rare_directions(num_arms: int, quantiles: Array, rng: Generator, count: int) -> Array:
    """(count, A, d) contexts. Each shows a coordinate if a Gaussian draw falls below that coordinate's quantile."""
    draws = rng.standard_normal((count, num_arms + 1, len(quantiles)))
    is_shown = draws[:, :1] < quantiles  # (count, 1, d)
    return _normalised(draws[:, 1:] * is_shown)


def anisotropic(
    rng: Generator, *, num_tasks: int = 50, dim: int = 5, rank: int = 2, num_arms: int = 5, rarity: float = 0.05
) -> ContinuousInstance:
    """As `sphere`, but a context shows each coordinate with a chance that falls from 1 to `rarity`."""
    from scipy.special import ndtri

    _check_shape(num_tasks, dim, rank, num_arms)
    chances = np.geomspace(1, checks.real("rarity", rarity, 0, 1, strict=True), dim)
    sampler = functools.partial(_sample_with_rare_directions, num_arms, ndtri(chances))
    return ContinuousInstance(sampler, _low_rank_thetas(rng, num_tasks, dim, rank), rank, feature_bound=1)


def _sample_patients(num_arms: int, covariates: int, rng: Generator, count: int) -> Array:
    """(count, A, A (1 + covariates)) contexts, in which action a has the patient's values in its a-th block."""
    values = np.column_stack([np.ones(count), rng.uniform(-1, 1, (count, covariates))])
    values /= np.sqrt(1 + covariates)  # No norm then passes 1.
    blocks = np.eye(num_arms)[:, :, None] * values[:, None, None]  # (count, A, A, 1 + covariates)
    return blocks.reshape(count, num_arms, -1)


def patients(
    rng: Generator, *, num_tasks: int = 50, rank: int = 2, num_arms: int = 3, covariates: int = 3
) -> ContinuousInstance:
    """A patient has a constant and uniform covariates, and each treatment has its own block of features for them."""
    covariates = checks.whole("covariates", covariates)
    dim = num_arms * (1 + covariates)
    _check_shape(num_tasks, dim, rank, num_arms)
    sampler = functools.partial(_sample_patients, num_arms, covariates)
    # An action meets only one block of a theta, so the thetas grow with the dimension to keep the means' size.
    thetas = np.sqrt(dim) / 2 * _low_rank_thetas(rng, num_tasks, dim, rank)
    return ContinuousInstance(sampler, thetas, rank, feature_bound=1)


BUILDERS: dict[str, dict[str, Callable[..., Instance]]] = {
    "BAI": {
        "paper": paper,
        "random": random,
        "soare": soare,
        "soare-multi": soare_multi,
        "plane": plane,
        "ill-conditioned": ill_conditioned,
        "weak-diversity": weak_diversity,
        "approximate-rank": approximate_rank,
        "outliers": outliers,
        "subtle-outlier": subtle_outlier,
        "untidy": untidy,
        "transductive": transductive,
    },
    "BPI": {"paper": paper_contexts, "random": random_contexts, "skewed": skewed_contexts, "rare": rare_contexts},
    FAMILY: {"sphere": sphere, "anisotropic": anisotropic, "patients": patients},
}
