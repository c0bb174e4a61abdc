"""What a plan for the mean regret asks of the next batch."""

from dataclasses import dataclass

import numpy as np

from repbandit_gym.util.checks import Array


@dataclass(frozen=True, eq=False)
class Terms:
    """A plan for the rest of an attempt. A lead's *precision* is 1 over the variance of its estimate.

    Attributes:
        precisions: (M, n) what each lead is forecast to need still; 0 for an arm that needs nothing.
        next_precisions: (M, n) the part of it for the next round.
        stake_rates: (M, n) the stake for each unit of precision. Kelly's is the lead itself.
        most_stakes: (M, n) the most to stake in the next round.
        leaders: (M,) the arms to bet on: the references, or their challengers.
        is_challenged: (M, 1) the tasks with a challenger. Their one batch must carry all of `most_stakes`.
    """

    precisions: Array
    next_precisions: Array
    stake_rates: Array
    most_stakes: Array
    leaders: Array
    is_challenged: Array

    def stakes(self, variances: Array, tasks: Array) -> Array:
        """(T, n) the stakes on a batch of these tasks whose estimated leads have these variances."""
        stakes = np.minimum(self.stake_rates[tasks] / variances, self.most_stakes[tasks])
        return np.where(self.is_challenged[tasks], self.most_stakes[tasks], stakes)
