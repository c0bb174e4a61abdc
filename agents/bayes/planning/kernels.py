"""BayesRepBAI's two inner loops, compiled. Importing this module loads numba."""

import math

import numpy as np

from repbandit_gym.util.checks import Array
from repbandit_gym.util.compiling import compile_cached, inlined

# A determinant is built as a product, which is faster than a sum of logarithms, and is moved into one at this size.
_MAX_PRODUCT = 1e100
# A rival is skipped if the logarithm of its slope is this far below the largest. Less is faster, and less exact.
_NEGLIGIBLE_LOG_SLOPE = 12
# A lead whose variance is below this part of the rival's own is known exactly, as between two copies of an arm.
_ROUNDING = 1e-14
# An arm must beat an earlier one by this factor, so that rounding errors do not break ties.
_TIE_FACTOR = 1 + 1e-9
_LOG_OF_NO_GAIN = -1e300


def _condition(
    precisions: Array,
    estimates: Array,
    columns: Array,
    spreads: Array,
    log_likelihoods: Array,
    factors: Array,
    roots: Array,
) -> None:
    """Each task's posterior of z under each value of psi, where theta ~ N(mu + W z, psi I) and z ~ N(0, I).

    With D the diagonal precision of the estimates about mu + W z, and the residual e = estimates - mu, the posterior
    has the precision P = I + W'D W and the mean P^-1 b, where b = W'D e. By Woodbury's identity, the log-likelihood is
    -(e'D e - b'P^-1 b + log det P - log det D) / 2, and the part of det D that psi does not affect is left out.

    Args:
        precisions: (T, r) of the independent estimates of theta's coordinates, and 0 where there is no estimate.
        estimates: (T, r).
        columns: (T, r, 1 + K) or (1, r, 1 + K), the prior's mu and W in each task's coordinates.
        spreads: (T, G) or (1, G) values of psi.
        log_likelihoods: (T, G) receives the log-likelihoods.
        factors: (T, G, K) receives the means of z.
        roots: (T, G, K, K) receives upper triangles R, with R R' the covariance of z.
    """
    num_factors = columns.shape[2] - 1
    lower = np.empty((num_factors, num_factors))
    moment = np.empty(num_factors)
    num_products = (num_factors + 1) * (num_factors + 2) // 2
    products = np.empty((precisions.shape[1], num_products))
    sums = np.empty(num_products)
    for task in range(len(precisions)):
        _fill_products(estimates[task], columns[task % len(columns)], products)
        for level in range(spreads.shape[1]):
            psi = spreads[task % len(spreads), level]
            determinant = 1.0
            log_determinant = 0.0
            sums[:] = 0.0
            for i in range(precisions.shape[1]):
                if precisions[task, i] > 0:
                    widening = 1 + psi * precisions[task, i]
                    weight = precisions[task, i] / widening
                    determinant *= widening
                    if determinant > _MAX_PRODUCT:
                        log_determinant += math.log(determinant)
                        determinant = 1.0
                    for place in range(num_products):
                        sums[place] += weight * products[i, place]

            # Those sums are e'D e, then for each factor its entry of b and its row of the lower triangle of W'D W.
            squares = sums[0]
            place = 1
            for k in range(num_factors):
                moment[k] = sums[place]
                for j in range(k + 1):
                    lower[k, j] = sums[place + 1 + j]
                place += k + 2

            # Row by row, `lower` becomes Cholesky's factor L of P, `moment` becomes L^-1 b, and `root` becomes L^-T.
            root = roots[task, level]
            for k in range(num_factors):
                _factorise_row(lower, k)
                _substitute_row(lower, k, moment, root)
                squares -= moment[k] ** 2
                determinant *= lower[k, k] ** 2
            log_likelihoods[task, level] = -(squares + log_determinant + math.log(determinant)) / 2

            # The mean is L^-T L^-1 b.
            for k in range(num_factors):
                mean = 0.0
                for j in range(k, num_factors):
                    mean += root[k, j] * moment[j]
                factors[task, level, k] = mean


@inlined
def _fill_products(estimates: Array, columns: Array, products: Array) -> None:
    """For each coordinate, the lower triangle of v v', row by row, where v is its residual and then its loadings."""
    for i in range(len(estimates)):
        residual = estimates[i] - columns[i, 0]
        products[i, 0] = residual**2
        place = 1
        for k in range(1, columns.shape[1]):
            products[i, place] = columns[i, k] * residual
            for j in range(1, k + 1):
                products[i, place + j] = columns[i, k] * columns[i, j]
            place += k + 1


@inlined
def _factorise_row(lower: Array, k: int) -> None:
    """Replace row k of a matrix A by that of Cholesky's factor of I + A. The earlier rows must be done."""
    for j in range(k + 1):
        entry = lower[k, j] + (1.0 if j == k else 0.0)
        for m in range(j):
            entry -= lower[k, m] * lower[j, m]
        if j == k:
            lower[k, k] = math.sqrt(max(entry, 1.0))  # Only rounding can take a pivot of I + A below 1.
        else:
            lower[k, j] = entry / lower[j, j]


@inlined
def _substitute_row(lower: Array, k: int, moment: Array, root: Array) -> None:
    """Step k of forward substitution with L: entry k of L^-1 moment, in place, and column k of root = L^-T."""
    for j in range(k):
        moment[k] -= lower[k, j] * moment[j]
        entry = 0.0
        for m in range(j, k):
            entry -= lower[k, m] * root[j, m]
        root[j, k] = entry / lower[k, k]
        root[k, j] = 0.0
    moment[k] /= lower[k, k]
    root[k, k] = 1 / lower[k, k]


