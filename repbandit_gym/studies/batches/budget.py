"""What a study's budget and `max_spend` still allow, and what that leaves for its agent."""

import math

import numpy as np

from ...interface.batches import Pulls, PullsByArm
from ...interface.budget import SPEND_ROUNDING, affordable_pulls
from ...util.checks import Array
from ..definition import Definition
from ..store import WITHDRAWN, Transaction

COST_TO_PRICE = 4
"""Near `max_spend`, a study allows for real costs of so many times the prices. More takes smaller steps there."""
_SPEND_DIGITS = 12  # An agent is built anew when its limit changes, which a rounding error should not bring about.


def spend_of(db: Transaction, definition: Definition, before: int | None = None) -> float | None:
    """Add up the real costs of all pulls or of those before an id, and the prices of those without one.

    It is None if there are neither prices nor costs. A pending pull counts, and a cached or abandoned one does not.
    """
    bills = db.bills(before)
    costs = float(bills["cost"].sum()) + db.cost_of_failures(before)
    if definition.prices is None:
        return costs if costs or (bills["priced"] < bills["pulls"]).any() else None
    return float(costs + bills["priced"] @ _prices_in(bills, definition))


def _prices_in(bills: Array, definition: Definition) -> Array:
    return definition.priced.prices[bills["task"], bills["arm"]]


def pulls_left(db: Transaction, definition: Definition) -> int | None:
    """Count the pulls that `budget` still allows, or give None without one."""
    return None if definition.budget is None else max(definition.budget - db.count_spent(), 0)


def budget_left(db: Transaction, definition: Definition) -> int | None:
    """Count the pulls that may still be asked for, whichever they are; or give None without any limit."""
    left = pulls_left(db, definition)
    if definition.max_spend is None:
        return left
    spend_left = definition.max_spend * (1 + SPEND_ROUNDING) - (spend_of(db, definition) or 0)
    affordable = max(math.floor(spend_left / definition.priced.dearest_price), 0)
    return affordable if left is None else min(left, affordable)


def allowed_size(db: Transaction, definition: Definition, plan: Pulls, asked: int = 0) -> int:
    """Count the pulls of a batch that the limits allow, with those that have been asked for."""
    left = pulls_left(db, definition)
    size = plan.total if left is None else min(plan.total, asked + left)
    if definition.max_spend is None:
        return size
    counts = np.pad(plan.counts, [(0, 0), (0, len(definition.arms) - plan.counts.shape[1])])  # Arms may be new.
    spend = spend_of(db, definition) or 0
    padded = (PullsByArm if isinstance(plan, PullsByArm) else Pulls)(counts, plan.tasks)
    return min(size, affordable_pulls(definition.priced, padded, spend, asked))


def is_far_from_max_spend(db: Transaction, definition: Definition, plan: Pulls) -> bool:
    """Say whether a batch would be paid for even if its calls cost several times their prices."""
    if definition.max_spend is None:
        return True
    price = (plan.counts * definition.priced.prices[plan.tasks, : plan.counts.shape[1]]).sum()
    return bool((spend_of(db, definition) or 0) + COST_TO_PRICE * price <= definition.max_spend)


def fit_last_batch(db: Transaction, definition: Definition) -> None:
    """Let the last batch have as much of its plan as the limits now allow."""
    span = db.batches.last()
    if definition.is_limited and span.number >= definition.first_batch:
        asked = span.size - db.count_unasked()
        db.batches.resize_last(allowed_size(db, definition, db.batches.plan(span.number), asked))


def budget_of_the_agent(db: Transaction, definition: Definition, *, can_resume: bool) -> int | None:
    """The budget to tell the agent. With none left it is 1, and the agent is asked only for its answers.

    An agent that can resume is told the pulls that it has counted, plus what is left. One that is replayed must always
    be told the same, so it gets all that was left at its start.
    """
    if definition.budget is None:
        return None
    first_pull = definition.first_pull
    budget = definition.budget - db.count_spent(first_pull)
    if can_resume and definition.order is not None:  # It also counts cached results, and those that are lost.
        planned = db.count_asked() + 1 - first_pull - db.losses.count_replacements(first_pull)
        budget = planned + definition.budget - db.count_spent()
    elif can_resume:  # A withdrawn draw was paid for, and the agent does not count it.
        budget -= db.changes.count_given_up(WITHDRAWN) - db.changes.count_given_up(WITHDRAWN, first_pull)
    return max(budget, 1)


def max_spend_of_the_agent(db: Transaction, definition: Definition, *, can_resume: bool) -> float | None:
    """Work out the same for `max_spend`. An agent counts its pulls at their prices, whatever they have really cost."""
    if definition.max_spend is None:
        return None
    limit = definition.max_spend - (spend_of(db, definition, None if can_resume else definition.first_pull) or 0)
    if can_resume:
        counted = db.bills_of_the_agent(definition.first_pull, counts_losses=definition.order is not None)
        limit += counted["pulls"] @ _prices_in(counted, definition)
    return max(float(f"{limit:.{_SPEND_DIGITS}g}"), definition.priced.dearest_price)
