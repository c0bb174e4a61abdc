"""Planning rounds in which the other tasks measure a part of each open task's leads, while that is forecast to pay."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from repbandit_gym.util.checks import Array

from ...common.comparisons import Comparisons
from ...common.data import CellData
from ...common.geometry import Geometry
from ..certificate.dependence import DependentPlan, split_leads
from ..certificate.draw_betting import DrawBetting
from ..certificate.per_task import PerTaskCertificate
from .common_designs import CommonDesign, Wanted, design_together
from .designs import cheapest_designs, round_systematically, spanning_mask
from .draws import DrawPlanner
from .low_rank import LowRankFit
from .noise import typical_variance
from .per_task import Round
from .settings import SETTINGS
from .stakes import Leads, demands_of, needs_of

# A round is one batch of all tasks. Past so many numbers in one of its arrays, or unknowns in the fit, there is none.
_MOST_NUMBERS = 2**22
_MOST_UNKNOWNS = 512
_MOST_PULLS = 1e12  # Past this, tied arms are left to the ordinary bets, which round less.
_LEAST_LEVERAGE = 1e-9
_NEARLY_ZERO = 1e-100
_LEAST_LEAD = 1e-5  # As a part of the longest arm. Arms that are closer are left to the ordinary bets.


class Outlook(NamedTuple):
    """What the low-rank fit says of T open tasks, at unit noise.

    Attributes:
        means: (T, n) their estimated means.
        covariances: (T, d, d) those of their thetas, in the fit's coordinates.
        leverages: (T,) each task's |c|^2, or infinity if it is to lean on no other.
    """

    means: Array
    covariances: Array
    leverages: Array


class DependencePlanner(DrawPlanner):
    """Chooses for each round between bets on the dependence among all tasks, and each task's own bets."""

    def __init__(
        self,
        certificate: PerTaskCertificate[DrawBetting],
        data: CellData,
        end_phase: Callable[..., None],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(certificate, data, end_phase, rng)
        self._spanning = spanning_mask(self._betting.geometry)
        self._guiding_fit: LowRankFit | None = None  # That of the present round.

    def _place_round(self, tasks: Array) -> Round:
        has_leaned = self._betting.weights.size > 0 and len(tasks) > 0
        could_pay = self._could_pay(tasks)
        fit = self._fit() if (could_pay or has_leaned) and self._is_possible() else None
        is_refuted = fit is not None and fit.is_refuted
        self._betting.may_lean &= not is_refuted
        if fit is not None and (is_refuted or not fit.shows_every_direction):
            fit = None
        if fit is not None and could_pay and self._place_dependent(tasks, fit):
            leaning_tasks = int(self._betting.dependent_plan.stakes.any(axis=1).sum())
            yield "dependent"
            return {"sharing_tasks": leaning_tasks, "dependence": True}
        self._guiding_fit = fit if has_leaned else None
        facts = (yield from super()._place_round(tasks)) or {}
        if is_refuted:
            facts["fallback"] = f"the data refutes rank {self._betting.common.rank}"
        return facts

    def _estimate_leads(self, tasks: Array, geometry: Geometry) -> Leads:
        """Let the fit guide a task that bets alone after it has leaned on the others. Its own pulls then say little."""
        fit = self._guiding_fit
        if fit is None or geometry is not self._betting.geometry:
            return super()._estimate_leads(tasks, geometry)
        outlook = self._outlook(tasks, fit, self._betting.weights)
        leads = self._leads(self._update_leaders(tasks, outlook.means * self._level), fit, outlook)
        return Leads(leads.comparisons, leads.margins * self._level, leads.variances * self._level**2)

    def _is_cheaper_than(self, pulls: float, pulls_alone: float, tasks: Array) -> bool:
        """Forecast whether these bets finish the (T,) open tasks in fewer `pulls` a task, given those needed alone."""
        least_pulls = SETTINGS.forecast_rounds * self._spanning.sum()
        if pulls <= 2 * least_pulls or not self._is_possible():
            return False
        fit = self._fit()
        if fit.is_refuted or not fit.shows_every_direction:
            return False
        weights = fit.best_weights()
        sample = tasks[:: -(-len(tasks) // SETTINGS.forecast_tasks)]
        outlook = self._outlook(sample, fit, weights)
        _, comparisons, needed = self._betting.question.standing(outlook.means * self._level, sample)
        leads = self._leads(comparisons, fit, outlook)
        needs = np.where(needed, np.maximum(self._wealth.target - self._wealth.plain[sample], 0), 0)
        demands = demands_of(needs + needed * SETTINGS.least_need, leads.planned_margins())
        demands *= _are_distinct(comparisons, fit)
        if not demands.any(axis=1).all():
            return False
        payers = len(fit.grams) * len(sample) / len(tasks)
        design = self._design(fit, weights, leads, demands, outlook.leverages, payers)
        total = payers * (design.common.sum() + least_pulls) + design.own.sum()
        # The caller's forecasts rest on other margins, so both are taken as parts of working alone. But a noisy
        # subspace makes distinct arms look tied to the caller, so its figure may only lower this forecast.
        as_a_part = total / self._pulls_alone(comparisons, demands) * pulls_alone
        return bool(min(total / payers, as_a_part) < pulls)

    # Whether to try.

    def _is_possible(self) -> bool:
        betting = self._betting
        geometry = betting.geometry
        rank = betting.common.rank
        entries = max(geometry.size, (rank + 1) ** 2) * max(betting.question.num_comparisons, len(geometry.arms))
        fits_in_memory = betting.problem.num_tasks * entries <= _MOST_NUMBERS and geometry.size * rank <= _MOST_UNKNOWNS
        has_prices = betting.problem.prices is not None
        return (
            betting.may_lean and fits_in_memory and not has_prices and self._data.counts.sum(axis=1).max() < _MOST_PULLS
        )

    def _could_pay(self, tasks: Array) -> bool:
        """Whether the largest round that the (T,) tasks might make alone costs more than the least common pulls."""
        least_common = self._betting.problem.num_tasks * self._spanning.sum()
        is_large = self.max_growth * self._spent(tasks).sum() > least_common
        return bool(is_large) and len(tasks) >= self._betting.common.rank

    # Estimates, at unit noise.

    @property
    def _level(self) -> float:
        return float(np.sqrt(typical_variance(self._betting, np.arange(0))))

    def _fit(self) -> LowRankFit:
        data = self._data
        return LowRankFit.of(
            self._betting.geometry.arms, data.counts, data.sums / self._level, self._betting.common.rank
        )

    def _weights(self, tasks: Array, fit: LowRankFit) -> Array:
        """Keep the present weights, unless new ones are much better: those begin the bets against a wrong g anew."""
        best = fit.best_weights()
        present = self._betting.weights
        if not present.size:
            return best
        gain = np.median(fit.leverages(present)[tasks] / (fit.leverages(best)[tasks] + _LEAST_LEVERAGE))
        return best if gain > SETTINGS.gain_for_new_weights else present

    def _outlook(self, tasks: Array, fit: LowRankFit, weights: Array) -> Outlook:
        leverages = np.where(fit.is_outlier, np.inf, fit.leverages(weights) + _LEAST_LEVERAGE)[tasks]
        thetas, covariances = fit.estimates(tasks, leverages)
        return Outlook(thetas @ fit.arms.T, covariances, leverages)

    def _leads(self, comparisons: Comparisons, fit: LowRankFit, outlook: Outlook) -> Leads:
        directions = comparisons.directions(fit.arms)
        margins = (comparisons.leads(outlook.means * self._level) + self._wealth.epsilon) / self._level
        variances = np.maximum(np.vecdot(directions @ outlook.covariances, directions), _NEARLY_ZERO)
        return Leads(comparisons, margins, variances)

    # Designs and stakes.

    def _design(
        self, fit: LowRankFit, weights: Array, leads: Leads, demands: Array, leverages: Array, payers: float
    ) -> CommonDesign:
        gains = (demands * leads.planned_margins() ** 2 / 2).max(axis=1)
        wanted = Wanted(leads.comparisons.directions(fit.arms), demands, gains, leverages)
        sums = fit.basis @ fit.sums(weights)
        return design_together(fit.arms, self._spanning, sums, wanted.without_idle_leads(), payers)

    def _pulls_alone(self, comparisons: Comparisons, demands: Array) -> float:
        return float(cheapest_designs(self._betting.geometry, comparisons, demands, 1.0, None).pulls.sum())

    def _place_dependent(self, tasks: Array, fit: LowRankFit) -> bool:
        """Place one batch of all tasks for the (T,) open ones, unless those are cheaper alone. Say which."""
        weights = self._weights(tasks, fit)
        outlook = self._outlook(tasks, fit, weights)
        comparisons = self._update_leaders(tasks, outlook.means * self._level)
        leads = self._leads(comparisons, fit, outlook)
        # As alone, a batch takes a part of what is needed, and adds no more than a part to what is known.
        needs = needs_of(self._wealth, tasks)
        demands = SETTINGS.stride * demands_of(needs, leads.planned_margins())
        growths = np.clip(demands * leads.variances, SETTINGS.min_growth, SETTINGS.dependent_growth)
        demands = np.where((needs > 0) & _are_distinct(comparisons, fit), growths / leads.variances, 0)
        rows = np.flatnonzero(demands.any(axis=1))  # A new leader may have no rival left.
        if not len(rows):
            return False
        # If the data has long ruled out every rival, and the bets have not, then they fail, as they do where c0 is 0.
        evidence = np.maximum(leads.margins, 0) ** 2 / (2 * leads.variances)
        is_overdue = ((evidence > SETTINGS.overdue_evidence * self._wealth.target) | (needs == 0)).all(axis=1)
        leverages = np.where(is_overdue, np.inf, outlook.leverages)[rows]
        tasks, leads, demands = tasks[rows], leads[rows], demands[rows]

        num_tasks = len(fit.grams)
        design = self._design(fit, weights, leads, demands, leverages, num_tasks)
        pulls = num_tasks * design.common.sum() + design.own.sum()
        if not pulls < SETTINGS.worthwhile_dependence * self._pulls_alone(leads.comparisons, demands):
            return False

        scale = max(self._betting.problem.min_batch, self._least_sizes(tasks).sum(), pulls) / pulls
        plan = DependentPlan()
        plan.common = np.maximum(self._rounded(scale * design.common[None])[0], self._spanning)
        counts = np.tile(plan.common, (num_tasks, 1))
        counts[tasks] += self._rounded(scale * design.own)
        plan.level = self._level
        plan.forecast = plan.level * fit.arms @ fit.basis @ fit.sums(weights)
        plan.means = plan.level * fit.coordinates @ fit.basis.T @ fit.arms.T
        plan.doubts = np.full(num_tasks, np.inf)
        plan.doubts[tasks] = design.doubts
        plan.stakes = np.zeros(self._wealth.plain.shape)
        plan.stakes[tasks] = self._stakes(tasks, weights, plan, counts[tasks], leads, leverages) / plan.level
        margins = np.zeros(plan.stakes.shape)
        margins[tasks] = plan.level * leads.shrunk(leads.margins)
        if weights is not self._betting.weights:
            self._betting.weigh(weights)
        self._betting.place_dependent(counts, plan, lambda variances, _: margins / variances)
        return True

    def _rounded(self, pulls: Array) -> Array:
        return round_systematically(pulls, np.ones(len(pulls)), self._rng)

    def _stakes(
        self, tasks: Array, weights: Array, plan: DependentPlan, counts: Array, leads: Leads, leverages: Array
    ) -> Array:
        """Give the (T, P) stakes at unit noise, with 0 where the task's own bet would gain about as much."""
        split = split_leads(self._betting.geometry.arms, weights, plan, tasks, counts, leads.comparisons)
        strengths = np.maximum(np.linalg.eigvalsh(split.sums.mT @ split.sums)[:, :1], 0)
        of_the_others = np.vecdot(split.others, split.others) + _NEARLY_ZERO
        whole = split.own + split.others
        variances_alone = np.vecdot(whole @ split.inverses, whole) + _NEARLY_ZERO
        variances = np.vecdot(split.own @ split.inverses, split.own)
        variances += np.where(np.isfinite(leverages), leverages, 0)[:, None] * of_the_others + _NEARLY_ZERO

        # Kelly's stake, as far as the bet against a wrong g can outweigh what it risks there, and what it is to gain.
        margins = leads.shrunk(leads.margins)
        largest = np.sqrt(SETTINGS.largest_risk * strengths / np.maximum(of_the_others, variances))
        stakes = np.minimum(margins / variances, largest)
        gains = stakes * margins - stakes**2 * variances / 2
        is_better = SETTINGS.worthwhile_dependence * gains > margins**2 / (2 * variances_alone)
        return np.where(is_better & ~self._wealth.rejected[tasks], stakes, 0)


def _are_distinct(comparisons: Comparisons, fit: LowRankFit) -> Array:
    """Find the (T, P) comparisons whose two sides have different features."""
    lengths = np.linalg.norm(comparisons.directions(fit.arms), axis=2)
    return lengths > _LEAST_LEAD * np.linalg.norm(fit.arms, axis=1).max()
