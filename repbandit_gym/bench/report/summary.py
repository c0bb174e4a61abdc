"""Statistics of a benchmark's runs."""

import math
import os
from array import array
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...interface.goals import goal_of
from ...interface.guarantees import PROVEN, UNFINISHED, weaker
from ...util import checks
from ...util.errors import InputError
from ..manifest import edited_agents, read_manifest
from ..store import read_results

SIGNIFICANCE = 0.05
"""The level of every test, and one less the coverage of every interval."""
BOUNDS = {"lower_bound": "any agent", "lower_bound_full": "full dimension"}
"""The records' lower bounds, with their names in a report."""

# The fields of a record whose values a row keeps, run by run.
_KEPT_FIELDS = ("run", "samples", "mean_regret", "regret_bound", "spend", "seconds", "lower_bound", "lower_bound_full")


class Interval(NamedTuple):
    """The ends of a 95% confidence interval."""

    low: float
    high: float


class StatedGoal(NamedTuple):
    """A goal's name, whether it is met task by task, and its promise at the cell's epsilon."""

    name: str
    is_by_task: bool
    promise: str


def binomial_interval(errors: int, runs: int) -> Interval:
    """The exact (Clopper-Pearson) 95% interval of a probability, from quantiles of beta distributions."""
    from scipy.special import betaincinv

    low = betaincinv(errors, runs - errors + 1, SIGNIFICANCE / 2) if errors else 0
    high = betaincinv(errors + 1, runs - errors, 1 - SIGNIFICANCE / 2) if errors < runs else 1
    return Interval(float(low), float(high))


def t_quantile(count: int) -> float:
    """How many standard errors a 95% interval reaches to each side of the mean of this many values."""
    from scipy.special import stdtrit

    return stdtrit(count - 1, 1 - SIGNIFICANCE / 2)


def mean_interval(values: Any) -> Interval | None:
    """Student's 95% interval for the mean of non-negative values, or None for fewer than two."""
    if len(values) < 2:
        return None
    mean = np.mean(values)
    half_width = t_quantile(len(values)) * np.std(values, ddof=1) / math.sqrt(len(values))
    return Interval(max(0.0, float(mean - half_width)), float(mean + half_width))


def _series_by_key() -> dict[Any, "array[float]"]:
    """A dictionary whose values start as empty arrays of doubles, which are far smaller than lists."""
    return defaultdict(lambda: array("d"))


