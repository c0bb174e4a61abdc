"""Bets in which the other tasks measure a part of a lead: Lemma 19 of docs/proofs/dependence.md.

Any k + 1 vectors in k dimensions are dependent. So if A holds k weighted sums of the other tasks' thetas, then
c0 theta = A c for some unit vector g = (c0, c). Coordinates are those in which the common pulls' Gram matrix is the
identity, and rewards are in units of the plan's noise level.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from repbandit_gym.design.linalg import gram, inverse_root
from repbandit_gym.util.checks import Array

from ...common.comparisons import Comparisons
from ...common.state import Stateful
from .surpluses import Forms

# The rate eta of the bet against a wrong g. It must outweigh what a stake loses there, and what it is to gain at the
# true g. At 1/2 it gains the most at a wrong g, and less loses less to noise at the true one.
_RATE_FOR_THE_RISK = 1.5
_RATE_FOR_THE_GAIN = 3.0
_LARGEST_RATE = 0.5
_NEARLY_ZERO = 1e-100


class DependentPlan(Stateful):
    """The planner's choices for one batch. They are by task and arm, so that they mean the same on every machine.

    Attributes:
        common: (n,) pulls that every task makes, besides its own.
        level: The noise level that the plan reckons with.
        forecast: (n, k) the arms' means that the weighted sums of all tasks' thetas are expected to give.
        means: (M, n) each task's expected means.
        doubts: (M,) how much noisier than a common pull of its own a task takes the others' measurement to be.
        stakes: (M, P) the stakes.
    """

    STORED: ClassVar = {name: name for name in ("common", "level", "forecast", "means", "doubts", "stakes")}

    common: Array = np.zeros(0)
    level = 1.0
    forecast: Array = np.zeros(0)
    means: Array = np.zeros(0)
    doubts: Array = np.zeros(0)
    stakes: Array = np.zeros(0)


class Split(NamedTuple):
    """How the leads y of T tasks are split into the part q that the task measures, and the part v that the others do.

    Attributes:
        arms: (n, d) the arms.
        basis: (d, k) orthonormal columns U that span the forecast of A. Every v is orthogonal to them.
        inverses: (T, d, d) the inverse Gram matrices of each task's pulls.
        own: (T, P, d) q.
        others: (T, P, d) v.
        coordinates: (T, k) the forecast of U' theta.
        sums: (T, k, k) the forecast of U' A, without the task itself.
    """

    arms: Array
    basis: Array
    inverses: Array
    own: Array
    others: Array
    coordinates: Array
    sums: Array


def split_leads(
    arms: Array, weights: Array, plan: DependentPlan, tasks: Array, counts: Array, comparisons: Comparisons
) -> Split:
    """Split the leads by generalised least squares, as if the others observed that theta lies in the forecast's span.

    Args:
        arms: (n, d) the arms, in any coordinates of their span.
        weights: (M, k) the weights of the sums.
        plan: The batch. Its stakes are not read.
        tasks: (T,) tasks.
        counts: (T, n) all their pulls in the batch.
        comparisons: Theirs.
    """
    arms = arms @ inverse_root(gram(arms, plan.common))
    to_theta = plan.common[:, None] * arms / plan.level  # Least squares on the common pulls, from the arms' means.
    basis, sums = np.linalg.qr(to_theta.T @ plan.forecast)
    coordinates = plan.means[tasks] @ to_theta @ basis
    grams = gram(arms, counts)
    outside = (np.eye(len(basis)) - basis @ basis.T) / plan.doubts[tasks, None, None]
    leads = comparisons.directions(arms)
    others = leads @ np.linalg.solve(grams + outside, outside)
    others -= others @ basis @ basis.T  # The proof needs this to rounding error, however ill-conditioned the solve was.
    own_terms = coordinates[:, :, None] * weights[tasks, None, :]
    return Split(arms, basis, np.linalg.inv(grams), leads - others, others, coordinates, sums - own_terms)


def forms_of(
    arms: Array,
    weights: Array,
    plan: DependentPlan,
    counts: Array,
    comparisons: Comparisons,
    sums: Array,
    variances: tuple[Array, float],
) -> Forms:
    """Work out Lemma 19's log e-values.

    Args:
        arms: (n, d) the arms.
        weights: (M, k) the weights of the sums. Their spectral norm is at most 1.
        plan: The batch.
        counts: (M, n) all tasks' pulls, each at least the common ones.
        comparisons: Those of all tasks.
        sums: (M, n) the sums of the rewards.
        variances: Bounds on the variance of one reward: (M, n) for a task's own, and one for those of the others.
    """
    tasks = np.flatnonzero(plan.stakes.any(axis=1))
    split = split_leads(arms, weights, plan, tasks, counts[tasks], comparisons[tasks])
    own_variances, others_variance = (bound / plan.level**2 for bound in variances)
    covariances = split.inverses @ gram(split.arms, (counts * own_variances)[tasks]) @ split.inverses
    thetas = np.linalg.solve(gram(split.arms, counts), (sums @ split.arms / plan.level)[..., None])[..., 0]  # (M, d)

    # From here on, the first axis is that of the R bets.
    rows, columns = np.nonzero(plan.stakes[tasks])
    bettors = tasks[rows]
    stakes = plan.stakes[bettors, columns] * plan.level
    own = split.own[rows, columns]
    others = split.others[rows, columns]
    own_spreads = (split.own @ covariances)[rows, columns]  # The covariance of theta_hat with q' theta_hat.
    risks = stakes**2 * np.vecdot(others, others)
    planned_spreads = (split.own @ split.inverses)[rows, columns]  # The same at the plan's level, known beforehand.
    own_risks = stakes**2 * np.vecdot(own, planned_spreads)
    shifts = stakes[:, None] * (planned_spreads @ split.basis)
    hedges = _hedges(split, rows, shifts, risks, own_risks)  # (R, k, k + 1), with H = U hedges.

    theta = thetas[bettors]
    all_sums = thetas.T @ weights  # (d, k) A_hat, from which each task's own term is taken off below.
    inside = theta @ split.basis
    inside_of_others = split.basis.T @ all_sums - inside[:, :, None] * weights[bettors, None, :]
    lead_of_others = others @ all_sums - np.vecdot(others, theta)[:, None] * weights[bettors]
    offsets = np.broadcast_to(comparisons.offsets, plan.stakes.shape[1:])[columns] / plan.level

    # The winnings: H' [theta_hat, -A_hat], and in the first row lambda [q' theta_hat, v' A_hat].
    matrices = hedges.mT @ np.concatenate([inside[:, :, None], -inside_of_others], axis=2)
    matrices[:, 0, 0] += stakes * (np.vecdot(own, theta) + offsets)
    matrices[:, 0, 1:] += stakes[:, None] * lead_of_others
    # The variance that the task's own noise gives: P' cov P, with P = H + lambda q e'.
    penalties = hedges.mT @ (split.basis.T @ covariances @ split.basis)[rows] @ hedges
    penalties[:, 0, :] += 2 * stakes[:, None] * ((own_spreads @ split.basis)[:, None, :] @ hedges)[:, 0]
    penalties[:, 0, 0] += stakes**2 * np.vecdot(own, own_spreads)
    # The variance that the others' noise gives: H' H + lambda^2 |v|^2 (I - e e').
    penalties += others_variance * (hedges.mT @ hedges)
    penalties[:, 1:, 1:] += others_variance * risks[:, None, None] * np.eye(weights.shape[1])
    matrices -= penalties / 2
    return Forms(bettors, columns, plan.stakes[bettors, columns], (matrices + matrices.mT) / 2)


def _hedges(split: Split, rows: Array, shifts: Array, risks: Array, own_risks: Array) -> Array:
    """Choose R bets that c0 theta = A c is false. Any choice is valid, as no reward of the batch enters it.

    Each is eta A_bar [centre, -I], and so gains in proportion to the squared distance of c from the centre.

    Args:
        split: The leads of T tasks.
        rows: (R,) each bet's row in that.
        shifts: (R, k) how far the rival's best case moves U' theta.
        risks: (R,) lambda^2 |v|^2.
        own_risks: (R,) lambda^2 times the variance of q' theta_hat, which is about twice what the bet is to gain.
    """
    strengths, directions = (part[rows] for part in np.linalg.eigh(split.sums.mT @ split.sums))
    strengths = np.maximum(strengths, _NEARLY_ZERO)
    weakest = strengths[:, 0]
    rates = np.maximum(_RATE_FOR_THE_RISK * np.sqrt(risks / weakest), _RATE_FOR_THE_GAIN * own_risks / weakest)
    rates = np.clip(rates, _NEARLY_ZERO, _LARGEST_RATE)
    # The centre is where the rival's case is strongest: (eta A'A - lambda^2 |v|^2) centre = eta A' (theta - shift).
    sums = split.sums[rows]
    pull_of_the_risk = np.minimum(risks / rates, weakest / 2)
    targets = (split.coordinates[rows] - shifts)[:, None, :] @ sums @ directions
    centres = directions @ (targets[:, 0] / (strengths - pull_of_the_risk[:, None]))[:, :, None]
    return rates[:, None, None] * np.concatenate([sums @ centres, -sums], axis=2)
