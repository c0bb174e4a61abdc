"""What a shared batch pays for its leak: the bound that stage 1 proved, or a length that it measures itself."""

from dataclasses import dataclass

import numpy as np

from repbandit_gym.util.checks import Array

from ...common.geometry import Geometry
from ..certificate.bai import BAICertificate
from ..certificate.numerics import TINY
from .designs import spanning_mask

# The part of a measuring batch that is spread over all directions of the subspace. More measures the length better,
# and leaves less for the rivals.
_EVEN_PART = 0.2
# The variance of its estimate that a measuring batch aims for, as a part of the squared length. Less gives a tighter
# leak, and takes larger batches.
_RELATIVE_LENGTH_VARIANCE = 0.2


@dataclass(frozen=True, eq=False)
class LeakTerms:
    """What T tasks would pay for their leak.

    Attributes:
        weights: (T, n) the designs.
        leaks: (T,) the expected bounds.
        added_variances: (T,) what one pull's variance of a lead gains, for each unit of its squared exposure.
        least_sizes: (T,) the batch sizes that these figures assume.
    """

    weights: Array
    leaks: Array
    added_variances: Array
    least_sizes: Array

    def where(self, chosen: Array, other: "LeakTerms") -> "LeakTerms":
        """These terms for the (T,) `chosen` tasks, and the other terms for the rest."""
        return LeakTerms(
            weights=np.where(chosen[:, None], self.weights, other.weights),
            leaks=np.where(chosen, self.leaks, other.leaks),
            added_variances=np.where(chosen, self.added_variances, other.added_variances),
            least_sizes=np.where(chosen, self.least_sizes, other.least_sizes),
        )


def proven_terms(weights: Array, leaks: Array) -> LeakTerms:
    """The terms of (T, n) designs that pay for the (T,) leaks from stage 1."""
    return LeakTerms(weights, leaks, added_variances=np.zeros(len(leaks)), least_sizes=np.zeros(len(leaks)))


def measured_terms(
    certificate: BAICertificate, weights: Array, counts: Array, sums: Array, largest_sizes: Array, typical_length: float
) -> LeakTerms:
    """The terms of batches that measure their task's length, by Lemma 2.

    Args:
        certificate: The run's certificate, after its last look.
        weights: (T, n) the designs for the rivals.
        counts: (T, n) the tasks' pulls so far.
        sums: (T, n) the sums of their rewards.
        largest_sizes: (T,) the most pulls that a batch may have.
        typical_length: No task is planned as shorter than this. One that seems short inside the subspace may well lie
            outside it, and would otherwise be found to have all its arms within epsilon.
    """
    projection = certificate.projection
    geometry = projection.geometry
    weights = even_out(geometry, weights)
    terms = projection.length_terms(weights, geometry.invert(weights), certificate.common.tangent)
    one_pull_variances = certificate.noise_level**2 * terms.variances.sum(axis=1)

    lengths = projection.lengths(geometry.invert(counts), sums)[:, 0]
    squared_lengths = np.maximum(lengths, typical_length) ** 2
    sizes = np.clip(one_pull_variances / (_RELATIVE_LENGTH_VARIANCE * squared_lengths + TINY), 1, largest_sizes)
    measured_lengths = np.sqrt(squared_lengths + one_pull_variances / sizes)  # The root of their mean square.
    return LeakTerms(
        weights,
        leaks=terms.cone_factors * measured_lengths,
        added_variances=terms.cone_factors**2 * terms.largest_variances,
        least_sizes=sizes,
    )


def even_out(geometry: Geometry, weights: Array) -> Array:
    """The (T, n) designs, changed so that they estimate every direction of the subspace that `geometry` spans."""
    return (1 - _EVEN_PART) * weights + _EVEN_PART * spanning_mask(geometry) / geometry.size