@dataclass(eq=False)
class Row:
    """One agent in one cell. The statistics cover its finished runs alone, and are None without any.

    Attributes:
        cell: The cell's entry in the manifest.
        agent: The agent's label.
        guarantee: The weakest guarantee of any of its runs.
        planned: The runs that the experiment asks for.
        stale: Whether the agent's code has been edited since its runs.
        baseline: The row of the same cell that it is compared with, or None.
        checkpoint_regrets: At each checkpoint, the mean regret of every run that did not fail.
        checkpoint_errors: At each checkpoint, how many of those runs were wrong.
        statuses: How many runs ended "ok", "truncated" and "failed".
        faults: The errors of failed runs, counted.
        errors: How many finished runs were wrong.
        truncated_errors: How many runs were wrong that were truncated, and so do not count as finished.
    """

    cell: dict[str, Any]
    agent: str
    guarantee: str
    planned: int
    stale: bool = False
    baseline: "Row | None" = None
    checkpoint_regrets: dict[int, "array[float]"] = field(default_factory=_series_by_key)
    checkpoint_errors: Counter[int] = field(default_factory=Counter)
    statuses: Counter[str] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)
    errors: int = 0
    truncated_errors: int = 0
    _series: dict[str, "array[float]"] = field(default_factory=_series_by_key)  # By the records' field.
    _stage_pulls: Counter[str] = field(default_factory=Counter)

    def add(self, record: dict[str, Any]) -> None:
        """Count one run."""
        status = record["status"]
        self.statuses[status] += 1
        self.guarantee = weaker(self.guarantee, record.get("guarantee", ""))  # One run is enough to weaken the row's.
        # A mean regret may be proven when a fixed budget ends. Any other truncated run is unfinished.
        if status == "truncated" and (self.goal.is_by_task or not self.fixed_budget):
            self.guarantee = weaker(self.guarantee, UNFINISHED)  # Releases up to 0.2 stored such a run as proven.
        for pulls, regret, correct in record.get("checkpoints", ()):
            self.checkpoint_regrets[pulls].append(regret)
            if not correct:
                self.checkpoint_errors[pulls] += 1
        if status == "failed":
            self.faults[record["error"]] += 1
        elif status != "truncated" or self.fixed_budget:
            self._add_finished(record)
        elif not record["correct"]:
            self.truncated_errors += 1

    def _add_finished(self, record: dict[str, Any]) -> None:
        if not record["correct"]:
            self.errors += 1
        self._stage_pulls.update(record["stage_pulls"])
        for key in _KEPT_FIELDS:
            if record.get(key) is not None:
                self._series[key].append(record[key])

    @property
    def fixed_budget(self) -> bool:
        """Whether the cell is reported at a fixed budget."""
        return self.cell["mode"] == "fixed-budget"

    @property
    def goal(self) -> StatedGoal:
        """The cell's goal, by which its runs are right or wrong. Formats 1 and 2 know only the best arm."""
        cell = self.cell
        if "promise" in cell:
            return StatedGoal(cell["goal"], cell["is_by_task"], cell["promise"])
        goal = goal_of(cell.get("goal", "best-arm"))  # Up to release 0.3, every goal was built in.
        return StatedGoal(goal.name, goal.is_by_task, goal.promise(cell.get("epsilon", 0)))

    @property
    def regret_bound(self) -> float | None:
        """The mean of the proven bounds on the mean regret, if every finished run has a finite one."""
        return self.mean("regret_bound") if len(self._series["regret_bound"]) == self.finished else None

    @property
    def finished(self) -> int:
        """The runs behind the statistics. At a fixed budget, they include the runs that the budget ended."""
        if self.fixed_budget:
            return self.statuses["ok"] + self.statuses["truncated"]
        return self.statuses["ok"]

    @property
    def missing(self) -> int:
        """The runs that have not been made."""
        return max(0, self.planned - self.statuses.total())

    @property
    def measure(self) -> str:
        """The field of the records by which agents are compared."""
        if self.fixed_budget:
            return "mean_regret"
        return "spend" if self._series["spend"] else "samples"

    @property
    def cost_name(self) -> str:
        """What a run that stops is to save, in a word."""
        return "spend" if self._series["spend"] else "pulls"

    def by_run(self) -> dict[int, float]:
        """The `measure` of each finished run, in the order of the runs' numbers."""
        runs = map(int, self._series["run"])
        return dict(sorted(zip(runs, self._series[self.measure], strict=True)))

    def mean(self, key: str) -> float | None:
        """The mean of a field of the records. Like `interval`, it does not depend on the order in which runs ended."""
        values = self._series[key]
        return math.fsum(values) / self.finished if values else None

    def interval(self, key: str) -> Interval | None:
        """The 95% interval for the mean of a field of the records."""
        return mean_interval(np.sort(self._series[key]))

    def quantile(self, level: float) -> float | None:
        """A quantile of the pulls."""
        return float(np.quantile(self._series["samples"], level)) if self.finished else None

    @property
    def stages(self) -> dict[str, float]:
        """The mean pulls of each stage."""
        return {stage: pulls / self.finished for stage, pulls in sorted(self._stage_pulls.items())}

    def bound(self, key: str) -> float | None:
        """The mean of one of `BOUNDS`, if every finished run has it. A fixed budget and a mean regret have none."""
        if self.fixed_budget or not self.goal.is_by_task or len(self._series[key]) != self.finished:
            return None
        return self.mean(key)

    def ratio(self, key: str) -> float | None:
        """The mean pulls over one of `BOUNDS`."""
        bound = self.bound(key)
        if not bound:
            return None
        return (self.mean("samples") or 0) / bound

    @property
    def binding(self) -> str:
        """The larger of `BOUNDS` that holds for this agent."""
        if self.agent in self.cell.get("fully_bounded", ()) and self.bound("lower_bound_full") is not None:
            return "lower_bound_full"
        return "lower_bound"

    @property
    def below_bound(self) -> bool:
        """Whether the pulls are significantly fewer than any delta-correct agent of this kind can take."""
        bound = self.bound(self.binding)
        if not bound:
            return False
        pulls = self._series["samples"]
        # Each run is compared with the bound of its own instance. Adding the mean bound keeps the mean non-negative.
        adjusted_pulls = np.subtract(pulls, self._series[self.binding]) + bound
        interval = mean_interval(np.sort(adjusted_pulls))
        if interval is None:  # There is only one run.
            return pulls[0] < bound
        return interval.high < bound

    @property
    def error_rate(self) -> float | None:
        """The share of the finished runs that were wrong."""
        return self.errors / self.finished if self.finished else None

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

        if self.fixed_budget or not self.errors:
            return False
        trials = self.finished + self.statuses["truncated"]
        p_value = bdtrc(self.errors - 1, trials, self.cell["delta"])  # P(Binomial(trials, delta) >= errors)
        return bool(p_value < SIGNIFICANCE)

    @property
    def unproven(self) -> bool:
        """Whether the agent claims a confidence that is not proven on this cell."""
        return self.guarantee != PROVEN and not self.fixed_budget


