"""Grading everything: the cost that any other agent must beat on a pool of items."""

from repbandit_gym.interface.guarantees import PROVEN
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.interface.registry import GOALS_WITH_TERMS
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import InputError

from .item_agent import ItemAgent


class Exhaustive(ItemAgent):
    """Grade every item with every available arm, and answer with the best mean. On a pool that is exact.

    A budget cuts all cells at the same item, give or take one. The tasks whose pools ended before it are certified.
    """

    mode = "any"
    guarantee = PROVEN
    goals = ("top", "threshold", *GOALS_WITH_TERMS)

    def plan(self) -> Plan:
        """Make all pulls in one batch, which a budget cuts evenly."""
        if self.problem.num_items is None:
            raise InputError(
                "Exhaustive grades every item, but this problem has no finite pool of items; read a table with "
                "`item_column`, give a study a list of `items`, or use Uniform with a `budget`"
            )
        yield from self.pull(self._pulls_for_everything(), None, "pulls")
        self.end_phase()

    def _pulls_for_everything(self) -> Array:
        """(M, n) the size of the task's pool in each available cell, and 0 in the others."""
        return self.problem.available * self.pool_sizes()[:, None]

    @property
    def certified(self) -> Array:
        """(M,) the tasks in which every available arm has met every item."""
        return (self.counts == self._pulls_for_everything()).all(axis=1)
