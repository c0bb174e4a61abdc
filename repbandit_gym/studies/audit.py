"""A second look at certificates that release 0.2 gave without testing what they assumed of an unknown noise."""

import numpy as np

from ..util.checks import Array
from ..util.totals import count_repeats, totals_by_cell
from .records import Progress, Refutation

_FALSE_ALARMS = 1e-4  # The chance with which each test may void a sound proof.
_MAX_SHARE_OF_REPEATS = 0.1  # As for the certified agents today.
_FEW_PAIRS = 20  # With so few pairs of results, a share of repeats above that is enough to doubt a certificate.


def audit_certificates(results: Array, progress: Progress) -> list[Refutation]:
    """The assumptions behind these certificates that the results refute.

    Args:
        results: The study's told results, as records with `task`, `arm` and `total`, in the order of their ids.
        progress: What its agent last reported.
    """
    level_was_unknown = "noise_std" in progress.refuted or {"gaussian", "one level"} == set(progress.assumes) - {"rank"}
    if not (level_was_unknown and progress.certified.any() and len(results)):
        return []
    cells = results["task"] * (results["arm"].max() + 1) + results["arm"]
    _, counts, _, scatter = totals_by_cell(cells, results["total"])
    if _is_coarse(count_repeats(cells, results["total"]).sum(), (counts - 1).sum()):
        return [Refutation("gaussian", "many results are equal, so their scatter is no evidence of small noise")]
    if _one_cell_is_noisier(scatter, counts - 1):
        return [Refutation("one level", "some results are far noisier than the rest")]
    return []


def _is_coarse(repeats: int, pairs: int) -> bool:
    """A binomial test of the results that equal the one before them in their cell."""
    from scipy.special import bdtrc

    if pairs <= _FEW_PAIRS:
        return repeats > 2 * _MAX_SHARE_OF_REPEATS * pairs
    return bdtrc(repeats - 1, pairs, _MAX_SHARE_OF_REPEATS) < _FALSE_ALARMS


def _one_cell_is_noisier(scatter: Array, freedom: Array) -> bool:
    """An F test of each cell's variance against that of all others, with Bonferroni's correction."""
    from scipy.special import fdtrc

    other_freedom = freedom.sum() - freedom
    other_scatter = scatter.sum() - scatter
    testable = (freedom > 0) & (other_freedom > 0) & (other_scatter > 0)
    ratios = (scatter * other_freedom)[testable] / (other_scatter * freedom)[testable]
    return bool(np.any(fdtrc(freedom[testable], other_freedom[testable], ratios) < _FALSE_ALARMS / len(scatter)))
