"""Whom to bet on, and how much."""

from dataclasses import dataclass

import numpy as np

from repbandit_gym.util.checks import Array

from ...common.geometry import at
from ..certificate.accounts import Accounts


@dataclass(frozen=True, eq=False)
class Leads:
    """The leaders of T tasks, their (T, n) estimated leads plus epsilon, and those estimates' variances.

    Inside the subspace, `leaks` are the (T,) bounds that the next batch is expected to pay for.
    """

    leaders: Array
    margins: Array
    variances: Array
    leaks: Array | None = None

    def __getitem__(self, tasks: Array) -> "Leads":
        leaks = None if self.leaks is None else self.leaks[tasks]
        return Leads(self.leaders[tasks], self.margins[tasks], self.variances[tasks], leaks)

    def planned_margins(self, deviations: float) -> Array:
        """Margins to plan for: larger while they are uncertain, so that no batch is sized by noise."""
        return np.sqrt(np.maximum(self.margins, 0) ** 2 + deviations**2 * self.variances)

    def stakes(self, variances: Array, exposures: Array) -> Array:
        """The stakes of fastest growth on a batch if the margins were true, shrunk while they are uncertain."""
        margins = np.maximum(self.margins - (0 if self.leaks is None else self.leaks[:, None] * exposures), 0)
        return margins**3 / (margins**2 + self.variances) / variances


def shortfalls(accounts: Accounts, tasks: Array) -> Array:
    """(T, n) what each rival's account lacks, and 0 for the other arms."""
    return np.where(accounts.rivals(tasks), np.maximum(accounts.target - accounts.credited[tasks], 0.1), 0)


def choose_leaders(accounts: Accounts, tasks: Array, means: Array) -> Array:
    """Hand the lead to a rival with a better mean, unless the credit lost would cost more than it saves.

    A beaten arm that is now more than epsilon ahead leads again: it was beaten by mischance.
    """
    leaders, needs, epsilon = accounts.leaders[tasks], shortfalls(accounts, tasks), accounts.epsilon
    needs = np.maximum(needs, means - at(means, leaders) > epsilon)
    challengers = np.where(needs > 0, means, -np.inf).argmax(axis=1)
    lead = at(means, challengers) - at(means, leaders)
    to_keep = at(needs, challengers) * (epsilon + lead) ** 2
    to_change = (accounts.target - at(accounts.plain[tasks], leaders)) * np.maximum(epsilon - lead, 0) ** 2
    change = (lead > 0) & (at(needs, challengers) > 0) & (to_keep > to_change)
    return np.where(change[:, 0], challengers, leaders)
