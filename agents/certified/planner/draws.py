"""Planning a proof for every task on fresh draws, each task by itself and under Gaussian noise."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.design.stacks import rows_of, side_by_side
from repbandit_gym.interface.batches import Pulls, Tally
from repbandit_gym.interface.budget import Budget
from repbandit_gym.util.checks import Array
from repbandit_gym.util.threads import map_in_threads
from repbandit_gym.util.totals import Totals

from ...common.comparisons import Comparisons
from ...common.data import CellData
from ...common.geometry import Geometry
from ...common.precision import MAX_PHASES
from ..certificate.draw_betting import DrawBetting
from ..certificate.per_task import PerTaskCertificate
from .designs import cheapest_designs, round_systematically, spanning_mask
from .noise import typical_variance
from .per_task import PerTaskPlanner, Round
from .settings import SETTINGS
from .stakes import Contests, Leads, choose_leaders, choose_witnesses, demands_of, needs_of

# The least part of a batch that an arm gets if some lead cannot be estimated without it. It keeps inverses accurate.
_LEAST_REQUIRED_SHARE = 1e-4
# A thread designs for tasks with about this many numbers in all, so that its arrays stay in the processor's cache.
_NUMBERS_A_THREAD = 2**18


class BatchDesign(NamedTuple):
    """The next batch of T tasks, before it is rounded.

    Attributes:
        weights: (T, n) the designs.
        forecast_pulls: (T,) the pulls by those designs that would meet every demand.
        demands: (T, P) the precision that each lead needs; 0 for one that this batch is not meant for.
        least_sizes: (T,) the smallest batches that are worth making.
    """

    weights: Array
    forecast_pulls: Array
    demands: Array
    least_sizes: Array


class DrawPlanner(PerTaskPlanner):
    """Pulls all tasks alike once, and then designs each batch for the rivals that a task has still to beat.

    Args:
        certificate: What has been proven. It bets on fresh draws.
        data: The rewards so far.
        end_phase: Takes the facts of each round, for the trace.
        rng: For rounding, and for sampling tasks.
    """

    max_growth = SETTINGS.max_growth
    stride = SETTINGS.stride

    def __init__(
        self,
        certificate: PerTaskCertificate[DrawBetting],
        data: CellData,
        end_phase: Callable[..., None],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(certificate, data, end_phase)
        self._betting = certificate.betting
        self._assumptions = self._betting.assumptions
        self._budget = Budget.of(self._betting.problem)
        self._rng = rng
        self._known = self._read_totals()

    def _read_totals(self) -> Totals:
        """Give the totals to plan from. Where the run's own counts and sums are enough, they are read in place."""
        data = self._data
        if data.earlier is None and not self._assumptions.bounded:
            return Totals(data.counts, data.sums, data.scatter, freedom=np.zeros(0))
        return data.known(most_earlier=SETTINGS.most_earlier)

    def observe(self, batch: Pulls, tally: Tally, rewards: Any) -> None:
        """Bring the totals up to date. Earlier observations may also come in mid-run."""
        if self._known.counts is self._data.counts:
            self._known = self._read_totals()
        else:
            self._known[batch.tasks] = self._data.known(batch.tasks, SETTINGS.most_earlier)

    @property
    def given_up(self) -> Array:
        """(M,) the tasks whose arms double precision cannot separate."""
        return self._data.counts.sum(axis=1) > 4.0**MAX_PHASES

    def best_guess(self) -> Array | None:
        """Give the leaders while stage 2 bets on them. At other times, least squares is the better guess."""
        is_betting = self._betting.bet.stakes.size and not self._betting.in_common_stage
        return self._wealth.leaders.copy() if is_betting else None

    # The batches.

    def _place_first_batches(self) -> Iterator[str]:
        """Pull every task by the common design. These batches carry no bet, since nothing is known yet."""
        betting = self._betting
        if betting.in_common_stage and betting.question.has_a_choice.all():
            unmeasured = betting.common.unmeasured()
            for block in blocks(len(unmeasured), betting.problem.num_arms):
                betting.place(unmeasured[block], "common", None, None)
                yield "common"
            yield from self._learn_subspace()
            betting.end_common_stage()

        # A study's new tasks and arms get the first pulls that the others have had.
        tasks = self._open_tasks()
        is_unseen = (self._data.counts[tasks] == 0) & (betting.common.design > 0)
        rows = is_unseen.any(axis=1)
        if rows.any():
            pulls_each = 2.0 if self._assumptions.unknown_noise else 1.0  # It takes two rewards to show the noise.
            betting.place_without_stakes(tasks[rows], pulls_each * is_unseen[rows])
            yield "alone"

    def _learn_subspace(self) -> Iterator[str]:
        """Place the further batches of stage 1. Without sharing there are none."""
        return iter(())

    def _place_round(self, tasks: Array) -> Round:
        yield from self._place_in_blocks(tasks, self._betting.geometry, self._place_alone)
        return {"sharing_tasks": 0}

    def _place_in_blocks(self, tasks: Array, geometry: Geometry, place: Callable[[Array], None]) -> Iterator[str]:
        """Let `place` fix a batch for each block of these tasks that fits in memory."""
        betting = self._betting
        numbers_a_task = geometry.entries
        if betting.question.pairs or (self._assumptions.bounded and not geometry.independent):
            # Each arm then has a weight in each lead.
            numbers_a_task += betting.question.num_comparisons * betting.problem.num_arms
        for block in blocks(len(tasks), numbers_a_task):
            place(tasks[block])
            if betting.is_placed:
                yield betting.bet.stage

    def _place_alone(self, tasks: Array) -> None:
        """Place a batch in the full dimension for those of the (T,) tasks that have rivals to beat, if any do."""
        geometry = self._betting.geometry
        leads = self._estimate_leads(tasks, geometry)

        def design_piece(piece: slice) -> BatchDesign:
            return self._design_batch(tasks[piece], geometry, self._contests(tasks[piece], leads[piece]))

        design = BatchDesign(*in_threads(design_piece, len(tasks), geometry))
        counts = self._round_batch(tasks, geometry, design, leads)
        rows = np.flatnonzero(design.demands.any(axis=1))
        if len(rows):
            self._betting.place(tasks[rows], "alone", counts[rows], leads[rows].stakes)

    # Leaders and designs.

    def _estimate_leads(self, tasks: Array, geometry: Geometry) -> Leads:
        """Update the (T,) tasks' leaders by least squares in this geometry on all data so far, and give their leads."""
        inverse = geometry.invert(self._counts_of(tasks))
        means = geometry.means(inverse, rows_of(self._known.sums, tasks))
        comparisons = self._update_leaders(tasks, means)
        variances = typical_variance(self._betting, tasks) * comparisons.variances(geometry, inverse)
        margins = comparisons.leads(means) + self._wealth.epsilon
        return Leads(comparisons, margins, np.broadcast_to(variances, margins.shape))

    def _update_leaders(self, tasks: Array, means: Array) -> Comparisons:
        """Propose answers by the (T, n) means, and give the comparisons that are then bet on."""
        question = self._betting.question
        # Only one best arm loses credit when it changes, and so needs any care.
        answers = question.answers(means, tasks) if question.pairs else choose_leaders(self._wealth, tasks, means)
        self._certificate.lead(tasks, answers)
        choose_witnesses(self._betting, tasks, means)
        return self._wealth.comparisons(tasks)

    def _contests(self, tasks: Array, leads: Leads, deviations: float = 1) -> Contests:
        """Work out what the (T,) tasks' leaders have still to win, and by which margins to plan for that."""
        needs = side_by_side(needs_of(self._wealth, tasks) * typical_variance(self._betting, tasks))
        return Contests(leads.comparisons, side_by_side(leads.planned_margins(deviations)), needs)

    def _design_batch(self, tasks: Array, geometry: Geometry, contests: Contests) -> BatchDesign:
        """Design the (T,) tasks' next batch, as if it had no bias. Several threads may do this at once."""
        demands = demands_of(contests.needs, contests.margins)
        weights, pulls = cheapest_designs(
            geometry, contests.comparisons, demands, 1.0, self._budget.relative_prices(tasks)
        )
        return BatchDesign(weights, pulls, demands, self._least_sizes(tasks))

    def _counts_of(self, tasks: Array) -> Array:
        """Give the tasks' (T, n) pulls so far, or (1, n) if all are alike, so that one inverse serves."""
        counts = rows_of(self._known.counts, tasks)
        return counts[:1] if (counts == counts[0]).all() else counts

    def _spent(self, tasks: Array) -> Array:
        """Count each of the (T,) tasks' pulls so far."""
        return rows_of(self._known.counts, tasks).sum(axis=1)

    def _least_sizes(self, tasks: Array) -> Array:
        """Give the (T,) smallest batches that are worth their computing time."""
        return SETTINGS.min_growth * self._spent(tasks)

    def _round_batch(self, tasks: Array, geometry: Geometry, design: BatchDesign, leads: Leads) -> Array:
        """Turn the (T,) tasks' designs into (T, n) whole pulls, from which every rival's lead can be estimated."""
        rivals = design.demands > 0
        required = leads.comparisons.arms_in(rivals) if geometry.independent else spanning_mask(geometry)[None]
        sizes = np.clip(self.stride * design.forecast_pulls, design.least_sizes, self.max_growth * self._spent(tasks))
        sizes = np.maximum(sizes, 2 * required.sum(axis=1))  # So that the required pulls leave room for the design.
        sizes = np.maximum(sizes, self._betting.problem.min_batch / max(rivals.any(axis=1).sum(), 1))
        required_counts = np.ceil(_LEAST_REQUIRED_SHARE * sizes)[:, None] * required
        counts = np.maximum(round_systematically(design.weights, sizes, self._rng), required_counts)

        seems_tied = leads.margins**2 < SETTINGS.stalled_deviations**2 * leads.variances
        stalled = (rivals & seems_tied).any(axis=1)
        counts[stalled] = np.maximum(counts[stalled], self._second_chances(tasks[stalled], geometry))
        return counts

    def _second_chances(self, tasks: Array, geometry: Geometry) -> Array:
        """Count the (T, n) pulls that each arm lacks of its second chance, which are negative for most.

        They keep all means in view, in case the best arm was beaten by mischance and the arms that are left are tied.
        """
        if geometry is self._betting.geometry:
            design = self._betting.common.design
        else:
            design = spanning_mask(geometry) / geometry.size
        counts = rows_of(self._known.counts, tasks)
        return np.floor(SETTINGS.second_chance * counts.sum(axis=1, keepdims=True) * design - counts)


def in_threads(design: Callable[[slice], tuple[Array, ...]], num_tasks: int, geometry: Geometry) -> list[Array]:
    """Call `design` on pieces of the tasks side by side, and join each of the arrays that it gives."""
    pieces = map_in_threads(design, blocks(num_tasks, geometry.entries, _NUMBERS_A_THREAD))
    return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]
