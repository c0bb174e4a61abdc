"""Planning a proof for every task that learns the shared subspace first, and then chooses how to use it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.design.stacks import rows_of
from repbandit_gym.util.checks import Array

from ...common.data import CellData
from ..certificate.draw_betting import DrawBetting
from ..certificate.per_task import PerTaskCertificate
from ..certificate.subspace import Subspace
from .bias_bounds import BiasTerms, even_out, measured_terms, proven_terms
from .dependent_draws import DependencePlanner
from .designs import Division, improve_designs
from .draws import BatchDesign, in_threads
from .looks import (
    GROWTHS,
    end_of_common_stage,
    forecast_outside_norms,
    forecast_totals,
    grown,
    outliers,
    sample_tasks,
    worth_another_look,
)
from .low_rank import stands_out
from .per_task import Round
from .settings import SETTINGS
from .sharing_forecast import SharingForecast
from .stakes import Contests, Leads

_USELESS_BOUND = 1e50  # Stands for the outside norm after a look that would bound no angle.


class SharingPlanner(DependencePlanner):
    """Prolongs stage 1 while that is forecast to pay, and bets inside the subspace for the tasks that it helps."""

    STORED: ClassVar = {
        "planner.sharing": "_is_sharing",
        "planner._common_pulls": "_common_pulls",
        "planner._typical_length": "_typical_length",
    }

    def __init__(
        self,
        certificate: PerTaskCertificate[DrawBetting],
        data: CellData,
        end_phase: Callable[..., None],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(certificate, data, end_phase, rng)
        self._common = self._betting.common
        self._forecast = SharingForecast(self._betting)
        self._is_sharing = np.zeros(len(data.counts), dtype=bool)  # (M,) whose next batch is inside the subspace.
        self._common_pulls = 0.0  # Each task's pulls at the last look.
        self._typical_length = 0.0  # The median of the tasks' lengths |G x| at the last look.

    def record(self) -> None:
        """Give no record: these bets lean on a learned subspace, which a correction would move."""

    # Stage 1.

    def _learn_subspace(self) -> Iterator[str]:
        """Place common batches, each followed by a look at the subspace, while more are forecast to pay."""
        betting = self._betting
        while True:
            tasks = self._common.behind()  # With very many tasks, a common batch comes in several parts.
            if not len(tasks):
                subspace = betting.look()
                if not self._wants_another_look(subspace):
                    break
                tasks = np.arange(betting.problem.num_tasks)
            tasks = tasks[next(blocks(len(tasks), betting.question.num_comparisons))]
            betting.place(tasks, "common", None, self._estimate_leads(tasks, betting.geometry).stakes)
            yield "common"
        facts = end_of_common_stage(subspace, self._common.looks, int(self._is_sharing.sum()))
        self._end_phase(basis=self._common.learned_basis(), **facts)

    def _wants_another_look(self, subspace: Subspace) -> bool:
        """Decide whether to make more common pulls. If not, choose the tasks that the subspace should help."""
        still_open = ~self._certificate.certified()
        self._common_pulls = float(self._known.counts[0].sum())
        if subspace.refuted or not still_open.any():
            return False
        noise = self._common.noise_level
        self._typical_length = noise * float(np.median(subspace.lengths))

        norm_bound = self._common.norm_bound / noise
        outside_norms = noise * forecast_outside_norms(subspace, norm_bound, SETTINGS.measuring_cost * subspace.lengths)
        bounds_no_angle = [grown(subspace, growth).sine == 1 for growth in GROWTHS]
        outside_norms[bounds_no_angle] = _USELESS_BOUND
        sample = sample_tasks(np.flatnonzero(still_open), self._rng)
        further = self._forecast.further_pulls(sample, self._counts_of(sample), self._known.sums[sample], outside_norms)
        totals, alone = forecast_totals(self._common_pulls, further, still_open.mean())
        best_total = (totals * GROWTHS**SETTINGS.optimism_of_growth).min()
        is_seen = stands_out(subspace.values[subspace.rank - 1], *subspace.rows.shape)
        if is_seen and self._is_cheaper_than(best_total, alone, np.flatnonzero(still_open)):
            return False
        if worth_another_look(self._common_pulls, further, still_open.mean()):
            return True

        relative_costs_now = further.shared[0] / (further.alone[0] + 1)
        if subspace.sine < 1 and np.mean(relative_costs_now) < SETTINGS.worthwhile_sharing:
            self._is_sharing = still_open & ~outliers(subspace)
        return False

    # Stage 2.

    def _place_round(self, tasks: Array) -> Round:
        is_sharing = self._is_sharing[tasks]
        if is_sharing.any():
            yield from self._place_in_blocks(tasks[is_sharing], self._common.projection.geometry, self._place_shared)
        facts = (yield from super()._place_round(tasks[~is_sharing])) or {}
        return facts | {"sharing_tasks": int(is_sharing.sum()) + facts["sharing_tasks"]}

    def _could_pay(self, tasks: Array) -> bool:
        """Bets on the dependence wait until no task bets inside the subspace, as the rest are then few."""
        return super()._could_pay(tasks) and not self._is_sharing[self._open_tasks()].any()

    def _place_shared(self, tasks: Array) -> None:
        """Place a batch inside the subspace for those of the (T,) tasks that have rivals to beat there, if any do."""
        geometry = self._common.projection.geometry
        leads = self._estimate_leads(tasks, geometry)
        outside_norms, measured, shares_next, *fields = in_threads(
            lambda piece: self._design_shared(tasks[piece], leads[piece]), len(tasks), geometry
        )
        design = BatchDesign(*fields)
        leads = dataclasses.replace(leads, outside_norms=outside_norms)
        self._is_sharing[tasks] = shares_next
        design.weights[measured] = even_out(geometry, design.weights[measured])
        counts = self._round_batch(tasks, geometry, design, leads)
        rows = np.flatnonzero(design.demands.any(axis=1))
        if len(rows):
            self._betting.place(tasks[rows], "shared", counts[rows], leads[rows].stakes, measured[rows])

    def _design_shared(self, tasks: Array, leads: Leads) -> tuple[Array, ...]:
        """Design the (T,) tasks' next batch inside the subspace. Several threads may do this at once.

        Returns:
            The (T,) outside norms that the bets will use, the tasks that measure those, the tasks that will stay in
            the subspace, and then the fields of a `BatchDesign`.
        """
        geometry = self._common.projection.geometry
        contests = self._contests(tasks, leads, SETTINGS.deviations_in_the_subspace)
        unbiased = self._design_batch(tasks, geometry, contests)  # The bias depends on the design, so this comes first.
        terms, measured = self._choose_bias_bound(tasks, unbiased.weights, contests)
        plan = self._forecast.plan(terms, contests)
        demands = np.where(plan.division.inside, plan.demands, 0)
        weights, pulls = improve_designs(geometry, unbiased.weights, leads.comparisons, demands)
        design = BatchDesign(weights, pulls, demands, np.maximum(unbiased.least_sizes, terms.least_sizes))
        return terms.outside_norms, measured, self._goes_on_sharing(tasks, plan.division), *design

    def _choose_bias_bound(self, tasks: Array, weights: Array, contests: Contests) -> tuple[BiasTerms, Array]:
        """Choose each task's bound on the bias by its forecast pulls. Give the terms, and the tasks that measure it."""
        counts = rows_of(self._known.counts, tasks)
        sums = rows_of(self._known.sums, tasks)
        largest_sizes = self.max_growth * counts.sum(axis=1)
        if_proven = proven_terms(weights, self._common.outside_norms[tasks])
        if_measured = measured_terms(self._common, weights, counts, sums, largest_sizes, self._typical_length)
        measured = if_measured.outside_norms < if_proven.outside_norms
        if measured.any():
            pulls_if_measured = self._forecast.plan(if_measured, contests).division.pulls
            pulls_if_proven = self._forecast.plan(if_proven, contests).division.pulls
            measured &= pulls_if_measured < pulls_if_proven
        return if_measured.where(measured, if_proven), measured

    def _goes_on_sharing(self, tasks: Array, division: Division) -> Array:
        """Find the (T,) tasks that stay in the subspace: some rival is cheaper there, and they have not overspent."""
        spent = self._spent(tasks)
        spent_in_stage_two = spent - self._common_pulls
        allowance = spent / 2 + SETTINGS.sharing_patience * division.pulls_alone
        return division.inside.any(axis=1) & (spent_in_stage_two < allowance)
