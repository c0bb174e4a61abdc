"""Statistics of a benchmark's runs."""

import math
import os
from array import array
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...interface.guarantees import UNFINISHED, weaker
from ...util import checks
from ...util.errors import InputError
from ..store import edited_agents, read_manifest, read_results

SIGNIFICANCE = 0.05
BOUNDS = {"lower_bound": "any agent", "lower_bound_full": "full dimension"}
"""The records' lower bounds, with their names in a report."""
Interval = tuple[float, float]


def binomial_interval(errors: int, runs: int) -> Interval:
    """The exact (Clopper-Pearson) 95% interval of a probability."""
    from scipy.special import betaincinv

    low = betaincinv(errors, runs - errors + 1, SIGNIFICANCE / 2) if errors else 0
    high = betaincinv(errors + 1, runs - errors, 1 - SIGNIFICANCE / 2) if errors < runs else 1
    return float(low), float(high)


def mean_interval(values: Any) -> Interval | None:
    """Student's 95% interval for the mean of non-negative values, or None for fewer than two."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return None
    half = stdtrit(len(values) - 1, 1 - SIGNIFICANCE / 2) * np.std(values, ddof=1) / math.sqrt(len(values))
    return max(0.0, float(np.mean(values) - half)), float(np.mean(values) + half)


@dataclass(eq=False)
class Row:
    """One agent in one cell. The statistics cover its finished runs alone, and are None without any.

    Attributes:
        cell: The cell's entry in the manifest.
        planned: The runs that the experiment asks for.
        statuses: How many runs ended "ok", "truncated" and "failed".
        faults: The errors of failed runs, counted.
        stale: Whether the agent's code has been edited since its runs.
        baseline: The row of the same cell that it is compared with, or None.
        curve: At each checkpoint, the mean regret of every run that did not fail, and how many were wrong.
    """

    cell: dict[str, Any]
    agent: str
    guarantee: str
    planned: int
    stale: bool = False
    baseline: "Row | None" = None
    curve: dict[int, "array[float]"] = field(default_factory=lambda: defaultdict(lambda: array("d")))
    curve_errors: Counter[int] = field(default_factory=Counter)
    statuses: Counter[str] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)
    errors: int = 0
    truncated_errors: int = 0
    _series: dict[str, "array[float]"] = field(default_factory=lambda: defaultdict(lambda: array("d")))
    _stages: Counter[str] = field(default_factory=Counter)

    def add(self, record: dict[str, Any]) -> None:
        """Count one run."""
        self.statuses[record["status"]] += 1
        self.guarantee = weaker(self.guarantee, record.get("guarantee", ""))  # One run is enough to weaken the row's.
        if record["status"] == "truncated":
            self.guarantee = weaker(self.guarantee, UNFINISHED)  # Releases up to 0.2 stored such a run as proven.
        for pulls, regret, correct in record.get("checkpoints", ()):
            self.curve[pulls].append(regret)
            self.curve_errors[pulls] += not correct
        if record["status"] == "failed":
            self.faults[record["error"]] += 1
        elif record["status"] == "truncated" and not self.spends:
            self.truncated_errors += not record["correct"]
        else:
            self.errors += not record["correct"]
            self._stages.update(record["stage_pulls"])
            for key in ("run", "samples", "mean_regret", "seconds", "lower_bound", "lower_bound_full"):
                if record.get(key) is not None:
                    self._series[key].append(record[key])

    @property
    def spends(self) -> bool:
        """Whether the cell is reported at a fixed budget."""
        return self.cell["mode"] == "fixed-budget"

    @property
    def finished(self) -> int:
        """The runs behind the statistics. At a fixed budget, they include those that the budget ended."""
        return self.statuses["ok"] + self.spends * self.statuses["truncated"]

    @property
    def measure(self) -> str:
        """The field of the records by which agents are compared."""
        return "mean_regret" if self.spends else "samples"

    def by_run(self) -> dict[int, float]:
        """That field, in each finished run."""
        return dict(sorted(zip(map(int, self._series["run"]), self._series[self.measure], strict=True)))

    @property
    def missing(self) -> int:
        """The runs that have not been made."""
        return max(0, self.planned - self.statuses.total())

    def mean(self, key: str) -> float | None:
        """The mean of a field of the records."""
        return math.fsum(self._series[key]) / self.finished if self._series[key] else None

    def interval(self, key: str) -> Interval | None:
        """That mean's 95% interval."""
        return mean_interval(np.sort(self._series[key]))

    def quantile(self, level: float) -> float | None:
        """A quantile of the pulls."""
        return float(np.quantile(self._series["samples"], level)) if self.finished else None

    @property
    def stages(self) -> dict[str, float]:
        """The mean pulls of each stage."""
        return {stage: self._stages[stage] / self.finished for stage in sorted(self._stages)}

    def bound(self, key: str) -> float | None:
        """The mean of one of `BOUNDS`, if every finished run has it."""
        return self.mean(key) if len(self._series[key]) == self.finished and not self.spends else None

    def ratio(self, key: str) -> float | None:
        """The mean pulls over that bound."""
        return (self.mean("samples") or 0) / bound if (bound := self.bound(key)) else None

    @property
    def binding(self) -> str:
        """The larger of `BOUNDS` that holds for this agent."""
        full = self.agent in self.cell.get("fully_bounded", ()) and self.bound("lower_bound_full") is not None
        return "lower_bound_full" if full else "lower_bound"

    @property
    def below_bound(self) -> bool:
        """Whether the pulls are significantly fewer than any delta-correct agent of this kind can take."""
        if not (bound := self.bound(self.binding)):
            return False
        if self.finished == 1:
            return self._series["samples"][0] < bound
        excess = np.subtract(self._series["samples"], self._series[self.binding]) + bound  # Paired by instance.
        return (mean_interval(np.sort(excess)) or (bound, bound))[1] < bound

    @property
    def error_interval(self) -> Interval | None:
        """The exact 95% interval of the error rate."""
        return binomial_interval(self.errors, self.finished) if self.finished else None

    @property
    def above_delta(self) -> bool:
        """Whether a one-sided exact test at 5% finds more wrong stops than delta allows.

        A truncated run made no claim, so it counts as a trial without a wrong stop.
        """
        from scipy.special import bdtrc

        if self.spends or not self.errors:
            return False
        return bool(
            bdtrc(self.errors - 1, self.finished + self.statuses["truncated"], self.cell["delta"]) < SIGNIFICANCE
        )

    @property
    def heuristic(self) -> bool:
        """Whether the agent claims a confidence that is not proven on this cell."""
        return self.guarantee != "proven" and not self.spends