def _choose_greedily(
    covariances: Array,
    pairs: Array,
    margins: Array,
    noises: Array,
    prices: Array,
    effects: Array,
    power: float,
    reach: float,
    chosen: Array,
    gains: Array,
) -> None:
    """For each task, choose a sequence of chunks of pulls, each on the arm that most lowers the task's loss.

    A chunk on arm i lowers the variance of a lead by Cov(lead, i)^2 / (Var(i) + noise). The chunk's
    gain is the sum of those falls, each times the slope of the loss in that variance. The means are held fixed.

    Args:
        covariances: (T, C, C) of the means of C points, such as arms. They are overwritten.
        pairs: (T, P, 2) for each lead, the point that should be ahead and the other. Equal ones stand for no lead.
        margins: (T, P) the leads, plus any slack.
        noises: (T, C) the variance of a chunk's mean reward. It is infinite for a point that may not be pulled.
        prices: (T, C) what a pull costs. A gain counts for each unit of that.
        effects: (T,) the variance of an effect that all of a task's chunks share.
        power: 0 if the loss is the chance of a wrong answer, and 1 if it is the expected regret.
        reach: The chunks that a rival can still hope for. A lead that they could hardly overturn counts as wider.
        chosen: (T, steps) receives the points' indices.
        gains: (T, steps) receives the logarithms of their gains.
    """
    size = noises.shape[1]
    log_slopes = np.empty(margins.shape[1])
    falls = np.empty(size)
    pivot = np.empty(size)
    with_effect = np.empty(size)  # The covariance of each mean with the effect.
    for task in range(len(margins)):
        with_effect[:] = 0.0
        effect_variance = effects[task]
        covariance = covariances[task]
        noise = noises[task]
        margin = margins[task]
        for step in range(chosen.shape[1]):
            _find_log_slopes(covariance, pairs[task], margin, noise, power, reach, log_slopes)
            steepest = log_slopes.max()

            # For each arm i, sum Cov(lead, i)^2 over the leads, weighted by their slopes relative to the steepest.
            falls[:] = 0.0
            for lead in range(len(margin)):
                if log_slopes[lead] > steepest - _NEGLIGIBLE_LOG_SLOPE:
                    high, low = pairs[task, lead]
                    weight = math.exp(log_slopes[lead] - steepest)
                    lead_with_effect = with_effect[high] - with_effect[low]
                    for i in range(size):
                        falls[i] += weight * (covariance[high, i] - covariance[low, i] + lead_with_effect) ** 2

            best = 0
            best_gain = 0.0
            for i in range(size):
                gain = falls[i] / (covariance[i, i] + 2 * with_effect[i] + effect_variance + noise[i])
                gain /= prices[task, i]
                if gain > best_gain * _TIE_FACTOR:
                    best = i
                    best_gain = gain
            chosen[task, step] = best
            gains[task, step] = steepest + math.log(best_gain) if best_gain > 0 else _LOG_OF_NO_GAIN
            effect_variance = _observe(covariance, with_effect, effect_variance, best, noise[best], pivot)


@inlined
def _find_log_slopes(
    covariance: Array, pairs: Array, margins: Array, noises: Array, power: float, reach: float, log_slopes: Array
) -> None:
    """Fill (P,) `log_slopes` with how fast each lead's part of the loss falls with its variance v.

    At a standard score s, the slope is proportional to phi(s) s / v for the chance of a wrong answer, and to
    phi(s) / sqrt(v) for the expected regret. The factor s is raised to s + 1, so that a tie still draws pulls.
    """
    for lead in range(len(log_slopes)):
        high, low = pairs[lead]
        variance = covariance[high, high] + covariance[low, low] - 2 * covariance[high, low]
        log_slopes[lead] = -np.inf
        if high != low and variance > _ROUNDING * covariance[low, low]:
            noise = noises[low] if noises[low] < np.inf else noises.min()
            # The margin over the deviation of the change that `reach` chunks would make to it.
            score = max(margins[lead], 0.0) * math.sqrt(variance + noise / reach) / variance
            log_density = -(score**2) / 2
            log_slopes[lead] = log_density + (1 - power) * math.log(score + 1) - (1 - power / 2) * math.log(variance)


@inlined
def _observe(
    covariance: Array, with_effect: Array, effect_variance: float, arm: int, noise: float, pivot: Array
) -> float:
    """Condition on one noisy observation of an arm's mean plus the effect, and give the effect's new variance.

    The (C, C) `covariance` and the (C,) `with_effect` change in place. `pivot` is (C,) scratch space.
    """
    deviation = math.sqrt(abs(covariance[arm, arm] + 2 * with_effect[arm] + effect_variance) + noise)
    effect_pivot = (with_effect[arm] + effect_variance) / deviation
    for i in range(len(pivot)):
        pivot[i] = (covariance[arm, i] + with_effect[i]) / deviation
    for j in range(len(pivot)):
        with_effect[j] -= pivot[j] * effect_pivot
        for i in range(len(pivot)):
            covariance[j, i] -= pivot[j] * pivot[i]
    return effect_variance - effect_pivot**2


condition = compile_cached(
    "void(f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, :, ::1])",
    _condition,
    allocates=True,
)
choose_greedily = compile_cached(
    "void(f8[:, :, ::1], i8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f8, f8, i8[:, ::1], f8[:, ::1])",
    _choose_greedily,
    allocates=True,
)
