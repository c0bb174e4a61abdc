"""Whether a shared batch pays for the leak that stage 1 proved, or measures the task's length itself."""

from dataclasses import dataclass

import numpy as np

from repbandit_gym.util.checks import Array

from ..certificate.bai import BAICertificate

_EVEN_PART = 0.2  # The part of a measuring batch that is spread over all directions of the subspace.
_LENGTH_NOISE = 0.2  # The variance of a batch's estimate, as a part of the squared length, that a batch aims for.


@dataclass(frozen=True, eq=False)
class LeakTerms:
    """What T tasks would pay for their leak.

    Attributes:
        weights: (T, n) the designs.
        leaks: (T,) the expected bounds.
        inflations: (T,) what one pull's variance of a lead gains, for each unit of its squared exposure.
        least_sizes: (T,) the batch sizes that these figures assume.
    """

    weights: Array
    leaks: Array
    inflations: Array
    least_sizes: Array

    def where(self, chosen: Array, other: "LeakTerms") -> "LeakTerms":
        """These terms for the (T,) `chosen` tasks, and the other's for the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return LeakTerms(*(np.where(chosen, ours.T, theirs.T).T for ours, theirs in pairs))


def proven_terms(weights: Array, leaks: Array) -> LeakTerms:
    """The terms of the leaks from stage 1."""
    return LeakTerms(weights, leaks, np.zeros(len(leaks)), np.zeros(len(leaks)))


def measured_terms(
    certificate: BAICertificate, weights: Array, counts: Array, sums: Array, most: Array, typical: float
) -> LeakTerms:
    """The terms of batches of up to `most` pulls that measure, for tasks with these (T, n) data.

    No task is planned as shorter than the `typical` length. One that seems short inside the subspace may well lie
    outside it, and would otherwise be found to have all its arms within epsilon.
    """
    projection, geometry = certificate.projection, certificate.projection.geometry
    weights = even_out(certificate, weights)
    factors, spreads = projection.length_terms(weights, geometry.invert(weights), certificate.tangent)
    spreads_in_data = certificate.noise_level**2 * spreads.sum(axis=1)
    squares = np.maximum(projection.lengths(geometry.invert(counts), sums)[:, 0], typical) ** 2
    sizes = np.clip(spreads_in_data / (_LENGTH_NOISE * squares + 1e-100), 1, most)
    return LeakTerms(weights, factors * np.sqrt(squares + spreads_in_data / sizes), factors**2 * spreads[:, -1], sizes)


def even_out(certificate: BAICertificate, weights: Array) -> Array:
    """The (T, n) designs, changed so that they estimate every direction of the subspace."""
    geometry = certificate.projection.geometry
    spanning = np.isin(np.arange(weights.shape[1]), geometry.spanning)
    return (1 - _EVEN_PART) * weights + _EVEN_PART * spanning / geometry.size