@dataclass(frozen=True)
class Summary:
    """The manifest, and the rows of each env in the experiment's order."""

    manifest: dict[str, Any]
    envs: dict[str, list[Row]]

    @property
    def rows(self) -> list[Row]:
        """The rows of all envs."""
        return [row for rows in self.envs.values() for row in rows]


def summarise(folder: str | os.PathLike[str], baseline: str | None = None) -> Summary:
    """Read a benchmark's folder, also one that is unfinished or being written.

    Args:
        folder: One that `bench` wrote.
        baseline: The label of the agent to compare with, by default the experiment's. If there is none, or it does not
            run in a cell, that cell's first agent is its baseline.

    Returns:
        A row for each agent in each cell.
    """
    manifest = read_manifest(folder)
    if baseline is None:
        baseline = manifest.get("baseline")
    else:
        checks.one_of("baseline", baseline, manifest["agents"])
    rows = _read_rows(folder, manifest)
    envs: dict[str, list[Row]] = {}
    for (cell_key, _), row in rows.items():
        labels = list(row.cell["agents"])
        if len(labels) > 1:
            baseline_here = baseline if baseline is not None and baseline in labels else labels[0]
            row.baseline = rows[cell_key, baseline_here]
        envs.setdefault(row.cell["env"], []).append(row)
    return Summary(manifest, envs)


def _read_rows(folder: str | os.PathLike[str], manifest: dict[str, Any]) -> dict[tuple[str, str], Row]:
    """The rows by cell and agent, with every stored run counted."""
    planned = manifest["runs"]
    stale_agents = edited_agents(folder, manifest)
    rows = {}
    for cell_key, cell in manifest["cells"].items():
        for label, guarantee in cell["agents"].items():
            rows[cell_key, label] = Row(cell, label, guarantee, planned, stale=label in stale_agents)
    is_counted = {key: bytearray(planned) for key in rows}
    for record in read_results(folder):
        key = (record["cell"], record["agent"])
        run = record["run"]
        if key not in rows or run >= planned or is_counted[key][run]:
            raise InputError(f"{folder} holds run {run} of {key} twice, or from another experiment; delete that line")
        is_counted[key][run] = True
        rows[key].add(record)
    return rows
