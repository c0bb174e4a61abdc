"""One attempt to certify every task's best arm on items: the loop that joins their certificate and their planner."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from repbandit_gym.interface.batches import Pulls, Tally
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import without_rounding

from ..common.data import CellData, scatter_of
from ..common.items import MOST_ITEMS, ItemRewards
from ..common.resumable import prefixed
from .certificate.claims import Claims, Refuted
from .certificate.items import FreshItems, ItemCertificate
from .certificate.residuals import Residuals
from .certificate.rules import stall_if_cut
from .planner.items import ItemPlanner

_MOST_REWARDS = 2**23  # In one batch, unless a single task has more. A round with more comes in parts.


class ItemRun:
    """Round by round, each open task's leader and rivals meet its next items. It has the attributes of `ArmRun`.

    Args:
        claims: The problem, and what it says of its rewards.
        share: Whether an arm's results in other tasks inform its stakes. The proof is the same either way.
        data: The rewards so far.
        end_phase: Takes the facts of each round, for the trace.
    """

    basis = None

    def __init__(self, claims: Claims, share: bool, data: CellData, end_phase: Callable[..., None]) -> None:
        self.certificate = ItemCertificate(claims, data.counts, data.sums)
        self.given_up = np.zeros(claims.problem.num_tasks, dtype=bool)
        self.harmless_refutations: list[Refuted] = []
        self._claims = claims
        self._data = data
        self._planner = ItemPlanner(self.certificate, share)
        self._end_phase = end_phase

    def state(self) -> dict[str, Any]:
        """The certificate with its placed batch, and what the planner has learned."""
        return prefixed("certificate.", self.certificate.state()) | prefixed("planner.", self._planner.state())

    def restore(self, state: Mapping[str, Array]) -> None:
        """Take what `state` gave."""
        self.certificate.restore(state, "certificate.")
        self._planner.restore(state, "planner.")

    def best_guess(self) -> Array:
        """(M,) each task's proven answer, or else the arm that seems best by all rewards."""
        guesses = self._planner.best_guess(self._data.counts, self._data.sums)
        return np.where(self.certificate.certified(), self.certificate.accounts.leaders, guesses)

    def plan(self) -> Plan:
        """The batches."""
        certificate = self.certificate
        if len(certificate.tasks):
            yield from self._pull_placed()
        while len(self._open_tasks()):
            tasks, pulls, stakes = self._planner.plan(self._open_tasks())
            busy = np.flatnonzero(pulls.any(axis=1))
            tasks_at_once = max(int(_MOST_REWARDS // (pulls.shape[1] * pulls.max(initial=1))), 1)
            for start in range(0, len(busy), tasks_at_once):
                rows = busy[start : start + tasks_at_once]
                certificate.place(tasks[rows], pulls[rows], stakes[rows])
                yield from self._pull_placed()
            if not certificate.is_pool:
                self.given_up = certificate.counts.sum(axis=1) > MOST_ITEMS
            self._end_phase(
                arms_left=certificate.rivals(slice(None)).sum(axis=1) + 1, open_tasks=len(self._open_tasks())
            )

    def _open_tasks(self) -> Array:
        return np.flatnonzero(~self.certificate.certified() & ~self.given_up)

    def _pull_placed(self) -> Plan:
        """Make the pulls of the batch whose stakes are fixed, test the problem's claims, and only then settle."""
        certificate = self.certificate
        claims = self._claims
        batch = Pulls(certificate.pulls, certificate.tasks, "items", by_item=True)
        tally = yield batch
        claims.test_range(tally, scatter_of(tally, claims.problem, "CertifiedRepBAI"))
        rewards = ItemRewards.of(tally, certificate.counts[certificate.tasks], claims.unit)
        fresh = certificate.fresh_items(rewards)
        if not (claims.bounded or certificate.is_pool):
            claims.test_noise(_residuals(certificate.tasks, fresh, tally))
        yield from stall_if_cut(batch, tally)
        self._planner.learn(fresh)
        certificate.settle(rewards)


def _residuals(tasks: Array, fresh: FreshItems, tally: Tally) -> Residuals:
    """What the fresh items show of the noise, about an effect for each arm and one for each item."""
    is_reward = fresh.arms[..., None] & fresh.items
    num_arms = np.maximum(fresh.arms.sum(axis=1, keepdims=True), 1)
    num_items = np.maximum(fresh.items.sum(axis=2), 1)
    about_arms = (fresh.rewards - (fresh.rewards.sum(axis=2) / num_items)[..., None]) * is_reward
    residuals = (about_arms - about_arms.sum(axis=1, keepdims=True) / num_arms[..., None]) * is_reward
    squares = without_rounding((residuals**2).sum(axis=2), (fresh.rewards**2).sum(axis=2))
    freedom = fresh.arms * (num_items - 1) * (1 - 1 / num_arms)  # The arms share (k - 1) (b - 1) degrees of freedom.
    return Residuals(
        tasks,
        squares=squares,
        freedom=freedom,
        repeats=tally.table(squares.shape, tally.count_repeats()),
        pairs=tally.table(squares.shape, tally.counts - 1.0),
        fresh_squares=squares.sum(),
        fresh_freedom=freedom.sum(),
        proxy_freedom=freedom.sum(),
    )
