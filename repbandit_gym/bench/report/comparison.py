"""Is one agent better than another? Paired ratios, and a ranking over all cells."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...util.checks import Array
from .summary import Interval, Row, Summary, t_quantile


class Ratio(NamedTuple):
    """One mean over another, and its 95% interval. Either is None where the runs do not determine it."""

    value: float | None
    interval: Interval | None


_NO_RATIO = Ratio(None, None)


def paired_ratio(row: Row) -> Ratio:
    """The row's mean over its baseline's, in the runs that both finished."""
    if row.baseline is None or row.baseline is row:
        return _NO_RATIO
    baseline_values = row.baseline.by_run()
    # (N, 2): in each run, the row's value and the baseline's.
    pairs = np.array([(value, baseline_values[run]) for run, value in row.by_run().items() if run in baseline_values])
    if len(pairs) == 0:
        return _NO_RATIO
    baseline_mean = pairs[:, 1].mean()
    if baseline_mean == 0:
        return _NO_RATIO
    ratio = float(pairs[:, 0].mean() / baseline_mean)
    return Ratio(ratio, _fieller_interval(pairs / baseline_mean, ratio))


def _fieller_interval(pairs: Array, ratio: float) -> Interval | None:
    """Fieller's 95% interval for a ratio of means, or None if it is unbounded.

    It holds each r for which a t test finds no mean in x - r y. Those r solve a r^2 - 2 b r + c <= 0.

    Args:
        pairs: (N, 2) values of x and y, in units in which the mean of y is 1.
        ratio: The mean of x.
    """
    count = len(pairs)
    if count < 2:
        return None
    scaled_covariance = np.cov(pairs.T) * t_quantile(count) ** 2 / count  # That of the two means, times t^2.
    a = 1 - scaled_covariance[1, 1]
    b = ratio - scaled_covariance[0, 1]
    c = ratio**2 - scaled_covariance[0, 0]
    if a <= 0:
        return None
    root = math.sqrt(max(b**2 - a * c, 0))
    return Interval(max(float((b - root) / a), 0.0), float((b + root) / a))


@dataclass
class Standing:
    """One agent in the ranking.

    Attributes:
        setting: "BAI" or "BPI". Each setting is ranked by itself.
        goal: The goal's name. Each goal is ranked by itself too, since the promises differ.
        agent: The agent's label.
        ratios: In each cell where it is ranked, its mean over the best ranked mean there.
        set_aside: The number of cells where it is not ranked.
        caveats: Its guarantees, in any cell, that are no proof.
    """

    setting: str
    goal: str
    agent: str
    ratios: list[float] = field(default_factory=list)
    set_aside: int = 0
    caveats: set[str] = field(default_factory=set)

    @property
    def score(self) -> float | None:
        """The geometric mean of `ratios`."""
        return float(np.exp(np.log(self.ratios).mean())) if self.ratios else None


def is_sound(row: Row) -> bool:
    """Whether the row's mean can be ranked. Leaving out failed or truncated runs would flatter it."""
    complete = row.finished > 0 and row.finished == row.statuses.total()
    return complete and not (row.above_delta or row.below_bound or row.stale)


def ranking(summary: Summary) -> list[Standing]:
    """The agents, best first, over the cells in which several take part. Each goal and setting comes by itself."""
    rows_by_cell = defaultdict(list)
    for row in summary.rows:
        if row.baseline is not None:
            rows_by_cell[id(row.cell)].append(row)
    standings: dict[tuple[str, str, str], Standing] = {}
    for rows in rows_by_cell.values():
        ratios = _ratios_to_best(rows)
        for row in rows:
            setting = row.cell["setting"]
            goal = row.goal.name
            standing = standings.setdefault((setting, goal, row.agent), Standing(setting, goal, row.agent))
            if row.unproven and row.guarantee not in row.agent:  # A label may say so already.
                standing.caveats.add(row.guarantee)
            if row.agent in ratios:
                standing.ratios.append(ratios[row.agent])
            else:
                standing.set_aside += 1
    return sorted(standings.values(), key=lambda own: (own.goal, own.setting, own.score or math.inf))


def _ratios_to_best(rows: list[Row]) -> dict[str, float]:
    """For each agent that can be ranked in one cell, its mean over the best such mean."""
    means = {row.agent: row.mean(row.measure) or 0.0 for row in rows if is_sound(row)}
    positive_means = [mean for mean in means.values() if mean]
    if not positive_means:
        return dict.fromkeys(means, 1)
    best = min(positive_means)
    if len(positive_means) < len(means):
        best /= 2  # A mean of 0 has no ratio, and counts as half of the least positive mean.
    return {agent: max(mean / best, 1) for agent, mean in means.items()}
