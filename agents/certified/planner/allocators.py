"""Turning the terms of a plan for the mean regret into a placed batch, on fresh draws or on items."""

from typing import Protocol

import numpy as np

from repbandit_gym.interface.budget import Budget
from repbandit_gym.util.checks import Array

from ...common.comparisons import WithLeaders
from ...common.geometry import Contrasts, at
from ..certificate.bounded import Guesses
from ..certificate.draw_betting import DrawBetting
from ..certificate.item_betting import ItemBetting
from ..certificate.numerics import ROUNDING, TINY
from .designs import improve_designs, spanning_mask
from .guide import Guide
from .regret_terms import Terms
from .settings import SETTINGS

_MOST_ITEMS_A_BATCH = 2**22  # Over all tasks and arms, for the sake of memory.


class Allocator(Protocol):
    """Knows what precision costs on one kind of reward, and turns a round's terms into pulls."""

    def unit_variances(self, leads: Array) -> Array:
        """Give the (M, n) variance of each lead's estimate, times the pulls that it takes, if the leads are these."""

    def pulls_to_exhaust(self) -> Array:
        """Count the (M, n) pulls after which each arm's mean is known exactly."""

    def forecast(self, terms: Terms) -> Array:
        """Count the (M, n) pulls that all of the plan would take."""

    def place(self, terms: Terms, most_spent: float) -> None:
        """Place the next round's batch for the tasks that need any, as far as this much spending allows."""

    def is_blocked(self) -> bool:
        """Say whether lost results leave no further pull worth making."""


