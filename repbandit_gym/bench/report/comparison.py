"""Is one agent better than another? Paired ratios, and a ranking over all cells."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from .summary import SIGNIFICANCE, Interval, Row, Summary


def paired_ratio(row: Row) -> tuple[float | None, Interval | None]:
    """The row's mean over its baseline's, in the runs that both finished, and Fieller's 95% interval if bounded."""
    from scipy.special import stdtrit

    if row.baseline is None or row.baseline is row:
        return None, None
    others = row.baseline.by_run()
    pairs = np.array([(value, others[run]) for run, value in row.by_run().items() if run in others])
    if not len(pairs) or not (scale := pairs[:, 1].mean()):
        return None, None
    ratio = float(pairs[:, 0].mean() / scale)
    if len(pairs) < 2:
        return ratio, None
    # It holds each r for which a t test finds no mean in ours - r theirs.
    spread = np.cov(pairs.T / scale) * stdtrit(len(pairs) - 1, 1 - SIGNIFICANCE / 2) ** 2 / len(pairs)
    square, linear, constant = 1 - spread[1, 1], ratio - spread[0, 1], ratio**2 - spread[0, 0]
    if square <= 0:
        return ratio, None
    root = math.sqrt(max(linear**2 - square * constant, 0))
    return ratio, (max(float((linear - root) / square), 0.0), float((linear + root) / square))


@dataclass
class Standing:
    """One agent in the ranking.

    Attributes:
        ratios: In each cell where it is ranked, its mean over the best ranked mean there.
        set_aside: The cells where it is not.
        caveats: Its guarantees, in any cell, that are no proof.
    """

    setting: str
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
    """The agents, best first, over the cells in which several take part. RepBAI's come before RepBPI's."""
    cells, standings = defaultdict(list), dict[tuple[str, str], Standing]()
    for row in summary.rows:
        if row.baseline is not None:
            cells[id(row.cell)].append(row)
    for rows in cells.values():
        means = {row.agent: row.mean(row.measure) or 0.0 for row in rows if is_sound(row)}
        # A mean of 0 has no ratio, and counts as half of the least that is not.
        best = min(means.values(), default=0) or min((mean for mean in means.values() if mean), default=2) / 2
        for row in rows:
            standing = standings.setdefault(key := (row.cell["setting"], row.agent), Standing(*key))
            standing.caveats |= {row.guarantee} if row.heuristic and row.guarantee not in row.agent else set()
            if row.agent in means:
                standing.ratios.append(max(means[row.agent] / best, 1))
            else:
                standing.set_aside += 1
    return sorted(standings.values(), key=lambda standing: (standing.setting, standing.score or math.inf))