@dataclass(frozen=True)
class Summary:
    """The manifest, and the rows of each env in the experiment's order."""

    manifest: dict[str, Any]
    envs: dict[str, list[Row]]

    @property
    def rows(self) -> list[Row]:
        """All of them."""
        return [row for rows in self.envs.values() for row in rows]


def summarise(folder: str | os.PathLike[str], baseline: str | None = None) -> Summary:
    """Read a benchmark's folder, also one that is unfinished or being written.

    A cell's baseline is this agent, or the experiment's. If there is neither or it does not run there, it is the first.
    """
    manifest = read_manifest(folder)
    baseline = manifest.get("baseline") if baseline is None else checks.one_of("baseline", baseline, manifest["agents"])
    stale = edited_agents(folder, manifest)
    rows = {
        (key, label): Row(cell, label, guarantee, manifest["runs"], label in stale)
        for key, cell in manifest["cells"].items()
        for label, guarantee in cell["agents"].items()
    }
    seen = {key: bytearray(manifest["runs"]) for key in rows}
    for record in read_results(folder):
        key, run = (record["cell"], record["agent"]), record["run"]
        if key not in rows or run >= manifest["runs"] or seen[key][run]:
            raise InputError(f"{folder} holds run {run} of {key} twice, or from another experiment; delete that line")
        seen[key][run] = 1
        rows[key].add(record)
    envs: dict[str, list[Row]] = {}
    for (cell, _), row in rows.items():
        if len(agents := row.cell["agents"]) > 1:
            row.baseline = rows[cell, baseline if baseline in agents else next(iter(agents))]
        envs.setdefault(row.cell["env"], []).append(row)
    return Summary(manifest, envs)