class DrawAllocator:
    """Batches of fresh draws, by the design that meets each lead's precision with the fewest pulls."""

    def __init__(self, betting: DrawBetting, guide: Guide) -> None:
        self.betting = betting
        self._guide = guide

    def _variances(self, leads: Array) -> Array:
        """(M, n) the variance that a bet pays for on one reward, if it takes the leads to be these."""
        assumptions = self.betting.assumptions
        if assumptions.bounded:
            leads = np.clip(leads, 0, assumptions.span)
            is_reference = np.arange(leads.shape[1]) == self.betting.wealth.leaders[:, None]
            closest = np.where(leads > 0, leads, assumptions.span).min(axis=1, keepdims=True)
            means = self._scaled_means()
            downsides = self._downsides(np.where(is_reference, means, 1 - means))
            return self._guide.variances + downsides * np.where(is_reference, closest, leads)
        if assumptions.known_noise:
            return np.ones(leads.shape)
        bounds = assumptions.variance_bounds(np.arange(len(leads)))
        return np.clip(
            bounds, ROUNDING * self._guide.variances, SETTINGS.most_bound_to_estimate * self._guide.variances
        )

    def _scaled_means(self) -> Array:
        """(M, n) the guide's means, scaled to lie strictly between 0 and 1."""
        assumptions = self.betting.assumptions
        return np.clip(
            (self._guide.means - assumptions.low) / assumptions.span,
            SETTINGS.least_end_distance,
            1 - SETTINGS.least_end_distance,
        )

    def _downsides(self, worst_losses: Array) -> Array:
        """What a bet adds to a variance for each unit of its stake rate, if a reward can lose this much of 1."""
        if self._guide.model.sees_two_values:  # That bet is exact, and pays only for the skew.
            worst_losses = np.maximum(2 * worst_losses - 1, 0)
        return SETTINGS.downside * self.betting.assumptions.span * worst_losses

    def unit_variances(self, leads: Array) -> Array:
        """(M, n) the variance of each lead's estimate from one pull of each of its two arms."""
        variances = self._variances(leads)
        return variances + at(variances, self.betting.wealth.leaders)

    def pulls_to_exhaust(self) -> Array:
        """(M, n) infinities, since fresh draws never run out."""
        return np.full(self._guide.counts.shape, np.inf)

    def is_blocked(self) -> bool:
        """Say no, since a lost draw is drawn again."""
        return False

    def _pulls_for(self, references: Array, precisions: Array, variances: Array) -> Array:
        """(M, n) the pulls, not yet whole, that give each lead of the (M,) references its precision."""
        geometry = self.betting.geometry
        if not geometry.independent:
            weights = np.ones(precisions.shape)
            comparisons = WithLeaders(references, precisions.shape[1])
            weights, totals = improve_designs(geometry, weights, comparisons, precisions, 1 / variances)
            return weights * (totals * precisions.any(axis=1))[:, None]

        # The reference's mean takes a share of the variance of the finest lead. By the square-root rule, that share
        # falls with the number of rivals that need such a precision.
        finest = precisions.max(axis=1, keepdims=True)
        relative = precisions / (finest + TINY)
        of_references = at(variances, references)
        shares = 1 / (1 + ROUNDING + np.sqrt((variances * relative**2).sum(axis=1, keepdims=True) / of_references))
        pulls = variances * precisions / (1 - shares * relative)
        pulls[np.arange(len(pulls)), references] = (of_references * finest / shares)[:, 0]
        return pulls

    def forecast(self, terms: Terms) -> Array:
        """Count the (M, n) pulls that all of the plan would take."""
        pulls = self._pulls_for(terms.leaders, terms.precisions, self._variances(terms.stake_rates))
        return self._whole(pulls)

    def _whole(self, pulls: Array) -> Array:
        """The pulls as whole numbers. With features, those of each task that has any must span."""
        geometry = self.betting.geometry
        if geometry.independent:
            return np.ceil(pulls)
        counts = np.ceil(pulls - SETTINGS.least_pulls_of_an_arm)
        return np.maximum(counts, spanning_mask(geometry) & pulls.any(axis=1, keepdims=True))

    def place(self, terms: Terms, most_spent: float) -> None:
        """Place the next round's batch for the tasks that need any, as far as this much spending allows."""
        assumptions = self.betting.assumptions
        variances = self._variances(terms.stake_rates)
        wanted = self._pulls_for(terms.leaders, terms.next_precisions, variances)
        careful = wanted
        if self.betting.geometry.independent:  # No cell much more than doubles before the plan has seen the result.
            careful = np.minimum(wanted, self._guide.counts + 2)
        largest = SETTINGS.max_growth * self._guide.counts.sum(axis=1, keepdims=True) + wanted.shape[1]
        careful = careful * np.minimum(largest / (careful.sum(axis=1, keepdims=True) + TINY), 1)
        if assumptions.bounded:  # One reward can carry only so much, and a challenge must carry its whole stake.
            least = terms.most_stakes.max(axis=1, keepdims=True) * assumptions.span / SETTINGS.most_stake_a_reward
            wanted = np.where(wanted >= SETTINGS.least_pulls_of_an_arm, np.maximum(wanted, least), wanted)
        counts = self._whole(np.where(terms.is_challenged, wanted, careful))
        counts *= np.ceil(self.betting.problem.min_batch / max(counts.sum(), 1))
        if assumptions.unknown_noise:  # It takes two pulls in a batch to show the noise.
            counts[counts == 1] = 2
        tasks = _tasks_within(Budget.of(self.betting.problem).costs(counts), most_spent)
        if not len(tasks):
            return
        if assumptions.bounded:
            self._place_in_a_range(terms, tasks, counts[tasks], variances[tasks])
            return

        def stake_rule(of_leads: Array, exposures: Array) -> Array:
            is_measured = (counts[tasks] > 0) | (not self.betting.geometry.independent)
            return terms.stakes(of_leads + TINY, tasks) * is_measured

        self.betting.place(tasks, "alone", counts[tasks], stake_rule)

    def _place_in_a_range(self, terms: Terms, tasks: Array, counts: Array, variances: Array) -> None:
        assumptions = self.betting.assumptions
        means = self._scaled_means()[tasks]

        def stake_rule(contrasts: Contrasts) -> Array:
            worst_losses = np.where(contrasts.weights > 0, contrasts.of(means), 1 - contrasts.of(means))
            surcharges = self._downsides(worst_losses) * terms.stake_rates[tasks, :, None]
            paid_for = contrasts.of(self._guide.variances[tasks]) + surcharges
            of_leads = (contrasts.weights**2 * contrasts.of(counts) * paid_for).sum(axis=2) + TINY
            stakes = terms.stakes(of_leads, tasks) * contrasts.estimable * assumptions.span
            return np.minimum(stakes, SETTINGS.most_stake_a_reward / (np.abs(contrasts.weights).max(axis=2) + TINY))

        # Either bet is valid for any rewards in the range. That for 0/1 rewards gains nothing from a small variance.
        scatter_if_binary = assumptions.span**2 * (counts * means * (1 - means)).sum(axis=1)
        scatter = (counts * self._guide.variances[tasks]).sum(axis=1)
        binary = self._guide.model.sees_two_values | (scatter > SETTINGS.binary_scatter * scatter_if_binary)
        self.betting.place_bounded(tasks, counts, Guesses(means, 1 / variances, binary), stake_rule)


