"""A posterior that shares: the thetas have one Gaussian prior, which EM fits to all tasks.

All arrays start with an axis of B instances, and rewards are in units of the noise level. The fit runs on numpy, and
in training on torch, which is passed as `xp`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

EM_STEPS = 6
"""Plain EM is far from its limit after so few, which keeps it from overfitting few tasks."""
NUM_SPECTRUM_INPUTS = 7
_LEAST_VARIANCE = 1e-6  # Of any direction, as a part of the first guess.
_LEAST_EXPLAINED = 1e-3  # As a part of a direction's variance. It keeps ratios finite where no arm has been pulled.
_LARGEST_LOG_FACTOR = 2
_RIDGE = 1e-13  # As a part of a precision matrix. It keeps that invertible under all but no noise.

Network = Mapping[str, Any]
"""The arrays `hidden`, `bias`, `out` and `offset` of a network with one hidden layer."""


class Evidence(NamedTuple):
    """The (B, M, d, d) Gram matrices and (B, M, d) moment vectors of the tasks."""

    grams: Any
    moments: Any

    @classmethod
    def of(cls, arms: Any, counts: Any, sums: Any) -> "Evidence":
        """Total (B, M, n) pulls and rewards of (B, n, d) arms."""
        squares = (arms[..., :, None] * arms[..., None, :]).reshape(*arms.shape[:2], -1)
        return cls((counts @ squares).reshape(*counts.shape[:2], arms.shape[2], arms.shape[2]), sums @ arms)


class Prior(NamedTuple):
    """The (B, d) mean and the (B, d, d) inverse covariance of the thetas."""

    mean: Any
    precision: Any

    def posterior(self, evidence: Evidence, xp: Any = np) -> tuple[Any, Any]:
        """Give the (B, M, d) means and (B, M, d, d) covariances of the thetas."""
        precisions = self.precision[:, None] + evidence.grams
        ridges = _RIDGE * abs(precisions).sum((2, 3))[..., None, None]
        covariances = xp.linalg.inv(precisions + ridges * xp.eye(precisions.shape[3], dtype=precisions.dtype))
        pulls_of_the_prior = (self.precision @ self.mean[..., None])[:, None]
        return (covariances @ (evidence.moments[..., None] + pulls_of_the_prior))[..., 0], covariances


def output_of(network: Network, inputs: Any, xp: Any = np) -> Any:
    """Give the network's one number for each vector of inputs."""
    return xp.tanh(inputs @ network["hidden"] + network["bias"]) @ network["out"] + network["offset"]


def fit_prior(
    arms: Any, counts: Any, sums: Any, network: Network | None = None, steps: int = EM_STEPS, xp: Any = np
) -> Prior:
    """Fit the prior. Tasks without a pull, and features that are 0 in every arm, play no part.

    Args:
        arms: (B, n, d) the features.
        counts: (B, M, n) the pulls.
        sums: (B, M, n) the sums of their rewards.
        network: Multiplies each direction's variance after each step. Without one, this is plain EM.
        steps: Those of EM. With none, the tasks share only the size of their thetas.
        xp: numpy or torch.
    """
    evidence = Evidence.of(arms, counts, sums)
    is_pulled = 1.0 * (counts.sum(2) > 0)
    num_tasks = is_pulled.sum(1)[:, None].clip(1, None)
    shares = is_pulled / num_tasks
    dim = (1.0 * (abs(arms).sum(1) > 0)).sum(1)[:, None].clip(1, None)
    # The first guess is isotropic. A cell's sum^2 / count exceeds 1 by its count times |x|^2 times that variance.
    lengths = (arms**2).sum(2)[:, None]
    usual_length = lengths.sum((1, 2)) / (1.0 * (lengths > 0)).sum((1, 2)).clip(1, None)
    excess = (sums**2 / counts.clip(1, None) - 1.0 * (counts > 0)).sum((1, 2)).clip(0, None)
    scale = ((excess + 2) / ((counts * lengths).sum((1, 2)) + 2 * usual_length + 1e-100))[:, None]
    identity = xp.eye(arms.shape[2], dtype=arms.dtype)
    covariance = scale[..., None] * identity
    prior = Prior(0 * arms[:, 0], identity / scale[..., None])

    for step in range(steps):
        thetas, covariances = prior.posterior(evidence, xp)
        mean = (shares[..., None] * thetas).sum(1) * num_tasks / (num_tasks + 1)  # As if one more task were at 0.
        deviations = thetas - mean[:, None]
        scatter = deviations.mT @ (shares[..., None] * deviations)
        # With no task pulled, the covariance stays as it is.
        doubt = (shares[..., None, None] * covariances).sum(1) + (1 - shares.sum(1))[:, None, None] * covariance
        total = scatter + doubt
        # The gradient of eigenvectors is unbounded where eigenvalues meet, so training takes them as constants.
        directions = xp.linalg.eigh(total if xp is np else total.detach())[1]
        seen, unseen, before = ((directions * (own @ directions)).sum(1) for own in (scatter, doubt, covariance))
        variances = (seen + unseen).clip(0, None) + _LEAST_VARIANCE * scale
        if network is not None:
            # Under the present prior, the scatter is expected to be the variance that the data has explained.
            explained = (before - unseen).clip(0, None)
            ratios = (seen + _LEAST_EXPLAINED * before) / (explained + _LEAST_EXPLAINED * before)
            zeros = 0 * variances
            inputs = [
                xp.tanh(xp.log(ratios)),
                xp.tanh((ratios - 1) * num_tasks**0.5 / 4),  # About a third of its z-score.
                explained / before,
                xp.tanh(xp.log(variances / scale) / 4),
                zeros + 2 / num_tasks**0.5,
                zeros + xp.tanh(dim / num_tasks),
                zeros + step / steps,
            ]
            variances = variances * xp.exp(_LARGEST_LOG_FACTOR * xp.tanh(output_of(network, xp.stack(inputs, -1), xp)))
        covariance = (directions * variances[:, None]) @ directions.mT
        prior = Prior(mean, (directions / variances[:, None]) @ directions.mT)
    return prior
