"""The hierarchical model of a RepBAI problem: from totals by cell to every task's verdict.

Its core is the Gaussian hierarchy of `prior`. Around that core are a noise level for each cell, outlying cells, unseen
extremes in a range, and the effects of whole rounds or of items. Tables are (M, w), by `Slots`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.goals import Overall, restricted
from repbandit_gym.interface.margin_goals import MarginGoal
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.registry import GOALS_WITH_TERMS
from repbandit_gym.util.checks import Array
from repbandit_gym.util.threads import map_in_threads
from repbandit_gym.util.totals import Totals

from ..common.comparisons import Question, option_coefficients
from ..common.geometry import geometry_of
from ..common.item_rewards import pool_sizes
from .posterior.evidence import Evidence
from .posterior.mixture import Mixture, Verdict
from .posterior.overall import Cells, overall_posterior
from .posterior.pairs import PairJudge
from .posterior.regrets import LeadBeliefs
from .posterior.shared_part import is_side_by_side
from .prior.gibbs import Draw
from .prior.hierarchy import FIRST_SWEEPS, Hierarchy, Sweeps
from .prior.outliers import OutlierPosteriors, Outliers
from .rewards.extremes import Extremes, JumpRisks
from .rewards.item_effects import POOL_ROUNDING, ItemFit, ItemLog, Pools
from .rewards.rounds import RoundEffects, typical_noise
from .rewards.variances import Range, binary_variances, cell_noise, dispersion, has_one_level, is_binary, is_possible_in
from .settings import SETTINGS
from .slots import Slots

_BLOCK_NUMBERS = 2**19  # The numbers in the posteriors of the tasks that are judged together. They should fit a cache.
_NEGLIGIBLE_OUTLIERS = 1e-4  # With fewer expected in the whole table, the time to allow for them is saved.
# Above this risk, the bound that treats rivals as independent is too loose to report, and this many draws replace it.
_RISK_TO_SAMPLE = 0.05
_CONFIDENCE_DRAWS = 1000
_LEAST_UNKNOWN_SHARE = 1e-30  # Stands for 0 in a cell that has met its whole pool, and may be divided by.


@dataclass(frozen=True, eq=False)
class Judged:
    """The posteriors of a block of tasks, and what follows from them.

    Attributes:
        tasks: (T,) the tasks.
        mixture: Their posteriors.
        verdict: What those say of the answers.
        slacks: (T, 1) how far a rival may be ahead of a right answer.
        noise: (T, w) the variance of one reward as a measure of its mean; infinite where the arm is unavailable.
        effect_variances: (T,) the variance of the effect that the results of a task's next batch will share.
        outliers: The posteriors before they were reduced to `mixture`, or None where no cell is an outlier.
        jumps: The further risks from unseen extremes, or None where there is no room for any.
    """

    tasks: Array
    mixture: Mixture
    verdict: Verdict
    slacks: Array
    noise: Array
    effect_variances: Array
    outliers: OutlierPosteriors | None
    jumps: JumpRisks | None


def _features_of(problem: Problem) -> Array:
    """(n, d) the features in which the model takes the means to be linear."""
    if problem.num_items is not None:  # Means over a pool are as they fall, and each can be known exactly.
        return np.eye(problem.num_arms)
    if problem.paired:  # The mean effect of the items so far moves all arms alike.
        return np.column_stack([problem.arms, np.full(problem.num_arms, np.abs(problem.arms).max())])
    return problem.arms


class Model(Hierarchy):
    """The hierarchy for arms.

    Attributes:
        geometry: The arms.
        question: What the problem asks.
        slots: The arm in each column of the tables.
        round_effects: What all results of a task's batch share.
        items: Each single reward, if the pulls are paired.
        variances: (M, w) the variance of one reward, as of the last `take`.
        means: (M, w) the posterior means, as of each task's last verdict.
        deviations: (M, w) likewise, the posterior standard deviations.
        leaders: Under the goal of mean regret, likewise the (M,) slots that the answers choose.
        leads: Under that goal, likewise the (M, w) posteriors of their leads.
        few_items_margin: How far the noise of 0/1 rewards on few items is raised. Only a need to be sure calls for it.
        judged_on: The number of rewards by which every task was last judged, or 0 if some verdicts are older.
    """

    def __init__(self, problem: Problem, share: bool, stopping: bool, rng: np.random.Generator) -> None:
        geometry = geometry_of(_features_of(problem))
        super().__init__(problem, share, stopping, rng, geometry.size, geometry.independent)
        self.geometry = geometry
        self.question = Question(problem)
        coefficients = None if problem.candidates is None else option_coefficients(problem)
        self._pair_judge = PairJudge(self.question.goal, coefficients)
        # A goal with terms knows the arms by their numbers.
        self.slots = Slots(problem.available, packs=geometry.independent and problem.goal.kind not in GOALS_WITH_TERMS)
        self.round_effects = RoundEffects()
        self.items = ItemLog()
        self.means: Array = np.zeros(self.slots.available.shape)
        self.deviations = np.full(self.slots.available.shape, np.inf)
        self.leaders = np.zeros(problem.num_tasks, dtype=np.intp)
        self.leads = LeadBeliefs(np.zeros(self.means.shape), np.ones(self.means.shape))
        self.judged_on = 0.0
        margin = SETTINGS.few_items_margin if self._share else SETTINGS.few_items_margin_alone
        self.few_items_margin = margin if stopping and not isinstance(problem.goal, Overall) else 0
        self._epsilon = problem.epsilon / problem.reward_unit
        self._item_fit: ItemFit | None = None
        self._pools: Pools | None = None
        self._step: float | None = None  # The distance between rewards that are all at the ends of the range.
        self._extremes: Extremes | None = None
        self._outliers: Outliers | None = None
        # The arms in the model's coordinates, in which their mean squared length is 1.
        self._arms = None if geometry.independent else geometry.arms * np.sqrt(problem.num_arms / geometry.size)

        if geometry.independent:
            tasks_an_arm = int(problem.available.sum()) // problem.num_arms
            self._chain.max_factors = min(self._chain.max_factors, max(tasks_an_arm // SETTINGS.tasks_a_loading, 1))
        if geometry.independent and stopping:
            self._least_draws = min(SETTINGS.draws_times_tasks // problem.num_tasks, SETTINGS.most_draws)

        # Where nothing says how large rewards are, the size of a task's rewards must say nothing of its arms.
        ones = np.ones(problem.num_arms)
        spans_a_constant = np.allclose(geometry.arms @ (ones @ geometry.arms), ones)
        self._centres_tasks = spans_a_constant and problem.reward_range is None and self.estimates_noise
        self._chain.keeps_constant_wide = self._centres_tasks and geometry.independent
        self._task_centres = np.zeros((problem.num_tasks, 1))
        self._spread_of_centres = 0.0

    @property
    def sees_two_values(self) -> bool:
        """Whether every reward so far lies at an end of the range."""
        return self._step is not None

    def take(self, totals: Totals) -> None:
        """Take the (M, n) totals of all pulls so far, of which there must be some."""
        plain = self.slots.pack_totals(totals)
        if self.items.has_any:
            self._item_fit = self.items.fit(totals.counts.shape, self.slots)
            if self._problem.num_items is not None:
                self._pools = Pools(pool_sizes(self._problem), self._item_fit)
        data, efficiency = (self._item_fit or self.round_effects).corrected(plain)
        self.judged_on = 0.0
        self._estimate_noise(plain, data)
        self._weights = data.counts * efficiency
        self._counts = data.counts
        self._estimates = data.means
        if self._centres_tasks:
            cells = (data.counts > 0).sum(axis=1)
            centres = data.means.sum(axis=1) / np.maximum(cells, 1)
            self._task_centres = np.where(cells > 0, centres, centres[cells > 0].mean())[:, None]
            self._spread_of_centres = float(self._task_centres.std())
            self._estimates = data.means - self._task_centres

    def _estimate_noise(self, plain: Totals, data: Totals) -> None:
        """Set the variances and the room for extremes, from the totals before and after their correction."""
        self._extremes = None
        self._step = None
        ends = self._ends if self._ends and is_possible_in(plain, self._ends) else None
        if not self.estimates_noise and has_one_level(data):
            self.variances = np.ones(data.counts.shape)
        elif ends and is_binary(plain, ends):
            self.variances = self._variances_if_binary(data, ends)
            self._step = ends[1] - ends[0]
        else:
            noise = cell_noise(data, self.slots, ends, self._share, stopping=self._delta is not None)
            self.variances = noise.variances
            if ends and self._delta is not None:  # A few equal rewards at an end must not rule an arm out for good.
                self.variances = np.maximum(
                    self.variances, dispersion(plain, ends) * self._variances_if_binary(data, ends)
                )
            if (
                ends and self._one_hot and self._problem.candidates is None
            ):  # With features, the other arms vouch for a cell.
                self._extremes = Extremes(data, noise.typical, self.slots, ends, self._share)

    def _variances_if_binary(self, data: Totals, ends: Range) -> Array:
        """Give the (M, w) variances that rewards with these means would have at the two ends of the range."""
        variances = binary_variances(data.counts, self.means if self.ready else data.means, ends)
        return self._item_fit.binary_noise(variances, self.few_items_margin) if self._item_fit else variances

    def observe_round(self, before: Totals, tasks: Array, batch: Totals) -> None:
        """Compare a batch with the posterior before it, to find and remove what its results share.

        Args:
            before: The (M, n) totals before the batch.
            tasks: (T,) its distinct tasks.
            batch: Its (T, n) totals.
        """
        comparable = before.counts[tasks].any(axis=1) & batch.counts.any(axis=1)
        if not comparable.any():
            return
        if not self.ready:
            self.judge_all(before)
        tasks = tasks[comparable]
        data = self.slots.pack_totals(before)
        packed = self.slots.pack_totals(batch[comparable], tasks)
        self.round_effects.observe(
            data, tasks, packed, self.means[tasks], self.deviations[tasks], self.variances[tasks]
        )

    def learn(self, sweeps: Sweeps = FIRST_SWEEPS) -> None:
        """Sample the prior anew, and then learn how often a cell defies it."""
        super().learn(sweeps)
        if not (self._share and self._one_hot):
            return
        evidence = self._evidence(self._sample)
        mixture = Mixture.of(evidence, None, self._spreads, self._draws[-1:])
        largest = self._spreads.grid[-1]
        if self._ends:
            largest = min(largest, (self._ends[1] - self._ends[0]) ** 2 / 12)  # That of an even spread over the range.
        outliers = Outliers.learn(mixture, evidence, largest, stopping=self._delta is not None)
        self._outliers = outliers if outliers.chance * self.means.size > _NEGLIGIBLE_OUTLIERS else None

    def judge(self, tasks: Array) -> Iterator[Judged]:
        """Bring these tasks' figures up to date, block by block."""
        size, num_columns = self._draws[0].columns.shape
        width = self.means.shape[1]
        num_loadings = num_columns * len(self._draws)
        if is_side_by_side(len(tasks), width if self._one_hot else size):
            num_loadings = size + num_columns
        numbers_a_component = width * (num_loadings + 1) if self._one_hot else size * (num_loadings + width)
        if not self._problem.asks_for_one_arm:
            numbers_a_component += (width + len(self._problem.options)) ** 2
        task_blocks = blocks(len(tasks), len(self._spreads.grid) * numbers_a_component, _BLOCK_NUMBERS)
        return map_in_threads(self._judge_block, [tasks[block] for block in task_blocks])

    @property
    def shares_of_tasks(self) -> Array:
        """(M,) the weights of the goal "overall", which sum to 1."""
        assert isinstance(self._problem.goal, Overall)
        return self._problem.goal.shares(self._problem.num_tasks)

    def judge_overall(self) -> Judged:
        """Judge the weighted means over all tasks as those of a single task, and give every task its risk."""
        shares = self.shares_of_tasks
        all_tasks = np.arange(len(shares))
        for _ in self.judge(all_tasks):
            pass
        unknown_shares = self._pools.unknown_shares(all_tasks) if self._pools else np.ones(self.means.shape)
        results = self._estimates + self._task_centres
        if self._pools:  # What the items' effects add to a pool's mean is the same for all arms.
            results = results + self._pools.fit.effect_sums / self._pools.sizes
        cells = Cells(self._counts, results, self.variances * unknown_shares, self.means, self.deviations)
        mixture = overall_posterior(shares, cells)
        eligible = self._problem.eligible[:1]
        slacks = np.full((1, 1), self._epsilon + (POOL_ROUNDING if self._pools else 0))
        verdict = Verdict.of(mixture, eligible, slacks[..., None])
        self.risks[:] = verdict.risks.sum()
        self.leaders[:] = verdict.leaders
        noise = np.where(eligible, shares @ (self.variances * unknown_shares**2) + _LEAST_UNKNOWN_SHARE, np.inf)
        return Judged(all_tasks[:1], mixture, verdict, slacks, noise, np.zeros(1), None, None)

    def _judge_block(self, tasks: Array) -> Judged:
        goal = restricted(self.question.goal, tasks)
        available = self.slots.available[tasks]
        evidence = self._evidence(tasks)
        mixture = Mixture.of(evidence, self._arms, self._spreads, self._draws)
        outliers = self._outliers.posteriors(mixture, evidence) if self._outliers else None
        if outliers:
            mixture = outliers.as_mixture()
        centres = self._centre + self._task_centres[tasks]
        noise = self.variances[tasks] * (self._item_fit.noise_factors(tasks) if self._item_fit else 1)
        slacks = np.full((len(tasks), 1), self._epsilon)
        unknown_shares = np.ones(available.shape)
        if self._pools:
            mixture = self._pools.posteriors(tasks, mixture, centres, self.variances[tasks])
            outliers = None
            are_leads_whole_steps = not (goal.as_sets.has_threshold or isinstance(goal, MarginGoal))
            slacks = self._pools.slacks(self._epsilon, self._step if are_leads_whole_steps else None)[tasks]
            unknown_shares = np.maximum(self._pools.unknown_shares(tasks), _LEAST_UNKNOWN_SHARE)
            noise *= unknown_shares**2
        if self._problem.asks_for_one_arm:
            verdict = Verdict.of(mixture, available, slacks[..., None])
        else:
            verdict = self._pair_judge.verdict(tasks, mixture, centres, available, slacks, self._level_variances(tasks))

        self.means[tasks] = verdict.means + self._centre + self._task_centres[tasks]
        unmeasured = ~self._weights[tasks].any(axis=1, keepdims=True)  # Such a task could lie at any other's level.
        self.deviations[tasks] = np.hypot(verdict.deviations, unmeasured * self._spread_of_centres)
        self.risks[tasks] = verdict.risks.sum(axis=1)
        if self.question.is_for_the_mean:
            self.leaders[tasks] = verdict.leaders
            self.leads.means[tasks], self.leads.deviations[tasks] = LeadBeliefs.of(mixture, verdict.leaders)
        jumps = None
        if self._extremes:
            chosen = goal.chosen(verdict.leaders, available.shape[1])
            margins = goal.as_sets.margins(np.where(available, self.means[tasks], -np.inf), chosen) + slacks
            jumps = self._extremes.risks(tasks, self.means[tasks], chosen, margins / unknown_shares)
            self.risks[tasks] += (1 - self.risks[tasks]) * np.minimum(jumps.risks.sum(axis=1), 1)
        effect_variances = self.round_effects.size**2 * typical_noise(self.variances[tasks], available)
        noise = np.where(available, noise, np.inf)
        return Judged(tasks, mixture, verdict, slacks, noise, effect_variances, outliers, jumps)

    def _level_variances(self, tasks: Array) -> Array:
        """(T,) the doubt about all of a task's means together that the mixture leaves out."""
        is_unmeasured = ~self._weights[tasks].any(axis=1)
        variances = np.where(is_unmeasured, self._spread_of_centres**2, 0.0)  # It could lie at any other's level.
        if self.estimates_noise and self._ends is None:
            # The first few rewards give no scale, so the threshold may be within the noise however far it seems.
            distances = self._centre + self._task_centres[tasks, 0] - self.question.goal.as_sets.bar
            variances += distances**2 * SETTINGS.doubt_left_by_a_reward ** (self._weights.sum() - 1)
        if self._item_fit:
            variances += self._item_fit.level_variances(
                tasks, self.variances[tasks], pool_sizes(self._problem)[tasks, 0]
            )
        return variances

    def deviations_of_means(self) -> Array:
        """Give the (M, w) `deviations`, with the doubt whether a task's items so far were easier than the rest.

        That doubt moves all arms alike, so it has no part in a comparison.
        """
        if not self._item_fit:
            return self.deviations
        tasks = np.arange(self._problem.num_tasks)
        of_items = self._item_fit.level_variances(tasks, self.variances, pool_sizes(self._problem)[:, 0])
        # An arm may follow the items' effects twice as closely as the rest, or not at all.
        corrections = self._item_fit.change.sums / np.maximum(self._item_fit.counts, 1)
        unknown_shares = self._pools.unknown_shares(tasks) if self._pools else 1
        return np.sqrt(self.deviations**2 + of_items[:, None] + (unknown_shares * corrections) ** 2)

    def judge_all(self, totals: Totals) -> None:
        """Take the (M, n) totals, and bring every task's figures up to date."""
        self.take(totals)
        if not self.ready:
            self.learn()
        if isinstance(self._problem.goal, Overall):
            self.judge_overall()
        else:
            for _ in self.judge(np.arange(self._problem.num_tasks)):
                pass
        self.judged_on = totals.counts.sum()

    def confidences(self) -> Array:
        """(M,) the chance that each answer is within epsilon."""
        confidences = np.clip(1 - self.risks, 0, 1)
        if not self.ready or isinstance(self._problem.goal, Overall):
            return confidences
        rng = np.random.default_rng(0)
        for judged in self.judge(np.flatnonzero(self.risks > _RISK_TO_SAMPLE)):
            for row, task in enumerate(judged.tasks):
                draws = (judged.outliers or judged.mixture).sample(row, _CONFIDENCE_DRAWS, rng)
                if self.question.goal.as_sets.has_threshold:
                    draws += rng.normal(0, np.sqrt(self._level_variances(task[None])), (len(draws), 1))
                draws[:, ~self.slots.available[task]] = -np.inf
                draws = self._pair_judge.option_means(draws + self._centre + self._task_centres[task])
                answer = judged.verdict.leaders[row]
                goal = restricted(self.question.goal, task[None])
                regrets = goal.regrets(draws, np.broadcast_to(answer, (len(draws), *answer.shape)))
                confidences[task] = np.mean(regrets <= judged.slacks[row])
            if judged.jumps:
                confidences[judged.tasks] *= 1 - judged.jumps.likely_risks()
        return confidences

    def _columns_of(self, draw: Draw) -> Array:
        columns = super()._columns_of(draw)
        if self._chain.keeps_constant_wide:  # The tasks' own levels take the place of that prior.
            columns -= columns.mean(axis=0)
            columns[:, 0] += self._task_centres.mean()
            columns[:, -1] = self._spread_of_centres
        return columns

    def _as_thetas(self, columns: Array) -> Array:
        arm_means = columns if self._arms is None else self._arms @ columns
        return np.linalg.lstsq(self._problem.arms, arm_means)[0]

    def _evidence(self, tasks: Array) -> Evidence:
        precisions = self._weights[tasks] / self.variances[tasks]
        moments = precisions * (self._estimates[tasks] - self._centre)
        if self.slots.arms is None:
            return Evidence.of(self._arms, precisions, moments)
        return Evidence.of_some_arms(self.slots.arms[tasks], self._size, precisions, moments)

    def _scales(self) -> tuple[float, Array]:
        """The scales of the prior, from the plain means. With one-hot arms, this also sets the centre."""
        seen = self._weights > 0
        cells = np.maximum(seen.sum(axis=1), 1)
        self._centre = self._estimates[seen].mean() if self._one_hot else 0.0
        centred = np.where(seen, self._estimates - self._centre, 0)
        task_levels = centred.sum(axis=1) / cells if self._one_hot else np.zeros(len(cells))
        squares = np.where(seen, centred - task_levels[:, None], 0) ** 2

        hidden_by_noise = (self.variances / np.maximum(self._weights, 1))[seen].mean()
        typical = squares.sum() / seen.sum() + hidden_by_noise
        largest = max(4 * typical, (squares.sum(axis=1) / cells).max())
        of_the_constant = (
            SETTINGS.wide_constant**2 * typical if self._centres_tasks else (task_levels**2).mean() + typical
        )
        return largest, 2 * np.sqrt([typical, of_the_constant])