def _tasks_within(costs: Array, most_spent: float) -> Array:
    """Choose the tasks whose (M,) batches cost anything. If not all fit, take the cheapest, and at least one."""
    tasks = np.flatnonzero(costs)
    tasks = tasks[np.argsort(costs[tasks], kind="stable")]
    fitting = np.count_nonzero(np.cumsum(costs[tasks]) <= most_spent)
    return np.sort(tasks[: max(fitting, 1)])


class ItemAllocator:
    """Batches in which a task's reference and the rivals that still need pulls meet its next items together."""

    def __init__(self, betting: ItemBetting, guide: Guide) -> None:
        self.betting = betting
        self._guide = guide

    def _frontiers(self) -> Array:
        return self.betting.counts.max(axis=1, keepdims=True)

    def _unseen_shares(self) -> Array:
        """(M, 1) the part of each pool beyond its frontier. One item says that much less, and more exactly, of it."""
        return np.maximum(1 - self._frontiers() / self.betting.sizes, 1e-9)

    def unit_variances(self, leads: Array) -> Array:
        """(M, n) the variance of a lead's estimate from one fresh item, if it is bet on as being that large."""
        assumptions = self.betting.assumptions
        of_arms = self._guide.variances
        variances = of_arms + at(of_arms, self.betting.wealth.leaders)
        shares = self._unseen_shares()
        if assumptions.bounded:
            return shares**2 * variances
        if self.betting.is_pool:
            return variances
        bounds = self.betting.variances(np.arange(len(variances)), usable=False)
        return np.minimum(bounds, SETTINGS.most_bound_to_estimate * variances)

    def pulls_to_exhaust(self) -> Array:
        """(M, n) the items that each arm has still to meet."""
        return self.betting.sizes - self.betting.counts

    def is_blocked(self) -> bool:
        """Say whether results are lost, and either too many or in pools that have no item left."""
        betting = self.betting
        items_left = (self.pulls_to_exhaust() > 0) & betting.problem.available
        is_exhausted = not items_left[betting.question.has_a_choice].any()
        return bool(betting.num_lost.any() and (betting.has_lost_too_much.any() or is_exhausted))

    def _pulls_up_to(self, lengths: Array) -> Array:
        """(M, n) the pulls with which each arm catches up and meets so many fresh items, as the reference does."""
        betting = self.betting
        lengths = lengths.copy()
        lengths[np.arange(len(lengths)), betting.wealth.leaders] = lengths.max(axis=1)
        ends = np.minimum(self._frontiers() + lengths, betting.sizes)
        return np.where(lengths > 0, ends - betting.counts, 0)

    def forecast(self, terms: Terms) -> Array:
        """Count the (M, n) pulls that all of the plan would take."""
        return self._pulls_up_to(np.ceil(terms.precisions * self.unit_variances(terms.stake_rates)))

    def place(self, terms: Terms, most_spent: float) -> None:
        """Place the next round's batch for the tasks that need any, as far as this much spending allows."""
        betting = self.betting
        variances = self.unit_variances(terms.stake_rates)
        in_the_race = terms.precisions > 0
        # A batch ends when the easiest rival has had its part, but is not so short that round trips mount up.
        lengths = np.where(in_the_race, terms.next_precisions * variances, np.inf).min(axis=1, keepdims=True)
        lengths = np.maximum(lengths, SETTINGS.least_item_growth_for_the_mean * self._frontiers())
        lengths = np.minimum(lengths, SETTINGS.max_growth * self._frontiers())
        least = 2 if betting.assumptions.unknown_noise else 1  # It takes two items to show the noise.
        least = max(least, -(-betting.problem.min_batch // max(int(in_the_race.sum()), 1)))
        lengths = np.clip(np.round(lengths), least, max(_MOST_ITEMS_A_BATCH // in_the_race.size, least))
        pulls = self._pulls_up_to(lengths * in_the_race)
        tasks = _tasks_within(Budget.of(self.betting.problem).costs(pulls), most_spent)
        if not len(tasks):
            return
        fresh_items = np.minimum(lengths, betting.sizes - self._frontiers())[tasks]
        divisors = np.maximum(fresh_items, 1)
        stakes = terms.stakes(variances[tasks] / divisors, tasks) * self._unseen_shares()[tasks] / divisors
        betting.place(tasks, pulls[tasks], stakes * in_the_race[tasks] * (fresh_items > 0))
