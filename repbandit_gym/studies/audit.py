"""Tests of a proof's assumptions on a study's own records, for evidence that its agent has not weighed."""

import re
from collections.abc import Collection, Iterable

import numpy as np

from ..util.checks import Array
from ..util.totals import count_repeats, totals_by_cell, without_rounding
from .definition import Definition
from .records import Progress, Refutation

_FALSE_ALARMS = 1e-4  # The chance with which each test may void a sound proof.
_MAX_SHARE_OF_REPEATS = 0.1  # As for the certified agents today.
_FEW_PAIRS = 20  # With so few pairs of results, a share of repeats above that is enough to doubt a certificate.
# How `tell` refuses a reward outside the range. Release 0.2's `run` stored this as the cause of a failure.
_REFUSAL = re.compile(r"(pull \d+ has the reward \S+?); give a number from")
_REFUSAL_OF_INFINITY = re.compile(r"(pull \d+ has the reward \S*\binf\b\S*); give a finite")


def dropped_values(definition: Definition, causes: Iterable[str]) -> list[Refutation]:
    """What these causes of failure show of rewards outside the range, which are no failures."""
    if definition.reward_range is None:
        return []
    matches = [_REFUSAL.search(cause) or _REFUSAL_OF_INFINITY.search(cause) for cause in causes]
    return [Refutation("reward_range", match[1]) for match in matches if match]


def refute_stated_level(definition: Definition, results: Array, refuted: Collection[str]) -> list[Refutation]:
    """The stated noise level, if the results contradict it and the agent still leans on it.

    A certified agent tests that level itself, but only when a batch is complete. Other agents never do.

    Args:
        definition: The study's arguments.
        results: Its told results: as `OBSERVATION`s, or in a study with items as `ITEM_RESULT`s.
        refuted: The claims that its agent has done without.
    """
    level = definition.noise_std
    if level is None or definition.reward_range is not None or "noise_std" in refuted or not len(results):
        return []
    samples = _samples_of_fresh_pulls if definition.order is None else _samples_of_items
    counts, scatter = samples(definition, results)
    # Laurent and Massart's bound on n squared noises, with a union over the cells and over every n.
    chance = definition.delta * _FALSE_ALARMS / (len(definition.tasks) * len(definition.arms) + 1)
    logarithms = np.log(counts * (counts + 1.0) / chance)
    least = np.sqrt(scatter / (counts + 2 * np.sqrt(counts * logarithms) + 2 * logarithms)).max(initial=0)
    return [Refutation("noise_std", f"the noise level is at least {least:.3g}")] if least > level else []


def _samples_of_fresh_pulls(definition: Definition, results: Array) -> tuple[Array, Array]:
    """The size and the scatter of each sample to test: each cell, and then all together."""
    _, counts, sums, scatter = totals_by_cell(results["task"] * len(definition.arms) + results["arm"], results["total"])
    scatter = without_rounding(scatter, sums**2)
    return np.append(counts, counts.sum()), np.append(scatter, scatter.sum())


def _samples_of_items(definition: Definition, results: Array) -> tuple[Array, Array]:
    """The same on items, where cells are not pooled: the arms share each item's effect, so they are not independent.

    A cell's first n items are a random sample. Drawing them without replacement only narrows the tails (Hoeffding,
    1963), but a second pass repeats them, and is left out.
    """
    results = results[results["place"] >= 0]  # The others belong to the order of an earlier start.
    pool_sizes = definition.problem().num_items
    if pool_sizes is not None:
        results = results[results["place"] < pool_sizes[results["task"]]]
    cell_of_each = results["task"] * len(definition.arms) + results["arm"]
    cells, _, sums, scatter = totals_by_cell(cell_of_each, results["total"])
    # The results that came first, as from the cache, may be the extreme ones. So n includes the gaps between them.
    counts = np.zeros(len(cells), dtype=np.int64)
    np.maximum.at(counts, np.searchsorted(cells, cell_of_each), results["place"] + 1)
    return counts, without_rounding(scatter, sums**2)


def audit_certificates(results: Array, progress: Progress) -> list[Refutation]:
    """What the results refute of an unknown noise level, on which release 0.2 gave certificates without a test.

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
